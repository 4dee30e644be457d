"""Choose the method, from the options and the shape of the table alone."""

from typing import NamedTuple

from .threshold_options import FULL, ThresholdOptions

# Leave-one-out costs about the fourth power of the rank. Above this one, "auto" holds out instead.
MAX_LOO_RANK = 160
# Leave-one-out has been measured to keep its coverage down to this many rows a column.
MIN_ROWS_PER_COLUMN = 3

FEWER_FEATURES = "Calibrate on more data, use fewer features (such as PCA(8)), or use correction='holdout'."


class Shape(NamedTuple):
    size: int  # the number of independent units that the rows are worth
    has_finite_threshold: bool  # even a static one needs enough rows
    columns: int
    varies: bool  # some column is not constant
    rank: int  # of the head, with its intercept and any columns that it will learn or add for classes
    is_partition: bool  # the columns are the indicators of disjoint groups
    has_two_halves: bool  # the random split can put a few clusters all in one half
    by_class: bool
    learns: bool


class Plan(NamedTuple):
    method: str  # "static", "cells", or a correction other than "auto"
    alpha: float  # that the head is fitted at
    warning: str | None = None

    @property
    def correction(self) -> str:
        return "order-statistic" if self.method in ("static", "cells") else self.method


def choose_plan(options: ThresholdOptions, shape: Shape) -> Plan:
    correction, static = options.correction, Plan("static", options.alpha)
    # Even constant features have a span, and the full method must answer for queries outside it.
    needs_full = correction == "full-randomized" or (correction in FULL and shape.columns > 0)
    if not shape.has_finite_threshold or not (shape.varies or shape.learns or needs_full):
        return static
    wants_cells = (correction == "auto" or options.delta is not None) and options.floor is None
    if wants_cells and shape.is_partition and not shape.by_class and not shape.learns:
        return Plan("cells", options.alpha)

    if correction == "auto":
        can_leave_out = options.delta is None and suits_leave_one_out(options, shape.size, shape.rank)
        correction = "loo" if can_leave_out else "holdout"
    warning = _crowding(correction, shape)
    if correction == "holdout" and not shape.has_two_halves:
        return static._replace(warning=warning)
    return Plan(correction, _adjusted_alpha(correction, options.head_alpha, shape.size, shape.rank), warning)


def suits_leave_one_out(options: ThresholdOptions, n: int, rank: int) -> bool:
    return options.solver == "lp" and rank <= MAX_LOO_RANK and rank * MIN_ROWS_PER_COLUMN <= n


def _crowding(correction: str, shape: Shape) -> str | None:
    """The objection to a rank that is too high for the rows."""
    cause = f"The features have rank {shape.rank}, too high for {shape.size} calibration samples"
    if shape.rank * MIN_ROWS_PER_COLUMN <= shape.size:
        return None
    if correction in ("holdout", *FULL):
        return f"{cause}: sets will be large. Use more data or fewer features."
    if shape.rank >= shape.size:
        raise ValueError(f"{cause}: the fit would pass through every score. {FEWER_FEATURES}")
    return f"{cause}: coverage may fall well short. {FEWER_FEATURES}"


def _adjusted_alpha(correction: str, alpha: float, n: int, rank: int) -> float:
    """The paper's two heuristics for the undercoverage of quantile regression."""
    ratio = rank / n
    if correction == "naive":
        level, needed = (1 + ratio) * alpha - ratio, rank * (1 - alpha) / alpha
    elif correction == "scaling":
        level, needed = (alpha - ratio / 2) / (1 - ratio), rank / (2 * min(alpha, 1 - alpha))
    else:
        return alpha
    if n <= needed * (1 + 1e-9):  # at equality the level is 0, up to rounding
        raise ValueError(
            f"correction={correction!r} needs more than {needed:.0f} samples for features of rank {rank} at "
            f"alpha={alpha:g}, and has {n}. Use correction='loo' or 'holdout', fewer features, or more data."
        )
    return level
