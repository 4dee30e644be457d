"""The Python blocks of each page run, without any other page's."""

import re
import subprocess
import sys

import nbformat
import pytest
from nbclient import NotebookClient

from .pages import DOCS, PAGES, ROOT, blocks, tutorial_as_notebook

# `tests/integrations` runs the first on models of its own, and `tests/pretrained` the second.
WITH_CODE = [page for page in PAGES if blocks(page) and page.name != "libraries.md"]
OFFLINE = [page for page in WITH_CODE if page.name != "ranking-models.md"]


def name_of(page):
    return str(page.relative_to(ROOT))


def words(text):
    return " ".join(re.findall("[A-Za-z]+", text))


@pytest.mark.parametrize("page", OFFLINE, ids=name_of)
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), namespace)
    # The README's output is what its example prints. The figures vary with the platform.
    printed = words(capsys.readouterr().out)
    for output in re.findall(r"```text\n(.*?)```", page.read_text(), re.DOTALL) if page.name == "README.md" else ():
        assert [line for line in output.splitlines() if words(line) not in printed] == []


def test_the_notebook_is_the_tutorial():
    stored = nbformat.read(DOCS / "tutorial.ipynb", as_version=4)
    assert [cell.source for cell in stored.cells] == [cell.source for cell in tutorial_as_notebook().cells], (
        "make notebook"
    )


@pytest.mark.slow
def test_the_notebook_runs_and_shows_html(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(DOCS / "tutorial.ipynb", as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    kinds = [kind for cell in notebook.cells for output in cell.get("outputs", ()) for kind in output.get("data", ())]
    assert (kinds.count("text/html"), kinds.count("image/png")) == (5, 1)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", WITH_CODE, ids=name_of)
def test_examples_pass_the_linter(page):
    """`ruff format` sees each block by itself. The checks need them together, with imports wherever they fall."""
    ignored = "E402,I001,B018"  # the last is a notebook's way to show a value
    command = [sys.executable, "-m", "ruff", "check", "--ignore", ignored, "--stdin-filename", "example.py"]
    done = subprocess.run(command, input="\n\n".join(blocks(page)), cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
