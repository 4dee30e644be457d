"""The claims of calibrated probabilities and distributions, and their wording. All are estimates."""

from typing import Literal, NamedTuple

from ..._core.origin import Origin
from ..chances.fitting import ChanceFit
from .claims import Claim
from .wording import OUT_OF_FOLD, PREMISE, PREMISE_OF_FOLDS, looks_like_training_data

# A smaller share of the loss is not called a gain.
NOTABLE_GAIN = 0.005


class ChanceWording(NamedTuple):
    statement: str  # completes "Estimated, not proved: ..."
    loss: Literal["log loss", "CRPS"]
    plain: str  # completes "against 0.5 for ..."
    for_a_promise: str  # the wrapper that gives one
    notes: tuple[str, ...] = ()  # sentences on how the data was read


def chance_claims(fit: ChanceFit, wording: ChanceWording, origin: Origin) -> tuple[Claim, ...]:
    samples = origin.effective_size()
    claims = [
        Claim(wording.loss, "overall", fit.loss, False, samples),
        Claim("plain loss", "overall", fit.plain_loss, False, samples),
    ]
    return (
        *claims,
        *([] if fit.tail_level is None else [Claim("tail level", "overall", fit.tail_level, False, samples)]),
    )


def chance_guarantee(
    fit: ChanceFit, wording: ChanceWording, origin: Origin, is_flawless: bool, is_out_of_fold: bool
) -> str:
    """One statement a line: the aim, what was measured, and then the limits."""
    lines = [f"Estimated, not proved: {wording.statement}.", *[OUT_OF_FOLD] * is_out_of_fold, *wording.notes]
    if origin.cluster is not None:
        lines.append("Each cluster counts once, however many samples it has.")
    if origin.importance is not None:
        lines.append("Samples count by their weights.")
    if is_flawless:
        lines.append(looks_like_training_data(origin.units()[1]))
    gain = 1 - fit.loss / fit.plain_loss if fit.plain_loss else 0.0
    verdict = "no gain" if abs(gain) < NOTABLE_GAIN else f"{abs(gain):.1%} {'better' if gain > 0 else 'worse'}"
    lines.append(
        f"On samples that the fit did not see, the {wording.loss} is {fit.loss:.3g}, against {fit.plain_loss:.3g} for "
        f"{wording.plain}. That is {verdict}."
    )
    if fit.tail_level is None:
        rare = f"Very small probabilities: {origin.effective_size():,} samples say little of rarer events."
    else:
        level = float(f"{100 * fit.tail_level:.2g}")
        rare = f"The far tails. Quantiles below {level:g}% and above {100 - level:g}% are extrapolated."
    limits = [
        "That it is right for a single input, a class or a group. The audit measures hard inputs and groups.",
        rare,
        f"Any coverage. For that, use {wording.for_a_promise}.",
    ]
    premise = PREMISE_OF_FOLDS if is_out_of_fold else PREMISE
    return "\n".join([*lines, "Not promised:", *(f"- {each}" for each in limits), premise])
