"""Check that a graph is its predictor.

Runtimes round differently, which may tip a score across its threshold. So the predictor also serves its outputs with
noise of that size, and the graph may differ from it only as far as those versions do.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._columns import columns_of, map_columns
from .._conformalizer.conformalizer import Conformalizer
from .._conformalizer.observation import RowOutputs
from .._devices import CPU, HALF_DTYPES, Precision
from .._inputs.calls import Call
from .graphs import Converter, Labels
from .hard_outputs import hard_outputs

# The rounding error of a whole model, as a share of its largest output. The first allows for TF32.
MODEL_ERROR, HALF_MODEL_ERROR = 5e-3, 2.5e-2
# That of our own part, some of which works in float32.
OWN_ERROR = 1e-5
# A threshold may be off by this many times that, since it sums many terms.
THRESHOLD_ERRORS = 10
NOISY_PAIRS = 4
# Any number may be off by this share of itself.
RELATIVE_ERROR = 1e-3
# The noise may miss a case. So this share of the example's entries may differ, and this many of the made-up rows.
MAX_DIFFERING_SHARE, MAX_DIFFERING_ROWS = 1e-3, 2


def check_whole(
    result: Sequence[Tensor], expected: Any, rows: RowOutputs, served: Conformalizer, precision: Precision
) -> None:
    """On the user's example, for which the model gave those `rows`."""
    error = HALF_MODEL_ERROR if precision in HALF_DTYPES else MODEL_ERROR
    each = (served.with_thresholds(noisy, None, precision) for noisy in _with_noise(rows, served, error, by_row=False))
    versions = [thresholded.arranged(thresholded.sets()) for thresholded in each]
    for name, theirs, ours in zip(expected._fields, result, expected, strict=True):
        is_drawn = served.scorer.task.is_randomized and not ours.is_floating_point()
        # A subclass may return other fields than ours.
        noisy = [field for each in versions if (field := getattr(each, name, ours)).shape == ours.shape]
        if theirs.shape != ours.shape or (
            not is_drawn and _differs(theirs, ours, noisy, error / 5).double().mean() > MAX_DIFFERING_SHARE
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
        raised = [each + raised_by * (1 + each.nan_to_num(0, 0, 0).abs()) for each in thresholded.thresholds]
        return (thresholded._replace(thresholds=raised) if raised_by else thresholded).sets()

    class OwnPart(nn.Module):
        def forward(self, *columns: Tensor) -> tuple[Tensor, ...]:
            given = iter(columns)
            return tuple(serve(map_columns(lambda _: next(given), rows)))

    rows = hard_outputs(example, served.scorer.task.form.is_probability, serve)
    expected, columns = serve(rows), tuple(columns_of(rows))
    program = torch.export.export(OwnPart().eval(), columns)
    labels = Labels(file, [f"column_{number}" for number in range(len(columns))], expected._fields, {})
    result = convert(program, labels).run(Call(columns, {}))

    # A function of the user's works in the output's own type.
    error = max(OWN_ERROR, 4 * torch.finfo(rows.output.dtype).eps if rows.output.is_floating_point() else 0)
    versions = [serve(rows, sign * THRESHOLD_ERRORS * error) for sign in (1, -1)]
    versions += map(serve, _with_noise(rows, served, error, by_row=True))
    is_finite = rows.output.isfinite().flatten(1).all(1)
    for place, (name, theirs, ours) in enumerate(zip(expected._fields, result, expected, strict=True)):
        differs = _differs(theirs, ours, [each[place] for each in versions], 0.0)[..., None].flatten(1).any(1)
        # Of a broken row, only the first field is promised.
        if (differs & (is_finite | (place == 0))).sum() > MAX_DIFFERING_ROWS:
            raise RuntimeError(
                f"On extreme, tied or borderline outputs, the exported graph gives another {name} than the predictor, "
                "so it was not written. If score= or confidence= is a function of yours, write it with other "
                "operators: onnxruntime loses the tails of sigmoid, logsigmoid and softplus. Or export to .pt2."
            )


def _with_noise(rows: RowOutputs, served: Conformalizer, error: float, by_row: bool) -> Iterator[RowOutputs]:
    """In pairs with opposite errors. `by_row` scales the noise to each row, and leaves tied values tied."""
    draws = np.random.default_rng(0)

    def noise_for(values: Tensor) -> Tensor:
        finite = values.cpu().double().nan_to_num(0, 0, 0)
        sizes = finite.abs().flatten(1).amax(1).view(-1, *[1] * (values.ndim - 1))
        ties, value = finite.unique(return_inverse=True) if by_row else (finite.flatten(), None)
        signs = torch.from_numpy(draws.choice([-1.0, 1.0], len(ties)) * draws.uniform(0.5, 1, len(ties)))
        return error * (sizes.max() * signs.view_as(finite) if value is None else sizes * signs[value])

    def moved(values: Tensor, noise: Tensor) -> Tensor:
        return (values.cpu().double() + noise).to(values.dtype).to(values.device)

    output, features = rows.output, rows.penultimate
    for _ in range(NOISY_PAIRS):
        noise, feature_noise = noise_for(output), None if features is None else noise_for(features)
        for sign in (1, -1):
            noisy = moved(output, sign * noise) if output.is_floating_point() else output
            yield rows._replace(
                output=noisy.clamp(0, 1) if served.scorer.task.form.is_probability else noisy,
                penultimate=None
                if features is None or feature_noise is None
                else moved(features, sign * feature_noise),
            )


def _differs(theirs: Tensor, ours: Tensor, versions: Sequence[Tensor], share_of_largest: float) -> Tensor:
    """Which entries are further from `ours` than its noisy `versions` explain."""
    theirs, values = theirs.to(CPU).double(), ours.to(CPU).double()
    reach = torch.zeros_like(values)
    for version in (each.to(CPU).double() for each in versions):
        reach = reach.maximum(
            (version - values).abs().nan_to_num(torch.inf, torch.inf).masked_fill(version == values, 0)
        )
    if not ours.is_floating_point():
        return (theirs != values) & (reach == 0)
    size = values.nan_to_num(0, 0, 0).abs()
    allowed = 2 * reach + RELATIVE_ERROR * size + OWN_ERROR + share_of_largest * size.max()
    return ~((theirs == values) | allowed.isinf() | ((theirs - values).abs() <= allowed))
