"""From what the model gave to scores and features. Calibration and serving take this same path."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._checks import NonFiniteError, check_rows, has_non_finite
from .._columns import VARYING_SHAPE, columns_of, select
from .._devices import widen
from .._fitting.origin import Origin
from .._fitting.table import ColumnRoles
from .._randomness import Stream, uniform_at
from .._tasks import TASKS, task_of_data
from .._tasks.base import Draw, Rows, Task
from .._tasks.building import Reading
from ..features._auto import NoColumns
from ..features._base import Census, Extractor, Pilot
from .options import Options

# Multiples of the golden ratio spread evenly over [0, 1), modulo 1.
GOLDEN_RATIO = (1 + 5**0.5) / 2
# What fills a column that may not be used. With 0 or 1 it would look like the indicator of a group.
UNUSED = 0.5


class Block(NamedTuple):
    rows: Rows  # those that count
    broken_batches: Tensor  # the batch of each row that held NaN
    ignored: int  # how many rows had no target


class Seen(NamedTuple):
    """What the model gave for some rows, which is all that a prediction needs."""

    output: Tensor
    penultimate: Tensor | None
    supplied: tuple[Tensor | None, ...]  # what each feature map read from the batch
    # Where all positions of each sample are served: their grid, and each one's row among the penultimate features.
    grid: Sequence[int] = ()
    grid_index: Tensor | None = None

    def check_rows(self, rows: int) -> None:
        check_rows("output", self.output, rows)
        check_rows("penultimate features", self.penultimate, rows)
        for column in self.supplied:
            check_rows("groups or custom features", column, rows)


class Observation(NamedTuple):
    """On the CPU. The rows are in the order of their samples, and every sample that counts has at least one."""

    seen: Seen
    target: Tensor
    origin: Origin

    @property
    def size(self) -> int:
        return len(self.target)

    @property
    def output_shape(self) -> torch.Size:
        return self.seen.output.shape[1:]

    @property
    def row_width(self) -> int:
        return sum(column.shape[1:].numel() for column in columns_of(self))

    def at(self, sample: Tensor) -> Self:
        return self._replace(origin=self.origin._replace(sample=sample))


@dataclass(frozen=True)
class RowEncoder:
    """By default a classifier's score is minus the true label's log-probability. Its features are up to 32 principal
    components of the penultimate layer, and about a dozen measures of how sure the model is.
    """

    options: Options
    task: Task
    extractors: tuple[Extractor, ...]  # one for each feature map

    @classmethod
    def prepare(cls, options: Options, pilot: Observation) -> Self:
        """Learn the task, the form of the output and each map's extractor from the first rows."""
        is_broken = _is_broken(pilot, options)
        if is_broken.all():
            raise broken_rows_error(_batches(pilot.origin), is_partial=True)
        pilot = select(pilot, ~is_broken)
        name = options.task or task_of_data(pilot.seen.output, pilot.target)
        options = options.for_task(name)
        form = TASKS[name].inspect(options.sets, pilot.seen.output, pilot.target, options.may_share_head)
        form = form._replace(has_positions=pilot.origin.position is not None, is_default=options.is_default)
        task, seed = options.build_task(form), options.threshold.seed

        # A random half has no say in the features, whatever the plan will be. The proof of "holdout" needs that.
        is_held = pilot.origin.is_held_out(seed)
        seen = pilot.seen if is_held.all() else select(pilot.seen, ~is_held)
        is_quick, learns = task.quick_confidence is not None, options.is_default and task.suits_learning
        extractors = [
            feature_map.prepare(Pilot(_penultimate(seen), supplied, is_quick, suits_learning=learns), seed)
            for feature_map, supplied in zip(options.maps, seen.supplied, strict=True)
        ]
        return cls(options, task, tuple(extractors))

    def on(self, device: torch.device) -> Self:
        extractors = tuple(extractor.on(device) for extractor in self.extractors)
        return replace(self, task=self.task.on(device), extractors=extractors)

    def reduce(self, observation: Observation) -> Block:
        """To a score, a few numbers, and for a classifier the label and whether `min_size` covers it, for each row."""
        origin, seed = observation.origin, self.options.threshold.seed
        is_ignored, is_skipped = self.task.is_ignored(observation.target), self.is_skipped(observation)
        is_broken = _is_broken(observation, self.options) & ~is_skipped
        broken_batches = _batches(origin)[is_broken]
        if (is_skipped | is_broken).any():
            observation = select(observation, ~(is_skipped | is_broken))
            origin = observation.origin

        # The task scores every label, and then keeps the true one's score.
        reading = self.task.read(self.task.shaped(observation.seen.output, VARYING_SHAPE), self.draw_for(origin))
        rows = self.task.score_rows(reading, observation.target, origin, self.extract(observation.seen, reading), seed)
        is_broken = rows.scores.isnan().all(1)
        for columns in rows.reduced:
            is_broken |= has_non_finite(columns)
        return Block(rows, torch.cat([broken_batches, _batches(rows.origin)[is_broken]]), int(is_ignored.sum()))

    def is_skipped(self, observation: Observation) -> Tensor:
        """Which rows have no target, or no weight."""
        is_ignored, importance = self.task.is_ignored(observation.target), observation.origin.importance
        return is_ignored if importance is None else is_ignored | (importance == 0)

    def draw_for(self, origin: Origin) -> Draw:
        """A randomised score's draws for calibration rows, which depend only on their places in the data."""
        return (lambda _: _draws(origin, self.options.threshold.seed)) if origin.size else None

    def extract(self, seen: Seen, reading: Reading) -> tuple[Tensor, ...]:
        """For each extractor, the few numbers a row from which it makes its features."""
        reduced = []
        for extractor, supplied in zip(self.extractors, seen.supplied, strict=True):
            if extractor.reads == "penultimate":
                columns = extractor.reduce(_penultimate(seen))
                reduced.append(columns if seen.grid_index is None else columns[seen.grid_index])
            elif supplied is not None:
                reduced.append(extractor.reduce(supplied))
            else:
                quick = self.task.quick_confidence if extractor.reads == "quick confidence" else None
                reduced.append(extractor.reduce(self.task.confidence(reading) if quick is None else quick(reading)))
        return tuple(reduced)

    def features(self, reduced: tuple[Tensor, ...], like: Tensor) -> list[Tensor]:
        """B x p for each target. `like` is any tensor of B rows on the right device."""
        expanded = [self.extractors[index].expand(reduced[index]) for index in self._order()]
        return [features_of(expanded, index, like) for index in range(self.task.feature_sets)]

    def finish(self, rows: Rows, census: Census) -> tuple[Self, list[list[float]]]:
        """The final encoder, now that all rows are in. Also, for each alpha, how far each extractor is trusted.

        A head has one trust for all its columns, so extractors that deserve less than another get none.
        """
        parts = list(zip(self.options.maps, self.extractors, rows.reduced, strict=True))
        deserved = [[each.trust(reduced, census, alpha) for each, _, reduced in parts] for alpha in census.alphas]
        trusts = [[trust * (trust == max(level)) for trust in level] for level in deserved]
        extractors = [
            extractor.finish(reduced, census) if any(by_alpha) else NoColumns()
            for (_, extractor, reduced), by_alpha in zip(parts, zip(*trusts, strict=True), strict=True)
        ]
        task = self.options.build_task(self.task.final_form(rows))
        return replace(self, task=task, extractors=tuple(extractors)), trusts

    def as_static(self) -> Self:
        """What `features=None` would have given."""
        threshold = replace(self.options.threshold, correction="auto", floor=None)
        options = replace(self.options, maps=(), threshold=threshold)
        form = self.task.form._replace(is_default=False, shares_head=self.options.sets.joint)
        return replace(self, options=options, task=options.build_task(form), extractors=())

    def for_fitting(self, reduced: tuple[Tensor, ...], usable: list[float]) -> tuple[list[Tensor], ColumnRoles]:
        """Each extractor's features, and their roles. Those with no trust become constant, and so get no weight."""
        expanded, owners, is_rare = [], [], []
        for index in self._order():
            columns = self.extractors[index].expand(reduced[index])
            expanded.append(columns if usable[index] else torch.full_like(columns, UNUSED))
            owners += [self.extractors[index]] * columns.shape[-1]
            is_rare += self.extractors[index].rare_columns(columns.shape[-1])
        for_head = [owner for owner in owners if not owner.feeds_learner]
        return expanded, ColumnRoles(
            is_noisy=torch.tensor([owner.reads == "penultimate" for owner in for_head], dtype=torch.bool),
            is_group=torch.tensor([owner.is_group for owner in for_head], dtype=torch.bool),
            is_rare=torch.tensor(is_rare[: len(for_head)], dtype=torch.bool),
            numbered={
                column: rare for column, owner in enumerate(for_head) if (rare := owner.rare_numbers) is not None
            },
            for_learner=len(owners) - len(for_head),
            learns=any(each.feeds_learner for each in compress(self.extractors, usable)),
            trust=max(usable, default=0.0) or 1.0,
            has_signed_scores=self.task.has_signed_scores,
            shows_hardness=any(each.shows_hardness for each in compress(self.extractors, usable)),
        )

    def _order(self) -> list[int]:
        """The columns that only the learner sees come last."""
        return [i for last in (False, True) for i, each in enumerate(self.extractors) if each.feeds_learner == last]


def features_of(expanded: list[Tensor], target_index: int, like: Tensor) -> Tensor:
    """B x p, from each extractor's B x c, or B x T x c where each target has its own."""
    columns = [widen(each if each.ndim == 2 else each[:, target_index]) for each in expanded if each.shape[-1]]
    return torch.cat(columns, dim=1) if columns else widen(like.new_zeros(like.shape[0], 0))


def broken_rows_error(batches: Tensor, is_partial: bool = False) -> NonFiniteError:
    count = f"all of the first {len(batches)}" if is_partial else len(batches)
    return NonFiniteError(
        f"NaN or infinity in the outputs, features or targets of {count} calibration rows, first in batch "
        f"{int(batches.min())}. Check that training has not diverged, and mend or drop those rows."
    )


def _draws(origin: Origin, seed: int) -> Tensor:
    draws = uniform_at(origin.sample, seed, Stream.CALIBRATION_SCORES)
    return (draws if origin.position is None else (draws + GOLDEN_RATIO * origin.position.double()) % 1)[:, None]


def _penultimate(seen: Seen) -> Tensor:
    return seen.output.new_zeros(seen.output.shape[0], 0) if seen.penultimate is None else seen.penultimate


def _batches(origin: Origin) -> Tensor:
    assert origin.batch is not None
    return origin.batch


def _is_broken(observation: Observation, options: Options) -> Tensor:
    """Until the task is known, a row counts as broken only if it would for every task."""
    output, *others = columns_of(observation.seen)
    tasks = TASKS.values() if options.task is None else [TASKS[options.task]]
    is_broken = torch.stack([task.is_broken(output, observation.target) for task in tasks]).all(0)
    for column in others:
        is_broken |= has_non_finite(column)
    return is_broken
