"""A MkDocs hook: it runs each page's Python blocks, and shows below each what it printed and drew."""

import ast
import contextlib
import html
import io
import re
import tempfile
import warnings
from typing import NamedTuple

import matplotlib.pyplot as plt
import torch
from mkdocs.structure.files import File

import torchconformal as tc
from torchconformal._core.checks import ImplausibleModelWarning

BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)
# `tests/integrations` runs the first with other libraries, and `tests/pretrained` the second with real models.
RUN_ELSEWHERE = ("libraries.md", "ranking-models.md")
TERMINAL_CODE, COLUMNS = re.compile(r"\x1b\[[\d;?]*[a-zA-Z]"), re.compile(r"\S {2,}\S|^ ")


class Output(NamedTuple):
    """Of one block. As in a notebook, the value of its last line counts as printed."""

    text: str
    figures: list[bytes]


_outputs: dict[str, list[Output]] = {}


def run(markdown: str) -> list[Output]:
    """The blocks share their names, and write their files to a folder that is then removed."""
    plt.switch_backend("agg")
    plt.close("all")
    torch.manual_seed(0)
    names: dict[str, object] = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", tc.CalibrationWarning)
        warnings.simplefilter("ignore", ImplausibleModelWarning)  # most examples use untrained models
        return [_run_block(block, names) for block in BLOCK.findall(markdown)]


def _run_block(block: str, names: dict[str, object]) -> Output:
    code = ast.parse(block)
    last = code.body.pop() if isinstance(code.body[-1], ast.Expr) else None
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(code, "example", "exec"), names)
        if last and (value := eval(compile(ast.Expression(last.value), "example", "eval"), names)) is not None:
            print(repr(value))
    figures = []
    for number in plt.get_fignums():
        plt.figure(number).savefig(image := io.BytesIO(), format="png", dpi=130)
        figures.append(image.getvalue())
    plt.close("all")
    lines = (line.rpartition("\r")[2].rstrip() for line in TERMINAL_CODE.sub("", printed.getvalue()).split("\n"))
    return Output("\n".join(lines).strip("\n"), figures)


def on_files(files, config):
    for page in files.documentation_pages():
        _outputs[page.src_uri] = [] if page.src_uri in RUN_ELSEWHERE else run(page.content_string)
        for block, output in enumerate(_outputs[page.src_uri]):
            for number, figure in enumerate(output.figures):
                files.append(File.generated(config, _figure_path(page.src_uri, block, number), content=figure))


def on_page_markdown(markdown, page, **_):
    source = page.file.src_uri
    outputs = enumerate(_outputs[source])

    def with_output(code):
        block, (text, figures) = next(outputs)
        paths = ("../" * source.count("/") + _figure_path(source, block, number) for number in range(len(figures)))
        images = [f"![The figure that this code draws]({path})" for path in paths]
        return "\n\n".join([code[0], *([_as_html(text)] if text else []), *images])

    return BLOCK.sub(with_output, markdown) if _outputs[source] else markdown


def _figure_path(source: str, block: int, number: int) -> str:
    return f"drawn/{source.removesuffix('.md')}-{block}-{number}.png"


def _as_html(text: str) -> str:
    """Sentences wrap on a narrow screen, while the lines of a table keep their columns."""
    lines = (
        f'<div class="{"columns" if COLUMNS.search(line) else "words"}">{html.escape(line) or " "}</div>'
        for line in text.splitlines()
    )
    return f'<section class="output" data-search-exclude>{"".join(lines)}</section>'
