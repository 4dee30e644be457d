"""What all reports share: each prints, shows in a notebook, and saves as a page that can be sent on."""

import base64
import html
import io
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date
from importlib.util import find_spec
from typing import NamedTuple

from .._core.checks import warn
from .._core.storage import files
from .._core.text_tables import TextTable, as_html, as_text, printable
from .audit.verdict import TOLERANCE
from .axes import NEEDS_MATPLOTLIB

# The page may load nothing and run nothing, whatever it holds.
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff }
body { max-width: 46em; margin: auto; padding: 1em }
h1 { font-size: 1.6em; line-height: 1.2 } h2 { font-size: 1.15em; margin-top: 1.8em }
p, li, dd { overflow-wrap: anywhere; margin: .5em 0 } dt { font-weight: 600 } dd { margin-top: 0 }
header { padding: .3em 1em; border-left: 6px solid #777; background: #f4f4f4 }
header p:first-child { font-weight: 600; font-size: 1.1em }
.good { border-color: #2e7d32; background: #edf7ed } .bad { border-color: #c62828; background: #fdeeee }
figure { margin: 1.5em 0 } img { max-width: 100% } figcaption, footer { color: #555; font-size: .9em }
div { overflow-x: auto } table { border-collapse: collapse; font-size: .9em; font-variant-numeric: tabular-nums }
th, td { padding: .25em .6em; border-bottom: 1px solid #ddd; text-align: left }
td + td { white-space: nowrap }
footer { margin-top: 2em }
"""
FIGURE_INCHES, FIGURE_DPI = (6, 4), 150
ERROR_BAR = {"Error bar": "The range in which the true figure probably lies. It narrows with more data."}
KEPT = {
    "Kept, no breach": (
        f"The data shows no breach of the promise, and rules out {1 + TOLERANCE:g} times as many misses or errors as "
        "are allowed, overall. A smaller excess may go unseen."
    )
}
SET_TERMS = {
    "Set": "The model's answer for one input: a few labels, or a range of numbers. Smaller sets say more.",
    "Coverage": (
        "How often the truth lies in its set. If an input has several tags, targets, tokens or pixels, this is their "
        "mean share, and all of them at once are held far less often, unless the promise says otherwise."
    ),
}
CALIBRATION = {"Calibration": "Setting the thresholds, on data that the model was not trained on."}

Plots = Mapping[str, Callable[..., object]]
"""By its caption, a function that draws on its keyword `ax`."""


class Text(NamedTuple):
    """What a report prints, in this order."""

    verdict: Sequence[str]
    table: TextTable = ()
    alignments: str = ""  # "<" or ">" for each column
    notes: Sequence[str] = ()


class Page(NamedTuple):
    """What a saved report has, for a reader who did not make it."""

    title: str
    is_good: bool | None
    text: Text
    plots: Plots
    terms: dict[str, str]  # what the report's words mean


class Report(ABC):
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file with the verdict, the plots, the figures and what their words mean.

        It loads nothing else, so it can be sent by mail. It holds the names of your classes and groups, and no sample.
        Without matplotlib it has no plots, and a warning says so.

        Args:
            path: A file that ends in `.html`, or an fsspec URL. It is replaced atomically.

        Raises:
            ValueError: The path has another ending.
        """
        if not os.fspath(path).lower().endswith((".html", ".htm")):
            raise ValueError(f"A report is saved as a web page, so its path must end in .html, got {path}.")
        page = self._page()
        if page.plots and find_spec("matplotlib") is None:
            warn(f"The report is saved without its plots. {NEEDS_MATPLOTLIB}")
            page = page._replace(plots={})
        files.write_bytes("\n".join(_document(page)).encode(errors="backslashreplace"), path)

    def __repr__(self) -> str:
        verdict, table, alignments, notes = self._text()
        parts = map(printable, verdict), as_text(table, alignments), map(printable, notes)
        return "\n\n".join(filter(None, map("\n".join, parts)))

    def _repr_html_(self) -> str:
        verdict, table, _, notes = self._text()
        return as_html(verdict, table, notes)

    @abstractmethod
    def _text(self) -> Text: ...

    @abstractmethod
    def _page(self) -> Page: ...


def audit_page(
    title: str, is_kept: bool | None, has_doubts: bool, text: Text, plots: Plots, terms: dict[str, str]
) -> Page:
    """It is green only if the promise is kept, and nothing else in the verdict calls for attention."""
    is_good = None if is_kept and has_doubts else is_kept
    return Page(title, is_good, text, plots, terms | ERROR_BAR | (KEPT if is_kept else {}) | CALIBRATION)


def _document(page: Page) -> Iterator[str]:
    verdict, table, _, notes = page.text
    yield '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
    yield f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">'
    yield f"<title>{_escaped(page.title)}</title><style>{STYLE}</style></head><body><h1>{_escaped(page.title)}</h1>"
    mood = {True: "good", False: "bad", None: "open"}[page.is_good]
    yield f'<header class="{mood}">{_paragraphs(verdict)}</header>'
    yield from (_figure(caption, draw) for caption, draw in page.plots.items())
    if table:
        yield f"<h2>The figures</h2>{as_html((), [list(map(printable, row)) for row in table], ())}"
    if notes:
        yield f"<h2>What this rests on</h2>{_paragraphs(notes)}"
    terms = "".join(f"<dt>{_escaped(term)}</dt><dd>{_escaped(meaning)}</dd>" for term, meaning in page.terms.items())
    yield f"<h2>What the words mean</h2><dl>{terms}</dl>"
    yield f"<footer>Saved on {date.today()} by torchconformal.</footer></body></html>"


def _figure(caption: str, draw: Callable[..., object]) -> str:
    """It is made without pyplot, which would open a window, or show it in a notebook."""
    from matplotlib.figure import Figure

    figure, image = Figure(FIGURE_INCHES, layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots())
    figure.savefig(image, format="png", dpi=FIGURE_DPI)
    source, words = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}", _escaped(caption)
    return f'<figure><img src="{source}" alt="{words}"><figcaption>{words}</figcaption></figure>'


def _paragraphs(lines: Sequence[str]) -> str:
    """A line that starts with a dash is an item of a list."""
    tags = (("li", line[2:]) if line.startswith("- ") else ("p", line) for line in lines)
    body = "".join(f"<{tag}>{_escaped(text)}</{tag}>" for tag, text in tags)
    return body.replace("<li>", "<ul><li>").replace("</li>", "</li></ul>").replace("</ul><ul>", "")


def _escaped(text: str) -> str:
    return html.escape(printable(text))
