"""A finished calibration: fit one from reduced rows, serve it, and turn it into plain state."""

from dataclasses import asdict, dataclass, replace
from typing import Self

import torch
from torch import Tensor

from .._checks import warn
from .._devices import CPU, State, cpu_by_default, without_autocast
from .._randomness import is_held_out
from .._thresholds.calibration import Calibration, Setting, record
from .._thresholds.fit import Fit, Sample, fit_rule
from .._thresholds.ranks import rows_needed
from .._thresholds.rules import Rule, rule_from_state
from ..features import Groups
from .collector import empty_loader_error
from .encoder import Encoder, Reduced, broken_rows_error, features_of
from .observer import Rows, concatenate, select
from .options import Options
from .results import Intervals, LabelSets
from .storage import FORMAT, VERSION, check_header
from .tasks import Draw


@dataclass(frozen=True)
class Fitted:
    encoder: Encoder
    rules: tuple[Rule, ...]  # one for each side of each target
    layer: str | None
    calibration: Calibration
    weights: tuple[str, ...]  # fingerprints of the weights that it may serve
    device: torch.device = CPU

    def predict(self, rows: Rows, draw: Draw) -> LabelSets | Intervals:
        encoder, task = self.encoder, self.encoder.task
        with without_autocast(self.device):
            view, blocks = encoder.encode(rows, draw)
            expanded = encoder.expand(blocks)
            features = [features_of(expanded, target, view.output) for target in range(task.targets)]
            thresholds = [rule(features[head // task.sides]) for head, rule in enumerate(self.rules)]

            is_unknown = torch.zeros_like(view.output.flatten(1)[:, 0], dtype=torch.bool)
            for (feature_map, state), block in zip(encoder.maps, blocks, strict=True):
                if isinstance(feature_map, Groups):
                    is_unknown = is_unknown | feature_map._is_unknown(block, state)
            return task.result(view, thresholds, is_unknown, rows["output"].dtype)

    def on(self, device: torch.device) -> Self:
        if device == self.device:
            return self
        encoder = self.encoder.with_states(self.encoder.states, device)
        return replace(self, encoder=encoder, rules=tuple(rule.on(device) for rule in self.rules), device=device)

    def with_caveat(self, caveat: str) -> Self:
        return replace(self, calibration=self.calibration.with_caveat(caveat))

    def accepting(self, weights: str) -> Self:
        if weights in self.weights:
            return self
        caveat = "the weights were cast or changed afterwards, so this holds only as far as the outputs agree"
        return replace(self, weights=(*self.weights, weights)).with_caveat(caveat)

    def to_state(self) -> State:
        return {
            "format": FORMAT,
            "version": VERSION,
            "options": self.encoder.options.to_state(),
            "layer": self.layer,
            "output": self.encoder.task.state,
            "features": self.encoder.states,
            "rules": [rule.state for rule in self.rules],
            "calibration": asdict(self.calibration),
            "weights": list(self.weights),
        }

    @classmethod
    def from_state(cls, state: State, options: Options) -> Self:
        check_header(state)
        encoder = Encoder(options.matching(state["options"]), state["output"], state["features"])
        rules = tuple(rule_from_state(rule) for rule in state["rules"])
        return cls(encoder, rules, state["layer"], Calibration(**state["calibration"]), tuple(state["weights"]))


def fit(encoder: Encoder, parts: list[Reduced], layer: str | None, weights: str) -> tuple[Fitted, float]:
    """The calibration, and the share of its own sample that it covers."""
    with cpu_by_default():
        rows = _merge(parts)
        options = encoder.options
        is_held = is_held_out(rows["position"], options.threshold.seed)
        blocks = [rows[f"reduced{index}"] for index in range(len(encoder.maps))]
        encoder = encoder.with_states(
            [
                feature_map._finish(block, is_held, options.threshold.alpha / encoder.task.sides, state)
                for (feature_map, state), block in zip(encoder.maps, blocks, strict=True)
            ]
        )
        fits = _fit_heads(encoder, rows, blocks)
        calibration = record(fits, len(is_held), options.threshold, _setting(encoder, rows, fits[0].correction))
    miscoverage = sum(1 - fit.in_sample_coverage for fit in fits) / encoder.task.targets
    return Fitted(encoder, tuple(fit.rule for fit in fits), layer, calibration, (weights,)), 1 - miscoverage


def _merge(parts: list[Reduced]) -> Rows:
    broken_batches = torch.cat([part.broken_batches for part in parts])
    if len(broken_batches):
        raise broken_rows_error(broken_batches)
    rows = concatenate([part.rows for part in parts])
    if len(rows["position"]) == 0:
        raise empty_loader_error()
    ignored = sum(part.ignored for part in parts)
    if ignored:
        warn(f"{ignored} calibration rows have the label -100 (ignore_index) and are left out.")
    return rows if (rows["position"].diff() > 0).all() else select(rows, rows["position"].argsort())


def _fit_heads(encoder: Encoder, rows: Rows, blocks: list[Tensor]) -> list[Fit]:
    """The sides of a target share alpha, and all heads share delta."""
    task, options = encoder.task, encoder.options.threshold
    delta = None if options.delta is None else options.delta / (task.targets * task.sides)
    options = replace(options, alpha=options.alpha / task.sides, delta=delta)
    label = rows["label"] if encoder.options.by_class else None
    expanded = encoder.expand(blocks)
    is_noisy = encoder.noisy_columns(expanded)
    fits = []
    for target, scores in enumerate(rows["scores"].split(task.sides, dim=1)):
        features = features_of(expanded, target, scores)
        for side in scores.T.contiguous():
            sample = Sample(features, side, rows["position"], label, task.classes, is_noisy)
            fits.append(fit_rule(sample, options))
    return fits


def _setting(encoder: Encoder, rows: Rows, correction: str) -> Setting:
    options = encoder.options
    counts = [state["counts"] for feature_map, state in encoder.maps if isinstance(feature_map, Groups)]
    if options.by_class and correction != "holdout":  # which proves each class's coverage
        counts.append(rows["label"].bincount())
    needed = rows_needed(options.threshold.alpha / encoder.task.sides)  # smaller ones have infinite thresholds
    return Setting(
        by_class=options.by_class,
        targets=encoder.task.targets,
        has_learned_features=any(feature_map._is_learned(state) for feature_map, state in encoder.maps),
        smallest_group=min((size for count in counts for size in count.tolist() if size >= needed), default=None),
    )
