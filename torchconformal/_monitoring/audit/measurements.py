"""What an audit measured. The verdict and the plots are made from this, and `CoverageReport` adds them to it."""

from dataclasses import dataclass, field
from itertools import compress

from torch import Tensor

from .records import CoverageRow, kinds_of


@dataclass(frozen=True, repr=False)
class Measurements:
    alpha: float
    false_alarm: float
    n: int
    coverage: float
    mean_size: float
    empty_share: float
    full_share: float
    """The share of sets with every label, or of infinite intervals."""
    guarantee: str
    rows: tuple[CoverageRow, ...]
    sizes: Tensor = field(compare=False)
    """The size of every set; with positions, of a random few."""
    unfamiliar_share: float | None = None
    """The share of inputs that are unlike the calibration's, where the threshold can tell. A low one shows nothing."""
    unit: str = "samples"
    """What `n` counts."""
    floor: float | None = None
    remedies: dict[str, str] = field(default_factory=dict, compare=False)
    """For each kind of row, what mends a shortfall."""
    is_promised: tuple[bool, ...] = ()
    """For each row, whether the guarantee claims its coverage."""
    calibrated_on: int = 0
    drift: tuple[float, float] | None = None
    """If coverage falls along the order of the data, what it is before and after."""
    is_calibration_data: bool = False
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
