"""P-values for rows that a calibration has read. They are looked up on the CPU."""

import math

import torch
from torch import Tensor

from .._fitting.threshold_options import FULL
from .._rules.base import Rule
from .._rules.floored import FlooredRule, head_columns
from .._rules.linear import LinearRule, cell_of
from .._rules.pooled import PooledRule
from .._rules.tails import Tails
from .._tasks.building import LabelSetBuilder
from .._tasks.regression import Regression
from .conformalizer import Conformalizer, Proposal


def check_has_p_values(conformalizer: Conformalizer) -> None:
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


def label_p_values(conformalizer: Conformalizer, proposal: Proposal) -> Tensor:
    """In the shape of the labels' scores."""
    builder, scores = conformalizer.encoder.task.builder, proposal.reading.label_scores
    assert isinstance(builder, LabelSetBuilder)
    assert scores is not None
    level, shape = conformalizer.levels[0], scores.shape
    # The pixels of a mask share their sample's features, so each becomes a row with a column for each label.
    pixels = shape[2:].numel()
    scores = (_on_cpu(scores) - _on_cpu(proposal.allowance)).reshape(*shape[:2], pixels).mT.flatten(0, 1)
    is_kept = builder.likeliest(proposal.reading).cpu() if builder.min_size else None
    features, threshold = (
        _on_cpu(each).repeat_interleave(pixels, 0) for each in (proposal.features[0], proposal.thresholds[0])
    )
    p = _looked_up(level.tails[0], level.rules[0], features, scores, threshold, is_kept)
    return p.view(shape[0], pixels, shape[1]).mT.reshape(shape)


def target_p_values(conformalizer: Conformalizer, proposal: Proposal, target: Tensor) -> Tensor:
    """For B x T targets. A missing one gets NaN. With `joint`, all targets of a sample get the same."""
    task, level, output = conformalizer.encoder.task, conformalizer.levels[0], _on_cpu(proposal.reading.output)
    assert isinstance(task, Regression)
    is_missing, threshold = target.isnan(), _on_cpu(proposal.thresholds[0])
    scores = task.score(output, torch.where(is_missing, task.score.prediction(output), target))
    scores = scores.masked_fill(is_missing[..., None], -math.inf).flatten(1) - _on_cpu(proposal.allowance)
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


def _on_cpu(values: Tensor | None) -> Tensor:
    return torch.zeros((), device="cpu") if values is None else values.cpu().double()
