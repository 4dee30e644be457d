"""Tell the task from the user's keywords or from the data, and hand each task its own options."""

from collections.abc import Callable
from dataclasses import Field
from typing import Any

from torch import Tensor

from .._core.positions import Layout
from . import TASKS
from .options import Keywords, TaskOptions


def declared_options() -> dict[str, Field[Any]]:
    """Every task's options, as `option` declared them."""
    kinds = [kind for task in TASKS.values() for kind in task.options_type.__mro__]
    declared: dict[str, Field[Any]] = {}
    for each in (each for kind in kinds for each in getattr(kind, "__dataclass_fields__", {}).values()):
        first = declared.setdefault(each.name, each) if "check" in each.metadata else each
        if (first.default, first.metadata) != (each.default, each.metadata):
            raise TypeError(f"Two tasks declare the option {each.name} in different ways. Rename the new one.")
    return declared


def checked_keywords(keywords: Keywords) -> dict[str, Any]:
    """Those that differ from their defaults, each checked by itself. The task need not be known."""
    declared, given = declared_options(), {}
    for name, value in keywords.items():
        default, check = declared[name].default, declared[name].metadata["check"]
        if value is not default and (value := check(name, value)) != default:
            given[name] = value
    return given


def options_of(task: str, given: Keywords) -> TaskOptions:
    """`given` is from `checked_keywords`. Another task's option is refused."""
    kind = TASKS[task].options_type
    if foreign := [name for name in given if name not in kind.names()]:
        owners = [each.options_type for each in TASKS.values() if foreign[0] in each.options_type.names()]
        raise ValueError(kind.refusal(foreign[0], min(owners, key=lambda each: each.refines is not None).purpose))
    return kind(**given)


def task_of_keywords(named: str | None, given: Keywords) -> str | None:
    """The task that was `named`, or that the keywords imply. `max_error` makes a selector of a named classifier."""
    if named is not None and given.keys() <= set(TASKS[named].options_type.names()):
        return named
    implied = next((name for name, task in TASKS.items() if task.options_type.is_implied_by(given)), None)
    if named is None or implied is None or (refined := TASKS[implied].options_type.refines) is None:
        return named or implied
    if named not in (implied, refined):
        raise ValueError(
            f"These options ask for a selector's {refined}, which contradicts task={named!r}. Leave "
            "task out. For a regressor, say what makes an answer right: above=, below= or tolerance=."
        )
    return implied


def task_of_data(output: Tensor, target: Tensor) -> str:
    """The first task that recognises this data. Both tensors have at least two dimensions."""
    return next(name for name, task in TASKS.items() if task.recognizes(output, target))


def find_layout(
    output: Tensor,
    target: Tensor,
    is_convolved: bool | None,
    task: str | None = None,
    options_for: Callable[[str], TaskOptions] = lambda task: TASKS[task].options_type(),
) -> tuple[Layout | None, str]:
    """The layout, and the task if it was not known. It raises a `ValueError` if the shapes suit neither."""
    if output.ndim == 0 or len(output) != len(target):
        raise ValueError(
            f"A batch of {len(target)} targets has an output of shape {tuple(output.shape)}. The first dimension must "
            "be the batch, in both."
        )
    task = task or task_of_data(output, target)
    return TASKS[task].layout(options_for(task), output, target, is_convolved), task
