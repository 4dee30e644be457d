"""The rules that give probabilities of labels, and distributions of numbers. `_fitting/chances` fits them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core import piecewise
from ..._core.devices import widen
from ..._core.storage.storable import Storable
from ..difficulty.predicting import GROWING_COLUMNS, Difficulty
from .rule import Features, RuleWithoutThreshold

# No logit counts as further from 0, or from the top one, than this.
FARTHEST_LOGIT = 1e4
# A row's doubt is the square root of what its top label lacks to 1, less a usual value. The first number keeps the
# root from magnifying rounding errors.
LEAST_DOUBT, USUAL_DOUBT = 0.01, 0.3
# A column counts up to this many standard deviations from its mean.
COLUMN_RANGE = 4.0
# Added to what a learner predicts before its logarithm is taken.
LEARNED_OFFSET = 0.02
# A prediction counts as at least this share of a ramp away from an end of the range.
NEAREST_SHARE = 0.02
# Values within about this share of the errors' scale from an end are moved inwards.
SOFT_END = 0.1


@dataclass(eq=False)
class LabelRule(RuleWithoutThreshold):
    """A temperature, then a rising curve of straight pieces, and a bias for each class."""

    kind = "probabilities"

    is_exclusive: bool  # a row has one true label, and its logits come less the top one
    factor: Tensor  # one over the temperature
    shift: Tensor
    edges: Tensor  # of the pieces
    slopes: Tensor
    doubt_gain: Tensor  # how much steeper the curve is for unsure rows
    bias: Tensor  # K

    def __call__(self, logits: Tensor) -> Tensor:
        """From B x K logits, with -inf for a masked label, to the calibrated ones."""
        is_masked, tempered = logits == -torch.inf, self.tempered(logits)
        doubt = self.doubt(tempered, ~is_masked)
        return self.calibrated(self.pieces(tempered), doubt, self.bias).masked_fill(is_masked, -torch.inf)

    # The steps, which the fit takes one by one

    def tempered(self, logits: Tensor) -> Tensor:
        return self.factor * logits.clamp(-FARTHEST_LOGIT, FARTHEST_LOGIT) + self.shift

    def pieces(self, tempered: Tensor) -> Tensor:
        """Along a new last axis: how much of the way from 0 to each logit lies in each piece."""
        low, high = self.edges[:-1], self.edges[1:]
        return tempered[..., None].clamp(low, high) - torch.zeros_like(low).clamp(low, high)

    def doubt(self, tempered: Tensor, count: Tensor) -> Tensor:
        """B x 1. `count` says how many labels each logit stands for."""
        if not self.is_exclusive:
            return torch.zeros_like(tempered[:, :1])
        top = (tempered.exp() * count).sum(1, keepdim=True).clamp(min=1).reciprocal_()
        return (1 + LEAST_DOUBT - top).sqrt() - USUAL_DOUBT

    def calibrated(self, pieces: Tensor, doubt: Tensor, bias: Tensor) -> Tensor:
        return (pieces @ self.slopes[:, None])[..., 0] * (self.doubt_gain * doubt).exp() + bias


@dataclass(eq=False)
class Hints(Storable):
    """What is known of a target's error before it is seen: ramps in the prediction, and what the learners predict."""

    kind = "hints"

    learners: list[Difficulty]
    knots: Tensor
    gaps: Tensor
    ends: list[float]  # the finite ones of the target's range
    mean: Tensor
    gain: Tensor

    def __call__(self, features: Features, shared: list[Tensor]) -> Tensor:
        """The head's first column is the prediction. `shared` has the columns of any learner for all targets."""
        learned = [learner(features) for learner in self.learners]
        return self.standardized(self.raw(features.for_head[:, :1], [*learned, *shared]))

    def raw(self, prediction: Tensor, learned: list[Tensor]) -> Tensor:
        """A centre follows the learners' own columns, and a scale their logarithms."""
        ramps = ((prediction - self.knots) / self.gaps).clamp(0, 1)
        # Near an end of the range, errors often shrink in proportion to the distance from it.
        nearness = [((prediction - end).abs() + NEAREST_SHARE * self.gaps.amin(0)).log() for end in self.ends]
        logarithms = [(each + LEARNED_OFFSET).log() for each in learned]
        return torch.cat([ramps, *nearness, *[each[:, :GROWING_COLUMNS] for each in learned], *logarithms], dim=1)

    def standardized(self, raw: Tensor) -> Tensor:
        """With a last column of ones."""
        columns = ((raw - self.mean) * self.gain).clamp(-COLUMN_RANGE, COLUMN_RANGE)
        return torch.cat([columns, torch.ones_like(columns[:, :1])], dim=1)


@dataclass(eq=False)
class Atoms(Storable):
    """The chances of A values that many targets share, by a logistic regression on the hints."""

    kind = "atoms"

    values: Tensor  # A, rising
    weight: Tensor  # p x A
    pull: Tensor  # how much likelier a value is for lying near the prediction
    unit: Tensor  # the usual size of an error

    def logits(self, hints: Tensor, prediction: Tensor) -> Tensor:
        """B x (A + 1). The last is for any other value."""
        distance = (1 + ((self.values - prediction) / self.unit).square()).log()
        return torch.cat([hints @ self.weight - self.pull * distance, torch.zeros_like(prediction)], dim=1)

    def mixed_in(self, values: Tensor, levels: Tensor, chances: Tensor) -> tuple[Tensor, Tensor]:
        """The knots of the other values' distribution, with two more for each atom."""
        mass, rest = chances[:, :-1], chances[:, -1:]
        passed = ((values[:, :, None] > self.values) * mass[:, None]).sum(2)
        at_atoms = rest * piecewise.cdf(values[:, None], levels[:, None], self.values) + mass.cumsum(1)
        atoms = self.values.expand_as(mass)
        # Values and levels rise together, so each can be sorted by itself.
        levels = torch.cat([rest * levels + passed, (at_atoms - mass).clamp(min=0), at_atoms], dim=1).sort(1).values
        return torch.cat([values, atoms, atoms], dim=1).sort(1).values, levels / levels[:, -1:]


@dataclass(eq=False)
class ErrorModel(Storable):
    """One target's error has a centre and a scale that follow the hints, and one shape for all rows."""

    kind = "error-model"

    centre: Tensor  # p x 1
    log_scale: Tensor  # p x 1
    shape: Tensor  # the standardised error at each of the `levels`
    levels: Tensor
    ends: Tensor  # the lowest and the highest possible value
    has_ends: list[bool]  # whether each is finite
    atoms: Atoms | None

    def __call__(self, hints: Tensor, prediction: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """The values and the levels of B distributions. The model's `prediction` and its `scale` are B x 1."""
        spread = scale * (hints @ self.log_scale).exp()
        values = prediction + scale * (hints @ self.centre) + spread * self.shape
        if self.has_ends[1]:
            values = self.ends[1] - _positive(self.ends[1] - values, SOFT_END * spread)
        if self.has_ends[0]:
            values = (self.ends[0] + _positive(values - self.ends[0], SOFT_END * spread)).minimum(self.ends[1])
        if any(self.has_ends):
            values = values.sort(1).values  # rounding may have swapped neighbours
        levels = self.levels.expand_as(values)
        if self.atoms is None:
            return values, levels
        return self.atoms.mixed_in(values, levels, self.atoms.logits(hints, prediction).softmax(1))


@dataclass(eq=False)
class NumberRule(RuleWithoutThreshold):
    """Each list has an entry for each target."""

    kind = "distributions"

    hints: list[Hints]
    errors: list[ErrorModel]
    shared: Difficulty | None = None  # a learner for all targets, if they are too many to have their own

    def __call__(self, prediction: Tensor, scale: Tensor, hidden: Tensor | None) -> tuple[Tensor, Tensor]:
        """From B x T, and any components of the penultimate features, to values and levels of B x T x knots."""
        values, levels = [], []
        shared = [] if self.shared is None else [self.shared(shared_features(prediction, scale, hidden))]
        for target, (hints, errors) in enumerate(zip(self.hints, self.errors, strict=True)):
            own, own_scale = prediction[:, target, None], scale[:, target, None]
            knots = errors(hints(features_of(own, own_scale, hidden), shared), own, own_scale)
            values.append(knots[0])
            levels.append(knots[1])
        return _stacked(values), _stacked(levels)


def features_of(prediction: Tensor, scale: Tensor, hidden: Tensor | None) -> Features:
    """What one target's learners read."""
    return Features(widen(torch.cat([prediction, scale.log()], dim=1)), hidden)


def shared_features(prediction: Tensor, scale: Tensor, hidden: Tensor | None) -> Features:
    return features_of(prediction.mean(1, keepdim=True), scale.mean(1, keepdim=True), hidden)


def _positive(distance: Tensor, width: Tensor) -> Tensor:
    """A smooth floor at 0. A plain one would pile the tail beyond an end up on it, as if that value were common."""
    root = (1 + (distance / width).square()).sqrt()
    return distance.clamp(min=0) + width / 2 / (root + (distance / width).abs())


def _stacked(knots: list[Tensor]) -> Tensor:
    """Targets with fewer atoms repeat their last knot."""
    most = max([each.shape[1] for each in knots])
    return torch.stack([torch.cat([each, *[each[:, -1:]] * (most - each.shape[1])], dim=1) for each in knots], dim=1)
