"""Choose how to fit a sample, and fit it by leave-one-out or holdout where it needs a regression."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._checks import warn
from .._devices import CPU
from .._solvers.whitening import Whitening
from .corrections import choose_correction, suits_leave_one_out
from .difficulty import COLUMNS, GROWING_COLUMNS, Difficulty, learn_difficulty
from .linear import Head, fit_and_shift, fit_plain, whiten
from .literal import fit_literal
from .options import FULL, ThresholdOptions
from .order_statistics import order_statistic, order_statistic_by_cell
from .rare_groups import guard_rare_groups
from .refined import Familiarity, RefinedRule, group_shifts, head_columns, least_fitted, small_groups, uncovered_scores
from .sample import Sample
from .static import RuleFit, fit_cells, fit_static, for_each_row, is_partition, order_statistics

# By class, the head is fitted as if no class were harder than this share of the classes. Otherwise one class that
# the model neglects would enlarge every set, where a constant of its own covers it for less.
USUAL_CLASSES = 0.9


class _Checked(NamedTuple):
    """A head, and rows on which its residuals are those that new rows would have."""

    head: Head
    rows: Sample
    residual: Tensor


def fit_rule(sample: Sample, options: ThresholdOptions) -> RuleFit:
    _warn_of_infinite_scores(sample.scores)
    fit = _fit(sample, options)
    return fit if fit.has_cells else fit._replace(rule=guard_rare_groups(fit.rule, sample, options.head_alpha))


def _fit(sample: Sample, options: ThresholdOptions) -> RuleFit:
    columns = sample.features.shape[1] - (sample.roles.hidden if sample.roles else 0)
    own = sample._replace(features=sample.features[:, :columns])
    static = order_statistic(sample.scores.double(), sample.sampling, options.alpha, options.delta)
    if static == math.inf:
        return fit_static(sample, options)
    whitening = whiten(own)
    learns = sample.roles is not None and sample.roles.learns and sample.features.shape[1] > 0

    # Even constant features have a span, and the full method must answer for queries outside it.
    needs_full = options.correction == "full-randomized" or (options.correction in FULL and columns > 0)
    if whitening.rank == 1 and not needs_full and not learns:
        return fit_static(sample, options)
    if options.is_literal:
        return fit_literal(sample, options)
    wants_cells = (options.correction == "auto" or options.delta is not None) and options.floor is None
    if wants_cells and sample.label is None and not learns and is_partition(own.features):
        return fit_cells(sample, options)

    size = sample.sampling.effective_size(sample.size)
    correction = choose_correction(options, size, whitening.rank + (COLUMNS if learns else 0))
    if correction == "holdout" and sample.is_held_out.all() == sample.is_held_out.any():
        return fit_static(sample, options)  # the coins put a few clusters all in one half
    difficulty, own = _with_difficulty(sample, own, correction, options) if learns else (None, own)
    if correction == "holdout":
        checked = _hold_out(own, options)
    else:
        checked = _leave_out(own, whitening if difficulty is None else whiten(own), options)
    head = checked.head

    if sample.roles is None:  # `fit_threshold` promises a linear head
        return RuleFit(
            head.rule, correction, head.rank, options.alpha, head.shift, own.coverage(head.rule(own.features))
        )
    rule = RefinedRule(
        head=head.rule,
        columns=columns,
        difficulty=difficulty,
        group_shifts=group_shifts(checked.rows, checked.residual, options.head_alpha, columns),
        least=_constants(checked, options, is_half=correction == "holdout").clamp(min=least_fitted(head.rule, own)),
        familiarity=Familiarity.fit(own),
        static=torch.tensor(static, dtype=torch.float64),
    )
    coverage = own.coverage(rule.from_design(own.features).maximum(for_each_row(rule.least, own)))
    return RuleFit(rule, correction, head.rank, options.head_alpha, head.shift, coverage, head.rule(own.features))


def _with_difficulty(
    sample: Sample, own: Sample, correction: str, options: ThresholdOptions
) -> tuple[Difficulty | None, Sample]:
    """The learner, and the head's sample with the learned columns. Held-out rows have no say in them."""
    columns = own.features.shape[1]
    is_held = sample.is_held_out if correction == "holdout" else torch.zeros_like(sample.is_held_out)
    learned = learn_difficulty(sample.subset(~is_held), columns, options.head_alpha, options.seed)
    if learned is None:
        return None, own
    difficulty, out_of_fold = learned
    design = own.features.new_empty(sample.size, columns + COLUMNS)
    design[~is_held] = torch.cat([own.features[~is_held], out_of_fold], dim=1)
    design[is_held] = head_columns(sample.features[is_held], columns, difficulty.on(CPU))
    own = own._replace(features=design)

    # Among rows with equal inputs, the other folds look easy exactly where a row's own fold is hard. A negative
    # weight would use that to fit the calibration rows, and would then miss new ones.
    for _ in range(GROWING_COLUMNS):
        weight = fit_plain(own.subset(~is_held), options.head_alpha, options).rule.weight
        is_misused = weight[columns:][:GROWING_COLUMNS] < 0
        if not is_misused.any():
            break
        design[:, columns + is_misused.nonzero()[:, 0]] = 0
    return difficulty, own


def _leave_out(sample: Sample, whitening: Whitening, options: ThresholdOptions) -> _Checked:
    groups, exact_for = small_groups(sample), None
    if groups or _needs_constants(sample, options):
        exact_for = torch.zeros(sample.size, dtype=torch.bool)
        for members in groups.values():
            exact_for[members] = True
    discount = _class_discount(sample, options)
    head, residual = fit_and_shift(_less(sample, discount), options.head_alpha, options, whitening, exact_for)
    return _Checked(head, sample, residual + discount)


def _hold_out(sample: Sample, options: ThresholdOptions) -> _Checked:
    """One half fits the head. The other sets either its shift or its constants: the proof allows it only one use."""
    fitting, held = sample.subset(~sample.is_held_out), sample.subset(sample.is_held_out)
    fitting = _less(fitting, _class_discount(fitting, options))
    whitening, size = whiten(fitting), fitting.sampling.effective_size(fitting.size)
    if _needs_constants(sample, options) and suits_leave_one_out(options, size, whitening.rank):
        head, _ = fit_and_shift(fitting, options.head_alpha, options, whitening, exact_for=None)
    else:
        head = fit_plain(fitting, options.head_alpha, options, whitening)
    if not _needs_constants(sample, options):
        # Taking the residuals from below the slack keeps it in the final threshold.
        head = head.shifted(float(order_statistics(head.residual(held) + head.slack, held, options, is_half=True)))
    return _Checked(head, held, head.residual(held).nan_to_num(-math.inf, math.inf, -math.inf))


def _needs_constants(sample: Sample, options: ThresholdOptions) -> bool:
    return sample.label is not None or options.floor is not None


def _constants(checked: _Checked, options: ThresholdOptions, is_half: bool) -> Tensor:
    """The least threshold that brings the head to `1 - alpha`: overall for `floor`, or for each class."""
    if not _needs_constants(checked.rows, options):
        return torch.tensor(-math.inf, dtype=torch.float64)
    uncovered = uncovered_scores(checked.rows, checked.residual)
    return order_statistics(uncovered, checked.rows, options, is_half=is_half, keep_ties=True)


def _class_discount(sample: Sample, options: ThresholdOptions) -> Tensor:
    """For each row, by how much its class's static threshold exceeds that of the usual classes."""
    scores = sample.scores.double()
    if sample.label is None:
        return torch.zeros_like(scores)
    static, *_ = order_statistic_by_cell(
        scores, sample.sampling, sample.label, sample.classes, options.alpha, None, False
    )
    finite = static[static.isfinite()]
    usual = finite.quantile(USUAL_CLASSES, interpolation="lower") if len(finite) else 0.0
    discount = (static - usual).nan_to_num(0, 0).clamp(min=0)[sample.label]
    return discount if sample.is_kept is None else discount.masked_fill(sample.is_kept, 0)


def _less(sample: Sample, discount: Tensor) -> Sample:
    return sample if sample.label is None else sample._replace(scores=sample.scores - discount)


def _warn_of_infinite_scores(scores: Tensor) -> None:
    count = int(scores.isposinf().count_nonzero())
    if count:
        warn(
            f"{count} of {len(scores)} calibration scores are infinite: the model gives the true label a logit of -inf "
            "or a probability of 0. Only a set of every label covers them. Check its mask, or let it return logits."
        )
