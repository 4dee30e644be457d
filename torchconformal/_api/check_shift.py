"""`check_shift`: are new inputs like the calibration's? It needs no labels."""

from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._calibration.data_summaries import Reference
from .._calibration.observation import RowOutputs
from .._calibration.overview import overview_of
from .._core.checks import check_probability, quietly
from .._core.columns import concatenate, select
from .._core.devices import cpu_by_default
from .._core.origin import Origin
from .._core.outputs.outputs import Outputs
from .._core.outputs.records import Columns
from .._core.randomness import Stream
from .._fitting.guarantees.claims import accepted_share
from .._monitoring.shift import ShiftReport, compare_with
from .._running.batch_columns import read_supplied
from .._running.model.capture import without_capture
from .._running.model.members import Members, combine_with, in_turns
from .._running.predictor_reader import PredictorReader
from .._running.reader import Inputs
from .._running.stored_outputs import PASS_THE_LOADER
from .predictors.base import Predictor, server_of
from .predictors.online import OnlinePredictor, server_of_online
from .serving.server import Server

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
        >>> check_shift(predictor, [3 * torch.randn(100, 4)]).is_shifted
        True
    """
    if not isinstance(predictor, Predictor | OnlinePredictor):
        raise TypeError(f"check_shift takes a calibrated predictor, got {type(predictor).__name__}.")
    if (false_alarm := check_probability("false_alarm", false_alarm)) < LEAST_FALSE_ALARM:
        raise ValueError(f"false_alarm must be at least {LEAST_FALSE_ALARM:g}, got {false_alarm:g}.")
    server = server_of(predictor) if isinstance(predictor, Predictor) else server_of_online(predictor)
    if (reference := server.conformalizer.reference) is None:
        raise ValueError(
            "This calibration was stored by an earlier release, without a summary of its inputs. Calibrate again: "
            "predictor.calibrate(loader)."
        )
    server.check_weights()
    new = _read(server, reference, loader)
    with cpu_by_default():
        origin = Origin(torch.arange(len(new.summaries)), new.cluster)
        new = select(new, origin.one_from_each_unit(server.conformalizer.scorer.options.threshold.seed, Stream.SHIFT))
        return compare_with(reference, new.summaries, false_alarm, server.conformalizer.summary.claims, new.is_accepted)


class _NewSamples(NamedTuple):
    summaries: Tensor
    cluster: Tensor | None
    is_accepted: Tensor | None  # by a selector


def _read(server: Server, reference: Reference, data: Iterable[Any] | Outputs) -> _NewSamples:
    scorer, readout = server.conformalizer.scorer, server.conformalizer.readout
    # The batches need no targets, groups or weights.
    selectors = scorer.options.selectors
    selectors = selectors if isinstance(data, Outputs) else selectors._replace(weights=None)
    options = replace(scorer.options, maps=(), selectors=selectors)
    reader = PredictorReader(_as_calibrated(server, data), options, readout, targets="unused")

    parts = []
    with closing(reader.outputs_from(data, "Checking")) as stream:
        for outputs, inputs in stream:
            (columns,) = outputs.batches
            rows = reader.row_outputs(outputs)
            rows = rows if readout.layout is not None else rows._replace(output=scorer.task.shaped(rows.output))
            overview = overview_of(
                rows, type(scorer.task), readout.layout, columns.attention_mask, outputs.source.is_causal
            )
            part = _NewSamples(reference.summaries(*overview), columns.cluster, _decide(server, rows, columns, inputs))
            parts.append(part if columns.counts is None else select(part, columns.counts))
    if not any(len(part.summaries) for part in parts):
        raise ValueError("There is nothing to check: the loader is empty or used up.")
    if any(part.is_accepted is None for part in parts):
        parts = [part._replace(is_accepted=None) for part in parts]
    return concatenate(parts)


def _as_calibrated(server: Server, data: Iterable[Any] | Outputs) -> nn.Module:
    """Out of fold, the reference describes single members. Their mean would differ from it even on unchanged data."""
    model = without_capture(server.model)
    if server.conformalizer.readout.is_out_of_fold and isinstance(model, Members):
        if isinstance(data, Outputs) and not data.source.readout.is_out_of_fold:
            raise ValueError(f"A calibration out of fold is compared with single members' outputs. {PASS_THE_LOADER}.")
        combine_with(model, in_turns())
    return model


def _decide(server: Server, rows: RowOutputs, columns: Columns, inputs: Inputs | None) -> Tensor | None:
    """Which samples a selector accepts. None for other predictors, and if it needs groups that the batch lacks."""
    options, readout = server.conformalizer.scorer.options, server.conformalizer.readout
    if accepted_share(server.conformalizer.summary.claims) is None:
        return None
    groups = columns.groups if inputs is None else inputs.batch.groups
    if (options.takes_groups and groups is None) or (
        inputs is None and any(each.reads_inputs for each in options.maps)
    ):
        return None
    first_input = None if inputs is None else server.signature.first_input(inputs.batch.call)
    supplied = read_supplied(options.maps, readout.numbers_as_text, first_input, groups, rows.output.device)
    with quietly():  # the report says what has changed
        accepted: Tensor = server.threshold_rows(rows._replace(supplied=supplied)).result().accepted
    return accepted.cpu()
