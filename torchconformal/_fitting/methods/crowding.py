"""What to say when there are too many features for the rows."""

from ..linear import MIN_ROWS_PER_COLUMN
from ..method import Method, Shape

FEWER_FEATURES = "Calibrate on more data, use fewer features (such as PCA(8)), or use correction='holdout'."


def crowding_warning(method: Method, shape: Shape) -> str | None:
    """A method with a proof only loses size. Any other loses coverage, and is refused if it would fit every row."""
    cause = f"The features have rank {shape.rank}, too high for {shape.size} calibration samples"
    if shape.rank * MIN_ROWS_PER_COLUMN <= shape.size:
        return None
    if method.has_proof:
        return f"{cause}: sets will be large. Use more data or fewer features."
    if shape.rank >= shape.size:
        raise ValueError(f"{cause}: the fit would pass through every score. {FEWER_FEATURES}")
    return f"{cause}: coverage may fall well short. {FEWER_FEATURES}"
