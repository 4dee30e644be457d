"""The Python blocks of each page run, without any other page's."""

import re
import subprocess
import sys

import nbformat
import pytest

from docs.tools.outputs import RUN_ELSEWHERE, run

from .oracles import binomial_margin
from .pages import DOCS, PAGES, ROOT, blocks, executed, tutorial_as_notebook, words

WITH_CODE = [page for page in PAGES if blocks(page) and page.name != "libraries.md"]
OFFLINE = [page for page in WITH_CODE if page.name not in RUN_ELSEWHERE]


def name_of(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", OFFLINE, ids=name_of)
@pytest.mark.slow
def test_examples_run_and_show_what_they_print_and_draw(page):
    """This is the run whose outputs the site shows."""
    outputs = run(page.read_text(encoding="utf-8"))
    for block, output in zip(blocks(page), outputs, strict=True):
        assert output.text or "print(" not in block
        assert len(output.figures) == len(re.findall(r"\.plot[.(]", block))
    printed = words(" ".join(output.text for output in outputs))
    for output in re.findall(r"```text\n(.*?)```", page.read_text(), re.DOTALL) if page.name == "README.md" else ():
        assert [line for line in output.splitlines() if words(line) not in printed] == []


@pytest.mark.slow
def test_dropping_censored_rows_undercovers_as_the_manual_says():
    printed = run((DOCS / "answers.md").read_text(encoding="utf-8"))[1].text
    kept, dropped = (int(share) / 100 for share in re.findall(r"(\d+)%", printed))
    assert dropped < 0.9 - binomial_margin(0.9, 1500, 3000) < kept


def test_the_notebook_is_the_tutorial():
    stored = nbformat.read(DOCS / "tutorial.ipynb", as_version=4)
    assert [cell.source for cell in stored.cells] == [cell.source for cell in tutorial_as_notebook().cells], (
        "make notebook"
    )


@pytest.mark.slow
def test_the_notebook_holds_the_outputs_that_it_gives(monkeypatch):
    def outline(notebook):
        """For each output, its forms and how it begins."""
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
        shown = [output["data"] for output in outputs if "data" in output]
        return [(sorted(data), words(data["text/plain"]).split()[0]) for data in shown]

    monkeypatch.delenv("MPLBACKEND")
    stored = outline(nbformat.read(DOCS / "tutorial.ipynb", as_version=4))
    assert stored == outline(executed(tutorial_as_notebook()))
    assert [sum(kind in forms for forms, _ in stored) for kind in ("text/html", "image/png")] == [5, 1]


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
