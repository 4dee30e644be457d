"""A selector's audit: each line held to its limit, and the report as text, HTML, a dict or a figure."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..._core.columns import select
from ..._core.origin import Origin
from ..._core.text_tables import printable
from ..._fitting.guarantees.claims import Claim
from ..._fitting.guarantees.wording import percent
from ..._tasks.results.types import Decisions, Names
from ..figures import error_against_accepted
from ..report import Page, Report, Text, audit_page
from .judging import OVERALL_SHARE
from .records import DecisionRow, highest_if_many
from .statistics import estimate, holm
from .subsets import Audited, GroupName, named_groups, rows_by_id
from .verdict import REUSED, TOLERANCE, undecided_line


def decision_rows(
    audited: Audited,
    sources: Sequence[GroupName],
    class_names: Names | None,
    claims: Sequence[Claim],
    delta: float | None,
    false_alarm: float,
) -> tuple[DecisionRow, ...]:
    judged, claim, places = audited.judged, claims[0], {claim.where for claim in claims}
    is_accepted, (is_bad, is_counted) = judged.outcomes.is_accepted, judged.outcomes.losses(claim.quantity)
    rows, p_values = [], []
    for kind, name, member, is_promised in _parts(audited, sources, class_names, places):
        members = judged.rows_of(0, member)
        if len(members) == 0:
            continue
        figures, p_value = (0, math.nan, 0.0, 1.0), 1.0
        if (counted := is_counted[members]).any():
            among = _as_calibrated(judged.origin, members[counted])
            # Without delta the limit is for the average calibration, and one may be off by chance.
            luck = math.inf if delta else claim.samples * among.units()[1] / judged.origin.units()[1]
            found = estimate(~is_bad[members][counted], among, 1 - claim.bound, false_alarm, luck)
            figures, p_value = (found.n, 1 - found.coverage, 1 - found.upper, 1 - found.lower), found.p_value
        accepted = _as_calibrated(judged.origin, members).mean(is_accepted[members])
        rows.append(DecisionRow(kind, name, figures[0], accepted, *figures[1:], is_promised, is_too_high=False))
        p_values.append(p_value)

    flags = [*holm(p_values[:1], OVERALL_SHARE * false_alarm), *holm(p_values[1:], (1 - OVERALL_SHARE) * false_alarm)]
    return tuple(row._replace(is_too_high=flag) for row, flag in zip(rows, flags, strict=True))


def _parts(
    audited: Audited, sources: Sequence[GroupName], class_names: Names | None, places: Collection[str]
) -> Iterator[tuple[str, str, Tensor | None, bool]]:
    """Each line's kind, name and members, and whether the limit is promised there."""
    yield "overall", "all", None, True
    predicted = audited.judged.outcomes.label
    if predicted is not None and len(predicted.unique()) > 1:
        for label, member in rows_by_id(predicted):
            name = str(label if class_names is None else class_names[label])
            yield "predicted class", name, member, "predicted classes" in places
    for (kind, source, is_own), groups in zip(sources, audited.groups, strict=True):
        yield from ((kind, name, member, is_own) for name, member in named_groups(source, groups))


def _as_calibrated(origin: Origin, rows: Tensor) -> Origin:
    """The promise is for one random sample of a cluster. So a cluster weighs the share of its samples among `rows`."""
    if origin.cluster is None:
        return select(origin, rows)
    number = origin.units()[0]
    sizes = number.bincount()
    share = number[rows].bincount(minlength=len(sizes)).double() / sizes
    return select(origin._replace(importance=share[number]), rows)


if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

REMEDY = (
    "Check that the calibration data is like this data, and that the model was not trained on it. If samples come in "
    "bunches, pass clusters=. With bad luck, a correct calibration breaks its limit too: calibrate on new data."
)
REMEDIES = {
    "predicted class": "To promise it for each predicted class, use by_prediction=True, which accepts fewer.",
    "group": "To promise it in each of your groups, calibrate with groups=Groups(...).",
}
TERMS = {
    "Accepted": "The share of the model's answers that are acted on. The others are turned away, as to a person.",
    "Error rate": "The share of the accepted answers that are wrong.",
    "Miss rate": "The share of the right answers that are turned away.",
    "n": "How many independent answers the rate is a share of.",
}


@dataclass(frozen=True, repr=False)
class DecisionReport(Report):
    """What `audit` found of a selector. Print it, show it in a notebook, save it, or read its fields."""

    quantity: str
    """What is limited: "error rate" or "miss rate"."""
    limit: float
    """The `max_error` or `max_miss`."""
    n: int
    """The number of independent samples: of clusters, where there are any."""
    accepted_share: float
    """The share of the inputs that were accepted."""
    error_rate: float
    """Among the accepted answers. It is 0 if there are none."""
    miss_rate: float
    """The share of the right answers that were turned away."""
    rows: tuple[DecisionRow, ...]
    """The overall line, and then those of predicted classes and of groups."""
    guarantee: str
    """The selector's own."""
    false_alarm: float
    """The most that the chance of any flag may be, if the promise is kept."""
    is_calibration_data: bool
    """Whether this data was recognised as the calibration's. There is no verdict then."""
    accepted: Tensor = field(compare=False)
    """For each sample that has a target, whether it was accepted."""
    confidence: Tensor = field(compare=False)
    """The confidence of each of those."""
    is_right: Tensor = field(compare=False)
    """Whether each of those was right."""

    @property
    def is_kept(self) -> bool | None:
        """False if a promised rate is significantly above the limit, and None if this data cannot tell.

        True means that the data rules out an overall rate of more than 1.4 times the limit. A small group may still
        be undecided, and the verdict then names it. If nothing is accepted, there is no error rate, and this is None.
        """
        if self.is_calibration_data:
            return None
        if any(row.is_too_high and row.is_promised for row in self.rows):
            return False
        overall = self.rows[0]
        return True if overall.n and overall.lower <= self.limit >= overall.upper / (1 + TOLERANCE) else None

    @property
    def verdict(self) -> str:
        """A few lines: is the promise kept, where is the rate highest, and what mends that."""
        return "\n".join(map(printable, self._verdict_lines()))

    def to_dict(self) -> dict[str, Any]:
        """Convert the report, without its tensors.

        Returns:
            Plain Python values, as for JSON.
        """
        summary = {each.name: getattr(self, each.name) for each in fields(self) if each.compare}
        return {**summary, "rows": [row._asdict() for row in self.rows]}

    def plot(self) -> "Figure":
        """Draw `plot.error_against_accepted` of this data.

        Returns:
            The matplotlib figure.
        """
        return self._draw(ax=None)

    def _draw(self, ax: "Axes | None") -> "Figure":
        as_labels = Decisions(self.accepted, self.is_right.long(), self.confidence)
        max_error = self.limit if self.quantity == "error rate" else None
        return error_against_accepted(as_labels, torch.ones_like(as_labels.prediction), max_error=max_error, ax=ax)

    def _text(self) -> Text:
        return Text(self._verdict_lines(), self._table(), "<>>>><", self.guarantee.splitlines())

    def _page(self) -> Page:
        title = f"Is the {self.quantity} of the model's decisions within {percent(self.limit)}?"
        caption = "The more answers are accepted, the more may be wrong. The dot is what is served."
        caption += " No limit was set on these errors." * (self.quantity == "miss rate")
        has_doubts = self.rows[0].upper > self.limit or any(row.is_too_high for row in self.rows)
        return audit_page(title, self.is_kept, has_doubts, self._text(), {caption: self._draw}, TERMS)

    def _verdict_lines(self) -> list[str]:
        overall, is_kept = self.rows[0], self.is_kept
        figures = f"It accepts {self.accepted_share:.1%} of {self.n:,} independent samples."
        if overall.n:
            interval = f"between {overall.lower:.3g} and {overall.upper:.3g}"
            figures += f" The {self.quantity} is {overall.rate:.3g} ({interval}), for a limit of {self.limit:g}."
        if self.is_calibration_data:
            return [f"No verdict. {figures}", REUSED.replace("its coverage", "this")]
        if not overall.n and self.quantity == "error rate":
            return [f"No verdict, since there is no accepted answer to check. {figures}"]
        undecided = self._undecided() if is_kept else []
        if is_kept and overall.upper > self.limit:
            lines = [f"No breach was found, but the {self.quantity} may be as high as {overall.upper:.3g}. {figures}"]
        elif is_kept:
            shown = f"the data rules out an overall {self.quantity} above {overall.upper:.3g}"
            lines = [f"The promise is kept{' overall, but undecided in parts' * bool(undecided)}: {shown}. {figures}"]
        elif is_kept is None and overall.lower > self.limit:
            lines = [f"The {self.quantity} is above the limit, though an unlucky calibration may explain it. {figures}"]
        else:
            lines = [f"{'Too little data to tell' if is_kept is None else 'The promise is not kept'}. {figures}"]
        lines += undecided
        if too_high := [row for row in self.rows[1:] if row.is_too_high]:
            worst = max(too_high, key=lambda row: (row.is_promised, row.lower))
            note = "" if worst.is_promised else f" That was not promised. {REMEDIES[worst.kind]}"
            lines.append(f"Too high: {worst.description}, at {worst.rate:.3g} on {worst.n:,} samples.{note}")
        return [*lines, REMEDY] if is_kept is False else lines

    def _undecided(self) -> list[str]:
        """A line on the promised parts whose rate may be well above the limit, if there are any."""
        rows = [row for row in self.rows[1:] if row.is_promised and row.n and row.upper > (1 + TOLERANCE) * self.limit]
        rows.sort(key=lambda row: -row.rate)
        return undecided_line([f"{row.description} ({row.lower:.2g} to {row.upper:.2g})" for row in rows])

    def _table(self) -> list[tuple[str, ...]]:
        lines: list[tuple[str, ...]] = [("", "accepted", "n", self.quantity, "error bar", "")]
        for kind in dict.fromkeys(row.kind for row in self.rows):
            rows = [row for row in self.rows if row.kind == kind]
            shown = highest_if_many(rows)
            lines += map(_cells, shown)
            if len(shown) < len(rows):
                lines.append((f"  (the worst of {len(rows)})", "", "", "", "", ""))
        return lines


def _cells(row: DecisionRow) -> tuple[str, ...]:
    rate, interval = (f"{row.rate:.3f}", f"{row.lower:.3f}-{row.upper:.3f}") if row.n else ("", "")
    return row.description, f"{row.accepted_share:.3f}", str(row.n), rate, interval, "TOO HIGH" * row.is_too_high
