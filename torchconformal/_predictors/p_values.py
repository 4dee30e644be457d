"""A predictor's p-values, in the shapes of its sets. They are looked up on the CPU."""

import math
from typing import Any

import torch
from torch import Tensor

from .._calibration.conformalizer import Conformalizer, Level, Proposal
from .._devices import CPU, cpu_by_default, place
from .._fitting.methods import CORRECTIONS, method_of
from .._inputs.calls import Call
from .._inputs.families import are_unshifted, next_tokens
from .._inputs.positions import from_rows
from .._inputs.targets import IGNORE_INDEX, as_labels, as_multi_hot, as_targets
from .._rules.base import Rule
from .._rules.floored import FlooredRule, head_columns
from .._rules.linear import CellRule, LinearRule
from .._rules.pooled import PooledRule
from .._rules.tails import Tails
from .._tasks.base import Task
from .._tasks.building import LabelSetBuilder
from .._tasks.regression import Regression, is_outside
from .chunks import BatchOutput, Chunk
from .serving import Server


def p_values(server: Server, call: Call, groups: Any, targets: Any) -> Tensor:
    conformalizer = server.placed_on(CPU)
    task, level = conformalizer.encoder.task, conformalizer.levels[0]
    _check_has_p_values(conformalizer)
    if targets is None and not task.classes:
        raise ValueError("A regressor has a p-value for each possible value. Say which: p_values(x, targets=y).")
    truth = None if targets is None else server.as_truth(targets)
    with torch.no_grad():
        batch, propose = server.run(call, groups, for_p_values=True)
    if truth is not None and are_unshifted(truth, server.tokens_of(call), may_be_shifted=True):
        truth = next_tokens(truth)
    truth = None if truth is None else _arranged_as_sets(truth, task, batch)

    def of_chunk(chunk: Chunk | None) -> Tensor:
        with torch.no_grad():
            proposal = propose(chunk)
        part = truth if truth is None or chunk is None else chunk.of(truth, batch.line_axis(truth))
        with cpu_by_default():
            return _of_rows(level, proposal, part)

    if (chunks := batch.chunks()) is None:
        return place(of_chunk(None), batch.output.device)
    return batch.joined((chunk, [place(of_chunk(chunk), batch.output.device)]) for chunk in chunks)[0]


def _arranged_as_sets(truth: Tensor, task: Task, batch: BatchOutput) -> Tensor:
    """Checked against the whole batch, and in the shape of the p-values."""
    layout, samples, grid = batch.layout, batch.output.shape[0], batch.grid
    if isinstance(task, Regression):
        shape = [] if task.target_shape == [1] else task.target_shape
        is_first = layout is not None and layout.target_has_channels_first
        return as_targets(truth, (samples, *(shape or [1]), *grid) if is_first else (samples, *grid, *shape))
    if task.has_several_scores_a_row:
        return as_multi_hot(truth, batch.output.shape)
    if layout is None or layout.has_channels_first:
        return as_labels(truth, (samples, task.classes, *grid))
    return as_labels(truth, (samples, *grid, task.classes), axis=1 + len(grid))


def _of_rows(level: Level, proposal: Proposal, truth: Tensor | None) -> Tensor:
    task, layout, grid = proposal.conformalizer.encoder.task, proposal.conformalizer.readout.layout, proposal.seen.grid
    if truth is None or task.has_several_scores_a_row:
        p = _of_labels(level, proposal, None)
        p = p if layout is None else from_rows(p, grid, layout.has_channels_first)
        return p if truth is None else p.masked_fill(~truth, math.nan)
    if not isinstance(task, Regression):
        p = _of_labels(level, proposal, truth.reshape(-1, 1).clamp(min=0)).view(truth.shape)
        return p.masked_fill(truth == IGNORE_INDEX, math.nan)
    rows = truth if layout is None else layout.by_position(truth, layout.target_has_channels_first)
    p = _of_targets(task, level, proposal, rows.reshape(-1, task.targets).double())
    p = p if layout is None else from_rows(p, grid, layout.target_has_channels_first)
    return p.reshape(truth.shape).masked_fill(is_outside(truth, task.options.target_range), 0.0)


def _check_has_p_values(conformalizer: Conformalizer) -> None:
    level, options = conformalizer.levels[0], conformalizer.encoder.options.threshold
    if level.tails:
        return
    if (used := CORRECTIONS.get(level.summary.correction)) is not None and not used.has_p_values:
        raise ValueError(
            f"A threshold fitted with {level.summary.correction!r} gives no p-values. Calibrate with features=None, or "
            "with correction='holdout' for p-values that adapt to the input."
        )
    if level.baseline is None and not method_of(options).solves_for_each_input:
        raise ValueError(
            "This calibration has no p-values, since earlier releases did not store them. Calibrate again."
        )
    raise ValueError(
        "This calibration has no p-values, because of a large delta, repeated samples, or many targets that share a "
        "head. Calibrate with features=None, and without delta."
    )


def _of_labels(level: Level, proposal: Proposal, label: Tensor | None) -> Tensor:
    """In the shape of the labels' scores. Given a `label` for each row (B x 1), only those are looked up."""
    builder, reading = proposal.conformalizer.encoder.task.builder, proposal.reading
    assert isinstance(builder, LabelSetBuilder)

    def asked_for(by_label: Tensor) -> Tensor:
        if label is not None and by_label.shape[1] > 1:
            by_label = by_label.gather(1, label.to(by_label.device))
        return by_label.cpu()

    scores = _less_allowance(asked_for(reading.label_scores).double(), level, proposal)
    is_kept = asked_for(builder.likeliest(reading)) if builder.min_size else None
    # The pixels of a mask share their sample's features, so each becomes a row with a column for each label.
    shape, pixels = scores.shape, scores.shape[2:].numel()
    features, threshold = (
        _on_cpu(each).repeat_interleave(pixels, 0) for each in (proposal.features[0], asked_for(proposal.thresholds[0]))
    )
    scores = scores.reshape(*shape[:2], pixels).mT.flatten(0, 1)
    p = _looked_up(level.tails[0], level.rules[0], features, scores, threshold, is_kept, label)
    p = p.view(shape[0], pixels, shape[1]).mT.reshape(shape)
    return p.masked_fill(asked_for(builder.excluded(reading)), 0.0) if builder.excludes_masked else p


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
    tails: Tails,
    rule: Rule,
    features: Tensor,
    scores: Tensor,
    threshold: Tensor,
    is_kept: Tensor | None = None,
    label: Tensor | None = None,
) -> Tensor:
    """`scores` has a column for each class, unless `label` says whose its one column is."""
    part = None if label is None or len(tails.sizes) == 1 else label[:, 0]
    if isinstance(rule, CellRule):
        part = rule.cell_of(features)[0]
    if tails.statistic in ("residual", "missed score"):
        if isinstance(rule, FlooredRule):
            features, rule = head_columns(features, rule.columns, rule.difficulty), rule.head
        assert isinstance(rule, LinearRule)
        residual = scores - (rule.linear_part(features) + rule.bias)[:, None]
        is_covered = residual <= 0 if is_kept is None else (residual <= 0) | is_kept
        scores = residual if tails.statistic == "residual" else scores.masked_fill(is_covered, -math.inf)
    # An infinite threshold marks a row that cannot be judged, or a group too small to rule anything out.
    return tails.p_values(scores, part).masked_fill(threshold == math.inf, 1.0)


def _less_allowance(scores: Tensor, level: Level, proposal: Proposal) -> Tensor:
    return scores if level.allowance is None or not proposal.rounding else scores - proposal.rounding * level.allowance


def _on_cpu(values: Tensor) -> Tensor:
    return values.cpu().double()
