"""The kinds of promise that a predictor can make. Each has one file, which says how it is fitted and judged."""

from .chances import Chances
from .coverage import Coverage
from .decisions import Decisions
from .detections import Detections
from .promise import Promise

PROMISES: dict[str, Promise] = {
    "coverage": Coverage(),
    "decisions": Decisions(),
    "chances": Chances(),
    "detections": Detections(),
}
"""By the name that a task gives as its `promise`."""
