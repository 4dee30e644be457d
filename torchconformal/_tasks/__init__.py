"""All that differs between tasks. Each has one file, behind the interfaces in `interface.py`."""

from typing import Any, Literal

from .classification import Classification
from .detection import Detection
from .distributions import NumberDistributions
from .interface import AnyTask
from .multilabel import Multilabel
from .probabilities import LabelProbabilities
from .ranking import Ranking
from .regression import Regression
from .selection import LabelSelection, ValueSelection

_IN_ORDER: list[Any] = [ValueSelection, LabelSelection, Classification, Multilabel, Ranking, Regression]
_IN_ORDER += [LabelProbabilities, NumberDistributions, Detection]  # which only their wrappers ask for
TASKS: dict[str, type[AnyTask]] = {task.name: task for task in _IN_ORDER}
"""In the order in which they are asked whether some options or data are theirs. Regression takes any data."""

TaskName = Literal["auto", "classification", "multilabel", "ranking", "regression"]
"""What users may pass as `task=`. A selector's tasks follow from its options, and any other task from `wrapper=`."""
