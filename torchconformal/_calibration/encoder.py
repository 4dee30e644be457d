"""From what the model gave to scores and features. Calibration and serving take this same path."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from .._checks import NonFiniteError, has_non_finite
from .._devices import widen
from .._randomness import Stream, uniform_at
from .._records import columns_of, select
from .._tasks import TASKS, task_of_data
from .._tasks.base import Draw, Reading, Task
from .._thresholds.sample import ColumnRoles
from ..features._base import Extractor, View
from .options import Options
from .records import Block, ModelView, Observation, Origin, Rows

# Multiples of the golden ratio spread evenly over [0, 1), modulo 1.
GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True)
class RowEncoder:
    options: Options
    task: Task
    extractors: tuple[Extractor, ...]  # one for each feature map

    @classmethod
    def prepare(cls, options: Options, pilot: Observation) -> Self:
        """Learn the task, the form of the output and each map's extractor from the first rows."""
        is_broken = _is_broken(pilot, options)
        if is_broken.all():
            raise broken_rows_error(pilot.origin.batch, is_partial=True)
        pilot = select(pilot, ~is_broken)
        name = options.task or task_of_data(pilot.seen.output, pilot.target)
        options = options.for_task(name)
        form = TASKS[name].inspect(options.sets, pilot.seen.output, pilot.target, options.may_share_head)
        task = options.build_task(
            form._replace(has_positions=pilot.origin.place is not None, is_default=options.is_default)
        )

        # Held-out rows must have no say in the features, or the holdout guarantee would not be exact.
        seed = options.threshold.seed
        is_held = pilot.origin.is_held_out(seed)
        seen = pilot.seen if is_held.all() else select(pilot.seen, ~is_held)
        views = _views(task, task.read(seen.output, None), seen)
        return cls(options, task, tuple(m.prepare(view, seed) for m, view in zip(options.maps, views, strict=True)))

    def on(self, device: torch.device) -> Self:
        extractors = tuple(extractor.on(device) for extractor in self.extractors)
        return replace(self, task=self.task.on(device), extractors=extractors)

    def reduce(self, observation: Observation) -> Block:
        """For calibration: leave out the rows that do not count, and note the broken ones."""
        origin, seed = observation.origin, self.options.threshold.seed
        is_ignored = self.task.is_ignored(observation.target)
        is_left_out = is_ignored if origin.importance is None else is_ignored | (origin.importance == 0)
        is_broken = _is_broken(observation, self.options) & ~is_left_out
        broken_batches = origin.batch[is_broken]
        if (is_left_out | is_broken).any():
            observation = select(observation, ~(is_left_out | is_broken))
            origin = observation.origin

        seen = observation.seen._replace(output=self.task.shaped(observation.seen.output))
        reading, reduced = self.encode(seen, (lambda _: _draws(origin, seed)) if observation.size else None)
        scored = self.task.score_rows(reading, observation.target, seed)
        if scored.source is not None:
            reduced, origin = select(reduced, scored.source), select(origin, scored.source)
            origin = origin._replace(stands_for=scored.stands_for)

        is_broken = scored.scores.isnan().all(1)
        for columns in reduced:
            is_broken |= has_non_finite(columns)
        rows = Rows(scored._replace(source=None, stands_for=None), reduced, origin)
        return Block(rows, torch.cat([broken_batches, origin.batch[is_broken]]), int(is_ignored.sum()))

    def encode(self, seen: ModelView, draw: Draw, cells: Tensor | None = None) -> tuple[Reading, tuple[Tensor, ...]]:
        """With `cells`, the penultimate features are on a coarser grid, and those are each row's place in it."""
        reading = self.task.read(seen.output, draw)
        reduced = []
        for extractor, view in zip(self.extractors, _views(self.task, reading, seen), strict=True):
            columns = extractor.reduce(view)
            reduced.append(columns[cells] if cells is not None and extractor.reads_penultimate else columns)
        return reading, tuple(reduced)

    def expand(self, reduced: tuple[Tensor, ...]) -> list[Tensor]:
        """Each extractor's features, for all targets at once. Those that the head does not see come last."""
        return [self.extractors[index].expand(reduced[index]) for index in self._order()]

    def roles(self, expanded: list[Tensor]) -> ColumnRoles:
        pairs = list(zip(self.in_order(), expanded, strict=True))
        is_rare = [flag for extractor, columns in pairs for flag in extractor.rare_columns(columns.shape[-1])]
        owners = [extractor for extractor, columns in pairs for _ in range(columns.shape[-1])]
        visible = [owner for owner in owners if not owner.is_hidden]
        return ColumnRoles(
            is_noisy=torch.tensor([owner.reads_penultimate for owner in visible], dtype=torch.bool),
            is_group=torch.tensor([owner.is_group for owner in visible], dtype=torch.bool),
            is_rare=torch.tensor(is_rare[: len(visible)], dtype=torch.bool),
            hidden=len(owners) - len(visible),
            learns=any(extractor.is_hidden for extractor in self.extractors),
        )

    def in_order(self) -> list[Extractor]:
        """As their columns are."""
        return [self.extractors[index] for index in self._order()]

    def _order(self) -> list[int]:
        return [i for hidden in (False, True) for i, each in enumerate(self.extractors) if each.is_hidden == hidden]


def features_of(expanded: list[Tensor], target: int, like: Tensor) -> Tensor:
    """B x p, for the heads of one target. `like` is any tensor of B rows on the right device."""
    columns = [widen(block if block.ndim == 2 else block[:, target]) for block in expanded if block.shape[-1]]
    return torch.cat(columns, dim=1) if columns else widen(like.new_zeros(like.shape[0], 0))


def broken_rows_error(batches: Tensor, is_partial: bool = False) -> NonFiniteError:
    count = f"all of the first {len(batches)}" if is_partial else len(batches)
    return NonFiniteError(
        f"NaN or infinity in the outputs, features or targets of {count} calibration rows, first in batch "
        f"{int(batches.min())}. Check that training has not diverged, and mend or drop those rows."
    )


def _draws(origin: Origin, seed: int) -> Tensor:
    draws = uniform_at(origin.position, seed, Stream.CALIBRATION_SCORES)
    return (draws if origin.place is None else (draws + GOLDEN_RATIO * origin.place.double()) % 1)[:, None]


def _views(task: Task, reading: Reading, seen: ModelView) -> list[View]:
    penultimate = reading.output.flatten(1)[:, :0] if seen.penultimate is None else seen.penultimate
    quick = (lambda: task.quick_confidence(reading)) if task.has_quick_confidence else None
    learns = task.form.is_default and task.suits_learning
    return [View(penultimate, lambda: task.confidence(reading), supplied, quick, learns) for supplied in seen.supplied]


def _is_broken(observation: Observation, options: Options) -> Tensor:
    """Until the task is known, a row counts as broken only if it would for every task."""
    output, *others = columns_of(observation.seen)
    tasks = TASKS.values() if options.task is None else [TASKS[options.task]]
    is_broken = torch.stack([task.is_broken(output, observation.target) for task in tasks]).all(0)
    for column in others:
        is_broken |= has_non_finite(column)
    return is_broken
