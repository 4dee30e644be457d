"""Sets of many classes from stored logits, beside the least work that any sets take, and beside TorchCP's."""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import torchconformal as tc

from .serving import labelled
from .timing import Row, one_thread, seconds, timed

ROWS = 256
# RAPS penalises each label after the first few. These values are within the range that its authors tried.
RAPS_PENALTY, RAPS_FREE_LABELS = 0.01, 5


def beside_torchcp() -> Iterator[Row]:
    with one_thread():
        for classes in (1000, 32_000):
            yield from _sets_for(classes)


def _sets_for(classes: int) -> Iterator[Row]:
    loader, logits = [labelled(3 * torch.randn(250, classes)) for _ in range(8)], 3 * torch.randn(ROWS, classes)
    raps = tc.scores.RAPS(RAPS_PENALTY, RAPS_FREE_LABELS)
    options: dict[str, dict[str, Any]] = {
        "Static": {"features": None},
        "Default": {},
        "RAPS": {"features": None, "score": raps},
    }
    ours = {name: tc.ConformalClassifier(nn.Identity(), **each).calibrate(loader) for name, each in options.items()}
    theirs = _torchcp_predictors(loader)
    # Both take the same order statistic of the same probabilities, which only rounding can tell apart.
    if (theirs["Static"](logits).bool() != ours["Static"](logits).mask).double().mean() > 1e-4:
        raise RuntimeError("TorchCP's static sets differ from ours, so their times cannot be compared.")
    for name, predictor in ours.items():
        work, peer = f"{name} sets, {ROWS} rows of {classes:,} classes", theirs.get(name)
        works = [partial(each, logits) for each in (predictor, _bare, peer) if each is not None]
        own, bare, *others = seconds(*works, repeats=41 if classes <= 1000 else 7)
        yield timed(work, own, "log-softmax and comparison", bare)
        yield from (timed(work, own, "TorchCP", time) for time in others)


def _bare(logits: Tensor) -> Tensor:
    return logits.log_softmax(1) > -5


def _torchcp_predictors(loader: list[tuple[Tensor, Tensor]]) -> dict[str, Callable[[Tensor], Tensor]]:
    # These two packages' `__init__` import losses that need a compiled library, so they are made without running it.
    for name in ("torchcp", "torchcp.classification"):
        if (spec := importlib.util.find_spec(name)) is None:
            raise ModuleNotFoundError("This benchmark needs TorchCP: pip install --no-deps torchcp")
        sys.modules[name] = importlib.util.module_from_spec(spec)
    scores, predictors = (importlib.import_module(f"torchcp.classification.{part}") for part in ("score", "predictor"))
    theirs = {}
    for name, score in {
        "Static": scores.LAC(),
        "RAPS": scores.RAPS(penalty=RAPS_PENALTY, kreg=RAPS_FREE_LABELS),
    }.items():
        predictor = predictors.SplitPredictor(score, nn.Identity(), device="cpu")
        predictor.calibrate(loader, alpha=0.1)
        theirs[name] = predictor.predict
    return theirs
