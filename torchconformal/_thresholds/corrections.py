"""Which correction suits a sample, and the level at which it fits."""

from .._checks import warn
from .options import FULL, ThresholdOptions

# Leave-one-out costs about the fourth power of the rank. Above this one, "auto" holds out instead.
MAX_LOO_RANK = 160
# Leave-one-out has been measured to keep its coverage down to this many rows a column.
MIN_ROWS_PER_COLUMN = 3

FEWER_FEATURES = "Calibrate on more data, use fewer features (such as PCA(8)), or use correction='holdout'."


def choose_correction(options: ThresholdOptions, n: int, rank: int) -> str:
    """Resolve "auto", and object to a rank that is too high for the sample."""
    correction, is_crowded = options.correction, rank * MIN_ROWS_PER_COLUMN > n
    if correction == "auto":
        correction = "loo" if options.delta is None and suits_leave_one_out(options, n, rank) else "holdout"

    cause = f"The features have rank {rank}, too high for {n} calibration samples"
    if is_crowded and correction in ("holdout", *FULL):
        warn(f"{cause}: sets will be large. Use more data or fewer features.")
    elif rank >= n:
        raise ValueError(f"{cause}: the fit would pass through every score. {FEWER_FEATURES}")
    elif is_crowded:
        warn(f"{cause}: coverage may fall well short. {FEWER_FEATURES}")
    return correction


def suits_leave_one_out(options: ThresholdOptions, n: int, rank: int) -> bool:
    return options.solver == "lp" and rank <= MAX_LOO_RANK and rank * MIN_ROWS_PER_COLUMN <= n


def corrected_level(correction: str, alpha: float, n: int, rank: int) -> float:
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
