"""`check_shift`: are new inputs like the calibration's? It needs no labels."""

from collections.abc import Iterable
from typing import Any

from .._core.checks import check_probability
from .._core.devices import cpu_by_default
from .._core.outputs.outputs import Outputs
from .._monitoring.shift import ShiftReport, compare_with
from .new_inputs import read_inputs, reference_of
from .predictors.base import Predictor, server_of
from .predictors.online import OnlinePredictor, server_of_online

# The random splits of a permutation test cannot show a smaller chance than this.
LEAST_FALSE_ALARM = 1e-4


def check_shift(
    predictor: Predictor | OnlinePredictor, loader: Iterable[Any] | Outputs, *, false_alarm: float = 0.05
) -> ShiftReport:
    """Check whether new inputs differ from those of the calibration, before any labels come.

    It compares the distributions of the model's confidence and predictions, and of its penultimate features if the
    predictor uses those. Of a selector it also compares the share accepted. No alarm is no proof: labels can change
    while inputs do not. A change that `weights` or `by_class` allows for is reported like any other.

    Args:
        predictor: Any calibrated one, also from `load`.
        loader: Batches with or without targets, or their `Outputs`. The samples must be independent, or come with
            the predictor's `clusters`. Fifty are enough for a large change. A batch that is a list is read as
            `(inputs, target)`, so put a list of inputs into a tuple: `(inputs,)`.
        false_alarm: The chance of an alarm if nothing has changed, on average over calibrations. Some of the tests are
            approximate, so this is checked by simulation and not proved.

    Returns:
        A report with `is_shifted`, `p_value` and `verdict`.

    Raises:
        ValueError: The calibration is from an earlier release, which stored nothing of its inputs.

    Examples:
        >>> import torch, torchconformal as tc
        >>> model, x = torch.nn.Linear(4, 1), torch.randn(500, 4)
        >>> predictor = tc.ConformalRegressor(model).calibrate([(x, model(x).detach() + 0.1 * torch.randn(500, 1))])
        >>> tc.check_shift(predictor, [3 * torch.randn(100, 4)]).is_shifted
        True
    """
    if not isinstance(predictor, Predictor | OnlinePredictor):
        raise TypeError(f"check_shift takes a calibrated predictor, got {type(predictor).__name__}.")
    if (false_alarm := check_probability("false_alarm", false_alarm)) < LEAST_FALSE_ALARM:
        raise ValueError(f"false_alarm must be at least {LEAST_FALSE_ALARM:g}, got {false_alarm:g}.")
    server = server_of(predictor) if isinstance(predictor, Predictor) else server_of_online(predictor)
    new, _ = read_inputs(server, loader)
    with cpu_by_default():
        claims = server.conformalizer.summary.claims
        return compare_with(reference_of(server), new.summaries, false_alarm, claims, new.is_accepted)
