"""A predictor's p-values, in the shapes of its sets. They are looked up on the CPU."""

import math
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from ..._calibration.conformalizer import Conformalizer, Level, ThresholdedRows
from ..._core.columns import map_columns
from ..._core.convert.tokens import are_unshifted, next_tokens
from ..._core.devices import CPU, cpu_by_default, place
from ..._fitting.methods import CORRECTIONS, method_of
from ..._fitting.rules.p_value_table import Tails
from ..._fitting.rules.rule import Features, Rule
from ..._running.batches.calls import Call
from ..._tasks.results.builders import LabelSetBuilder
from ..._tasks.set_task import GivesPValues
from .chunks import Chunk
from .server import Server


def p_values(server: Server, call: Call, groups: Any, targets: Any) -> Tensor:
    conformalizer = server.placed_on(CPU)
    task, level = conformalizer.scorer.set_task, conformalizer.levels[0]
    if not isinstance(task, GivesPValues):
        raise TypeError(f"A predictor for {task.name} gives no p-values.")
    _check_has_p_values(conformalizer)
    truth = None if targets is None else server.as_truth(targets)
    with torch.no_grad():
        batch, thresholded_chunk = server.run(call, groups, for_p_values=True)
    if truth is not None and are_unshifted(truth, server.tokens_of(call), may_be_shifted=True):
        truth = next_tokens(truth)
    truth = task.asked_targets(truth, batch.output.shape, batch.layout, batch.grid)

    def of_chunk(chunk: Chunk | None) -> Tensor:
        with torch.no_grad():
            thresholded = thresholded_chunk(chunk)
        part = truth if truth is None or chunk is None else chunk.of(truth, batch.line_axis(truth))
        with cpu_by_default():
            return task.p_values(
                _Lookup(level, thresholded), thresholded.predictions, part, batch.layout, thresholded.outputs.grid
            )

    if (chunks := batch.chunks()) is None:
        return place(of_chunk(None), batch.output.device)
    return batch.joined((chunk, [place(of_chunk(chunk), batch.output.device)]) for chunk in chunks)[0]


def _check_has_p_values(conformalizer: Conformalizer) -> None:
    level, options = conformalizer.levels[0], conformalizer.scorer.options.threshold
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


class _Lookup(NamedTuple):
    """See `PValueLookup`."""

    level: Level
    thresholded: ThresholdedRows

    def of_labels(self, label: Tensor | None) -> Tensor:
        builder = cast(LabelSetBuilder, self.thresholded.conformalizer.scorer.set_task.builder)
        predictions = self.thresholded.predictions

        def asked_for(by_label: Tensor) -> Tensor:
            if label is not None and by_label.shape[1] > 1:
                by_label = by_label.gather(1, label.to(by_label.device))
            return by_label.cpu()

        scores = self._less_allowance(asked_for(predictions.label_scores).double())
        is_included = asked_for(builder.likeliest(predictions)) if builder.min_size else None
        # The pixels of a mask share their sample's features, so each becomes a row with a column for each label.
        shape, pixels = scores.shape, scores.shape[2:].numel()
        by_sample = self.thresholded.features[0], asked_for(self.thresholded.thresholds[0])
        features, threshold = map_columns(lambda each: _on_cpu(each).repeat_interleave(pixels, 0), by_sample)
        scores = scores.reshape(*shape[:2], pixels).mT.flatten(0, 1)
        p = _looked_up(self.level.tails[0], self.level.rules[0], features, scores, threshold, is_included, label)
        p = p.view(shape[0], pixels, shape[1]).mT.reshape(shape)
        return p.masked_fill(asked_for(builder.excluded(predictions)), 0.0) if builder.excludes_masked else p

    def of_scores(self, scores: Tensor) -> Tensor:
        """With `joint`, all targets of a sample get the same."""
        (_, targets, sides), level = scores.shape, self.level
        features = [map_columns(_on_cpu, each) for each in self.thresholded.features]
        scores, threshold = self._less_allowance(scores.flatten(1)), _on_cpu(self.thresholded.thresholds[0])
        if (pooled := level.rules[0].pooled(scores)) is not None:
            rule, largest = pooled
            p = _looked_up(level.tails[0], rule, features[0], largest, threshold.amin(1, keepdim=True))
            return p.expand(-1, targets)
        heads = enumerate(zip(level.tails, level.rules, scores.split(1, 1), threshold.split(1, 1), strict=True))
        columns = [_looked_up(tails, rule, features[head // sides], *rest) for head, (tails, rule, *rest) in heads]
        return torch.cat(columns, 1).view(-1, targets, sides).amin(2).mul(sides).clamp(max=1)  # Bonferroni

    def _less_allowance(self, scores: Tensor) -> Tensor:
        allowance, rounding = self.level.allowance, self.thresholded.rounding
        return scores if allowance is None or not rounding else scores - rounding * allowance


def _looked_up(
    tails: Tails,
    rule: Rule,
    features: Features,
    scores: Tensor,
    threshold: Tensor,
    is_included: Tensor | None = None,
    label: Tensor | None = None,
) -> Tensor:
    """`scores` has a column for each class, unless `label` says whose its one column is."""
    if (part := rule.group_of(features)) is None and label is not None and len(tails.sizes) > 1:
        part = label[:, 0]
    if tails.statistic in ("residual", "missed score"):
        residual = scores - rule.fitted_line(features)[:, None]
        is_covered = residual <= 0 if is_included is None else (residual <= 0) | is_included
        scores = residual if tails.statistic == "residual" else scores.masked_fill(is_covered, -math.inf)
    # An infinite threshold marks a row that cannot be judged, or a group too small to rule anything out.
    return tails.p_values(scores, part).masked_fill(threshold == math.inf, 1.0)


def _on_cpu(values: Tensor) -> Tensor:
    return values.cpu().double()
