"""Every `bash` and `python` block of the README and the manual, and every notebook, must run."""

import pathlib
import runpy

import nbclient
import nbformat
import pytest

ROOT = pathlib.Path(__file__).parents[1]
MANUAL = runpy.run_path(str(ROOT / "docs" / "figures" / "draw.py"))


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


@pytest.mark.parametrize("page", MANUAL["pages_with_examples"](), ids=lambda p: p.name)
def test_page(page, tmp_path):
    figures = MANUAL["run_examples"](page, tmp_path)
    assert all((ROOT / "docs" / "figures" / figure.name).is_file() for figure in figures)
