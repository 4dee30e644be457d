"""All that differs between tasks. Each has one file, behind the interface in `base.py`."""

from typing import Literal

from torch import Tensor

from .classification import Classification
from .interface import SetOptions, Task
from .multilabel import Multilabel
from .ranking import Ranking
from .regression import Regression
from .selection import LabelSelection, ValueSelection

# In the order in which they are asked whether some options or data are theirs. The last takes what is left.
TASKS: dict[str, type[Task]] = {
    task.name: task for task in (ValueSelection, LabelSelection, Classification, Multilabel, Ranking, Regression)
}

TaskName = Literal["auto", "classification", "multilabel", "ranking", "regression"]
"""What users may pass as `task=`. A selector's tasks follow from its options."""


def task_of_options(options: SetOptions) -> str | None:
    """The task that the options imply, if they do."""
    return next((name for name, task in TASKS.items() if task.is_implied_by(options)), None)


def task_of_data(output: Tensor, target: Tensor) -> str:
    """The first task that recognises this data. Both tensors have at least two dimensions."""
    return next(name for name, task in TASKS.items() if task.recognizes(output, target))
