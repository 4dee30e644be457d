"""The table of predictors. Every check in this folder runs on every entry, unless the entry says why it cannot.

So do the checks on two ranks in `tests/scale`, and those on other devices in `tests/devices`.
"""

import copy
import math
import warnings
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache

import pytest
import torch

import torchconformal as tc
from torchconformal import ConformalClassifier, ConformalMultilabel, ConformalRanker, ConformalRegressor
from torchconformal import ConformalSelector as Selector

from . import boxes, worlds
from .new_task import CostlyClassifier


@dataclass(frozen=True, eq=False)
class Entry:
    name: str
    wrapper: type
    world: worlds.World
    rows: int  # odd, so that a DistributedSampler pads
    options: dict = field(default_factory=dict)
    exempt: dict = field(default_factory=dict)  # for each check that does not apply, why

    @property
    def selects(self):
        return self.wrapper is Selector

    @property
    def gives_chances(self):
        return self.wrapper in (tc.CalibratedClassifier, tc.CalibratedRegressor)

    @property
    def detects(self):
        return self.wrapper is tc.ConformalDetector

    @property
    def gives_sets(self):
        return not (self.selects or self.gives_chances or self.detects)

    @property
    def limit(self):
        """Of `risk`, which for a detector is that of its outer boxes."""
        return self.options.get("max_error", self.options.get("max_miss")) if self.selects else 0.1

    def build(self, rows=None):
        """The model, and one batch of all the data. They are the same in every process."""
        with torch.random.fork_rng([]):
            torch.manual_seed(0)
            model = self.world.model()
            return model, self.world.draw(model, rows or self.rows)

    def predictor(self, model, **options):
        return self.wrapper(model, **self.options | options)

    def callback(self, **options):
        if self.wrapper is CostlyClassifier or self.gives_chances or self.detects:
            return tc.ConformalCallback(wrapper=self.wrapper, options=self.options, **options)
        return tc.ConformalCallback(**self.options | options, task="ranking" if self.ranks else "auto")

    @property
    def ranks(self):
        return self.wrapper is ConformalRanker

    def calibrated(self):
        """A predictor of the caller's own, on the data of `build`."""
        return copy.deepcopy(_calibrated(self))

    def with_groups(self):
        """The options that add the groups of a batch's third item."""
        if self.selects:
            return {"groups": tc.features.Groups(), "by_prediction": False}
        if self.detects:  # here, and for chances, only the audit takes groups
            return {}
        return {"clusters": None, "weights": None} | ({} if self.gives_chances else {"features": tc.features.Groups()})

    def losses(self, result, y, quantity="coverage"):
        """B x entries, whose mean is what the limit is for. Those that do not count are NaN."""
        if self.detects:  # which alone makes claims on several quantities
            return self.world.misses(result, y, quantity)
        misses = self.world.misses(result, y)
        if "max_miss" in self.options:
            return (~result.accepted[:, None]).double().where(misses == 0, math.nan)
        return misses.where(result.accepted[:, None], math.nan) if self.selects else misses

    def risk(self, result, y):
        return float(self.losses(result, y).nanmean(1).nanmean().nan_to_num(0))


@cache
def _calibrated(entry):
    model, batch = entry.build()
    return entry.predictor(model).calibrate([batch])


IN_UNITS = {"other kind": "its outputs are in the targets' units, and never probabilities"}
FIXED_SCALE = {"any scale": "the scale of its outputs has a meaning"}
OF_TAGS = FIXED_SCALE | {"one class": "a sample may have any number of labels"}
OF_VALUES = FIXED_SCALE | IN_UNITS | {"one class": "it has no classes"}
OF_LISTS = {"one class": "the right candidate may always come first"}
OF_PATIENTS = OF_VALUES | {"copies": "its clusters already say which rows depend on each other"}
NO_GROUPS = {"unseen group": "it takes no groups"}
OF_CATCHING = {"one class": "data of one class is how an anomaly detector is calibrated"}
OF_BOXES = NO_GROUPS | {
    "one class": "a detector may have one class",
    "graph": "its number of boxes depends on the image",
    "folds": "boxes have no mean",
    "fixed shapes": "a cutoff makes its shapes depend on the scores",
}

_ENTRIES = [
    Entry("classes", ConformalClassifier, worlds.CLASSES, 951, exempt=FIXED_SCALE),
    Entry("ensemble of grades", ConformalClassifier, worlds.ENSEMBLE, 451, {"ordinal": True}, FIXED_SCALE),
    Entry("one logit", ConformalClassifier, worlds.BINARY, 451, {"features": None, "score": "logit"}, FIXED_SCALE),
    Entry("tokens", ConformalClassifier, worlds.TOKENS, 451, exempt=FIXED_SCALE),
    Entry("pixels", ConformalClassifier, worlds.PIXELS, 251, exempt=FIXED_SCALE),
    Entry("tags", ConformalMultilabel, worlds.TAGS, 451, exempt=OF_TAGS),
    Entry("masks", ConformalMultilabel, worlds.MASKS, 251, {"by_class": True}, OF_TAGS),
    Entry("depth", ConformalRegressor, worlds.DEPTH, 251, exempt=OF_VALUES),
    Entry("forecast", ConformalRegressor, worlds.FORECAST, 451, exempt=OF_VALUES),
    Entry("joint", ConformalRegressor, worlds.JOINT, 451, {"joint": True, "target_range": (-9, 1e4)}, OF_VALUES),
    Entry("censored", ConformalRegressor, worlds.CENSORED, 451, exempt=OF_VALUES),
    Entry(
        "patients",
        ConformalRegressor,
        worlds.PATIENTS,
        451,
        {"clusters": 2, "weights": 3, "alpha": [0.1, 0.2]},
        OF_PATIENTS,
    ),
    Entry(
        "probabilities of tokens", tc.CalibratedClassifier, worlds.TOKEN_CHANCES, 451, exempt=FIXED_SCALE | NO_GROUPS
    ),
    Entry("probabilities of masks", tc.CalibratedClassifier, worlds.MASK_CHANCES, 251, exempt=OF_TAGS | NO_GROUPS),
    Entry(
        "distributions",
        tc.CalibratedRegressor,
        worlds.DEMAND,
        451,
        {"clusters": 2, "weights": 3},
        OF_PATIENTS | NO_GROUPS,
    ),
    Entry("new task", CostlyClassifier, worlds.CLASSES, 951, {"cost": 0.05}, FIXED_SCALE),
    Entry("lists", ConformalRanker, worlds.CLASSES, 951, {"features": "auto"}, OF_LISTS),
    Entry("automate", Selector, worlds.CLASSES, 2951, {"max_error": 0.6, "by_prediction": True}, FIXED_SCALE),
    Entry("flag", Selector, worlds.BINARY, 951, {"max_error": 0.1, "label": 1}),
    Entry("catch", Selector, worlds.BINARY, 451, {"max_miss": 0.1, "label": 0}, OF_CATCHING),
    Entry(
        "screen",
        Selector,
        worlds.judged_by(lambda prediction, y: y < 0),
        951,
        {"max_error": 0.1, "above": 0},
        FIXED_SCALE | IN_UNITS,
    ),
    Entry(
        "trust",
        Selector,
        worlds.judged_by(lambda prediction, y: (y - prediction).abs() > 0.1),
        951,
        {"max_error": 0.15, "tolerance": 0.1},
        OF_VALUES,
    ),
    Entry("few missed objects", tc.ConformalDetector, worlds.BOXES, 451, {"max_miss": 0.3, "max_objects": 4}, OF_BOXES),
    Entry("few false boxes", tc.ConformalDetector, worlds.BOXES, 451, {"max_error": 0.2, "by_class": True}, OF_BOXES),
]
ENTRIES = {entry.name: entry for entry in _ENTRIES}
SETS = {name: entry for name, entry in ENTRIES.items() if entry.gives_sets}


def for_each_entry(check=None):
    """Run a test on every entry. `check` is the name by which an entry can give its reason not to."""
    marks = {entry: [pytest.mark.skip(entry.exempt[check])] if check in entry.exempt else [] for entry in _ENTRIES}
    return pytest.mark.parametrize("entry", [pytest.param(each, id=each.name, marks=marks[each]) for each in marks])


@contextmanager
def our_warnings():
    """Gives a list, which has their texts once the block has ended."""
    texts = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield texts
    texts += [str(each.message) for each in caught if issubclass(each.category, tc.CalibrationWarning)]


def changing_outputs(model, change):
    """Within this, the model's outputs are changed, or a detector's scores."""
    return model.register_forward_hook(
        lambda module, inputs, output: boxes.with_scores(output, change) if type(output) is list else change(output)
    )


def fields_of(result):
    """Probabilities come as a plain tensor, and detections as a dict for each image."""
    if type(result) is list and all(isinstance(each, dict) for each in result):
        return boxes.by_slot(result, "outer_boxes")
    return (result,) if isinstance(result, torch.Tensor) else result


def assert_same(actual, expected, atol=1e-3):
    for ours, theirs in zip(fields_of(actual), fields_of(expected), strict=True):
        if theirs.dtype == torch.bool:  # a score that is tied with its threshold can be rounded either way
            assert (torch.as_tensor(ours) != theirs).double().mean() < 1e-3
        else:
            torch.testing.assert_close(torch.as_tensor(ours), theirs, rtol=1e-3, atol=atol)
