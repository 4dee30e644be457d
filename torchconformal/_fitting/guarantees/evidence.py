"""What a calibration's own rows show, where they are enough to show it. All of it is estimated, and none is proved."""

import math
from typing import NamedTuple

import torch
from scipy.special import bdtr
from torch import Tensor

from ..._core.columns import select
from ..._core.origin import Origin

# No figure is given from fewer independent samples than this.
MIN_SAMPLES = 100
# A coverage is said to exceed the target if it does by this many standard errors, and by this share of alpha.
MIN_EVIDENCE, NOTABLE_SURPLUS = 3.0, 1 / 6
# A mean size is given if its standard error is at most this share of it.
MAX_SIZE_ERROR = 0.1
# The tail of the sizes is the fewest of the largest that make up this share.
TAIL_SHARE = 0.1
# A class is named if it is missed twice as often as allowed, and by this much more, and is seldom so by chance.
NOTABLE_CLASS_SHORTFALL = 0.05
CLASS_FALSE_ALARM = 0.01
# Under `by_class`, a class with too few samples is in every set. It is advised only if this share of them, and this
# many, are not exceeded.
RARE_CLASS_SHARE, MAX_RARE_CLASSES = 0.2, 3


class MeanSizes(NamedTuple):
    """For a random few of the rows."""

    served: Tensor
    static: Tensor  # with `features=None`
    weight: Tensor
    origin: Origin
    are_counts: bool  # of labels or candidates, and neither widths nor means over a mask


class SizeTail(NamedTuple):
    median: int
    size: int
    share: float  # of the sets that are larger than `size`


class Evidence(NamedTuple):
    """Each row was judged by a threshold that was fitted without it."""

    covered: Tensor  # n x T: 1 or 0, or NaN where the target is missing or no such threshold is known
    origin: Origin
    sizes: MeanSizes | None = None
    is_flawless: bool = False  # the model is right on every row

    @property
    def looks_like_training_data(self) -> bool:
        return self.is_flawless and self.origin.units()[1] >= MIN_SAMPLES

    def coverage_above(self, alpha: float) -> float | None:
        """That of the least covered target, if it is clearly above `1 - alpha`."""
        estimates = []
        for column in self.covered.T:
            origin = select(self.origin, ~column.isnan())
            if (samples := origin.effective_size()) < MIN_SAMPLES:
                return None
            mean, error = _mean_and_error(column[~column.isnan()], origin.weights(), origin)
            estimates.append((mean, math.hypot(error, 1 / samples)))  # data without misses has an error too
        coverage, error = min(estimates)
        return coverage if coverage - (1 - alpha) > max(MIN_EVIDENCE * error, NOTABLE_SURPLUS * alpha) else None

    def mean_sizes(self) -> tuple[float, float] | None:
        """As served, and with a static threshold."""
        if (sizes := self.sizes) is None or sizes.origin.effective_size() < MIN_SAMPLES:
            return None
        served, static = (_mean_and_error(values, sizes.weight, sizes.origin) for values in sizes[:2])
        is_known = all(math.isfinite(mean) and 0 < mean >= error / MAX_SIZE_ERROR for mean, error in (served, static))
        return (served[0], static[0]) if is_known else None

    def size_tail(self) -> SizeTail | None:
        """Most sets may be far smaller than the mean, and a few far larger."""
        if (sizes := self.sizes) is None or not sizes.are_counts:
            return None
        larger = 1 - sizes.served.long().bincount(sizes.weight).cumsum(0) / sizes.weight.sum()  # than each size
        median = int((larger > 0.5).sum())
        size = max(median, int((larger >= TAIL_SHARE).sum()) - 1)
        return SizeTail(median, size, max(0.0, float(larger[size])))

    def neglected_classes(self, label: Tensor, alpha: float) -> dict[int, float]:
        """The coverage of each class that gets far too little, averaged over samples as the audit does."""
        is_judged = ~self.covered[:, 0].isnan()
        covered, label, origin = select((self.covered[:, 0], label, self.origin), is_judged)
        lowest = 1 - max(2 * alpha, alpha + NOTABLE_CLASS_SHORTFALL)
        by_row, samples = label.bincount(covered) / label.bincount(), samples_by_class(label, origin)
        largest_chance = CLASS_FALSE_ALARM / max(1, int((samples > 0).sum()))

        def is_far_short(coverage: Tensor, samples: Tensor) -> Tensor:
            chance = bdtr((coverage.nan_to_num(1) * samples).round().numpy(), samples.numpy(), 1 - alpha)
            return (coverage < lowest) & (torch.as_tensor(chance) < largest_chance)

        # A class must fall short also where each of its tokens or pixels counts once, as a user may count them.
        neglected = {}
        for each in is_far_short(by_row, samples).nonzero()[:, 0].tolist():
            coverage = select(origin, label == each).mean(covered[label == each])
            if is_far_short(torch.tensor(coverage), samples[each]):
                neglected[each] = coverage
        return neglected


def samples_by_class(label: Tensor, origin: Origin) -> Tensor:
    """How many independent samples have each class."""
    number, units = origin.units()
    pairs: Tensor = (label * units + number).unique()
    return (pairs // max(1, units)).bincount()


def worth_by_class(label: Tensor, origin: Origin) -> Tensor:
    """How many samples each class is worth to its order statistic, which allows for a new one of the largest weight."""
    heaviest = origin.with_heaviest(within=label).heaviest
    if origin.importance is None or heaviest is None:
        return samples_by_class(label, origin)
    return (
        samples_by_class(label, origin) * label.bincount(origin.importance / heaviest) / label.bincount().clamp(min=1)
    )


def advice_on_classes(samples: Tensor, classes: int, needed: int) -> str | None:
    """To use `by_class`, if the calibration has enough `samples` of nearly every class. Each has `needed`."""
    rare = classes - int((samples >= needed).sum())
    if rare > min(RARE_CLASS_SHARE * classes, MAX_RARE_CLASSES):
        return None
    cost = f" It may add {rare} rare class{'es' * (rare > 1)} to every set." if rare else ""
    return f"To cover each class, calibrate with by_class=True.{cost}"


def _mean_and_error(values: Tensor, weight: Tensor, origin: Origin) -> tuple[float, float]:
    """A weighted mean, and its standard error where the rows of a cluster depend on each other."""
    weight = weight / weight.sum()
    mean = weight @ values
    return float(mean), float(origin.units()[0].bincount(weight * (values - mean)).norm())
