"""What the two tasks with label sets share."""

from torch import Tensor

from .base import OutputForm, SetOptions, Task
from .building import LabelSetBuilder

# Sets are "nearly always full" above this share.
FULL_SHARE = 0.95
CHECK_THE_OUTPUT = (
    "Check that the model is trained, that forward returns logits and not an embedding or an argmax (output= picks "
    "or converts a part, and submodule= a network), and that it gets its inputs and labels as in training (unpack=)."
)


class LabelSetTask(Task):
    builder: LabelSetBuilder

    def __init__(self, options: SetOptions, alpha: float, form: OutputForm, classes: int, min_size: int) -> None:
        super().__init__(options, alpha, form)
        self.classes = classes
        self.builder = LabelSetBuilder(
            min_size, options.by_class, self.has_several_scores_a_row, form.ranks_ties_by_index
        )
        if min_size > classes:
            raise ValueError(f"min_size={options.min_size} exceeds the model's {classes} classes.")

    @classmethod
    def check(cls, options: SetOptions) -> None:
        if options.shapes_intervals:
            raise ValueError("side, positions, joint and target_range apply to regression only. Leave them out.")

    def doubt_of_full_sets(self, largest_score: Tensor, fitted: Tensor) -> str | None:
        if (fitted >= largest_score).double().mean() > FULL_SHARE:
            return f"Nearly every set holds every label, so the model rules almost nothing out. {CHECK_THE_OUTPUT}"
        return None
