"""The published methods, to the letter: the paper's corrections of the level, and the full method."""

import math

import torch
from torch import Tensor

from .corrections import choose_correction, corrected_level
from .linear import fit_plain, whiten
from .options import FULL, ThresholdOptions
from .order_statistics import rows_needed, warn_of_rare
from .rules import FullRule, LinearRule, with_indicators
from .sample import Sample
from .static import RuleFit

# The full method's proof needs the whole span of the features. So it drops only what float32 rounding explains,
# and answers a coarser precision with infinite thresholds.
FLOAT32_NOISE = 1e-5


def fit_literal(sample: Sample, options: ThresholdOptions) -> RuleFit:
    """By class, each class gets an indicator column."""
    rare_bias = _rare_class_bias(sample, options)
    if sample.label is not None:
        sample = sample._replace(features=with_indicators(sample.features, sample.label, sample.classes))
    whitening = whiten(sample)
    correction = choose_correction(options, sample.sampling.effective_size(sample.size), whitening.rank)
    if correction in FULL:
        return _fit_full(sample, rare_bias, options)

    level = corrected_level(correction, options.alpha, sample.size, whitening.rank)
    rule = fit_plain(sample, level, options, whitening).rule
    coverage = sample.coverage(rule(sample.features))
    if sample.label is not None:
        weight, offsets = rule.weight.split([rule.width - sample.classes, sample.classes])
        rule = LinearRule(weight.clone(), rule.bias + offsets + rare_bias, rule.ceiling)
    return RuleFit(rule, correction, whitening.rank, level, 0.0, coverage)


def _fit_full(sample: Sample, rare_bias: Tensor, options: ThresholdOptions) -> RuleFit:
    rule = FullRule(
        features=sample.features.clone(),
        scores=sample.scores.clone(),
        noise=sample.noise(FLOAT32_NOISE),
        bias=rare_bias,
        alpha=options.alpha,
        seed=options.seed,
        randomized=options.correction == "full-randomized",
    )
    coverage = sample.coverage(sample.features.double() @ rule.plain_weight + rule.plain_bias)
    return RuleFit(rule, options.correction, rule.simplex.rows.shape[1], options.alpha, 0.0, coverage)


def _rare_class_bias(sample: Sample, options: ThresholdOptions) -> Tensor:
    """Infinite for a class too rare for any finite threshold to cover, and otherwise 0."""
    if sample.label is None:
        return torch.zeros((), dtype=torch.float64)
    needed = rows_needed(options.alpha)
    is_rare = sample.label.bincount(minlength=sample.classes) < needed
    warn_of_rare("classes", is_rare.nonzero()[:, 0], needed)
    return torch.zeros(sample.classes, dtype=torch.float64).masked_fill_(is_rare, math.inf)
