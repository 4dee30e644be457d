"""A predictor's p-values, in the shapes of its sets. They are looked up on the CPU."""

import math
from typing import Any

import torch
from torch import Tensor

from .._calibration.conformalizer import Conformalizer, Level, Proposal
from .._devices import CPU, cpu_by_default, place
from .._fitting.threshold_options import FULL
from .._inputs.calls import Call
from .._inputs.families import are_unshifted, shifted
from .._inputs.positions import from_rows
from .._inputs.targets import IGNORE_INDEX, as_labels, as_multi_hot, as_targets
from .._rules.base import Rule
from .._rules.floored import FlooredRule, head_columns
from .._rules.linear import LinearRule, cell_of
from .._rules.pooled import PooledRule
from .._rules.tails import Tails
from .._tasks.building import LabelSetBuilder
from .._tasks.regression import Regression, is_outside
from .serving import Server


def p_values(server: Server, call: Call, groups: Any, targets: Any) -> Tensor:
    conformalizer = server.placed_on(CPU)
    task, layout, level = conformalizer.encoder.task, conformalizer.readout.layout, conformalizer.levels[0]
    _check_has_p_values(conformalizer)
    if targets is None and not task.classes:
        raise ValueError("A regressor has a p-value for each possible value. Say which: p_values(x, targets=y).")
    truth = None if targets is None else server.as_truth(targets)
    with torch.no_grad():
        proposal = server.propose(call, groups, for_p_values=True)
    if truth is not None and are_unshifted(truth, server.tokens_of(call), may_be_shifted=True):
        truth = shifted(truth)
    with cpu_by_default():
        if isinstance(task, Regression):
            assert truth is not None
            values = as_targets(truth, proposal.arranged(proposal.sets())[0].shape)
            rows = values if layout is None else layout.by_position(values, layout.target_has_channels_first)
            p = _of_targets(task, level, proposal, rows.reshape(-1, task.targets).double())
            p = p if layout is None else from_rows(p, proposal.seen.grid, layout.target_has_channels_first)
            p = p.reshape(values.shape).masked_fill(is_outside(values, task.options.target_range), 0.0)
        else:
            p = _of_all_labels(level, proposal)
            p = p if layout is None else from_rows(p, proposal.seen.grid, layout.has_channels_first)
            axis = 1 if layout is None or layout.has_channels_first else p.ndim - 1
            p = p if truth is None else _of_true_labels(p, truth, axis, task.has_several_scores_a_row)
    return place(p, proposal.seen.output.device)


def _check_has_p_values(conformalizer: Conformalizer) -> None:
    level, options = conformalizer.levels[0], conformalizer.encoder.options.threshold
    if level.tails:
        return
    if level.summary.correction not in ("order-statistic", "holdout"):
        raise ValueError(
            f"A threshold fitted with {level.summary.correction!r} gives no p-values. Calibrate with features=None, or "
            "with correction='holdout' for p-values that adapt to the input."
        )
    if level.baseline is None and options.correction not in FULL:
        raise ValueError(
            "This calibration has no p-values, since earlier releases did not store them. Calibrate again."
        )
    raise ValueError(
        "This calibration has no p-values, because of a large delta, repeated samples, or many targets that share a "
        "head. Calibrate with features=None, and without delta."
    )


def _of_all_labels(level: Level, proposal: Proposal) -> Tensor:
    """In the shape of the labels' scores."""
    builder, shape = proposal.conformalizer.encoder.task.builder, proposal.reading.label_scores.shape
    assert isinstance(builder, LabelSetBuilder)
    # The pixels of a mask share their sample's features, so each becomes a row with a column for each label.
    pixels, scores = shape[2:].numel(), _less_allowance(_on_cpu(proposal.reading.label_scores), level, proposal)
    scores = scores.reshape(*shape[:2], pixels).mT.flatten(0, 1)
    is_kept = builder.likeliest(proposal.reading).cpu() if builder.min_size else None
    features, threshold = (
        _on_cpu(each).repeat_interleave(pixels, 0) for each in (proposal.features[0], proposal.thresholds[0])
    )
    p = _looked_up(level.tails[0], level.rules[0], features, scores, threshold, is_kept)
    return p.view(shape[0], pixels, shape[1]).mT.reshape(shape)


def _of_true_labels(p: Tensor, truth: Tensor, axis: int, is_multilabel: bool) -> Tensor:
    if is_multilabel:
        return p.masked_fill(~as_multi_hot(truth, p.shape), math.nan)
    label = as_labels(truth, p.shape, axis)
    return p.gather(axis, label.clamp(min=0).unsqueeze(axis)).squeeze(axis).masked_fill(label == IGNORE_INDEX, math.nan)


def _of_targets(task: Regression, level: Level, proposal: Proposal, target: Tensor) -> Tensor:
    """For B x T targets. A missing one gets NaN. With `joint`, all targets of a sample get the same."""
    is_missing, output, threshold = target.isnan(), _on_cpu(proposal.reading.output), _on_cpu(proposal.thresholds[0])
    scores = task.score(output, torch.where(is_missing, task.score.prediction(output), target))
    scores = _less_allowance(scores.masked_fill(is_missing[..., None], -math.inf).flatten(1), level, proposal)
    if isinstance(rule := level.rules[0], PooledRule):
        largest, threshold = ((scores - rule.low) / rule.unit).amax(1, keepdim=True), threshold.amin(1, keepdim=True)
        p = _looked_up(level.tails[0], rule.shared, _on_cpu(proposal.features[0]), largest, threshold).expand_as(target)
    else:
        heads = enumerate(zip(level.tails, level.rules, scores.split(1, 1), threshold.split(1, 1), strict=True))
        columns = [
            _looked_up(tails, rule, _on_cpu(proposal.features[head // task.sides]), *rest)
            for head, (tails, rule, *rest) in heads
        ]
        p = (task.sides * torch.cat(columns, 1).unflatten(1, (-1, task.sides)).amin(2)).clamp(max=1)  # Bonferroni
    return p.masked_fill(is_missing, math.nan)


def _looked_up(
    tails: Tails, rule: Rule, features: Tensor, scores: Tensor, threshold: Tensor, is_kept: Tensor | None = None
) -> Tensor:
    cell = cell_of(features)[0] if tails.statistic == "score in cell" else None
    if tails.statistic in ("residual", "missed score"):
        if isinstance(rule, FlooredRule):
            features, rule = head_columns(features, rule.columns, rule.difficulty), rule.head
        assert isinstance(rule, LinearRule)
        residual = scores - (features @ rule.weight + rule.bias)[:, None]
        is_covered = residual <= 0 if is_kept is None else (residual <= 0) | is_kept
        scores = residual if tails.statistic == "residual" else scores.masked_fill(is_covered, -math.inf)
    # An infinite threshold marks a row that cannot be judged, or a group too small to rule anything out.
    return tails.p_values(scores, cell).masked_fill(threshold == math.inf, 1.0)


def _less_allowance(scores: Tensor, level: Level, proposal: Proposal) -> Tensor:
    return scores if level.allowance is None or not proposal.rounding else scores - proposal.rounding * level.allowance


def _on_cpu(values: Tensor) -> Tensor:
    return values.cpu().double()
