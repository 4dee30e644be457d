"""Check that a graph is its predictor.

Runtimes round differently, which may tip a score across its threshold. So the predictor also serves its outputs with
noise of that size, and the graph may differ from it about as far as those versions do.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._calibration.conformalizer import Conformalizer
from ..._calibration.observation import RowOutputs
from ..._core.columns import columns_of, map_columns
from ..._core.devices import CPU, HALF_DTYPES, ROUNDING, Precision
from ..._running.batches.calls import Call
from .graphs import Converter, Description
from .hard_outputs import FEWEST_ROWS, hard_outputs

# The rounding error of a whole model, as a share of its outputs' range. The first allows for TF32.
MODEL_ERROR, HALF_MODEL_ERROR = 5e-3, 2.5e-2
# In full precision, an offset that all outputs share adds only this share of itself to that range.
OFFSET_SHARE = 0.01
# Fewer outputs than this show no range, and their size stands in for it.
MIN_OUTPUTS = 8
# The rounding error of our own part, some of which works in float32, as a share of a row's largest output.
OWN_ERROR = 1e-5
# A number that we compute sums many terms, and may be off by this share of itself.
SUM_ERROR = 1e-4
NOISY_PAIRS = 4
# The noise may miss a case. So this share of the example's entries may differ, and this share of the made-up rows.
MAX_DIFFERING_ENTRIES, MAX_DIFFERING_ROWS = 1e-3, 1e-2

Noise = Callable[[Tensor, np.random.Generator], Tensor]
"""For some finite values in float64, an error for each."""


def check_whole(
    result: Sequence[Tensor], expected: Any, rows: RowOutputs, served: Conformalizer, precision: Precision
) -> None:
    """On the user's example, for which the model gave those `rows`."""
    noisy_rows = _with_noise(rows, served, partial(_as_of_a_model, precision=precision))
    thresholded = (served.with_thresholds(each, None, precision) for each in noisy_rows)
    versions = [each.arranged(each.result()) for each in thresholded]
    for name, theirs, ours in zip(expected._fields, result, expected, strict=True):
        is_drawn = served.scorer.task.is_randomized and not ours.is_floating_point()
        # A subclass may return other fields than ours.
        noisy = [field for each in versions if (field := getattr(each, name, ours)).shape == ours.shape]
        if theirs.shape != ours.shape or (
            not is_drawn and _differs(theirs, ours, noisy).double().mean() > MAX_DIFFERING_ENTRIES
        ):
            raise RuntimeError(
                f"The exported graph gives another {name} than the predictor on the example, so it was not written. "
                "Check that the model itself exports correctly, and draws no random numbers in eval mode."
            )


def check_own_part(
    convert: Converter, file: str, example: RowOutputs, served: Conformalizer, precision: Precision
) -> None:
    """What comes after the model, exported by itself and run on made-up outputs. `served` is on the CPU."""

    def serve(rows: RowOutputs, raised_by: float = 0.0) -> Any:
        thresholded = served.with_thresholds(rows, None, precision)
        raised = [each + raised_by * each.nan_to_num(0, 0, 0).abs() for each in thresholded.thresholds]
        return (thresholded._replace(thresholds=raised) if raised_by else thresholded).result()

    rows = hard_outputs(example, served.scorer.task.reads_probabilities, serve)

    class OwnPart(nn.Module):
        def forward(self, *columns: Tensor) -> tuple[Tensor, ...]:
            given = iter(columns)
            # A field may be an input itself, and needs a name of its own.
            return tuple(field.detach() for field in serve(map_columns(lambda _: next(given), rows)))

    expected, columns = serve(rows), tuple(columns_of(rows))
    described = Description(file, [f"column_{number}" for number in range(len(columns))], expected._fields, {})
    result = convert(torch.export.export(OwnPart().eval(), columns), described).run(Call(columns, {}))

    # A function of the user's works in the output's own type.
    error = max(OWN_ERROR, 4 * torch.finfo(rows.output.dtype).eps if rows.output.is_floating_point() else 0)
    versions = [serve(rows, sign * max(SUM_ERROR, error)) for sign in (1, -1)]
    versions += map(serve, _with_noise(rows, served, partial(_keeping_ties, error=error)))
    is_finite = _by_row(rows.output.isfinite()).all(1)
    # A function such as `p * p.log()` gives NaN on extreme rows in any runtime, only not on quite the same ones.
    gives_nan = torch.stack([_has_nan(result), _has_nan(expected)])
    is_excused = is_finite & gives_nan.any(0) & (is_finite & gives_nan).any(1).all()
    for place, (name, theirs, ours) in enumerate(zip(expected._fields, result, expected, strict=True)):
        differs = _by_row(_differs(theirs, ours, [each[place] for each in versions])).any(1)
        # Of a row that is not finite, only the first field is promised.
        if (differs & ~is_excused & (is_finite | (place == 0))).double().mean() > MAX_DIFFERING_ROWS:
            raise RuntimeError(
                f"On extreme, tied or borderline outputs, the exported graph gives another {name} than the predictor, "
                "so it was not written. If score= or confidence= is a function of yours, write it with log_softmax or "
                "logsumexp, which keep their tails, as onnxruntime's logsigmoid does not. Or export to .pt2."
            )


def _as_of_a_model(values: Tensor, draws: np.random.Generator, precision: Precision) -> Tensor:
    scale = largest = values.abs().max()
    if ROUNDING[precision] == 0 and values.numel() >= MIN_OUTPUTS:
        scale = largest.minimum(values.max() - values.min() + OFFSET_SHARE * largest)
    return (HALF_MODEL_ERROR if precision in HALF_DTYPES else MODEL_ERROR) * scale * _signs(draws, values.shape)


def _keeping_ties(values: Tensor, draws: np.random.Generator, error: float) -> Tensor:
    """Equal values of a row get the same error, so a graph must break their tie as the predictor does."""
    distinct, place = values.unique(return_inverse=True)
    largest = _by_row(values.abs()).amax(1).view(-1, *[1] * (values.ndim - 1))
    return error * largest * _signs(draws, distinct.shape)[place]


def _signs(draws: np.random.Generator, shape: Sequence[int]) -> Tensor:
    """Of a size from 1/2 to 1."""
    return torch.from_numpy(draws.choice([-1.0, 1.0], tuple(shape)) * draws.uniform(0.5, 1, tuple(shape)))


def _with_noise(rows: RowOutputs, served: Conformalizer, noise: Noise) -> Iterator[RowOutputs]:
    """In pairs with opposite errors."""
    draws = np.random.default_rng(0)
    for _ in range(NOISY_PAIRS):
        outputs = _pair(rows.output, noise, draws, served.scorer.task.reads_probabilities)
        features = [None, None] if rows.penultimate is None else _pair(rows.penultimate, noise, draws)
        yield from (rows._replace(output=each, penultimate=own) for each, own in zip(outputs, features, strict=True))


def _pair(values: Tensor, noise: Noise, draws: np.random.Generator, is_probability: bool = False) -> list[Tensor]:
    """Probabilities get the noise on their logits, and then the rounding of their own type."""
    if not values.is_floating_point():
        return [values, values]
    exact, limits = values.cpu().double(), torch.finfo(values.dtype)
    exact = exact.logit() if is_probability else exact
    error = noise(exact.nan_to_num(0, 0, 0), draws)
    pair = [exact + error, exact - error]
    if is_probability:
        rounding = error.sign() * (2 * limits.eps * exact.sigmoid() + limits.tiny)
        pair = [(pair[0].sigmoid() + rounding).clamp(0, 1), (pair[1].sigmoid() - rounding).clamp(0, 1)]
    return [each.to(values.dtype).to(values.device) for each in pair]


def _differs(theirs: Tensor, ours: Tensor, versions: Sequence[Tensor]) -> Tensor:
    """Which entries are further from `ours` than its noisy `versions` explain."""
    theirs, values = theirs.to(CPU).double(), ours.to(CPU).double()
    reach = torch.zeros_like(values)
    for version in (each.to(CPU).double() for each in versions):
        moved = (version - values).abs().nan_to_num(torch.inf, torch.inf)
        reach = reach.maximum(moved.masked_fill(version == values, 0))
    if not ours.is_floating_point():
        return (theirs != values) & (reach == 0)
    size = values.nan_to_num(0, 0, 0).abs()
    # A number near 0 may be the difference of two usual ones. The first rows are the example's own.
    allowed = 2 * reach + SUM_ERROR * size + OWN_ERROR * size[:FEWEST_ROWS].max()
    return ~((theirs == values) | allowed.isinf() | ((theirs - values).abs() <= allowed))


def _has_nan(fields: Sequence[Tensor]) -> Tensor:
    return torch.cat([_by_row(field.isnan()) for field in fields], dim=1).any(1)


def _by_row(values: Tensor) -> Tensor:
    return values[..., None].flatten(1)
