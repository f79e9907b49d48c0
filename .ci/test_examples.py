"""Every `bash` and `python` block of the README and the manual, and every notebook, must run."""

import pathlib
import re
import subprocess
import sys

import nbclient
import nbformat
import pytest

ROOT = pathlib.Path(__file__).parents[1]
BLOCK = re.compile(r"^```(bash|python)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PAGES = [
    p for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))) if BLOCK.search(p.read_text())
]


def script(page, language):
    """A page's blocks, joined. `.ci/run` has made the environment and run the tests already."""
    code = "\n".join(code for kind, code in BLOCK.findall(page.read_text()) if kind == language)
    return re.sub(r"^python3 -m venv .* && \.venv/bin/(pytest$)?", "", code, flags=re.MULTILINE)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_notebook(path, tmp_path, monkeypatch):
    def figures():
        outputs = [out for cell in notebook.cells for out in cell.get("outputs", [])]
        return sum("image/png" in out.get("data", {}) for out in outputs)

    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    committed = figures()
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    assert figures() == committed > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_page(page, tmp_path):
    for language, command in (("bash", ["bash", "-e"]), ("python", [sys.executable])):
        done = subprocess.run([*command, "-c", script(page, language)], cwd=tmp_path, timeout=900)
        assert done.returncode == 0
