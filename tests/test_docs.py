"""Every Python block runs. Those of a page follow on from the README's, and from each other."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    if page.name == "libraries.md":  # which `tests/integrations` runs
        return []
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for source in dict.fromkeys([PAGES[0], page]):
        for block in blocks(source):
            exec(compile(block, str(source), "exec"), namespace)
    # The README's output is what its example prints. Figures and the weakest part vary with the platform.
    printed = words(capsys.readouterr().out)
    for line in re.search(r"```text\n(.*?)```", PAGES[0].read_text(), re.DOTALL)[1].splitlines():
        assert line.startswith("Weakest") or words(line) in printed


def words(text):
    return " ".join(re.findall("[A-Za-z]+", text))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples_pass_the_linter(page):
    """`ruff format` sees each block by itself. The checks need them together, with imports wherever they fall."""
    program = "\n\n".join(block for source in dict.fromkeys([PAGES[0], page]) for block in blocks(source))
    command = [sys.executable, "-m", "ruff", "check", "--ignore", "E402,I001", "--stdin-filename", "example.py"]
    done = subprocess.run(command, input=program, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
