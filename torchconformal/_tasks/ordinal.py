"""What a classifier of ordered classes needs besides sets without gaps."""

from typing import NamedTuple

from torch import Tensor

from .._core.convert.targets import is_binary
from .results.gaps import filled_scores
from .set_task import PValueLookup

# Unless the user has said that the classes are ordered, it takes this many rows to tell a cumulative head.
MIN_ROWS = 16


class FilledLookup(NamedTuple):
    """P-values that agree with sets without gaps: none is below one on each side of it."""

    lookup: PValueLookup

    def of_labels(self, label: Tensor | None) -> Tensor:
        p = -filled_scores(-self.lookup.of_labels(None))
        return p if label is None else p.gather(1, label)

    def of_scores(self, scores: Tensor) -> Tensor:
        return self.lookup.of_scores(scores)


def refuse_cumulative(output: Tensor, target: Tensor, is_ordinal: bool) -> None:
    """Raise if the output looks like K - 1 cumulative logits for K classes, as CORAL's and an ordered logit's are."""
    width = output.shape[1]
    has_levels = target.shape[1] == width and is_binary(target) and bool((target.sum(1) != 1).any())
    if width == 1 or not (has_levels or (target.shape[1] == 1 and (target == width).any())):
        return
    falling_share = float((output.diff(dim=1) < 0).double().mean())
    if not is_ordinal and (has_levels or len(output) < MIN_ROWS or 0 < falling_share < 1):
        return

    # A running sum makes each logit the log-odds between neighbouring classes, which keeps the likeliest class.
    logits = "out.logit(1e-6)" if ((output >= 0) & (output <= 1)).all() else "out"
    logits += "" if falling_share >= 0.5 else ".neg()"
    advice = f"pass output=lambda out: torch.nn.functional.pad({logits}.cumsum(-1), (1, 0))"
    if has_levels:
        raise ValueError(
            f"The labels are not one class each. If they are the levels of a head with {width} cumulative logits, "
            f"{advice} and unpack=lambda batch: (batch[0], batch[1].sum(1))."
        )
    from_one = "" if (target == 0).any() else f" If its classes are 1 to {width}, number them from 0."
    raise ValueError(
        f"The model has {width} outputs, and there is a label {width}.{from_one} If those are the cumulative logits of "
        f"{width + 1} ordered classes, {advice}."
    )
