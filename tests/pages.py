"""The manual's pages and their code. `python -m tests.pages` rewrites the tutorial's notebook from its page."""

import re
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from docs.tools.outputs import BLOCK

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def words(text):
    """Without the figures, which vary with the platform."""
    return " ".join(re.findall("[A-Za-z]+", text))


def tutorial_as_notebook():
    text = re.sub(r" This page is also \[a notebook.*", "", (DOCS / "tutorial.md").read_text(encoding="utf-8"))
    kinds = nbformat.v4.new_markdown_cell, nbformat.v4.new_code_cell
    cells = [kinds[place % 2](part.strip(), id=f"cell-{place}") for place, part in enumerate(BLOCK.split(text))]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})


def executed(notebook):
    """Without progress bars and the frameworks' warnings, which hold local paths."""
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, record_timing=False, resources={"metadata": {"path": folder}}).execute()
    for cell in notebook.cells[1::2]:
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    return notebook


if __name__ == "__main__":
    nbformat.write(executed(tutorial_as_notebook()), DOCS / "tutorial.ipynb")
