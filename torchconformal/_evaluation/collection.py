"""Run a predictor over a loader, and keep what the audit needs: a few numbers for each entry."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._calibration.conformalizer import Proposal
from .._calibration.encoder import Observation, Seen
from .._columns import concatenate, select
from .._devices import cpu_by_default
from .._fitting.origin import Origin
from .._outputs.outputs import Outputs
from .._predictors.predictor import Predictor, server_of
from .._predictors.serving import Server
from .._randomness import Stream, gaussian
from .._tasks.outcomes import Outcomes, Sizes
from .._tasks.results import Sets
from .groups import GroupSources

# Features are kept as this many random projections, so that memory does not grow with the model.
PROJECTIONS = 64


class Judged(NamedTuple):
    """Outcomes, and where each of their entries came from."""

    outcomes: Outcomes
    origin: Origin

    def at(self, sample: Tensor) -> "Judged":
        return self._replace(origin=self.origin._replace(sample=sample))

    def origin_of(self, target: int, rows: Tensor) -> Origin:
        """Each entry stands for as many rows as it has targets."""
        origin = select(self.origin, rows)
        if origin.stands_for is None:
            return origin
        return origin._replace(stands_for=self.outcomes.counts[rows, target].double() * origin.stands_for)

    def rows_of(self, target: int, member: Tensor | None = None) -> Tensor:
        """The indices of the entries that have that target, among `member` (a mask, or indices)."""
        rows = torch.arange(len(self.origin.sample))
        rows = rows if member is None else rows[member]
        return rows[self.outcomes.counts[rows, target] > 0]

    def mean(self, values: Tensor) -> float:
        """Of n x T values, as the guarantee averages: within a cluster or sample, and then over those."""
        total = weight = 0.0
        for target in range(values.shape[1]):
            rows = self.rows_of(target)
            weights = self.origin_of(target, rows).weights()
            total, weight = total + float(weights @ values[rows, target].double()), weight + float(weights.sum())
        return total / weight


class Audited(NamedTuple):
    judged: Judged
    ranking: Tensor  # n x T: the top probability, or the prediction
    projected: Tensor  # n x a few random directions of the penultimate features
    is_unfamiliar: Tensor | None
    groups: tuple[Tensor, ...] = ()


def pooled(judged: Judged) -> Judged:
    """One column, with the mean over each sample's targets."""
    outcomes, origin = judged
    if outcomes.covered.shape[1] == 1:
        return judged
    counts = outcomes.counts.sum(1, keepdim=True)
    covered, *sizes = (
        values.double().where(outcomes.counts > 0, 0).sum(1, keepdim=True) / counts
        for values in (outcomes.covered, *outcomes.sizes)
    )
    pooled = outcomes._replace(covered=covered, counts=counts, sizes=Sizes(*sizes))
    return Judged(pooled, origin._replace(stands_for=torch.ones(len(counts), dtype=torch.float64)))


def judge_observation(server: Server, observation: Observation) -> tuple[Judged, Sets, Proposal]:
    """The entries that count, and the sets and thresholds of all rows."""
    task, proposal = server.conformalizer.encoder.task, server.propose_for(observation.seen)
    sets = proposal.sets()
    outcomes = task.judge(sets, observation.target)
    origin = select(observation.origin, outcomes.source)
    if task.has_several_scores_a_row and origin.stands_for is None:
        origin = origin._replace(stands_for=torch.ones(len(outcomes.source), dtype=torch.float64))
    counts = (outcomes.counts > 0).any(1)
    counts = counts if origin.importance is None else counts & (origin.importance > 0)
    return select(Judged(outcomes, origin), counts), sets, proposal


def collect(
    predictor: Predictor, loader: Iterable[Any] | Outputs, sources: GroupSources, seed: int
) -> tuple[Audited, int]:
    """Also returns how many samples were left out, for having no target or no weight."""
    server = server_of(predictor)
    server.check_weights(thorough=True)
    reader = server.reader(wants_layer=True)
    conformalizer, parts, directions, samples, left_out = server.conformalizer, [], None, 0, 0
    for index, (outputs, inputs) in enumerate(reader.outputs_from(loader, "Auditing")):
        observation = reader.observation_of(outputs, index)
        if inputs is None:
            sources.read(None, outputs.batches[0].groups, len(outputs))
        else:
            sources.read(reader.signature.first_input(inputs.batch.call), inputs.batch.groups, len(outputs))
        with cpu_by_default():
            judged, sets, proposal = judge_observation(server, observation.at(observation.origin.sample + samples))
            features = _features(observation.seen)
            if directions is None:
                directions = gaussian(features.shape[1], PROJECTIONS, seed, Stream.AUDIT)
            ranking = conformalizer.encoder.task.ranking(sets).nan_to_num(0)
            by_row = (ranking, features.double().nan_to_num(0, 0, 0) @ directions, proposal.is_unfamiliar())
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


def _features(seen: Seen) -> Tensor:
    """A model with no layer to read has only its output. Masks may change their size, so they are averaged."""
    features = seen.output if seen.penultimate is None else seen.penultimate
    return features.flatten(2).mean(2) if features.ndim > 3 else features.flatten(1)
