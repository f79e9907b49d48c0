"""Runs the manual's examples, and copies the figures that they write into this folder.

Each figure is thus drawn by the code that its page shows. CI runs the same examples.
"""

import pathlib
import re
import shutil
import subprocess
import sys
import tempfile

ROOT = pathlib.Path(__file__).parents[2]
BLOCK = re.compile(r"^```(bash|python)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
FIGURE = re.compile(r"\]\((?:\.\./|docs/)figures/(.+?)\)")
SET_UP = re.compile(r"^python3 -m venv .* && \.venv/bin/(pytest$)?", re.MULTILINE)


def pages_with_examples() -> list[pathlib.Path]:
    pages = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    return [page for page in pages if BLOCK.search(page.read_text())]


def run_examples(page: pathlib.Path, folder: pathlib.Path) -> list[pathlib.Path]:
    """Run a page's `bash` and then its `python` blocks, and find the figures that it shows."""
    text = page.read_text()
    for language, command in (("bash", ["bash", "-e"]), ("python", [sys.executable])):
        script = "\n".join(code for kind, code in BLOCK.findall(text) if kind == language)
        script = SET_UP.sub("", script)  # jaxdm is installed already
        subprocess.run([*command, "-c", script], cwd=folder, timeout=900, check=True)
    figures = []
    for name in FIGURE.findall(text):
        written = list(folder.rglob(name))
        if len(written) != 1:
            raise FileNotFoundError(f"the examples of {page.name} must write {name} once")
        figures += written
    return figures


def main() -> None:
    for page in pages_with_examples():
        if FIGURE.search(page.read_text()):
            with tempfile.TemporaryDirectory() as folder:
                for figure in run_examples(page, pathlib.Path(folder)):
                    shutil.copy(figure, pathlib.Path(__file__).parent)


if __name__ == "__main__":
    main()
