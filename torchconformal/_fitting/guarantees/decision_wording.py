"""The claims of a selector's calibration, and their wording."""

from typing import Literal, NamedTuple

from ..._core.origin import Origin
from .assumptions import CERTAINTY
from .claims import Claim, Where
from .wording import OUT_OF_FOLD, PREMISE, PREMISE_OF_FOLDS, percent

WEAK_CONFIDENCE = (
    "If even the model's surest answers are wrong more often than that, a lucky run of them can pass, and its error is "
    "then the model's own. The default delta guards against that."
)


class Limit(NamedTuple):
    """What a selector was asked for: `max_error`, or `max_miss`."""

    quantity: Literal["error rate", "miss rate"]
    bound: float

    @property
    def is_on_misses(self) -> bool:
        return self.quantity == "miss rate"


class Wording(NamedTuple):
    errors: str  # with `misses`, completes the sentence "At most 2% of ..."
    misses: str
    reading: tuple[str, ...] = ()  # sentences on how the output was read, where it could be read in another way


class Outlook(NamedTuple):
    """What the calibration rows that were tested show of a selector."""

    samples: int
    accepted_share: float
    where: Where  # "overall", or the parts that each have a cutoff
    warning: str | None  # where a cutoff is infinite, and what would help
    remark: str | None  # on data in which no answer is wrong
    is_out_of_fold: bool  # an ensemble's members gave the outputs, and their mean is served


def decision_claims(limit: Limit, delta: float | None, outlook: Outlook) -> tuple[Claim, ...]:
    is_proved = (limit.is_on_misses or delta is not None) and not outlook.is_out_of_fold
    places = dict.fromkeys(list[Where](["overall", outlook.where]))
    limits = [Claim(limit.quantity, where, limit.bound, is_proved, outlook.samples) for where in places]
    return *limits, Claim("accepted share", "overall", outlook.accepted_share, is_proved=False)


def decision_guarantee(claim: Claim, delta: float | None, wording: Wording, outlook: Outlook, origin: Origin) -> str:
    """One statement a line: the promise, what to expect, and then the limits."""
    limits_misses = claim.quantity == "miss rate"
    scope = {"groups": ", in each of your groups", "predicted classes": ", for each predicted class"}.get(
        outlook.where, ""
    )
    opening = "Proved" if claim.is_proved else "Estimated, not proved"
    opening += ": at most" if claim.is_proved or delta else ": about"
    lines = [f"{opening} {percent(claim.bound)} of {wording.misses if limits_misses else wording.errors}{scope}."]
    if delta is None:
        lines.append("That is an average over calibrations, so yours may fall to either side.")
    else:
        at_once = ", for all of them at once" if scope else ""
        certainty = CERTAINTY if claim.is_proved else "The aim is that this is true with probability"
        lines.append(f"{certainty} {percent(1 - delta)}{at_once}.")
    lines += [OUT_OF_FOLD] * outlook.is_out_of_fold + [WEAK_CONFIDENCE] * (delta is None and not limits_misses)
    lines += wording.reading
    if origin.cluster is not None:
        lines.append("It is for a random sample of a new cluster, and rests on one random sample of each of yours.")
    if outlook.accepted_share > 0:
        lines.append(f"Expect it to accept about {_share(outlook.accepted_share)} of the inputs.")
    lines += filter(None, (outlook.warning, outlook.remark))

    other = "How many of the accepted inputs are wrong" if limits_misses else "How many right answers are turned away"
    lines += ["Not promised:", f"- {other}."]
    if outlook.where == "groups":
        accepted = "every input" if limits_misses else "no input"
        lines.append(f"- Any use in a group that calibration never saw. It accepts {accepted} of such a group.")
    lines.append(f"- The same rate in a single batch, or in a class or group{' besides those' if scope else ''}.")
    return "\n".join([*lines, PREMISE_OF_FOLDS if outlook.is_out_of_fold else PREMISE])


def _share(share: float) -> str:
    return f"{share:.0%}" if 0.095 <= share < 0.995 or share == 1 else f"{share:.1%}"
