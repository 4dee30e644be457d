"""Lines and tables of text, for a terminal and for a notebook. Users' names in them stay text."""

import html
from collections.abc import Iterable, Sequence

TextTable = Sequence[Sequence[str]]
"""The first row is the header."""


def as_text(table: TextTable, alignments: str) -> list[str]:
    """A line for each row. `alignments` has "<" or ">" for each column."""
    cells = [list(map(printable, row)) for row in table]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join(f"{cell:{align}{width}}" for cell, align, width in zip(row, alignments, widths, strict=True)).rstrip()
        for row in cells
    ]


def as_html(before: Iterable[str], table: TextTable, after: Iterable[str]) -> str:
    """With paragraphs `before` and `after` it."""
    rows = "".join(f"<tr>{_tagged('td' if place else 'th', row)}</tr>" for place, row in enumerate(table))
    content = _tagged("p", before) + (rows and f"<table>{rows}</table>") + _tagged("p", after)
    # The class keeps MathJax from reading dollar signs in names as formulas.
    return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'


def printable(text: str) -> str:
    """A line break or a terminal code in a name must not reshape the table."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def _tagged(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)


def first_few(names: Sequence[str], most: int = 10) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
