"""Intervals online. Only their ends are read, so any score will do: the error is the distance from the middle."""

import math

import numpy as np
import torch
from torch import Tensor

from .._calibration.baseline import halves
from .._calibration.conformalizer import Proposal
from .._inputs.targets import as_targets
from .._tasks.building import range_in
from .._tasks.regression import check_range, ends_of
from .._tasks.results import Intervals
from .adapter import Adapter, AnyTracker, Draft, Kept, Lesson, by_sample
from .trackers import ErrorTracker, Served, ShareTracker


class IntervalAdapter(Adapter[AnyTracker]):
    def draft(self, proposal: Proposal, tokens: Tensor | None) -> Draft:
        sets, grid = proposal.sets(), proposal.seen.grid
        assert isinstance(sets, Intervals)
        middle, half_width = halves(sets, self.task.options.side, self.baseline.centre.numpy())
        shape = tuple(sets.lower.shape[1:]) or (1,)
        if self.layout is not None:
            shape = (*shape, *grid) if self.layout.target_has_channels_first else tuple(grid)
        calibrated = by_sample(half_width / self.unit, grid)
        return Draft(proposal, sets, shape, calibrated, self.bands(half_width, grid), by_sample(middle, grid), tokens)

    def finish(self, draft: Draft) -> Intervals:
        calibrated: Intervals = draft.sets
        kind, sign = np.float64 if calibrated.lower.dtype == torch.float64 else np.float32, self.goals[0].sign
        shift, fields, largest = draft.shift * self.unit, [], float(np.finfo(kind).max) / 2
        limits = range_in(ends_of(self.task.options.target_range), calibrated.lower.dtype)
        for outward in (-1, 1):
            end = (draft.anchor + shift + outward * draft.threshold * self.unit).clip(-largest, largest).astype(kind)
            # Rounding outward keeps a target on the bound inside, and an interval from being a point.
            end, infinite = np.nextafter(end, kind(outward * math.inf)), kind(outward * math.inf)
            is_free = np.isinf(draft.calibrated) | (outward == -sign)
            fields.append(np.where(is_free, infinite, end).clip(*limits))
        stacked = torch.from_numpy(np.array([*fields, shift], dtype=kind)).view(3, *calibrated.lower.shape)
        lower, upper, moved = stacked.to(calibrated.lower.device)
        return Intervals(lower, upper, calibrated.prediction + moved)

    def truths(self, targets: Tensor, samples: int, shape: tuple[int, ...]) -> np.ndarray:
        values = as_targets(targets, (samples, *shape)).double().numpy()
        if np.isinf(values).any():
            raise ValueError('A target is infinite. Mend it, or pass NaN in its place, which means "not yet".')
        check_range(targets, self.task.options.target_range, "Mend it, or pass NaN to leave it out.")
        return values

    def misses(self, error: np.ndarray, half_width: np.ndarray) -> np.ndarray:
        sign = self.goals[0].sign
        return np.asarray((sign * error if sign else abs(error)) > half_width)


class EachTarget(IntervalAdapter[ErrorTracker]):
    tracker = ErrorTracker

    def serve(self, trackers: list[ErrorTracker], draft: Draft, sample: int) -> Kept:
        (low, high), middles = ends_of(self.task.options.target_range), draft.anchor[sample, 0].tolist()
        parts = zip(trackers, draft.calibrated[sample, 0].tolist(), draft.band[sample, 0].tolist(), strict=True)
        served = np.array([
            (*tracker.serve(calibrated, band, (low - middle) / unit, (high - middle) / unit).flat(), middle)
            for (tracker, calibrated, band), middle, unit in zip(parts, middles, self.unit.tolist(), strict=True)
        ])  # fmt: skip
        draft.threshold[sample, 0], draft.shift[sample, 0] = served[:, 0], served[:, 1]
        return (served,)

    def learn(self, trackers: list[ErrorTracker], kept: Kept, truth: np.ndarray, is_new: np.ndarray) -> Lesson:
        targets, misses = is_new.ravel().nonzero()[0].tolist(), 0
        for target in targets:
            *served, middle = kept[0][target].tolist()
            error = (truth.item(target) - middle) / self.unit.item(target)
            misses += trackers[target].learn(Served.of(served), error, self.goals[target])
        return Lesson(misses, len(targets))


class Maps(IntervalAdapter[ShareTracker]):
    """Each channel has a tracker, for the share of its positions."""

    tracker, pools_entries = ShareTracker, True

    def serve(self, trackers: list[ShareTracker], draft: Draft, sample: int) -> Kept:
        calibrated, band = draft.calibrated[sample].T, draft.band[sample].T
        threshold = np.stack([each.serve(*part) for each, *part in zip(trackers, calibrated, band, strict=True)])
        draft.threshold[sample] = threshold.T
        labels = np.array([tracker.labels for tracker in trackers])
        return labels, draft.anchor[sample].T.copy(), threshold * self.unit[:, None], band.copy()

    def learn(self, trackers: list[ShareTracker], kept: Kept, truth: np.ndarray, is_new: np.ndarray) -> Lesson:
        labels, middle, half_width, band = kept
        is_miss, is_new = self.misses(truth.reshape(middle.shape) - middle, half_width), is_new.reshape(middle.shape)
        channels = np.flatnonzero(is_new.any(1)).tolist()
        for channel in channels:
            entries = channel, is_new[channel]
            trackers[channel].learn(labels.item(channel), is_miss[entries], band[entries], self.goals[channel])
        return Lesson(sum(float(is_miss[channel, is_new[channel]].mean()) for channel in channels), len(channels))


class AllTargets(IntervalAdapter[ShareTracker]):
    """For `joint`. A sample is judged once all its targets have come."""

    tracker = ShareTracker

    def serve(self, trackers: list[ShareTracker], draft: Draft, sample: int) -> Kept:
        band, middle = draft.band[sample, 0, :1].copy(), draft.anchor[sample, 0].copy()
        draft.threshold[sample, 0] = trackers[0].serve(draft.calibrated[sample, 0], band)
        so_far = np.full_like(middle, np.nan)
        return np.array([trackers[0].labels]), middle, draft.threshold[sample, 0] * self.unit, band, so_far

    def learn(self, trackers: list[ShareTracker], kept: Kept, truth: np.ndarray, is_new: np.ndarray) -> Lesson:
        labels, middle, half_width, band, so_far = kept
        so_far[is_new.ravel()] = truth[is_new]
        if np.isnan(so_far).any():
            return Lesson(0, 0)
        is_miss = np.array([self.misses(so_far - middle, half_width).any()])
        trackers[0].learn(labels.item(), is_miss, band, self.goals[0])
        return Lesson(float(is_miss.item()), 1)
