"""Run a predictor over a loader, and keep what the audit needs: a few numbers for each entry."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any, NamedTuple

from .._calibration.conformalizer import ThresholdedRows
from .._calibration.observation import Observation
from .._core.columns import concatenate, select
from .._core.devices import cpu_by_default
from .._core.origin import Origin
from .._core.outputs.outputs import Outputs
from .._core.randomness import Stream, gaussian
from .._monitoring.audit.judged import Judged
from .._monitoring.audit.subsets import Audited
from .._running.fold_reader import are_training_samples
from .._running.predictor_reader import PredictorReader
from .._running.reader import Inputs
from .audited_groups import GroupSources
from .serving.server import Server

# Features are kept as this many random projections, so that memory does not grow with the model.
PROJECTIONS = 64


class JudgedBatch(NamedTuple):
    judged: Judged  # the entries that have a target and a weight
    result: Any  # for all rows
    thresholded: ThresholdedRows
    observation: Observation
    outputs: Outputs
    inputs: Inputs | None  # None for stored outputs


def judge_observation(server: Server, observation: Observation) -> tuple[Judged, Any, ThresholdedRows]:
    """Serve the rows, and compare their results with their targets."""
    task, outputs = server.conformalizer.scorer.task, observation.outputs
    # The audit may have found a layer where the calibration had none.
    outputs = outputs._replace(penultimate=None) if server.conformalizer.readout.layer is None else outputs
    thresholded = server.threshold_rows(outputs)
    result = thresholded.result()
    outcomes = task.judge(result, observation.target)
    origin = task.origin_of(outcomes, observation.origin)
    counts = (outcomes.counts > 0).any(1)
    counts = counts if origin.importance is None else counts & (origin.importance > 0)
    return select(Judged(outcomes, origin), counts), result, thresholded


def judge_all(
    server: Server, reader: PredictorReader, data: Iterable[Any] | Outputs, description: str
) -> Iterator[JudgedBatch]:
    samples = 0
    with closing(reader.outputs_from(data, description)) as stream:
        for index, (outputs, inputs) in enumerate(stream):
            observation = reader.observation_of(outputs, index)
            with cpu_by_default():
                observation = observation.at(observation.origin.sample + samples)
                batch = JudgedBatch(*judge_observation(server, observation), observation, outputs, inputs)
            yield batch
            samples += len(outputs)


def collect(server: Server, loader: Iterable[Any] | Outputs, sources: GroupSources, seed: int) -> tuple[Audited, int]:
    """Also returns how many samples were left out, for having no target or no weight."""
    server.check_weights(thorough=True)
    task = server.conformalizer.scorer.task
    reader = server.reader(wants_layer=server.conformalizer.scorer.options.has_rows_in_layers)
    parts, directions, samples, left_out = [], None, 0, 0
    for judged, result, thresholded, observation, outputs, inputs in judge_all(server, reader, loader, "Auditing"):
        if inputs is None:
            sources.read(None, outputs.batches[0].groups, len(outputs))
        else:
            sources.read(reader.signature.first_input(inputs.batch.call), inputs.batch.groups, len(outputs))
        with cpu_by_default():
            output, features = observation.outputs[:2]
            features = task.audit_features(output, thresholded.predictions) if features is None else features
            features = features.double().nan_to_num(0, 0, 0)
            if directions is None:
                directions = gaussian(features.shape[1], PROJECTIONS if features.shape[1] else 0, seed, Stream.AUDIT)
            by_row = task.ranking(result).nan_to_num(0), features @ directions, thresholded.is_unfamiliar()
            parts.append(Audited(judged, *select(by_row, judged.outcomes.source)))
            left_out += len(observation.origin.sample.unique()) - len(judged.origin.sample.unique())
        samples += len(outputs)

    if not any(len(part.ranking) for part in parts):
        raise ValueError(
            "There is nothing to audit: the loader is empty or used up, or every label is -100, every target NaN or "
            "every weight zero."
        )
    audited = concatenate(parts)
    return audited._replace(groups=select(sources.memberships(samples), audited.judged.origin.sample)), left_out


def has_seen(server: Server, data: Iterable[Any] | Outputs, origin: Origin) -> bool:
    """Whether these samples calibrated the predictor, or trained the members of its ensemble."""
    if (sketch := server.conformalizer.sketch) is not None and sketch.recognizes(origin):
        return True
    is_out_of_fold = isinstance(data, Outputs) and data.source.readout.is_out_of_fold
    return not is_out_of_fold and are_training_samples(server.model, server.conformalizer.fingerprints, origin)
