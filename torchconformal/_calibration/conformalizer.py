"""The conformalizer: all that turns a model's outputs into sets, and all that is stored."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import reduce
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._core.devices import ROUNDING, Precision, place, without_autocast
from .._core.outputs.records import Readout
from .._core.storage.format import FORMAT, VERSION, StoredCalibration, StoredLevel, checked
from .._fitting.guarantees.assumptions import FAILURES, Assumption
from .._fitting.guarantees.calibration import Calibration, with_failure
from .._fitting.rules.p_value_table import Tails
from .._fitting.rules.rule import Features, Rule
from .._tasks.interface import Draw
from .._tasks.results.online_baseline import Baseline
from ..features._base import Extractor
from .data_summaries import Reference, Sketch
from .observation import RowOutputs
from .scorer import Scorer
from .settings.options import Options


def thresholds_of(rules: Sequence[Rule], features: list[Features]) -> Tensor:
    """B x H, or B x K by class. `features` has an entry for each target, whose sides have a rule each."""
    if len(rules) == 1:
        return rules[0].thresholds_for(features[0])
    sides = len(rules) // len(features)
    return torch.cat([rule.thresholds_for(features[head // sides]) for head, rule in enumerate(rules)], dim=1)


class Level(NamedTuple):
    """What was fitted for one alpha."""

    alpha: float
    rules: tuple[Rule, ...]  # one for each side of each target, or a single one that all share
    summary: Calibration
    tails: tuple[Tails, ...]  # the sorted scores behind each rule's p-values. Empty if there are no p-values.
    allowance: Tensor | None = None  # added to each threshold under bfloat16; see `half_precision.py`
    baseline: Baseline | None = None  # for `online()`

    def raised(self, threshold: Tensor, rounding: float) -> Tensor:
        """With the allowance. `rounding` is the model's rounding error as a share of bfloat16's."""
        return threshold if self.allowance is None or not rounding else threshold + rounding * self.allowance

    def to_state(self) -> StoredLevel:
        return {
            "alpha": self.alpha,
            "rules": [rule.to_state() for rule in self.rules],
            "calibration": asdict(self.summary),
            "tails": [tails.to_state() for tails in self.tails],
            "allowance": self.allowance,
            "baseline": None if self.baseline is None else self.baseline.to_state(),
        }

    @classmethod
    def from_state(cls, state: StoredLevel) -> Self:
        rules, summary = tuple(map(Rule.from_state, state["rules"])), Calibration.from_state(state["calibration"])
        allowance = None if state["allowance"] is None else state["allowance"].cpu()
        baseline = None if state["baseline"] is None else Baseline.from_state(state["baseline"])
        tails = tuple(map(Tails.from_state, state["tails"]))
        return cls(state["alpha"], rules, summary, tails, allowance, baseline)

    def on(self, device: torch.device) -> Self:
        allowance = None if self.allowance is None else place(self.allowance, device)
        return self._replace(rules=tuple(rule.on(device) for rule in self.rules), allowance=allowance)


class ThresholdedRows(NamedTuple):
    """Some rows with their thresholds, from which sets are built. All of it is on the device of the output."""

    conformalizer: "Conformalizer"
    outputs: RowOutputs
    predictions: Any  # as the task reads them
    features: list[Features]  # for each target
    thresholds: list[Tensor]  # of the served level, and of each level whose sets it must contain
    rounding: float

    def result(self) -> Any:
        return self.conformalizer.scorer.task.builder.build(
            self.predictions, self.thresholds, self.outputs.output.dtype
        )

    def arranged(self, sets: Any) -> Any:
        """From a row for each position, back to the shape of the batch."""
        readout, builder = self.conformalizer.readout, self.conformalizer.scorer.task.builder
        if readout.layout is not None:
            return builder.arrange(sets, readout.layout, self.outputs.grid)
        return builder.flattened(sets) if readout.has_flat_output else sets

    def is_unfamiliar(self) -> Tensor | None:
        """Which rows are unlike the calibration's, if the first head can tell.

        Those with infinite thresholds are not counted. With many small groups, unseen ones turn up in unchanged data.
        """
        with without_autocast(self.outputs.output.device):
            is_far = self.conformalizer.levels[0].rules[0].is_unfamiliar(self.features[0])
        return None if is_far is None else is_far & (self.thresholds[0] < torch.inf).any(1)


@dataclass(frozen=True)
class Conformalizer:
    scorer: Scorer
    levels: tuple[Level, ...]  # the first is the one that is served
    readout: Readout
    fingerprints: tuple[str, ...]  # of the weights that it may serve
    sketch: Sketch | None  # lets the audit recognise the calibration data
    reference: Reference | None = None  # for the shift check

    @property
    def summary(self) -> Calibration:
        return self.levels[0].summary

    @property
    def class_names(self) -> tuple[str, ...] | None:
        return self.readout.class_names

    def with_thresholds(
        self, outputs: RowOutputs, draw: Draw, precision: Precision, is_stale: Tensor | None = None
    ) -> ThresholdedRows:
        """Call it on a copy that `on` has put on the output's device.

        `precision` is that of the model's call. If the flag `is_stale` is set, every threshold is infinite.
        """
        scorer, served = self.scorer, self.levels[0]
        rounding = max(ROUNDING[precision], ROUNDING[served.summary.precision or precision])
        with without_autocast(outputs.output.device):
            predictions = scorer.task.read(outputs.output, draw)
            reduced = scorer.extract(outputs, predictions)
            features = scorer.features(reduced, predictions.output)
            # A set also holds those of the levels that allow more misses, so that the levels nest.
            nested = [each for each in self.levels if each.alpha >= served.alpha]
            thresholds = [each.raised(thresholds_of(each.rules, features), rounding) for each in nested]
            predictions = scorer.task.refined(predictions, served.rules[0], features[0])
        if (is_unknown := scorer.is_unknown(reduced)) is not None:
            thresholds = [threshold.masked_fill(is_unknown, torch.inf) for threshold in thresholds]
        if is_stale is not None:
            thresholds = [each.masked_fill(is_stale.to(each.device), torch.inf) for each in thresholds]
        return ThresholdedRows(self, outputs, predictions, features, thresholds, rounding)

    def on(self, device: torch.device) -> Self:
        """A copy for serving on `device`. It may be less precise, so store the original and not the copy."""
        return replace(self, scorer=self.scorer.on(device), levels=tuple(level.on(device) for level in self.levels))

    def at(self, alpha: float) -> Self:
        alphas = list(self.scorer.options.alphas)
        meant = min(alphas, key=lambda each: abs(each - alpha))  # 1 - 0.95 is not quite 0.05
        if not math.isclose(meant, alpha, rel_tol=1e-9):
            raise ValueError(
                f"There is no calibration for alpha={alpha:g}, only for {alphas}. "
                f"Calibrate with alpha={[*alphas, alpha]}."
            )
        return replace(self, levels=tuple(sorted(self.levels, key=lambda level: level.alpha != meant)))

    def with_caveats(self, *caveats: str) -> Self:
        """A caveat is a condition that the user must see to. For one that is known to be broken, use `doubting`."""
        return self._reworded(lambda summary: reduce(Calibration.with_caveat, caveats, summary))

    def doubting(self, *failed: Assumption) -> Self:
        return self._reworded(lambda summary: reduce(with_failure, failed, summary))

    def accepting(self, fingerprint: str) -> Self:
        if fingerprint in self.fingerprints:
            return self
        return replace(self, fingerprints=(*self.fingerprints, fingerprint)).doubting("other weights")

    def after(self, earlier: "Conformalizer | None") -> Self:
        """Data that has trained or chosen the weights is not held out again by calibrating on it once more."""
        if earlier is None or not (self.sketch and earlier.sketch and self.sketch.overlaps(earlier.sketch)):
            return self
        return self.doubting(*(name for name in earlier.summary.failed_assumptions if FAILURES[name].stays_with_data))

    def _reworded(self, reword: Callable[[Calibration], Calibration]) -> Self:
        return replace(self, levels=tuple(level._replace(summary=reword(level.summary)) for level in self.levels))

    def to_state(self) -> StoredCalibration:
        return {
            "format": FORMAT,
            "version": VERSION,
            "options": self.scorer.options.to_state(),
            "readout": self.readout.to_state(),
            "output": asdict(self.scorer.task.form),
            "features": [extractor.to_state() for extractor in self.scorer.extractors],
            "levels": [level.to_state() for level in self.levels],
            "sketch": None if self.sketch is None else self.sketch.to_state(),
            "reference": None if self.reference is None else self.reference.to_state(),
            "weights": list(self.fingerprints),
        }

    @classmethod
    def from_state(cls, state: Any, options: Options) -> Self:
        """`options` bring the functions that no file holds, and must agree with the stored ones."""
        stored = checked(state)
        options = options.matching(stored["options"])
        extractors = tuple(map(Extractor.from_state, stored["features"]))
        scorer = Scorer(options, options.build_task(stored["output"]), extractors)
        levels, readout = tuple(map(Level.from_state, stored["levels"])), Readout.from_state(stored["readout"])
        sketch = None if stored["sketch"] is None else Sketch.from_state(stored["sketch"])
        reference = None if stored["reference"] is None else Reference.from_state(stored["reference"])
        return cls(scorer, levels, readout, tuple(stored["weights"]), sketch, reference)
