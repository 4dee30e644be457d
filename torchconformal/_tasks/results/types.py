"""What a predictor returns, and how that prints."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from torch import Tensor

from ..._core.convert.lists import as_marks
from ..._core.convert.names import numbered
from ..._core.convert.targets import IGNORE_INDEX, as_labels, as_multi_hot, as_targets, with_usual_void
from ..._core.devices import to_device
from ..._core.text_tables import TextTable, as_html, as_text
from ..._core.torch_private import register_for_export

SHOWN_ROWS, SHOWN_LABELS = 6, 8


class Summary(NamedTuple):
    title: str
    table: TextTable = ()
    rows: int = 0  # of the batch

    def text(self) -> str:
        lines = as_text(self.table, ">" + "<" * (len(self.table[0]) - 1)) if len(self.table) > 1 else []
        return "\n".join([self.title, *lines, *self._more()])

    def html(self) -> str:
        return as_html([self.title], self.table if len(self.table) > 1 else (), self._more())

    def _more(self) -> list[str]:
        return [f"... and {self.rows - SHOWN_ROWS:,} more"] if self.rows > SHOWN_ROWS else []


def summary_of(result: Any, describe: Callable[[Any], Summary]) -> Summary:
    """Tools such as torch.export fill these tuples with things that have no values, and they must still print."""
    if all(type(field) is Tensor and field.ndim and not field.is_meta for field in result):
        with suppress(IndexError, RuntimeError, ValueError):  # fields that a user has given other shapes
            return describe(result)
    shown = (f"<{shape_of(field)}>" if isinstance(field, Tensor) else repr(field) for field in result)
    fields = ", ".join(f"{name}={value}" for name, value in zip(result._fields, shown, strict=True))
    return Summary(f"{type(result).__name__}({fields})")


def of_label_sets(sets: Any) -> Summary:
    sizes = sets.sizes().cpu().double()
    title = f"LabelSets({shape_of(sizes)} sets, {float(sizes.mean()):.3g} labels on average)"
    if sizes.ndim > 1:
        means = sizes[:SHOWN_ROWS].flatten(1).mean(1).tolist()
        return Summary(
            title, [("", "mean size"), *((str(row), f"{mean:.3g}") for row, mean in enumerate(means))], len(sizes)
        )
    first = type(sets)(*(field[:SHOWN_ROWS] for field in sets)).labels()
    return Summary(
        title, [("", "labels"), *((str(row), _listed(labels)) for row, labels in enumerate(first))], len(sizes)
    )


def of_intervals(intervals: Any) -> Summary:
    lower, width = intervals.lower, float(intervals.sizes().cpu().double().mean())
    note = "; the first of each row is shown" if lower.ndim > 1 else ""
    title = f"Intervals({shape_of(lower)}, {width:.3g} wide on average{note})"
    columns = [field[:SHOWN_ROWS, ..., None].flatten(1)[:, 0].tolist() for field in intervals]
    rows = [(str(row), *(f"{value:.4g}" for value in values)) for row, values in enumerate(zip(*columns, strict=True))]
    return Summary(title, [("", *intervals._fields), *rows], len(lower))


def of_decisions(decisions: Any) -> Summary:
    title = f"Decisions({int(decisions.accepted.sum()):,} of {len(decisions.accepted):,} accepted)"
    rows = [
        (
            str(row),
            "yes" if accepted else "no",
            f"{answer:.4g}" if isinstance(answer, float) else str(answer),
            f"{sure:.3g}",
        )
        for row, (accepted, answer, sure) in enumerate(
            zip(*(field[:SHOWN_ROWS].tolist() for field in decisions), strict=True)
        )
    ]
    return Summary(title, [("", *decisions._fields), *rows], len(decisions.accepted))


def shape_of(tensor: Tensor) -> str:
    return " x ".join(map(str, tensor.shape))


def _listed(labels: list[int]) -> str:
    more = f", and {len(labels) - SHOWN_LABELS:,} more" if len(labels) > SHOWN_LABELS else ""
    return "{" + ", ".join(map(str, labels[:SHOWN_LABELS])) + more + "}"


Names = Sequence[str] | Mapping[int, str]


class LabelSets(NamedTuple):
    """A set of labels for each of B inputs, or for each of their positions."""

    mask: Tensor
    """True for the labels in the set. It has the logits' shape: B x K, B x T x K, or B x K x H x W."""
    threshold: Tensor
    """One for each set, or with `by_class` for each label. It is infinite where nothing can be ruled out."""
    logits: Tensor
    """Log-probabilities if a classifier gives probabilities or a single logit. For a ranker, its scores."""

    def labels(self, names: Names | None = None) -> list[Any]:
        """The sets as lists.

        Args:
            names: A name for each class, such as `predictor.class_names`. Without them, labels are numbers.

        Returns:
            Each set's labels, the most likely first, in lists nested as the sets are.
        """
        mask, logits = (field.movedim(class_axis(self), -1) for field in (self.mask, self.logits))
        check_names("names", names, mask.shape[-1])
        order = logits.masked_fill(logits.isnan(), -math.inf).argsort(dim=-1, descending=True, stable=True)
        kept = order[mask.gather(-1, order)].cpu().split(mask.sum(-1).flatten().tolist())
        nested: list[Any] = [row.tolist() if names is None else [names[k] for k in row.tolist()] for row in kept]
        for size in reversed(mask.shape[1:-1]):
            nested = [nested[start : start + size] for start in range(0, len(nested), size)]
        return nested

    def sizes(self) -> Tensor:
        """Count the labels.

        Returns:
            The number in each set.
        """
        return self.mask.sum(class_axis(self))

    def covers(self, y: Any, ignore_index: int = IGNORE_INDEX, names: Sequence[str] | None = None) -> Tensor:
        """Compare the sets with one true label each.

        Args:
            y: Integer or one-hot labels.
            ignore_index: A label that no set holds.
            names: The classes' names, if `y` has those.

        Returns:
            Whether each set holds its label.
        """
        axis, y = class_axis(self), with_usual_void(numbered(y, names), ignore_index, self.mask.numel())
        label = as_labels(y, self.mask.shape, axis).to(self.mask.device)
        return self.mask.gather(axis, label.clamp(min=0).unsqueeze(axis)).squeeze(axis) & (label >= 0)

    def hits(self, y: Any) -> Tensor:
        """Compare a ranker's lists with the truth.

        Args:
            y: An index or marks for each query, as in calibration.

        Returns:
            Whether each list holds a right candidate.
        """
        return (self.mask & as_marks(y, self.mask.shape).to(self.mask.device)).any(1)

    def recall(self, y: Any, ignore_index: int = IGNORE_INDEX) -> Tensor:
        """Compare the sets with several true labels each.

        Args:
            y: 0 or 1, in the shape of the mask.
            ignore_index: Marks an entry of `y` as unknown.

        Returns:
            The share of each sample's true labels that its set holds, or NaN if it has none.
        """
        y = with_usual_void(y, ignore_index, self.mask.numel())
        is_true = as_multi_hot(y, self.mask.shape).to(self.mask.device)
        return (self.mask & is_true).flatten(1).sum(1) / is_true.flatten(1).sum(1)

    def __repr__(self) -> str:
        return summary_of(self, of_label_sets).text()

    def _repr_html_(self) -> str:
        return summary_of(self, of_label_sets).html()


class Intervals(NamedTuple):
    """An interval for each target of B inputs. Every field is B for one target, and otherwise shaped as they are."""

    lower: Tensor
    """The lower ends, in the targets' units. One is minus infinity where nothing can be ruled out below."""
    upper: Tensor
    """The upper ends, which may be infinite in the same way."""
    prediction: Tensor
    """The model's own prediction. An online predictor moves it to follow its recent errors."""

    def sizes(self) -> Tensor:
        """Measure the intervals.

        Returns:
            The width of each.
        """
        return self.upper - self.lower

    def covers(self, y: Any) -> Tensor:
        """Compare the intervals with the truth.

        Args:
            y: The targets, in the intervals' shape.

        Returns:
            Whether each interval holds its target. None holds a missing one, NaN.
        """
        target = to_device(as_targets(y, self.lower.shape), self.lower.device)
        return (self.lower <= target) & (target <= self.upper)

    def __repr__(self) -> str:
        return summary_of(self, of_intervals).text()

    def _repr_html_(self) -> str:
        return summary_of(self, of_intervals).html()


class Decisions(NamedTuple):
    """For each of B inputs, the model's answer and whether to act on it."""

    accepted: Tensor
    """True where the answer is accepted. The promise is about these."""
    prediction: Tensor
    """The answer: the top label, the `label` that was asked for, or a regressor's prediction."""
    confidence: Tensor
    """Higher is surer. It is not a probability, and where it is NaN nothing is accepted."""

    def __repr__(self) -> str:
        return summary_of(self, of_decisions).text()

    def _repr_html_(self) -> str:
        return summary_of(self, of_decisions).html()


Sets = LabelSets | Intervals
Result = Sets | Decisions


def check_names(argument: str, names: Names | None, classes: int) -> None:
    if names is not None and (isinstance(names, str) or len(names) != classes):
        raise ValueError(f"{argument} must be a list with a name for each of the {classes} classes, in their order.")


def usual_class_axis(ndim: int) -> int:
    """Last for sequences, and first for images."""
    return 2 if ndim == 3 else 1


def class_axis(sets: LabelSets) -> int:
    """Where the classes lie elsewhere than usual, the threshold says so, by an axis of size 1 in their place."""
    mask, threshold = sets.mask, sets.threshold
    if threshold is not None and threshold.ndim == mask.ndim > 2:
        differing = [axis for axis in range(1, mask.ndim) if threshold.shape[axis] != mask.shape[axis]]
        if len(differing) == 1:
            return differing[0]
    return usual_class_axis(mask.ndim)


# Pickles and exported programs hold these names.
for _result in (LabelSets, Intervals, Decisions):
    _result.__module__ = "torchconformal"
    register_for_export(_result)
