"""Label sets online.

Trackers work on a score's *rarity*: minus the logarithm of the share of calibration scores that are as high. So any
score will do, even a bounded or a negative one.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ..._calibration.conformalizer import ThresholdedRows
from ..._core.devices import place
from ..._tasks.label_sets import LabelSetTask
from ..._tasks.results.builders import within
from ..._tasks.results.gaps import filled, filled_scores
from ..._tasks.results.types import LabelSets
from .adapter import Kept, MissCount, OnlineBatch
from .sets import AnyTracker, SetAdapter, by_sample
from .trackers import ErrorTracker, Served, ShareTracker

# The map to rarity goes on in a straight line up to this score, which is finite in float32.
HIGHEST_SCORE = 1e37
# The band of a position whose thresholds are all infinite.
NO_BAND = 255


class LabelAdapter(SetAdapter[AnyTracker]):
    task: LabelSetTask[Any]

    def begin(self, thresholded: ThresholdedRows, tokens: Tensor | None) -> OnlineBatch:
        builder, predictions, grid = self.task.builder, thresholded.predictions, thresholded.outputs.grid
        sets, scores = cast(LabelSets, thresholded.result()), predictions.label_scores
        is_included = builder.likeliest(predictions) if builder.min_size else _best_of(sets.mask, scores)
        anchor = scores.masked_fill(is_included, -math.inf)
        if builder.excludes_masked:  # an infinite score then marks a label that is in no set
            anchor = anchor.masked_fill(anchor == math.inf, -math.inf).masked_fill(
                builder.excluded(predictions), math.inf
            )
        anchor = anchor.unflatten(0, (len(scores) // math.prod(grid), math.prod(grid)))

        threshold = sets.threshold[..., None].flatten(1).cpu().double().numpy()
        calibrated = by_sample(np.where(threshold < math.inf, self._rarity(threshold), math.inf), grid)
        if self.task.by_class:
            band = np.broadcast_to(np.arange(self.task.classes), calibrated.shape)
        else:
            band = self.bands(self.task.online_hardness(sets).numpy(), grid)
        return OnlineBatch(thresholded, sets, self._truth_shape(scores, grid), calibrated, band, anchor, tokens)

    def finish(self, batch: OnlineBatch) -> LabelSets:
        calibrated: LabelSets = batch.sets
        scores = batch.anchor.flatten(0, 1).to(calibrated.mask.device)
        threshold = self._on_device(batch.threshold, scores).flatten(0, 1)
        return calibrated._replace(
            mask=self._mask(scores, threshold), threshold=threshold.view_as(calibrated.threshold)
        )

    def set_sizes(self, sets: LabelSets) -> Tensor:
        return sets.sizes()

    def _truth_shape(self, scores: Tensor, grid: Sequence[int]) -> tuple[int, ...]:
        return tuple(grid) or (1,)

    def _mask(self, scores: Tensor, threshold: Tensor) -> Tensor:
        mask = within(scores, threshold)
        mask = mask & (scores != math.inf) if self.task.form.excludes_masked else mask
        return filled(mask) if self.task.builder.fills_gaps else mask

    @cached_property
    def _knots(self) -> tuple[np.ndarray, np.ndarray]:
        assert self.baseline.scores is not None
        assert self.baseline.rarities is not None
        scores, rarities = self.baseline.scores.numpy(), self.baseline.rarities.numpy()
        tail = 2 * (len(scores) - 1) // 3
        slope = (rarities[-1] - rarities[tail]) / (scores[-1] - scores[tail]) if len(scores) > 1 else 1.0
        highest = rarities[-1] + slope * (HIGHEST_SCORE - scores[-1])
        return np.append(scores, HIGHEST_SCORE), np.append(rarities, highest) / self.unit

    def _rarity(self, scores: Any) -> Any:
        return np.interp(scores, *self._knots)

    def _on_device(self, threshold: np.ndarray, like: Tensor) -> Tensor:
        """As a score again."""
        scores, rarities = self._knots
        restored = np.where(threshold == math.inf, math.inf, np.interp(threshold, rarities, scores))
        return place(torch.from_numpy(restored), like.device)


class OneLabel(LabelAdapter[ErrorTracker]):
    tracker = ErrorTracker

    def begin(self, thresholded: ThresholdedRows, tokens: Tensor | None) -> OnlineBatch:
        batch = super().begin(thresholded, tokens)
        anchor = batch.anchor.cpu()
        batch.anchor = filled_scores(anchor[:, 0])[:, None] if self.task.builder.fills_gaps else anchor
        return batch

    def serve(self, trackers: list[ErrorTracker], batch: OnlineBatch, sample: int) -> Kept:
        served = trackers[0].serve(batch.calibrated.item(sample), batch.band.item(sample))
        batch.threshold[sample] = served.threshold
        return np.array(served.flat()), batch.anchor.numpy()[sample, 0].copy()

    def learn(self, trackers: list[ErrorTracker], kept: Kept, truth: np.ndarray, is_new: np.ndarray) -> MissCount:
        served, true_score = Served.of(kept[0].tolist()), self._true_score(kept[1], truth)
        score = true_score.item()
        error = score if score == math.inf else float(self._rarity(score))
        if not trackers[0].learn(served, error, self.goals[0]) and score < math.inf:
            return MissCount(0, 1)
        # Rounding to the scores' type may have let the label in after all.
        scores = torch.from_numpy(true_score.reshape(1, 1))
        return MissCount(int(not self._mask(scores, self._on_device(np.array([[served.threshold]]), scores))), 1)

    def _true_score(self, scores: np.ndarray, truth: np.ndarray) -> np.ndarray:
        return np.asarray(scores[int(truth.item())])


class BestCandidate(OneLabel):
    """For a ranker. The truth has a mark for each candidate, and a query without any is a miss."""

    def _truth_shape(self, scores: Tensor, grid: Sequence[int]) -> tuple[int, ...]:
        return tuple(scores.shape[1:])

    def _true_score(self, scores: np.ndarray, truth: np.ndarray) -> np.ndarray:
        return np.asarray(scores.min(where=truth == 1, initial=math.inf))


class LabelShares(LabelAdapter[ShareTracker]):
    """For tokens and pixels, and for `by_class`, where each class is a band.

    Only the sets are kept, at a bit for each label: the scores of a vocabulary or an image would fill the memory.
    """

    @property
    def pools_entries(self) -> bool:  # type: ignore[override]
        return self.layout is not None

    @property
    def expects_all_truth(self) -> bool:  # type: ignore[override]
        return not self.pools_entries

    tracker = ShareTracker

    def serve(self, trackers: list[ShareTracker], batch: OnlineBatch, sample: int) -> Kept:
        band, scores = batch.band[sample], batch.anchor[sample]
        batch.threshold[sample] = trackers[0].serve(batch.calibrated[sample], band)
        mask = self._mask(scores, self._on_device(batch.threshold[sample], scores))
        is_bare = ~(mask & (scores > -math.inf)).flatten(1).any(1)
        bands = np.where(np.isinf(batch.threshold[sample]).all(1), NO_BAND, band[:, 0]).astype(np.uint8)
        return np.array([trackers[0].labels]), np.packbits(mask.cpu().numpy()), bands, is_bare.cpu().numpy()

    def learn(self, trackers: list[ShareTracker], kept: Kept, truth: np.ndarray, is_new: np.ndarray) -> MissCount:
        (labels, bits, bands, is_bare), by_class = kept, self.task.by_class
        position, label, entry = self._new_labels(truth, is_new)
        if len(entry) == 0:
            return MissCount(0, 0)
        is_miss = bits[entry // 8] >> (7 - entry % 8) & 1 == 0
        band, counts = label if by_class else bands[position], bands[position] != NO_BAND
        trackers[0].learn(labels.item(), is_miss[counts], band[counts], self.goals[0], is_bare[position][counts])
        return MissCount(float(is_miss.mean()), 1)

    def _new_labels(self, truth: np.ndarray, is_new: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each one's position, its class, and its place in the flattened mask."""
        position, label = np.flatnonzero(is_new), truth[is_new].astype(np.int64)
        return position, label, position * self.task.classes + label


class SeveralLabels(LabelShares):
    """For multi-label outputs, whose truth has a 0 or a 1 for each label."""

    pools_entries = True

    def _truth_shape(self, scores: Tensor, grid: Sequence[int]) -> tuple[int, ...]:
        return tuple(scores.shape[1:])

    def _new_labels(self, truth: np.ndarray, is_new: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        entry = np.flatnonzero(is_new & (truth == 1))
        return np.zeros_like(entry), entry // (truth.size // self.task.classes), entry


def _best_of(mask: Tensor, scores: Tensor) -> Tensor:
    """Each set's best label. It stays, so that no set is empty that the calibration would have filled."""
    inside = scores.masked_fill(~mask, math.inf).flatten(1)
    return mask & (inside <= inside.amin(1, keepdim=True)).view_as(mask)
