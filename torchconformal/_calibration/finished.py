"""A finished calibration: all that turns a model's outputs into sets, and all that is stored."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import torch

from .._devices import without_autocast
from .._storage.format import FORMAT, VERSION, StoredCalibration, checked
from .._tasks.base import Draw, OutputForm, Sets
from .._thresholds.calibration import Calibration
from .._thresholds.rules import Rule
from ..features._base import Extractor
from .encoder import RowEncoder, features_of
from .options import Options
from .records import ModelView


@dataclass(frozen=True)
class FinishedCalibration:
    encoder: RowEncoder
    rules: tuple[Rule, ...]  # one for each side of each target
    layer: str | None
    summary: Calibration
    weights: tuple[str, ...]  # fingerprints of the weights that it may serve

    def predict(self, seen: ModelView, draw: Draw) -> Sets:
        """The calibration must be on the device of the output."""
        encoder, task = self.encoder, self.encoder.task
        with without_autocast(seen.output.device):
            reading, reduced = encoder.encode(seen, draw)
            expanded = encoder.expand(reduced)
            features = [features_of(expanded, target, reading.output) for target in range(task.targets)]
            thresholds = [rule(features[head // task.sides]) for head, rule in enumerate(self.rules)]

            is_unknown = torch.zeros_like(reading.output.flatten(1)[:, 0], dtype=torch.bool)
            for extractor, columns in zip(encoder.extractors, reduced, strict=True):
                if (flags := extractor.is_unknown(columns)) is not None:
                    is_unknown = is_unknown | flags
            return task.build_sets(reading, thresholds, is_unknown, seen.output.dtype)

    def on(self, device: torch.device) -> Self:
        """A copy for serving there. It may be less precise, so it is the original that is stored."""
        return replace(self, encoder=self.encoder.on(device), rules=tuple(rule.on(device) for rule in self.rules))

    def with_caveat(self, caveat: str) -> Self:
        return replace(self, summary=self.summary.with_caveat(caveat))

    def accepting(self, weights: str) -> Self:
        if weights in self.weights:
            return self
        caveat = "the weights were cast or changed afterwards, so this holds only as far as the outputs agree"
        return replace(self, weights=(*self.weights, weights)).with_caveat(caveat)

    def to_state(self) -> StoredCalibration:
        return {
            "format": FORMAT,
            "version": VERSION,
            "options": self.encoder.options.to_state(),
            "layer": self.layer,
            "pooling": "mean",
            "output": self.encoder.task.form._asdict(),
            "features": [extractor.to_state() for extractor in self.encoder.extractors],
            "rules": [rule.to_state() for rule in self.rules],
            "calibration": asdict(self.summary),
            "weights": list(self.weights),
        }

    @classmethod
    def from_state(cls, state: Any, options: Options) -> Self:
        """`options` bring the functions that no file holds, and must agree with the stored ones."""
        stored = checked(state)
        options = options.matching(stored["options"])
        extractors = tuple(map(Extractor.from_state, stored["features"]))
        encoder = RowEncoder(options, options.build_task(OutputForm(**stored["output"])), extractors)
        rules = tuple(map(Rule.from_state, stored["rules"]))
        return cls(encoder, rules, stored["layer"], Calibration(**stored["calibration"]), tuple(stored["weights"]))
