"""Describe new inputs as a calibration's `Reference` does its own. They need no targets."""

from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._calibration.data_summaries import Reference
from .._calibration.observation import RowOutputs
from .._calibration.overview import overview_of
from .._core.checks import quietly
from .._core.columns import concatenate, select
from .._core.devices import cpu_by_default
from .._core.origin import Origin
from .._core.outputs.outputs import Outputs
from .._core.outputs.records import Columns
from .._core.randomness import Stream
from .._fitting.guarantees.claims import accepted_share
from .._running.batch_columns import read_supplied
from .._running.model.capture import without_capture
from .._running.model.members import Members, combine_with, in_turns
from .._running.predictor_reader import PredictorReader
from .._running.reader import Inputs
from .._running.stored_outputs import PASS_THE_LOADER
from .serving.server import Server


class NewSamples(NamedTuple):
    summaries: Tensor
    cluster: Tensor | None
    is_accepted: Tensor | None  # by a selector


def reference_of(server: Server) -> Reference:
    if (reference := server.conformalizer.reference) is None:
        raise ValueError(
            "This calibration was stored by an earlier release, without a summary of its inputs. Calibrate again: "
            "predictor.calibrate(loader)."
        )
    return reference


def read_inputs(server: Server, data: Iterable[Any] | Outputs, turn: int = 0) -> tuple[NewSamples, Tensor]:
    """One random sample of each cluster, and a number for every sample, by which the batch can be recognised.

    Calls that differ in their `turn` make other random choices.
    """
    reference = reference_of(server)
    server.check_weights()
    new = _read(server, reference, data, turn)
    with cpu_by_default():
        origin, seed = (
            Origin(torch.arange(len(new.summaries)), new.cluster),
            server.conformalizer.scorer.options.threshold.seed,
        )
        return select(new, origin.one_from_each_unit(seed + turn, Stream.SHIFT)), new.summaries[:, 0]


def _read(server: Server, reference: Reference, data: Iterable[Any] | Outputs, turn: int) -> NewSamples:
    scorer, readout = server.conformalizer.scorer, server.conformalizer.readout
    # The batches need no targets, groups or weights.
    selectors = scorer.options.selectors
    selectors = selectors if isinstance(data, Outputs) else selectors._replace(weights=None)
    options = replace(scorer.options, maps=(), selectors=selectors)
    reader = PredictorReader(_as_calibrated(server, data, turn), options, readout, targets="unused")

    parts = []
    with closing(reader.outputs_from(data, "Checking")) as stream:
        for outputs, inputs in stream:
            (columns,) = outputs.batches
            rows = reader.row_outputs(outputs)
            rows = rows if readout.layout is not None else rows._replace(output=scorer.task.shaped(rows.output))
            overview = overview_of(
                rows, type(scorer.task), readout.layout, columns.attention_mask, outputs.source.is_causal
            )
            part = NewSamples(reference.summaries(*overview), columns.cluster, _decide(server, rows, columns, inputs))
            parts.append(part if columns.counts is None else select(part, columns.counts))
    if not any(len(part.summaries) for part in parts):
        raise ValueError("There is nothing to check: the loader is empty or used up.")
    if any(part.is_accepted is None for part in parts):
        parts = [part._replace(is_accepted=None) for part in parts]
    return concatenate(parts)


def _as_calibrated(server: Server, data: Iterable[Any] | Outputs, turn: int) -> nn.Module:
    """Out of fold, the reference describes single members. Their mean would differ from it even on unchanged data."""
    model = without_capture(server.model)
    if server.conformalizer.readout.is_out_of_fold and isinstance(model, Members):
        if isinstance(data, Outputs) and not data.source.readout.is_out_of_fold:
            raise ValueError(f"A calibration out of fold is compared with single members' outputs. {PASS_THE_LOADER}.")
        combine_with(model, in_turns(turn))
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
