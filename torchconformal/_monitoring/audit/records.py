"""What an audit or a comparison measured. The verdicts and the figures are made from these records."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

# The kind of the predictor's own groups, where the user has asked for others.
OWN_GROUP = "calibrated group"
DESCRIPTIONS = {
    "overall": "all inputs",
    "hard": "hardest fifth",
    "width": "tenth with the widest intervals",
    "slice": "a fifth of the inputs along a random direction",
    "slab": "worst region that a search found",
    "learned": "inputs expected to be missed",
}
DECILE_ENDS = {
    "confidence": ("least confident tenth", "most confident tenth", "confidence"),
    "prediction": ("tenth with the lowest predictions", "tenth with the highest predictions", "prediction"),
}
# A kind with more rows than this is printed as its few worst, and all its flagged ones up to the limit.
MAX_PRINTED, WORST_PRINTED = 12, 3
Row = TypeVar("Row")
RateRow = TypeVar("RateRow", "DecisionRow", "DetectionRow")
ORDINALS = ("2nd", "3rd", "4th", "5th", "6th", "7th", "8th", "9th")


class CoverageRow(NamedTuple):
    """One line of an audit of sets or intervals."""

    kind: str
    """Which inputs the row is about.

    - `"overall"`: all, for each target. `"target"`: each target, where many share a head.
    - `"confidence"`, `"prediction"`: a tenth of them, from the least confident or the lowest prediction up.
    - `"width"`: a regressor's hard inputs, the tenth with the widest intervals.
    - `"class"`, `"group"`: a true class, or one of your groups. `"calibrated group"`: one of the predictor's own, if
      you named others.
    - `"slice"`: the lowest or highest fifth along one of 10 random directions of the penultimate features.
    - `"slab"`: the worst region `a <= v . x <= b` that a search finds on half of the data, measured on the other half.
    - `"learned"`: the tenth that a small learner, trained on other rows, expects to be missed. It needs 200 samples,
      and at most 8 targets.
    """
    name: str
    """Which class, group, tenth or slice."""
    n: int
    """The number of independent samples: of clusters, where there are any."""
    coverage: float
    """The share of their sets that hold the truth."""
    lower: float
    """The lower end of the confidence interval of this row alone."""
    upper: float
    """Its upper end."""
    mean_size: float
    """The mean number of labels, or the mean width."""
    is_undercovered: bool
    """Significantly below the target, after allowing for the number of rows and for the calibration's own luck."""

    @property
    def description(self) -> str:
        """Which inputs these are, in words."""
        if self.kind in ("class", "group", OWN_GROUP, "target"):
            return f"{self.kind} {self.name}"
        target, separator, name = self.name.rpartition(": ")
        if self.kind in DECILE_ENDS:
            words = _decile_in_words(int(name.removeprefix("decile ")), *DECILE_ENDS[self.kind])
        else:
            words = DESCRIPTIONS.get(self.kind, "{name}").format(name=name)
        return target + separator + words


def _decile_in_words(number: int, first: str, last: str, order: str) -> str:
    return first if number == 1 else last if number == 10 else f"{ORDINALS[number - 2]} tenth by {order}"


def kinds_of(rows: Sequence["CoverageRow | ReliabilityRow | DetectionRow"]) -> list[str]:
    return list(dict.fromkeys(row.kind for row in rows))


class ComparisonRow(NamedTuple):
    """One option at one alpha. Each figure is a mean over the splits, or NaN where it does not apply."""

    option: str
    """Its name."""
    alpha: float
    """The share of misses allowed."""
    coverage: float
    """The share of the sets that hold the truth."""
    coverage_error: float
    """The standard error of `coverage`."""
    hard_coverage: float
    """The same on the hardest tenth of the inputs, which is the same for all options."""
    hard_coverage_error: float
    """The standard error of `hard_coverage`."""
    worst_class_coverage: float
    """The same for the least covered class."""
    worst_class_coverage_error: float
    """The standard error of `worst_class_coverage`."""
    mean_size: float
    """The mean number of labels, or the mean width."""
    mean_size_error: float
    """The standard error of `mean_size`."""
    single_share: float
    """The share of the sets that hold exactly one label."""
    single_share_error: float
    """The standard error of `single_share`."""

    @property
    def target(self) -> float:
        """The coverage that was asked for."""
        return 1 - self.alpha


class DecisionRow(NamedTuple):
    """One line of a selector's audit. Its rate is the error rate under `max_error`, and the miss rate otherwise."""

    kind: str
    """One of "overall", "predicted class", "group" and "calibrated group"."""
    name: str
    """Which class or group."""
    n: int
    """The number of independent samples that the rate is a share of: the accepted ones, or the right ones."""
    accepted_share: float
    """The share of these inputs that were accepted."""
    rate: float
    """NaN if `n` is 0."""
    lower: float
    """The lower end of the rate's confidence interval."""
    upper: float
    """Its upper end."""
    is_promised: bool
    """Whether the guarantee speaks of this line."""
    is_too_high: bool
    """Significantly above the limit, after allowing for the number of rows."""

    @property
    def description(self) -> str:
        """Which inputs these are, in words."""
        return DESCRIPTIONS["overall"] if self.kind == "overall" else f"{self.kind} {self.name}"


class DecisionComparisonRow(NamedTuple):
    """One selector at one limit. Each figure is a mean over the splits."""

    option: str
    """Its name."""
    target: float
    """Its `max_error` or `max_miss`."""
    accepted_share: float
    """The share of the inputs that were accepted."""
    accepted_share_error: float
    """The standard error of `accepted_share`."""
    error_rate: float
    """Among the answers that all splits accepted together. It is NaN if there are none."""
    error_rate_error: float
    """The standard error of `error_rate`."""
    miss_rate: float
    """The share of the right answers that were turned away."""
    miss_rate_error: float
    """The standard error of `miss_rate`."""


class DetectionRow(NamedTuple):
    """One line of a detector's audit."""

    share: str
    """What is counted: "missed objects", "false boxes", or "objects that stick out" of their outer box."""
    kind: str
    """One of "overall", "class", "size", "score" and "group". Sizes and scores come in thirds."""
    name: str
    """Which class, third or group."""
    n: int
    """How many objects or boxes the rate is a share of."""
    rate: float
    """NaN if `n` is 0."""
    lower: float
    """The lower end of the rate's confidence interval, which counts images or clusters as independent."""
    upper: float
    """Its upper end."""
    limit: float
    """The `max_miss`, `max_error` or `alpha`."""
    is_promised: bool
    """Whether the guarantee speaks of this line."""
    is_too_high: bool
    """Significantly above the limit, after allowing for the number of rows."""

    @property
    def description(self) -> str:
        """Which objects or boxes these are, in words."""
        return f"{self.kind} {self.name}" if self.kind in ("class", "group") else self.name


class ReliabilityBin(NamedTuple):
    """Events that were given about the same probability."""

    n: int
    """How many independent samples they are worth."""
    stated: float
    """Their mean probability."""
    observed: float
    """The share of them that happened."""
    lower: float
    """The lower end of that share's confidence interval."""
    upper: float
    """Its upper end."""
    is_off: bool
    """Whether the two differ significantly, by more than 0.02 or than half of a small probability."""

    @property
    def least_gap(self) -> float:
        """How far the stated probability lies outside the interval. It is negative inside."""
        return max(self.lower - self.stated, self.stated - self.upper)


class ReliabilityRow(NamedTuple):
    """One line of an audit of probabilities."""

    kind: str
    """One of "overall", "hard", "target" and "group". Hard inputs are the least sure fifth, or the widest."""
    name: str
    """Which target or group."""
    n: int
    """The number of independent samples: of clusters, where there are any."""
    loss: float
    """The mean log loss, or CRPS."""
    bins: tuple[ReliabilityBin, ...]
    """Those that hold any event, from the least likely up."""

    @property
    def worst(self) -> ReliabilityBin:
        """The bin that is most clearly off."""
        return max(
            self.bins, key=lambda each: (each.is_off, max(0.0, each.least_gap), abs(each.observed - each.stated))
        )

    @property
    def is_promised(self) -> bool:
        """Whether the guarantee speaks of these inputs."""
        return self.kind in ("overall", "target")

    @property
    def description(self) -> str:
        """Which inputs these are, in words."""
        return DESCRIPTIONS.get(self.kind, f"{self.kind} {self.name}")


@dataclass(frozen=True, repr=False)
class Reliability:
    n: int
    """The number of independent samples: of clusters, where there are any."""
    loss: float
    """The mean of the loss that `loss_name` names. Lower is better."""
    loss_name: str
    """Either "log loss" or "CRPS"."""
    event: str
    """What the probabilities in the bins are of."""
    rows: tuple[ReliabilityRow, ...]
    """The overall line, and then those of hard inputs, of targets and of groups."""
    guarantee: str
    """The predictor's own."""
    false_alarm: float
    """The most that the chance of any flag may be, if the promise is kept."""
    is_calibration_data: bool
    """Whether this data was recognised as the calibration's. There is no verdict then."""


@dataclass(frozen=True, repr=False)
class Measurements:
    alpha: float
    """The share of misses allowed."""
    false_alarm: float
    """The most that the chance of any flag may be, if the promise is kept."""
    n: int
    """The number of independent samples: of clusters, where there are any."""
    coverage: float
    """The share of the sets that hold the truth."""
    mean_size: float
    """The mean number of labels, or the mean width."""
    empty_share: float
    """The share of the sets that are empty."""
    full_share: float
    """The share of sets with every label, or of infinite intervals."""
    guarantee: str
    """The predictor's own."""
    rows: tuple[CoverageRow, ...]
    """The overall line, and then those of the parts."""
    sizes: Tensor = field(compare=False)
    """The size of every set; with positions, of a random few."""
    unfamiliar_share: float | None = None
    """The share of inputs that are unlike the calibration's, where the threshold can tell. A low one shows nothing."""
    unit: str = "samples"
    """What `n` counts."""
    floor: float | None = None
    """The predictor's `floor`, if it has one."""
    remedies: dict[str, str] = field(default_factory=dict, compare=False)
    """For each kind of row, what mends a shortfall."""
    is_promised: tuple[bool, ...] = ()
    """For each row, whether the guarantee claims its coverage."""
    calibrated_on: int = 0
    """How many independent samples the predictor was calibrated on."""
    drift: tuple[float, float] | None = None
    """If coverage falls along the order of the data, what it is before and after."""
    is_calibration_data: bool = False
    """Whether this data was recognised as the calibration's. There is no verdict then."""
    is_too_low: tuple[bool, ...] = ()
    """For each row, whether this predictor is significantly below the target there, by bad luck or not."""
    left_out: int = 0
    """How many samples had no target, or no weight."""
    ceiling: float | None = None
    """For a ranker, the share of the queries that have a right candidate."""

    def __setstate__(self, state: dict[str, object]) -> None:
        """A pickle of format version 1 lacks the one field whose default the class does not hold."""
        vars(self).update({"remedies": {}, **state})

    @property
    def undercovered(self) -> tuple[CoverageRow, ...]:
        """The rows that are lower than a correct calibration could be by chance."""
        return tuple(row for row in self.rows if row.is_undercovered)

    @property
    def too_low(self) -> tuple[CoverageRow, ...]:
        """The `undercovered` rows, and those that are too low in a way that an unlucky calibration could explain."""
        return tuple(compress(self.rows, self.is_too_low)) or self.undercovered

    def of_kind(self, kind: str) -> tuple[CoverageRow, ...]:
        """Pick some of the rows.

        Args:
            kind: Such as `"class"`, `"group"` or `"confidence"`.

        Returns:
            The rows of that kind.

        Raises:
            ValueError: There are none.
        """
        chosen = tuple(row for row in self.rows if row.kind == kind)
        if not chosen:
            raise ValueError(f"The report has no rows of kind {kind!r}, only {kinds_of(self.rows)}.")
        return chosen


def worst_if_many(rows: Sequence[Row], key: Callable[[Row], Any], flagged: int) -> list[Row]:
    """What is printed of the rows of one kind: all, or if they are many the first few when sorted by that key."""
    if len(rows) <= MAX_PRINTED:
        return list(rows)
    return sorted(rows, key=key)[: min(MAX_PRINTED, max(WORST_PRINTED, flagged))]


def highest_if_many(rows: Sequence[RateRow]) -> list[RateRow]:
    """The same for rates that have a limit: the flagged ones first, and then those that are most surely high."""
    return worst_if_many(rows, lambda row: (not row.is_too_high, -row.lower), sum(row.is_too_high for row in rows))
