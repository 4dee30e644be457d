"""All that differs between tasks. Each has one file, behind the interface in `base.py`."""

from typing import Any

from torch import Tensor

from .base import Outcomes, Score, SetOptions, Sizes, Task
from .classification import Classification
from .multilabel import Multilabel
from .regression import Regression

# In the order in which they are asked whether they recognise some data. The last takes what is left.
TASKS: dict[str, type[Task]] = {task.name: task for task in (Classification, Multilabel, Regression)}


def task_of_options(options: SetOptions) -> str | None:
    """The task that the options imply, if they do."""
    return next((name for name, task in TASKS.items() if task.is_implied_by(options)), None)


def task_of_score(score: Score) -> str:
    return next(name for name, task in TASKS.items() if isinstance(score, task.score_type))


def task_of_data(output: Tensor, target: Tensor) -> str:
    """Both have at least two dimensions."""
    return next(name for name, task in TASKS.items() if task.recognizes(output, target))


def sizes_of(sets: Any) -> Sizes:
    return _task_of_sets(sets, None).sizes(sets)


def judge(sets: Any, target: Any) -> Outcomes:
    return _task_of_sets(sets, target).judge(sets, target)


def _task_of_sets(sets: Any, target: Any) -> type[Task]:
    for task in reversed(TASKS.values()):
        if task.is_judge_of(sets, target):
            return task
    raise TypeError(f"Expected the LabelSets or Intervals that a predictor returns, got {type(sets).__name__}.")
