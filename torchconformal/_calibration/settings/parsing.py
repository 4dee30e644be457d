"""Check single options, and bring the several forms in which users give each into one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Literal

from torch import Tensor

from ... import features as public_maps
from ... import scores
from ..._core.checks import check_choice, check_count, check_flag, check_label, check_probability, warn
from ..._core.convert.names import checked_names, numbered
from ..._core.storage.format import MAP_CLASSES, SCORE_CLASSES
from ..._tasks.interface import Score, SetOptions
from ..._tasks.results.answers import Criterion
from ..._tasks.results.builders import TargetRange
from ..._tasks.results.one_sided import SIGNS
from ...features import FeatureMap, _auto
from ...scores import ClassificationScore

Features = Literal["auto"] | FeatureMap | Sequence[Literal["auto"] | FeatureMap] | None
ClassificationScoreName = Literal["nll", "logit", "lac", "margin", "aps", "raps", "saps", "topk"]
RegressionScoreName = Literal["absolute", "signed", "normalized", "cqr"]

SCORES: dict[str, type[Score]] = {name: getattr(scores, kind) for name, kind in SCORE_CLASSES.items()}
MAPS = {name: (vars(public_maps) | vars(_auto))[kind] for name, kind in MAP_CLASSES.items()}


@dataclass(frozen=True)
class FunctionScore(ClassificationScore):
    function: Callable[[Tensor], Tensor]

    def __call__(self, logits: Tensor, uniform: Tensor | float = 1.0) -> Tensor:
        return self.function(logits)


def listed(alpha: Any) -> list[Any]:
    is_several = isinstance(alpha, list | tuple) or getattr(alpha, "ndim", 0) == 1
    return list(alpha) if is_several and len(alpha) else [alpha]


def checked_sets(sets: SetOptions) -> SetOptions:
    check_choice("side", sets.side, SIGNS)
    if sets.confidence is not None and not callable(sets.confidence):
        raise TypeError(f"confidence must be a function of the model's output, got {type(sets.confidence).__name__}.")
    names = checked_names(sets.class_names)
    label = sets.label
    if isinstance(label, str) and names is not None:
        label = int(numbered(label, names))
    above, below, tolerance = Criterion.parse(sets.above, sets.below, sets.tolerance)
    return replace(
        sets,
        score=_parse_score(sets.score),
        by_class=check_flag("by_class", sets.by_class),
        min_size=None if sets.min_size is None else check_count("min_size", sets.min_size, minimum=0),
        joint=check_flag("joint", sets.joint),
        target_range=_parse_range(sets.target_range),
        ignore_index=check_label("ignore_index", sets.ignore_index),
        positions=None if sets.positions is None else check_flag("positions", sets.positions),
        max_error=None if sets.max_error is None else check_probability("max_error", sets.max_error),
        max_miss=None if sets.max_miss is None else check_probability("max_miss", sets.max_miss),
        label=label if isinstance(label, str | None) else check_count("label", label, minimum=0),
        class_names=names,
        above=above,
        below=below,
        tolerance=tolerance,
        by_prediction=check_flag("by_prediction", sets.by_prediction),
    )


def warn_of_ambiguous_label(label: Any, names: tuple[str, ...] | None) -> None:
    if isinstance(label, Integral) and names and str(label) in names[int(label) + 1 :] + names[: int(label)]:
        named = f", which is named {names[int(label)]!r}" if 0 <= int(label) < len(names) else ""
        warn(
            f"label={label} is ambiguous. It is read as the class's place among the model's outputs, from 0{named}. "
            f"For the class that is named {label}, pass label={str(label)!r}."
        )


def _parse_range(bounds: Any) -> TargetRange:
    if bounds is None:
        return None
    if isinstance(bounds, list | tuple) and len(bounds) == 2 and all(isinstance(end, Real | None) for end in bounds):
        low, high = (-math.inf if bounds[0] is None else bounds[0]), (math.inf if bounds[1] is None else bounds[1])
        if low < high:
            ends = (float(low) if math.isfinite(low) else None, float(high) if math.isfinite(high) else None)
            return None if ends == (None, None) else ends
    raise ValueError(
        f"target_range must be (lowest, highest), with None for no limit, such as (0, None). Got {bounds!r}."
    )


def _parse_score(score: Any) -> Score | None:
    if score is None or isinstance(score, Score):
        return score
    if isinstance(score, type):
        raise TypeError(f"score must be an instance, such as {score.__name__}(), not the class.")
    if callable(score):
        return FunctionScore(score)
    check_choice("score", score, SCORES)
    return SCORES[score]()


def parse_features(features: Any) -> tuple[FeatureMap, ...]:
    if features is None:
        return ()
    if isinstance(features, list | tuple):
        return tuple(feature_map for item in features for feature_map in parse_features(item))
    if isinstance(features, str) and features == "auto":
        return _auto.AutoPCA(_auto.MAX_COMPONENTS), _auto.AutoConfidence()
    if type(features) not in MAPS.values():
        raise ValueError(
            f"Unknown features {features!r}. Use 'auto', None, a map from torchconformal.features such as "
            "PCA(16) or Custom(fn), or a list of them."
        )
    return (features,)
