"""Intervals online. Only their ends are read, so any score will do: the error is the distance from the middle."""

import math
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ..._calibration.conformalizer import ThresholdedRows
from ..._tasks.regression import ends_of
from ..._tasks.results.builders import range_in
from ..._tasks.results.one_sided import widths
from ..._tasks.results.online_baseline import halves
from ..._tasks.results.types import Intervals
from .adapter import Kept, MissCount, OnlineBatch
from .sets import AnyTracker, SetAdapter, by_sample
from .trackers import PREDICTION_SHIFT, ErrorTracker, Served, ShareTracker

CANCELLATION = 4 * float(np.finfo(np.float64).eps)
LARGEST_SINGLE = float(np.finfo(np.float32).max) / 2
IS_SINGLE = np.array([False]), np.array([True])  # which all rows share


class Anchor(NamedTuple):
    """What errors are measured from."""

    middle: np.ndarray  # B x P x T
    prediction: np.ndarray  # B x P x T
    is_single: np.ndarray  # whether the intervals are served in float32


class IntervalAdapter(SetAdapter[AnyTracker]):
    can_recenter = True

    def begin(self, thresholded: ThresholdedRows, tokens: Tensor | None) -> OnlineBatch:
        sets, grid = cast(Intervals, thresholded.result()), thresholded.outputs.grid
        middle, half_width = halves(sets, self.task.options.side, self.baseline.centre.numpy())
        if self.task.options.target_range is not None:
            half_width = np.where(_is_unbounded(thresholded), math.inf, half_width)
        shape = tuple(sets.lower.shape[1:]) or (1,)
        if self.layout is not None:
            shape = (*shape, *grid) if self.layout.target_has_channels_first else tuple(grid)
        calibrated = by_sample(half_width / self.unit, grid)
        predictions = sets.prediction.cpu().double().numpy().reshape(middle.shape)
        anchor = Anchor(
            by_sample(middle, grid), by_sample(predictions, grid), IS_SINGLE[sets.lower.dtype != torch.float64]
        )
        return OnlineBatch(thresholded, sets, shape, calibrated, self.bands(half_width, grid), anchor, tokens)

    def finish(self, batch: OnlineBatch) -> Intervals:
        calibrated: Intervals = batch.sets
        middle, prediction, is_single = batch.anchor
        lower, upper = self.ends(middle, batch.shift * self.unit, batch.threshold * self.unit, is_single)
        if batch.prediction_shift.any():
            largest = float(np.finfo(lower.dtype).max) / 2
            moved = (prediction + batch.prediction_shift * self.unit).clip(-largest, largest)
            prediction = moved.clip(*ends_of(self.task.options.target_range))
        stacked = torch.from_numpy(np.array([lower, upper, prediction], dtype=lower.dtype))
        return Intervals(*stacked.view(3, *calibrated.lower.shape).to(calibrated.lower.device))

    def set_sizes(self, sets: Intervals) -> Tensor:
        return widths(sets, self.task.options.side)

    def ends(self, middle: Any, shift: Any, half_width: Any, is_single: np.ndarray) -> list[np.ndarray]:
        """As they are served. Rounding outward keeps a target on a bound inside, and an interval from being a point."""
        kind, sign = np.float32 if is_single else np.float64, self.goals[0].sign
        limits = range_in(ends_of(self.task.options.target_range), torch.float32 if is_single else torch.float64)
        # An end near 0 is the difference of larger numbers, and has their rounding error.
        reach = half_width + CANCELLATION * (abs(middle) + abs(shift) + half_width)
        largest, ends = float(np.finfo(kind).max) / 2, []
        for outward in (-1, 1):
            end, infinite = (
                np.clip(middle + shift + outward * reach, -largest, largest).astype(kind),
                outward * math.inf,
            )
            is_free = np.isinf(half_width) | (outward == -sign)
            ends.append(np.where(is_free, kind(infinite), np.nextafter(end, kind(infinite))).clip(*limits))
        return ends

    def misses(self, truth: Any, middle: Any, shift: Any, half_width: Any, is_single: np.ndarray) -> np.ndarray:
        """False where the truth is NaN."""
        lower, upper = (end.astype(np.float64) for end in self.ends(middle, shift, half_width, is_single))
        return np.asarray((truth < lower) | (truth > upper))

    def sizes(self, error: np.ndarray) -> np.ndarray:
        sign = self.goals[0].sign
        return np.maximum(sign * error, 0) if sign else abs(error)


def _is_unbounded(thresholded: ThresholdedRows) -> np.ndarray:
    """B x T: the intervals that only `target_range` has made finite."""
    output, threshold = thresholded.predictions.output, torch.stack(thresholded.thresholds).amax(0)
    is_infinite = ~(threshold < math.inf).unflatten(1, (output.shape[1], -1)).all(2)
    return np.asarray((is_infinite | ~output.isfinite().all(2)).cpu())


class EachTarget(IntervalAdapter[ErrorTracker]):
    tracker = ErrorTracker

    def serve(self, trackers: list[ErrorTracker], batch: OnlineBatch, sample: int) -> Kept:
        (low, high), rows = ends_of(self.task.options.target_range), []
        columns = [each[sample, 0].tolist() for each in (batch.calibrated, batch.band, *batch.anchor[:2])]
        for tracker, unit, calibrated, band, middle, prediction in zip(
            trackers, self.unit.tolist(), *columns, strict=True
        ):
            served = tracker.serve(calibrated, band, (low - middle) / unit, (high - middle) / unit)
            rows.append((*served.flat(), middle, prediction))
        kept = np.array(rows)
        batch.threshold[sample, 0], batch.shift[sample, 0] = kept[:, 0], kept[:, 1]
        batch.prediction_shift[sample, 0] = kept[:, PREDICTION_SHIFT]
        return kept, batch.anchor.is_single

    def learn(self, trackers: list[ErrorTracker], kept: Kept, truth: np.ndarray, is_new: np.ndarray) -> MissCount:
        targets, misses = is_new.ravel().nonzero()[0].tolist(), 0
        for target in targets:
            *flat, middle, prediction = kept[0][target].tolist()
            served, value, unit = Served.of(flat), truth.item(target), self.unit.item(target)
            is_miss = trackers[target].learn(
                served, (value - middle) / unit, self.goals[target], (value - prediction) / unit
            )
            # The served ends hold all that the tracker counts as covered, unless float32 cannot, and may hold more.
            if is_miss or abs(value) > LARGEST_SINGLE:
                misses += int(self.misses(value, middle, served.shift * unit, served.threshold * unit, kept[1]))
        return MissCount(misses, len(targets))


class Maps(IntervalAdapter[ShareTracker]):
    """Each channel has a tracker, for the share of its positions."""

    tracker, pools_entries, expects_all_truth = ShareTracker, True, False

    def serve(self, trackers: list[ShareTracker], batch: OnlineBatch, sample: int) -> Kept:
        calibrated, band = batch.calibrated[sample].T, batch.band[sample].T
        threshold = np.stack([each.serve(*part) for each, *part in zip(trackers, calibrated, band, strict=True)])
        batch.threshold[sample] = threshold.T
        labels, middle = np.array([tracker.labels for tracker in trackers]), batch.anchor.middle[sample].T.copy()
        return labels, middle, threshold * self.unit[:, None], band.copy(), batch.anchor.is_single

    def learn(self, trackers: list[ShareTracker], kept: Kept, truth: np.ndarray, is_new: np.ndarray) -> MissCount:
        labels, middle, half_width, band, is_single = kept
        truth, is_new = truth.reshape(middle.shape), is_new.reshape(middle.shape)
        is_miss, channels = self.misses(truth, middle, 0, half_width, is_single), np.flatnonzero(is_new.any(1)).tolist()
        for channel in channels:
            entries, unit = (channel, is_new[channel] & np.isfinite(half_width[channel])), self.unit.item(channel)
            trackers[channel].learn(labels.item(channel), is_miss[entries], band[entries], self.goals[channel])
            if entries[1].any():
                size = float(np.quantile(self.sizes(truth[entries] - middle[entries]), 1 - self.alpha))
                trackers[channel].follow_scale(0, size / unit, float(half_width[entries].mean()) / unit, self.alpha)
        return MissCount(sum(float(is_miss[channel, is_new[channel]].mean()) for channel in channels), len(channels))


class AllTargets(IntervalAdapter[ShareTracker]):
    """For `joint`. Some targets may never come, so a sample counts from its first. A later one can make it a miss."""

    tracker, expects_all_truth, pools_targets = ShareTracker, False, True

    def serve(self, trackers: list[ShareTracker], batch: OnlineBatch, sample: int) -> Kept:
        band, middle = batch.band[sample, 0, :1].copy(), batch.anchor.middle[sample, 0].copy()
        batch.threshold[sample, 0] = trackers[0].serve(batch.calibrated[sample, 0], band)
        labels, half_width = np.array([trackers[0].labels]), batch.threshold[sample, 0] * self.unit
        return labels, middle, half_width, band, np.full_like(middle, np.nan), batch.anchor.is_single, np.array([False])

    def learn(self, trackers: list[ShareTracker], kept: Kept, truth: np.ndarray, is_new: np.ndarray) -> MissCount:
        (labels, middle, half_width, band, before, is_single, is_counted), tracker = kept, trackers[0]
        so_far, is_bounded = np.where(is_new.ravel(), truth.ravel(), before), np.isfinite(half_width)
        was_miss, is_miss = (
            bool(each.any()) for each in self.misses(np.stack([before, so_far]), middle, 0, half_width, is_single)
        )
        if is_bounded.any() and not is_counted:
            tracker.learn(labels.item(), np.array([is_miss]), band, self.goals[0])
        elif is_bounded.any():
            tracker.add_late_part(labels.item(), is_miss and not was_miss, band.item())
        sizes, thresholds = (self.sizes(so_far - middle) / self.unit).tolist(), (half_width / self.unit).tolist()
        for target in np.flatnonzero(is_new.ravel() & is_bounded).tolist():
            tracker.follow_scale(target, sizes[target], thresholds[target], self.alpha)
        kept = *kept[:4], so_far, is_single, np.array([True])
        return MissCount(float(is_miss and not was_miss), 0, kept) if is_counted else MissCount(float(is_miss), 1, kept)
