"""The manual's pages and their code. `python -m tests.pages` rewrites the tutorial's notebook from its page."""

import re
from pathlib import Path

import nbformat

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def tutorial_as_notebook():
    text = (
        (DOCS / "tutorial.md")
        .read_text(encoding="utf-8")
        .replace(" This page is also [a notebook](tutorial.ipynb).", "")
    )
    kinds = nbformat.v4.new_markdown_cell, nbformat.v4.new_code_cell
    cells = [kinds[place % 2](part.strip(), id=f"cell-{place}") for place, part in enumerate(BLOCK.split(text))]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})


if __name__ == "__main__":
    nbformat.write(tutorial_as_notebook(), DOCS / "tutorial.ipynb")
