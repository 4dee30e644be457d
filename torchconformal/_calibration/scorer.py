"""Compute scores and features from a model's outputs. Calibration and serving share this code."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor

from .._core.checks import NonFiniteError, has_non_finite
from .._core.columns import VARYING_SHAPE, columns_of, select, take
from .._core.devices import widen
from .._core.origin import Origin
from .._core.randomness import Stream, uniform_at
from .._fitting.groups import GroupColumns
from .._fitting.rules.rule import Features
from .._fitting.table import ColumnRoles
from .._tasks import TASKS
from .._tasks.detect import task_of_data
from .._tasks.interface import AnyTask, Draw, FirstRows, Rows
from .._tasks.set_task import AnySetTask
from ..features._auto import NoColumns
from ..features._base import DataSummary, Extractor, Pilot
from .observation import Observation, RowOutputs
from .settings.auto import plan_features, task_for
from .settings.options import Options

# Multiples of the golden ratio spread evenly over [0, 1), modulo 1.
GOLDEN_RATIO = (1 + 5**0.5) / 2
# What fills a column that may not be used. With 0 or 1 it would look like the indicator of a group.
UNUSED = 0.5


class Block(NamedTuple):
    """What is kept of one observation."""

    rows: Rows  # those that have a target and a weight
    broken_batches: Tensor  # the batch of each row that held NaN
    ignored: int  # how many rows had no target


class FeatureColumns(NamedTuple):
    """The features of B rows, by extractor. Each is B x c, or B x T x c if each target has its own."""

    for_head: list[Tensor]
    for_learner: list[Tensor]

    def of_target(self, index: int, like: Tensor) -> Features:
        """`like` is any tensor of B rows on the right device."""
        for_head = _joined(self.for_head, index)
        for_learner = _joined(self.for_learner, index) if self.for_learner else None
        return Features(widen(like.new_zeros(like.shape[0], 0)) if for_head is None else for_head, for_learner)


@dataclass(frozen=True)
class Scorer:
    """A task, which gives the scores, and the extractors, which give the features.

    By default a classifier's score is minus the true label's log-probability. Its features are up to 32 principal
    components of the penultimate layer, and about a dozen measures of how sure the model is.
    """

    options: Options
    task: AnyTask
    extractors: tuple[Extractor, ...]  # one for each feature map

    @property
    def set_task(self) -> AnySetTask:
        """The task, for code that is only reached by predictors of sets."""
        return cast(AnySetTask, self.task)

    @classmethod
    def prepare(cls, options: Options, pilot: Observation) -> Self:
        """Learn the task, the form of the output and each map's extractor from the first rows."""
        is_broken = _is_broken(pilot, options)
        if is_broken.all():
            raise broken_rows_error(pilot.batch, is_partial=True)
        pilot = select(pilot, ~is_broken) if is_broken.any() else pilot
        name = options.task or task_of_data(pilot.outputs.output, pilot.target)
        options, seed = options.for_task(name), options.threshold.seed
        task = task_for(
            options, FirstRows(pilot.outputs.output, pilot.target, pilot.origin, options.threshold.alpha, seed)
        )

        # The features are learned without a random half of the rows. The proof of "holdout" needs that, and it is
        # not yet known which method will be used.
        is_held = pilot.origin.is_held_out(seed)
        outputs = pilot.outputs if is_held.all() else take(pilot.outputs, (~is_held).nonzero()[:, 0])
        extractors = [
            planned.feature_map.prepare(Pilot(_penultimate(outputs), supplied), seed)
            for planned, supplied in zip(plan_features(options, task), outputs.supplied, strict=True)
        ]
        return cls(options, task, tuple(extractors))

    def on(self, device: torch.device) -> Self:
        extractors = tuple(extractor.on(device) for extractor in self.extractors)
        return replace(self, task=self.task.on(device), extractors=extractors)

    def reduce(self, observation: Observation) -> Block:
        """Score the rows, and keep of each only the few numbers that the fit needs."""
        origin, seed = observation.origin, self.options.threshold.seed
        is_ignored, is_skipped = self.task.is_ignored(observation.target), self.is_skipped(observation)
        is_broken = _is_broken(observation, self.options) & ~is_skipped
        broken_batches = observation.batch[is_broken]
        if (is_skipped | is_broken).any():
            observation = select(observation, ~(is_skipped | is_broken))
            origin = observation.origin

        # The task scores every label, and then keeps the true one's score.
        predictions = self.task.read(self.task.shaped(observation.outputs.output, VARYING_SHAPE), self.draw_for(origin))
        rows = self.task.score_rows(
            predictions, observation.target, origin, self.extract(observation.outputs, predictions), seed
        )
        is_broken = rows.scores.isnan().all(1)
        for columns in rows.reduced:
            is_broken |= has_non_finite(columns)
        badly_scored = observation.batch[torch.isin(origin.sample, rows.origin.sample[is_broken])]
        return Block(rows, torch.cat([broken_batches, badly_scored]), int(is_ignored.sum()))

    def is_skipped(self, observation: Observation) -> Tensor:
        """Which rows have no target or no weight, or have been used to fit the score."""
        origin, seed = observation.origin, self.options.threshold.seed
        is_skipped = self.task.is_ignored(observation.target) | self.task.is_set_aside(origin, seed)
        return is_skipped if origin.importance is None else is_skipped | (origin.importance == 0)

    def draw_for(self, origin: Origin) -> Draw:
        """A randomised score's draws for calibration rows, which depend only on their places in the data."""
        return (lambda _: _draws(origin, self.options.threshold.seed)) if origin.size else None

    def extract(self, outputs: RowOutputs, predictions: Any) -> tuple[Tensor, ...]:
        """For each extractor, the few numbers a row from which it makes its features."""
        reduced = []
        for extractor, supplied in zip(self.extractors, outputs.supplied, strict=True):
            if extractor.reads == "penultimate":
                columns = extractor.reduce(_penultimate(outputs))
                reduced.append(columns if outputs.grid_index is None else columns[outputs.grid_index])
            elif supplied is not None:
                reduced.append(extractor.reduce(supplied))
            else:
                quick = self.task.quick_confidence if extractor.reads == "quick confidence" else None
                reduced.append(
                    extractor.reduce(self.task.confidence(predictions) if quick is None else quick(predictions))
                )
        return tuple(reduced)

    def features(self, reduced: tuple[Tensor, ...], like: Tensor) -> list[Features]:
        """For each target. `like` is any tensor of B rows on the right device."""
        columns = self._columns(reduced)
        return [columns.of_target(index, like) for index in range(self.task.feature_sets)]

    def is_unknown(self, reduced: tuple[Tensor, ...]) -> Tensor | None:
        """B x 1: the rows in a group that calibration saw too seldom, if there are groups."""
        is_unknown = None
        for extractor, values in zip(self.extractors, reduced, strict=True):
            if extractor.is_group and (flags := extractor.is_unknown(values)) is not None:
                is_unknown = flags if is_unknown is None else is_unknown | flags
        return None if is_unknown is None else is_unknown[:, None]

    def finish(self, rows: Rows, data: DataSummary) -> tuple[Self, list[list[float]]]:
        """The final scorer, now that all rows are in. Also, for each alpha, how far each extractor is trusted.

        The head is shrunk by one factor. An extractor that would need more shrinkage than the rest is dropped.
        """
        parts = list(zip(plan_features(self.options, self.task), self.extractors, rows.reduced, strict=True))
        deserved = [[each.trust(reduced, data, alpha) for each, _, reduced in parts] for alpha in data.alphas]
        trusts = [[trust * (trust == max(level)) for trust in level] for level in deserved]
        extractors = [
            extractor.finish(reduced, data) if any(by_alpha) else NoColumns()
            for (_, extractor, reduced), by_alpha in zip(parts, zip(*trusts, strict=True), strict=True)
        ]
        task = self.options.build_task(self.task.final_form(rows))
        return replace(self, task=task, extractors=tuple(extractors)), trusts

    def as_static(self) -> Self:
        """What `features=None` would have given."""
        threshold = replace(self.options.threshold, correction="auto", floor=None)
        options = replace(self.options, maps=(), threshold=threshold)
        form = self.set_task.static_form()
        return replace(self, options=options, task=options.build_task(form), extractors=())

    def for_fitting(self, reduced: tuple[Tensor, ...], trusts: list[float]) -> tuple[FeatureColumns, ColumnRoles]:
        """An extractor with a trust of 0 gets constant columns, to which the fit gives no weight."""
        columns, owners, is_rare = self._columns(reduced, trusts), list[Extractor](), list[bool]()
        for extractor, own in zip(
            (each for each in self.extractors if not each.feeds_learner), columns.for_head, strict=True
        ):
            owners += [extractor] * own.shape[-1]
            is_rare += extractor.rare_columns(own.shape[-1])
        numbered = {column: rare for column, owner in enumerate(owners) if (rare := owner.rare_numbers) is not None}
        indicators = [column for column, owner in enumerate(owners) if owner.is_group and column not in numbered]
        used = list(compress(self.extractors, trusts))
        return columns, ColumnRoles(
            noisy=[column for column, owner in enumerate(owners) if owner.reads == "penultimate"],
            groups=GroupColumns(indicators, [column for column, flag in enumerate(is_rare) if flag], numbered),
            learns=any(each.feeds_learner for each in used),
            shows_hardness=any(each.shows_hardness for each in used),
            trust=max(trusts, default=0.0) or 1.0,
        )

    def _columns(self, reduced: tuple[Tensor, ...], trusts: list[float] | None = None) -> FeatureColumns:
        columns = FeatureColumns([], [])
        for place, extractor in enumerate(self.extractors):
            own = extractor.expand(reduced[place])
            own = own if trusts is None or trusts[place] else torch.full_like(own, UNUSED)
            (columns.for_learner if extractor.feeds_learner else columns.for_head).append(own)
        return columns


def _joined(expanded: list[Tensor], target_index: int) -> Tensor | None:
    """B x p, or None if there are no columns. A single extractor's are not copied."""
    columns = [widen(each if each.ndim == 2 else each[:, target_index]) for each in expanded if each.shape[-1]]
    return torch.cat(columns, dim=1) if len(columns) > 1 else columns[0] if columns else None


def broken_rows_error(batches: Tensor, is_partial: bool = False) -> NonFiniteError:
    count = f"all of the first {len(batches)}" if is_partial else len(batches)
    return NonFiniteError(
        f"NaN or infinity in the outputs, features or targets of {count} calibration rows, first in batch "
        f"{int(batches.min())}. Check that training has not diverged, and mend or drop those rows."
    )


def _draws(origin: Origin, seed: int) -> Tensor:
    draws = uniform_at(origin.sample, seed, Stream.CALIBRATION_SCORES)
    return (draws if origin.position is None else (draws + GOLDEN_RATIO * origin.position.double()) % 1)[:, None]


def _penultimate(outputs: RowOutputs) -> Tensor:
    return outputs.output.new_zeros(outputs.output.shape[0], 0) if outputs.penultimate is None else outputs.penultimate


def _is_broken(observation: Observation, options: Options) -> Tensor:
    """Until the task is known, a row counts as broken only if it would for every task that it may turn out to be."""
    output, *others = columns_of(observation.outputs)
    tasks = [each for each in TASKS.values() if not each.has_boxes] if options.task is None else [TASKS[options.task]]
    is_broken = torch.stack([task.is_broken(output, observation.target) for task in tasks]).all(0)
    for column in others:
        is_broken |= has_non_finite(column)
    return is_broken
