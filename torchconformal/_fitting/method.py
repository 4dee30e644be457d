"""The interface of a method, and its records: the `Plan` for a table, and the `HeadFit` that results.

The methods themselves are in `methods/`. Other code asks a method for what it needs, and never which one it is. The
*head* is the threshold as a method fits it, mostly linear in the features, before any floors are added.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

from torch import Tensor

from .._solvers.whitening import Whitening
from .difficulty.predicting import Difficulty
from .rules.p_value_table import Statistic
from .rules.rule import Head
from .table import Table
from .threshold_options import ThresholdOptions

# Leave-one-out has been measured to keep its coverage down to this many rows a column.
MIN_ROWS_PER_COLUMN = 3
FEWER_FEATURES = "Calibrate on more data, use fewer features (such as PCA(8)), or use correction='holdout'."


class Shape(NamedTuple):
    """Facts about a table from which a method is chosen. A choice that looked at the scores would void the proofs."""

    size: int  # the effective number of independent samples
    has_finite_threshold: bool  # even a static threshold needs enough rows
    columns: int
    varies: bool  # some column is not constant
    rank: int  # of the head, with its intercept and any columns that it will learn or add for classes
    is_partition: bool  # the columns are the indicators of disjoint groups, which can be fitted one by one
    has_two_halves: bool  # neither half of the random split is empty, as it may be with few clusters
    by_class: bool
    learns: bool  # a learner of difficulty will add columns


class Plan(NamedTuple):
    method: "Method"
    alpha: float  # that the head is fitted at
    warning: str | None = None


class CrossCheck(NamedTuple):
    """How the head does on rows that it was not fitted to. The floors are fitted to this."""

    table: Table  # all rows under "loo", and otherwise the held-out half
    residual: Tensor  # their scores less their thresholds; see `FittedFloor.fit`
    whitening: Whitening  # of all rows
    left_out_residual: Tensor  # positive exactly where the row would be missed by a fit that left it out


class Ranked(NamedTuple):
    """The values of which a threshold is an order statistic. A p-value is a new value's rank among them."""

    statistic: Statistic
    values: Tensor
    table: Table  # the rows that they belong to
    cells: tuple[Tensor, int] | None = None  # each row's group and the number of groups, if each is ranked by itself


class HeadFit(NamedTuple):
    """What a method returns: the head, with all that the floors and the claims are made from."""

    rule: Head
    plan: Plan
    table: Table  # with the head's own columns
    fitted: Tensor  # n: each row's threshold before the floors
    rank: int
    shift: float = 0.0  # the part of the threshold that makes up for the fit's undercoverage
    slack: float = 0.0  # the part that keeps tied scores in the set
    difficulty: Difficulty | None = None  # which makes the head's last columns
    cross_check: CrossCheck | None = None  # under "loo" and "holdout"

    @property
    def checked(self) -> CrossCheck:
        assert self.cross_check is not None
        return self.cross_check

    @property
    def shows_hardness(self) -> bool:
        """Whether the head follows how hard inputs are. A classifier needs its confidence as a feature for that."""
        table = self.table
        has_learned_widths = self.difficulty is not None and table.kind.are_widths
        return table.roles.trust == 1 and (table.roles.shows_hardness or has_learned_widths)


class Method(ABC):
    """One way of fitting a threshold. The defaults are those of a quantile regression that proves nothing."""

    name: ClassVar[str]  # as `correction=` takes it, and as `Calibration.correction` reports it

    # Which options it works with
    needs_exact_solver = False
    takes_delta = False
    takes_clusters = False  # this includes weights and positions
    needs_fixed_features = True  # it refuses `floor=` and `Learned()`, and covers classes by a column for each
    covers_exactly = False  # it never overcovers, so its sets may be empty and its levels do not nest

    # What its rule is like
    is_static = False  # one threshold for all inputs
    is_regression = True  # if not, it is a plain order statistic, overall or for each group
    holds_out = False  # the threshold is set by the held-out half alone
    solves_for_each_input = False  # it refits for each input, so it is too slow for the probe and for `online()`
    takes_floors = True
    has_p_values = False  # see `ranked`

    # What it promises
    has_proof = False  # of coverage overall, and by class
    covers_span = False  # it proves coverage in any group that is a linear combination of fixed features

    def check(self, options: ThresholdOptions) -> None:
        """Refuse options that it cannot work with."""
        asked = f"correction={self.name!r}"
        if options.solver != "lp" and self.needs_exact_solver:
            raise ValueError(f"{asked} needs the exact solver. Use solver='lp', or correction='holdout'.")
        if options.delta is not None and not self.takes_delta:
            raise ValueError(
                f"{asked} cannot promise coverage with probability 1 - delta. Use correction='auto' or 'holdout', "
                "which can with any features (and for every group at once with disjoint Groups alone), or leave "
                "delta out."
            )
        if options.floor is not None and self.needs_fixed_features:
            raise ValueError(f"floor= does not work with {asked}. Use 'auto', 'loo' or 'holdout'.")

    def needs_features_to_vary(self, shape: Shape) -> bool:
        """Whether to use `Static` in its place when all features are constant."""
        return True

    def plan(self, options: ThresholdOptions, shape: Shape) -> Plan:
        """Choose the alpha to fit at, for a table of this shape. It may also hand over to another method."""
        return Plan(self, options.head_alpha, self._crowding_warning(shape))

    def _crowding_warning(self, shape: Shape) -> str | None:
        """With too many features, a proved method gives larger sets. Any other loses coverage, and may be refused."""
        cause = f"The features have rank {shape.rank}, too high for {shape.size} calibration samples"
        if shape.rank * MIN_ROWS_PER_COLUMN <= shape.size:
            return None
        if self.has_proof:
            return f"{cause}: sets will be large. Use more data or fewer features."
        if shape.rank >= shape.size:
            raise ValueError(f"{cause}: the fit would pass through every score. {FEWER_FEATURES}")
        return f"{cause}: coverage may fall well short. {FEWER_FEATURES}"

    @abstractmethod
    def fit(self, table: Table, plan: Plan, options: ThresholdOptions, whitening: Whitening | None) -> HeadFit:
        """The head, without floors. `whitening` is that of the table's features, and is given for any regression."""

    def left_out(self, fit: HeadFit) -> tuple[Table, Tensor] | None:
        """Some rows, and the threshold that each would get if it were left out of the fit. None if that is unknown."""
        return None

    def ranked(self, fit: HeadFit, options: ThresholdOptions) -> Ranked | None:
        """None if the method gives no p-values."""
        return None

    def proves_groups(self, fit: HeadFit) -> bool:
        """Whether its proof, where that holds, is also for each of the user's groups."""
        return False

    def bias(self, fit: HeadFit) -> float:
        """The coverage that it is known to lose."""
        return 0.0

    def remarks(self, fit: HeadFit, is_proved: bool) -> Iterator[str]:
        """Sentences for the guarantee, on what is particular to this method."""
        return iter(())

    def samples_that_correct(self, group_size: int, fit: HeadFit, alpha: float) -> int | None:
        """The number m of samples that determine a small group's threshold. Its coverage may be 1 / (m + 1) too low.

        None if the method makes up for that.
        """
        return None
