"""How results print: a line about the whole batch, and then its first few rows."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from torch import Tensor

from ..._core.text_tables import TextTable, as_html, as_text

SHOWN_ROWS, SHOWN_LABELS = 6, 8


class Summary(NamedTuple):
    title: str
    table: TextTable = ()
    rows: int = 0  # of the batch

    def text(self) -> str:
        lines = as_text(self.table, ">" + "<" * (len(self.table[0]) - 1)) if len(self.table) > 1 else []
        return "\n".join([self.title, *lines, *self._more()])

    def html(self) -> str:
        return as_html([self.title], self.table if len(self.table) > 1 else (), self._more())

    def _more(self) -> list[str]:
        return [f"... and {self.rows - SHOWN_ROWS:,} more"] if self.rows > SHOWN_ROWS else []


def summary_of(result: Any, describe: Callable[[Any], Summary]) -> Summary:
    """Tools such as torch.export fill these tuples with things that have no values, and they must still print."""
    if all(type(field) is Tensor and field.ndim and not field.is_meta for field in result):
        with suppress(IndexError, RuntimeError, ValueError):  # fields that a user has given other shapes
            return describe(result)
    shown = (f"<{shape_of(field)}>" if isinstance(field, Tensor) else repr(field) for field in result)
    fields = ", ".join(f"{name}={value}" for name, value in zip(result._fields, shown, strict=True))
    return Summary(f"{type(result).__name__}({fields})")


def of_label_sets(sets: Any) -> Summary:
    sizes = sets.sizes().cpu().double()
    title = f"LabelSets({shape_of(sizes)} sets, {float(sizes.mean()):.3g} labels on average)"
    if sizes.ndim > 1:
        means = sizes[:SHOWN_ROWS].flatten(1).mean(1).tolist()
        return Summary(
            title, [("", "mean size"), *((str(row), f"{mean:.3g}") for row, mean in enumerate(means))], len(sizes)
        )
    first = type(sets)(*(field[:SHOWN_ROWS] for field in sets)).labels()
    return Summary(
        title, [("", "labels"), *((str(row), _listed(labels)) for row, labels in enumerate(first))], len(sizes)
    )


def of_intervals(intervals: Any) -> Summary:
    lower, width = intervals.lower, float(intervals.sizes().cpu().double().mean())
    note = "; the first of each row is shown" if lower.ndim > 1 else ""
    title = f"Intervals({shape_of(lower)}, {width:.3g} wide on average{note})"
    columns = [field[:SHOWN_ROWS, ..., None].flatten(1)[:, 0].tolist() for field in intervals]
    rows = [(str(row), *(f"{value:.4g}" for value in values)) for row, values in enumerate(zip(*columns, strict=True))]
    return Summary(title, [("", *intervals._fields), *rows], len(lower))


def of_decisions(decisions: Any) -> Summary:
    title = f"Decisions({int(decisions.accepted.sum()):,} of {len(decisions.accepted):,} accepted)"
    rows = [
        (
            str(row),
            "yes" if accepted else "no",
            f"{answer:.4g}" if isinstance(answer, float) else str(answer),
            f"{sure:.3g}",
        )
        for row, (accepted, answer, sure) in enumerate(
            zip(*(field[:SHOWN_ROWS].tolist() for field in decisions), strict=True)
        )
    ]
    return Summary(title, [("", *decisions._fields), *rows], len(decisions.accepted))


def shape_of(tensor: Tensor) -> str:
    return " x ".join(map(str, tensor.shape))


def _listed(labels: list[int]) -> str:
    more = f", and {len(labels) - SHOWN_LABELS:,} more" if len(labels) > SHOWN_LABELS else ""
    return "{" + ", ".join(map(str, labels[:SHOWN_LABELS])) + more + "}"
