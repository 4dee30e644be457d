"""Fit a rule to a sample, by each of the corrections."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._checks import warn
from .._devices import solving
from .._randomness import is_held_out
from .._solvers.minibatch import solve_minibatch
from .._solvers.pinball import robust_scale
from .._solvers.whitening import Whitening, fit_whitening
from .corrections import choose_correction, corrected_level
from .leave_one_out import leave_one_out_shift
from .options import FULL, ThresholdOptions
from .order_statistics import delta_per_cell, order_statistic, order_statistic_by_cell, rows_needed, warn_of_rare
from .problem import Problem
from .rules import CellRule, FullRule, LinearRule, Rule, cell_of, with_indicators

# An output is a linear function of the penultimate features, but for rounding. A fit that leaned on that
# difference would go wild in another precision. The full method, whose proof needs the whole span, drops
# only float32's share, and answers a coarser precision with infinite thresholds.
BFLOAT16_NOISE = 2**-8
FLOAT32_NOISE = 1e-5


class Sample(NamedTuple):
    features: Tensor  # n x p
    scores: Tensor  # n, in their own type, whose rounding error sets a floor on the slack
    position: Tensor  # n, each row's place in the data, which decides whether it is held out
    label: Tensor | None = None  # n, if each class gets an offset
    classes: int = 0
    # Given if the sample comes from a model, whose numbers move a little with the batch size and precision.
    is_noisy: Tensor | None = None  # p

    def noise(self, share: float) -> Tensor:
        """That share of each noisy column's spread, outliers apart; 0 for the others and for class indicators."""
        noise = torch.zeros(self.features.shape[1], dtype=torch.float64)
        for column in [] if self.is_noisy is None else self.is_noisy.nonzero()[:, 0].tolist():
            noise[column] = share * robust_scale(self.features[:, column].double()).spread
        return noise


class RuleFit(NamedTuple):
    rule: Rule
    correction: str
    rank: int
    level: float
    shift: float
    in_sample_coverage: float


def fit_rule(sample: Sample, options: ThresholdOptions) -> RuleFit:
    _warn_of_infinite_scores(sample.scores)
    is_static_infinite = order_statistic(sample.scores.double(), options.alpha, options.delta) == math.inf
    whitening = fit_whitening(sample.features, sample.noise(BFLOAT16_NOISE))
    is_constant = whitening.rank == 1
    # Even constant features have a span, and the full method must answer for queries outside it.
    needs_full = options.correction == "full-randomized" or (options.correction in FULL and whitening.mean.numel())
    if is_static_infinite or (is_constant and not needs_full):
        return _fit_static(sample, options)

    if sample.label is not None:
        sample = sample._replace(features=with_indicators(sample.features, sample.label, sample.classes))
        whitening = fit_whitening(sample.features, sample.noise(BFLOAT16_NOISE))
    elif (options.correction == "auto" or options.delta is not None) and _is_partition(sample.features):
        return _fit_cells(sample, options)

    correction = choose_correction(options, len(sample.scores), whitening.rank)
    if correction == "holdout":
        return _fit_holdout(sample, options)
    if correction in FULL:
        return _fit_full(sample, options)
    return _fit_whole_sample(sample, whitening, options, correction)


def _is_partition(features: Tensor) -> bool:
    return all(cell_of(rows.double())[1].all() for rows in features.split(4096))


def _fit_static(sample: Sample, options: ThresholdOptions) -> RuleFit:
    scores = sample.scores.double()
    bias = _order_statistics(scores, sample.label, sample.classes, options, keep_ties=sample.is_noisy is not None)
    rule = LinearRule(scores.new_zeros(sample.features.shape[1]), bias, ceiling=math.inf)
    covered = scores <= (bias if sample.label is None else bias[sample.label])
    rank = 1 if sample.label is None else len(sample.label.unique())
    return RuleFit(rule, "order-statistic", rank, options.alpha, 0.0, _share(covered))


def _fit_cells(sample: Sample, options: ThresholdOptions) -> RuleFit:
    """On disjoint groups the quantile regression falls apart into one order statistic a group."""
    scores, cell = sample.scores.double(), cell_of(sample.features.double())[0]
    cells = sample.features.shape[1] + 1
    thresholds = order_statistic_by_cell(scores, cell, cells, options.alpha, options.delta, sample.is_noisy is not None)
    counts = cell.bincount(minlength=cells)
    needed = rows_needed(options.alpha, delta_per_cell(options.delta, counts))
    warn_of_rare("groups (by column)", ((counts > 0) & (counts < needed)).nonzero()[:, 0], needed)
    rule, covered = CellRule(thresholds), scores <= thresholds[cell]
    return RuleFit(rule, "order-statistic", int(counts.count_nonzero()), options.alpha, 0.0, _share(covered))


def _fit_whole_sample(sample: Sample, whitening: Whitening, options: ThresholdOptions, correction: str) -> RuleFit:
    n, rank = len(sample.scores), whitening.rank
    level = corrected_level(correction, options.alpha, n, rank)
    problem = Problem.pose(whitening, sample.features, sample.scores, options.seed)
    with solving():
        if correction == "loo":
            solution = problem.solve(level)
            theta, shift = solution.theta, leave_one_out_shift(problem, solution, level)
        else:
            theta, shift = _solve(problem, level, options), 0.0
    weight, bias = problem.affine(theta)
    rule = _linear_rule(sample, weight, bias + shift + _rare_class_bias(sample, options), problem.ceiling)
    return RuleFit(rule, correction, rank, level, shift, _in_sample_coverage(sample, weight, bias + shift))


def _fit_holdout(sample: Sample, options: ThresholdOptions) -> RuleFit:
    is_held = is_held_out(sample.position, options.seed)
    features, scores = sample.features[~is_held], sample.scores[~is_held]
    problem = Problem.pose(fit_whitening(features, sample.noise(BFLOAT16_NOISE)), features, scores, options.seed)
    weight, bias = problem.affine(_solve(problem, options.alpha, options))

    # Taking the residuals from below the slack keeps it in the final threshold.
    residual = sample.scores.double() - sample.features.double() @ weight - (bias - problem.slack)
    label = None if sample.label is None else sample.label[is_held]
    shift = _order_statistics(residual[is_held], label, sample.classes, options, held_out=True)
    covered = residual <= problem.slack + (shift if sample.label is None else shift[sample.label])
    typical_shift = float(shift[shift.isfinite()].mean()) if shift.isfinite().any() else math.inf
    rule = _linear_rule(sample, weight, bias + shift, problem.ceiling)
    return RuleFit(rule, "holdout", problem.design.shape[1], options.alpha, typical_shift, _share(covered))


def _fit_full(sample: Sample, options: ThresholdOptions) -> RuleFit:
    rule = FullRule(
        features=sample.features.clone(),
        scores=sample.scores.clone(),
        noise=sample.noise(FLOAT32_NOISE),
        bias=_rare_class_bias(sample, options),
        alpha=options.alpha,
        seed=options.seed,
        randomized=options.correction == "full-randomized",
    )
    coverage = _in_sample_coverage(sample, rule.plain_weight, rule.plain_bias)
    return RuleFit(rule, options.correction, rule.simplex.rows.shape[1], options.alpha, 0.0, coverage)


def _solve(problem: Problem, level: float, options: ThresholdOptions) -> Tensor:
    if options.solver == "lp":
        return problem.solve(level).theta
    return solve_minibatch(problem.design, problem.targets, 1 - level, options.seed)


def _order_statistics(
    values: Tensor,
    label: Tensor | None,
    classes: int,
    options: ThresholdOptions,
    *,
    held_out: bool = False,
    keep_ties: bool = False,
) -> Tensor:
    """One order statistic, or one a class. Warns where there are too few values."""
    alpha, delta, parts = options.alpha, options.delta, 2 if held_out else 1
    if label is not None:
        counts = label.bincount(minlength=classes)
        needed = rows_needed(alpha, delta_per_cell(delta, counts))
        warn_of_rare("classes", (counts < needed).nonzero()[:, 0], parts * needed)
        return order_statistic_by_cell(values, label, classes, alpha, delta, keep_ties)
    needed = rows_needed(alpha, delta)
    if len(values) < needed:
        warn(
            f"Too few calibration samples for this coverage: {parts * needed} are needed. The threshold is "
            "infinite, so every set holds every label. Calibrate on more data, or raise alpha."
        )
    return values.new_tensor(order_statistic(values, alpha, delta, keep_ties))


def _rare_class_bias(sample: Sample, options: ThresholdOptions) -> Tensor:
    """Infinite for a class too rare for any finite threshold to cover, and otherwise 0."""
    if sample.label is None:
        return torch.zeros((), dtype=torch.float64)
    needed = rows_needed(options.alpha)
    is_rare = sample.label.bincount(minlength=sample.classes) < needed
    warn_of_rare("classes", is_rare.nonzero()[:, 0], needed)
    return torch.zeros(sample.classes, dtype=torch.float64).masked_fill_(is_rare, math.inf)


def _linear_rule(sample: Sample, weight: Tensor, bias: Tensor, ceiling: float) -> Rule:
    if sample.label is not None:
        weight, bias = weight[: -sample.classes].clone(), bias + weight[-sample.classes :]
    return LinearRule(weight, bias, ceiling)


def _in_sample_coverage(sample: Sample, weight: Tensor, bias: Tensor) -> float:
    return _share(sample.scores.double() <= sample.features.double() @ weight + bias)


def _share(is_true: Tensor) -> float:
    return int(is_true.count_nonzero()) / len(is_true)


def _warn_of_infinite_scores(scores: Tensor) -> None:
    count = int(scores.isposinf().count_nonzero())
    if count:
        warn(
            f"{count} of {len(scores)} calibration scores are infinite: the model gives the true label a logit of -inf "
            "or a probability of 0. Only a set of every label covers them. Check its mask, or let it return logits."
        )
