"""Run a predictor over a loader, and keep the few numbers an entry that the audit needs."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._calibration.records import Observation, Origin
from .._devices import CPU, cpu_by_default
from .._predictors.predictor import Predictor, audit_reader, server_of
from .._predictors.serving import Server
from .._records import concatenate, select
from .._tasks.base import Outcomes, Sets
from .._thresholds.sample import Sampling
from .groups import GroupSources
from .slabs import projection


class Judged(NamedTuple):
    """Outcomes, and where each of their entries came from."""

    outcomes: Outcomes
    origin: Origin

    def at(self, position: Tensor) -> "Judged":
        return self._replace(origin=self.origin._replace(position=position))

    def sampling(self, target: int, rows: Tensor) -> Sampling:
        sampling = select(self.origin, rows).sampling()
        if sampling.cluster is None:
            return sampling
        counts = self.outcomes.counts[rows, target].double()
        return sampling._replace(stands_for=counts if sampling.stands_for is None else counts * sampling.stands_for)

    def rows_of(self, target: int, member: Tensor | None = None) -> Tensor:
        """The indices of the entries that have that target, among `member` (a mask, or indices)."""
        rows = torch.arange(len(self.origin.position))
        rows = rows if member is None else rows[member]
        return rows[self.outcomes.counts[rows, target] > 0]

    def mean(self, values: Tensor) -> float:
        """Of n x T values, as the guarantee averages: within a cluster or sample, and then over those."""
        total = weight = 0.0
        for target in range(values.shape[1]):
            rows = self.rows_of(target)
            weights = self.sampling(target, rows).weights(len(rows))
            total, weight = total + float(weights @ values[rows, target].double()), weight + float(weights.sum())
        return total / weight


class Audited(NamedTuple):
    judged: Judged
    ranking: Tensor  # n x T: the top probability, or the prediction
    projected: Tensor  # n x a few random directions of the penultimate features
    is_unfamiliar: Tensor | None
    groups: tuple[Tensor, ...] = ()


def judge_observation(server: Server, observation: Observation) -> tuple[Judged, Sets]:
    """The entries that count, and the sets of all rows."""
    task, sets = server.calibration.encoder.task, server.predict(observation.seen)
    outcomes = task.outcomes(sets, observation.target)
    origin = select(observation.origin, outcomes.source)
    if task.has_several_scores_a_row and origin.stands_for is None:
        origin = origin._replace(stands_for=torch.ones(len(outcomes.source), dtype=torch.float64))
    counts = (outcomes.counts > 0).any(1)
    return select(
        Judged(outcomes, origin), counts if origin.importance is None else counts & (origin.importance > 0)
    ), sets


def collect(predictor: Predictor, loader: Iterable[Any], sources: GroupSources, seed: int) -> Audited:
    server = server_of(predictor)
    server.check_weights(thorough=True)
    model, reader = audit_reader(predictor)
    calibration, parts, directions, samples = server.placed_on(CPU), [], None, 0
    for observation, batch in reader.read_all(model, loader, "Auditing"):
        sources.read(reader.signature.first_input(batch.call), batch.groups, len(batch.target))
        with cpu_by_default():
            seen = observation.seen
            judged, sets = judge_observation(server, observation.at(observation.origin.position + samples))
            features = _features(seen.output) if seen.penultimate is None else seen.penultimate
            directions = projection(features.shape[1], seed) if directions is None else directions
            ranking, is_unfamiliar = (
                calibration.encoder.task.ranking(sets).nan_to_num(0),
                calibration.is_unfamiliar(seen),
            )
            by_row = (ranking, features.double().nan_to_num(0, 0, 0) @ directions, is_unfamiliar)
            parts.append(Audited(judged, *select(by_row, judged.outcomes.source)))
        samples += len(batch.target)
    if not any(len(part.ranking) for part in parts):
        raise ValueError(
            "There is nothing to audit: the loader is empty or used up, or every label is -100, every target NaN or "
            "every weight zero."
        )
    audited = concatenate(parts)
    return audited._replace(groups=select(sources.memberships(samples), audited.judged.origin.position))


def _features(output: Tensor) -> Tensor:
    """For a model with no layer to read. Masks may change their size, so they are averaged."""
    return output.flatten(2).mean(2) if output.ndim > 3 else output.flatten(1)
