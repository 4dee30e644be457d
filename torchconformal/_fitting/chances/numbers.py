"""Fit a `NumberRule`: for each target, what the learners find, and then an `ErrorModel` on their columns."""

import math
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from ..._core import piecewise
from ..._core.columns import select
from ..._core.origin import Origin
from ..difficulty.learning import learn_difficulty
from ..difficulty.predicting import Difficulty
from ..most_probable import most_probable
from ..rules.chances import Atoms, ErrorModel, Hints, NumberRule, features_of, shared_features
from ..rules.rule import Features
from ..table import ScoreKind, Table
from .fitting import MIN_SAMPLES, ChanceFit, held_out_folds, weights_of

# The knots' levels: every 2.5%, and ever closer towards both ends.
_LOWER_LEVELS = [0, 1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 2e-3, 5e-3, 0.01, 0.016, *(step / 40 for step in range(1, 20))]
LEVELS = np.array([*_LOWER_LEVELS, 0.5, *(1 - level for level in reversed(_LOWER_LEVELS))])
# Each tail is exponential from the level beyond which this many samples lie, but from this level at the latest. Its
# last knot lies this many of the tail's scales out.
TAIL_SAMPLES, MAX_TAIL_LEVEL, TAIL_LENGTH = 10, 0.2, 50.0
# Learners are trained for up to this many targets, on at least this many samples.
MAX_LEARNED_TARGETS, MIN_LEARNING_SAMPLES = 8, 50
# Two of them predict the quantiles at this level from each end, and one the size that this share of the errors exceed.
SIDE_LEVEL, SIZE_LEVEL = 0.15, 0.3
MIN_RAMPS, MAX_RAMPS, SAMPLES_PER_RAMP = 3, 8, 200
# The ridge penalties, in samples, and the rounds of reweighting.
CENTRE_PENALTY, SCALE_PENALTY, ROUNDS = 50.0, 20.0, 8
# In fitting the centre, errors below this share of the scale count by their square, and larger ones by their size.
HUBER_SHARE = 0.5
# In fitting the scale, no error counts as more than this many scales.
MAX_ERROR = 6.0
# A value is an atom if this share of the targets have it, and this many. Only the commonest few are.
ATOM_SHARE, ATOM_SAMPLES, MAX_ATOMS = 0.02, 10, 24
# The standard deviations of the priors of their regression: for a hint, and for an intercept or the pull.
HINT_PRIOR, WIDE_PRIOR = 0.5, 3.0
# With fewer rows than this beside the atoms, the folds' fits differ too much for their errors to give the shape.
MIN_SHAPE_ROWS = 8
# Towards a tail's scale, no error counts as more than this many times the tail's median one.
MAX_EXCESS = 8.0
TINY = torch.finfo(torch.float32).tiny

Ends = tuple[float, float]
Learned = tuple[Difficulty, Tensor]
"""A learner, and its columns out of fold."""


class Sample(NamedTuple):
    """The rows of one target. The prediction and the scale are the model's own, as columns."""

    hints: Tensor
    prediction: Tensor
    scale: Tensor
    target: Tensor
    weight: Tensor
    is_free: Tensor  # its target is no atom

    @property
    def error(self) -> Tensor:
        return (self.target - self.prediction[:, 0]) / self.scale[:, 0]


def fit_numbers(
    prediction: Tensor,
    scale: Tensor,
    target: Tensor,
    hidden: Tensor | None,
    origin: Origin,
    ends: Ends,
    seed: int,
) -> ChanceFit:
    """The first three are n x T, with NaN for a missing target. No value lies beyond the `ends`."""
    all_hints, errors, figures, are_many = [], [], [], target.shape[1] > MAX_LEARNED_TARGETS
    shared = _learn_shared(prediction, scale, target, hidden, origin, seed) if are_many else None
    for index in range(target.shape[1]):
        is_known = ~target[:, index].isnan()
        own_hidden, own_origin, of_shared = select((hidden, origin, [shared[1]] if shared else []), is_known)
        if (samples := own_origin.effective_size()) < MIN_SAMPLES:
            raise ValueError(f"Target {index} is known for only {samples} samples, and needs {MIN_SAMPLES}. Add some.")
        own = select((prediction[:, index, None], scale[:, index, None], target[:, index]), is_known)
        weight = weights_of(own_origin)
        atoms = _atoms_of(own[2], weight)
        sample = Sample(target.new_empty(len(weight), 0), *own, weight, ~torch.isin(own[2], atoms))
        # An atom at one end of the targets, such as a demand of 0, is a limit.
        least, most = float(sample.target.min()), float(sample.target.max())
        own_ends = least if least in atoms.tolist() else ends[0], most if most in atoms.tolist() else ends[1]
        learned = [] if are_many else _learn_own(sample, own_hidden, own_origin, seed)
        hints, by_row = _fit_hints(sample, learned, of_shared, own_ends)
        folds = list(held_out_folds(own_origin, seed))
        model, *losses = _cross_fit(sample._replace(hints=by_row), folds, atoms, own_ends)
        all_hints.append(hints)
        errors.append(model)
        figures.append([*losses, _tail_level(_free(sample).weight)])
    loss, plain_loss, _ = np.mean(figures, 0).tolist()
    rule = NumberRule(all_hints, errors, shared[0] if shared else None)
    return ChanceFit(rule, loss, plain_loss, max(each[2] for each in figures))


def _learn_own(sample: Sample, hidden: Tensor | None, origin: Origin, seed: int) -> list[Learned]:
    error, features = sample.error, features_of(sample.prediction, sample.scale, hidden)
    jobs = (error, SIDE_LEVEL, True), (-error, SIDE_LEVEL, True), ((error - error.median()).abs(), SIZE_LEVEL, False)
    return [found for job in jobs if (found := _learn(features, origin, seed, *job)) is not None]


def _learn_shared(
    prediction: Tensor, scale: Tensor, target: Tensor, hidden: Tensor | None, origin: Origin, seed: int
) -> Learned | None:
    """It predicts the mean size of a row's errors, with each target in its own unit."""
    error = (target - prediction) / scale
    size = (error - error.nanmedian(0).values).abs()
    mean_size = (size / size.nanmean(0)).nanmean(1).nan_to_num(0)
    return _learn(shared_features(prediction, scale, hidden), origin, seed, mean_size, SIZE_LEVEL, are_signed=False)


def _learn(
    features: Features, origin: Origin, seed: int, scores: Tensor, level: float, are_signed: bool
) -> Learned | None:
    if origin.effective_size() < MIN_LEARNING_SAMPLES:
        return None
    none_held_out, kind = torch.zeros(origin.size, dtype=torch.bool), ScoreKind(are_signed=are_signed)
    table = Table(features.for_head, scores, none_held_out, origin, for_learner=features.for_learner, kind=kind)
    return learn_difficulty(table, level, seed)


def _fit_hints(sample: Sample, learned: list[Learned], shared: list[Tensor], ends: Ends) -> tuple[Hints, Tensor]:
    """Also returns each row's hints, from the learners that did not see its fold."""
    ramps = min(MAX_RAMPS, max(MIN_RAMPS, round(float(sample.weight.sum())) // SAMPLES_PER_RAMP))
    knots = torch.from_numpy(np.quantile(sample.prediction.numpy(), np.linspace(0.01, 0.99, ramps + 1)))
    # Knots that differ only by rounding would make a step that rounding could cross.
    gaps = knots.diff().maximum(1e-3 * (knots[-1] - knots[0]) + 1e-5 * knots.abs().max() + TINY)
    finite = [end for end in ends if math.isfinite(end)]
    hints = Hints([learner for learner, _ in learned], knots[:-1].clone(), gaps, finite, mean=knots, gain=knots)
    raw = hints.raw(sample.prediction, [*(columns for _, columns in learned), *shared])
    hints = replace(hints, mean=raw.mean(0), gain=1 / raw.std(0).clamp(min=0.02))
    return hints, hints.standardized(raw)


def _cross_fit(sample: Sample, folds: list[Tensor], atoms: Tensor, ends: Ends) -> tuple[ErrorModel, float, float]:
    """The model of the errors, its CRPS out of fold, and that of the errors' plain quantiles.

    The shape comes from errors out of fold, since a fit makes its own look smaller than new ones are.
    """
    standardized, totals = torch.full_like(sample.target, math.nan), np.zeros(3)
    for is_held_out in folds:
        fitted, held_out = select(sample, ~is_held_out), select(sample, is_held_out)
        model = _fit(fitted, atoms, ends)
        standardized[is_held_out] = _standardized(held_out, model.centre, model.log_scale)
        plain = held_out.prediction + held_out.scale * _shape(fitted.error, fitted.weight)
        knots = model(*held_out[:3]), (plain.clamp(*ends), model.levels)
        losses = [held_out.weight @ piecewise.crps(*each, held_out.target) for each in knots]
        totals += [*map(float, losses), float(held_out.weight.sum())]
    model = _fit(sample, atoms, ends)
    # On much data, not every fold is left out. There the fit's own errors are as good.
    standardized = standardized.where(~standardized.isnan(), _standardized(sample, model.centre, model.log_scale))
    if sample.is_free.sum() >= MIN_SHAPE_ROWS:
        model = replace(model, shape=_shape(standardized[sample.is_free], sample.weight[sample.is_free]))
    return model, totals[0] / totals[2], totals[1] / totals[2]


def _fit(sample: Sample, atoms: Tensor, ends: Ends) -> ErrorModel:
    free = _free(sample)
    error = free.error
    median = error.median()
    log_scale = _fit_scale(free, (error - median).abs())
    centre = _fit_centre(free, (free.hints @ log_scale)[:, 0].exp(), median)
    log_scale = _fit_scale(free, (error - (free.hints @ centre)[:, 0]).abs())
    shape, has_ends = _shape(_standardized(free, centre, log_scale), free.weight), list(map(math.isfinite, ends))
    levels, limits = torch.tensor(LEVELS), shape.new_tensor(ends)
    return ErrorModel(centre, log_scale, shape, levels, limits, has_ends, _fit_atoms(sample, atoms))


def _standardized(sample: Sample, centre: Tensor, log_scale: Tensor) -> Tensor:
    return (sample.error - (sample.hints @ centre)[:, 0]) / (sample.hints @ log_scale)[:, 0].exp()


def _fit_centre(sample: Sample, scale: Tensor, median: Tensor) -> Tensor:
    """A Huber regression, by reweighted least squares."""
    hints, error, fitted = sample.hints, sample.error, median
    for _ in range(ROUNDS):
        weight = sample.weight / scale / (error - fitted).abs().maximum(HUBER_SHARE * scale)
        weight = weight * (sample.weight.sum() / weight.sum())
        centre = torch.linalg.solve(_gram(hints, weight, CENTRE_PENALTY), hints.T @ (weight * error))
        fitted = hints @ centre
    return cast(Tensor, centre[:, None])


def _fit_scale(sample: Sample, size: Tensor) -> Tensor:
    """A gamma regression of the errors' `size`, by Fisher scoring."""
    hints, weight = sample.hints, sample.weight
    usual = _usual(size)
    log_scale = torch.cat([hints.new_zeros(hints.shape[1] - 1), usual.log()[None]])
    size, gram = size + 0.01 * usual, _gram(hints, weight, SCALE_PENALTY)  # so that exact hits cannot take it to 0
    for _ in range(2 * ROUNDS):
        relative = (size / (hints @ log_scale).exp()).clamp(max=MAX_ERROR)
        gradient = hints.T @ (weight * (relative - 1)) - _penalties(hints, SCALE_PENALTY) * log_scale
        log_scale = log_scale + torch.linalg.solve(gram, gradient) / 2
    return log_scale[:, None]


def _usual(size: Tensor) -> Tensor:
    """A mean that no single outlier can move far."""
    positive = size[size > 0]
    return size.clamp(max=MAX_ERROR * positive.quantile(0.75)).mean() + TINY if len(positive) else size.new_tensor(TINY)


def _gram(hints: Tensor, weight: Tensor, penalty: float) -> Tensor:
    return hints.T @ (weight[:, None] * hints) + _penalties(hints, penalty).diag()


def _penalties(hints: Tensor, penalty: float) -> Tensor:
    """The intercept has none."""
    return hints.new_tensor([*[penalty] * (hints.shape[1] - 1), 0.0])


def _shape(errors: Tensor, weight: Tensor) -> Tensor:
    """The errors' quantiles at `LEVELS`. The k-th of n lies at k / (n + 1), as a new one would rank."""
    ordered, order = errors.sort()
    values, weights, total = ordered.numpy(), weight[order].numpy(), float(weight.sum())
    places, tail_level = (weights.cumsum() - weights / 2 + 0.5) / (total + 1), _tail_level(weight)
    shape = np.interp(LEVELS, places, values)
    for sign, levels in ((-1, LEVELS), (1, 1 - LEVELS)):
        start = np.interp(tail_level if sign < 0 else 1 - tail_level, places, values)
        excess = (sign * (values - start)).clip(min=0)
        most = MAX_EXCESS * np.median(excess[excess > 0]) if excess.any() else 0.0
        mean_excess = weights @ excess.clip(max=most) / (tail_level * total)
        length = np.log(tail_level / levels.clip(min=tail_level * math.exp(-TAIL_LENGTH)))
        shape = np.where(levels < tail_level, start + sign * mean_excess * length, shape)
    return torch.from_numpy(shape)


def _tail_level(weight: Tensor) -> float:
    return min(MAX_TAIL_LEVEL, TAIL_SAMPLES / float(weight.sum()))


def _atoms_of(target: Tensor, weight: Tensor) -> Tensor:
    values, number = target.unique(return_inverse=True)
    mass = number.bincount(weight).where(number.bincount() >= ATOM_SAMPLES, 0)
    commonest = mass.argsort(descending=True, stable=True)[:MAX_ATOMS]
    return cast(Tensor, values[commonest[mass[commonest] >= ATOM_SHARE * weight.sum()]].sort().values)


def _free(sample: Sample) -> Sample:
    """The rows that show the distribution beside the atoms. If there are none, all rows stand in for them."""
    return select(sample, sample.is_free) if sample.is_free.any() else sample


def _fit_atoms(sample: Sample, values: Tensor) -> Atoms | None:
    if len(values) == 0:
        return None
    is_at = sample.target[:, None] == values
    which = torch.where(is_at.any(1), is_at.byte().argmax(1), len(values))
    unit = _usual((sample.target - sample.prediction[:, 0]).abs()) + 1e-5 * values.abs().max()
    prior = _penalties(sample.hints, HINT_PRIOR).where(_penalties(sample.hints, 1) > 0, WIDE_PRIOR)[:, None]

    def with_parameters(weight: Tensor, pull: Tensor) -> Atoms:
        return Atoms(values, prior * weight, WIDE_PRIOR * pull, unit)

    def loss(rows: Sample, *parameters: Tensor) -> Tensor:
        logits = with_parameters(*parameters).logits(rows.hints, rows.prediction)
        return rows.weight @ cross_entropy(logits, which, reduction="none")

    counts = sample.weight @ is_at.double() / 2
    return with_parameters(*most_probable(loss, [sample], [prior.square() * counts, WIDE_PRIOR**2 * counts.sum()]))
