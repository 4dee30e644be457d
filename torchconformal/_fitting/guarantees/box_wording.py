"""The claims of a detector's calibration, and their wording."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from ..._core.text_tables import first_few
from ..threshold_options import complement
from .assumptions import CERTAINTY
from .claims import Claim, Quantity, Where
from .decision_wording import Limit
from .wording import PREMISE, percent, rounded_down

LIMITED = {"miss rate": "the objects are missed", "error rate": "the served boxes are false"}
NO_BOUND = "A proof needs max_objects=, the most objects that an image can ever have."
NO_BOUND_ON_CLUSTERS = "There is no proof, since nothing bounds the number of objects in a cluster."


class Cut(NamedTuple):
    """How a limit came out."""

    limit: Limit
    delta: float | None
    by_class: bool
    max_objects: int | None
    has_clusters: bool
    unmet: Sequence[str] = ()  # the classes in which no cutoff keeps `max_miss`
    is_met: bool = True  # in any class
    warning: str | None = None  # where no cutoff passed, and what would help

    @property
    def is_proved(self) -> bool:
        return self.delta is not None and self.max_objects is not None and not self.has_clusters


class BoxOutlook(NamedTuple):
    """What the calibration's own images show."""

    alpha: float
    iou: float
    units: int
    ceiling: float  # the share of the objects that are found without a cutoff
    recall: float
    error_rate: float
    covers_classes: bool
    follows_boxes: bool  # the margins follow a box's size, score and class
    remark: str | None  # on outer boxes for which there was too little data


def box_claims(cut: Cut | None, outlook: BoxOutlook) -> tuple[Claim, ...]:
    """The one that a monitor watches comes first."""
    places: list[Where] = ["overall", "classes"] if outlook.covers_classes else ["overall"]
    coverage = [Claim("coverage", where, complement(outlook.alpha), False, outlook.units) for where in places]
    estimates: dict[Quantity, float] = {"ceiling": outlook.ceiling, "recall": outlook.recall}
    others = [Claim(name, "overall", figure, False, outlook.units) for name, figure in estimates.items()]
    if cut is None or not cut.is_met:
        return *coverage, *others
    limit = Claim(cut.limit.quantity, "overall", cut.limit.bound, cut.is_proved, outlook.units)
    if cut.unmet:
        return *coverage, replace(limit, where="some classes"), *others
    return limit, *[replace(limit, where="classes")] * cut.by_class, *coverage, *others


def box_guarantee(cut: Cut | None, outlook: BoxOutlook) -> str:
    """One statement a line: the limit, the outer boxes, what to expect, and then what is left open."""
    lines = [] if cut is None else list(_on_the_limit(cut))
    scope = ", in each class" * outlook.covers_classes
    of_all = f" That is about {(1 - outlook.alpha) * outlook.recall:.0%} of all objects." * (outlook.recall > 0)
    lines.append(
        f"Estimated, not proved: about {percent(1 - outlook.alpha)} of the found objects lie inside their outer box"
        f"{scope}.{of_all}"
    )
    lines += filter(None, [outlook.remark])
    lines.append(
        f"An object is found if a served box of its class overlaps it by an IoU of {outlook.iou:g}. The model finds "
        f"about {rounded_down(outlook.ceiling)} of them, and no cutoff can find more."
    )
    if cut is not None and outlook.recall > 0:
        lines.append(f"Expect it to find about {outlook.recall:.0%}, with about {outlook.error_rate:.0%} false boxes.")
    return "\n".join([*lines, "Not promised:", *(f"- {each}" for each in _not_promised(cut, outlook)), PREMISE])


def _on_the_limit(cut: Cut) -> Iterator[str]:
    if not cut.is_met:
        yield f"No limit on missed objects is promised. {cut.warning}"
        return
    opening = "Proved" if cut.is_proved else "Estimated, not proved"
    scope = ", in each class" * cut.by_class + f" except {first_few(cut.unmet)}" * bool(cut.unmet)
    share = f"{'about' if cut.delta is None else 'at most'} {percent(cut.limit.bound)}"
    yield f"{opening}: {share} of {LIMITED[cut.limit.quantity]}{scope}."
    if cut.delta is None:
        yield "That is an average over calibrations, so yours may fall to either side."
    else:
        certainty = CERTAINTY if cut.is_proved else "The aim is that this is true with probability"
        why = "" if cut.is_proved else f" {NO_BOUND_ON_CLUSTERS if cut.has_clusters else NO_BOUND}"
        yield f"{certainty} {percent(1 - cut.delta)}{', for all of them at once' * cut.by_class}.{why}"
    if cut.max_objects is not None and cut.limit.is_on_misses:
        yield f"No image may have more than {cut.max_objects:,} objects."
    elif cut.max_objects is not None:
        yield f"Of each image, it serves at most the {cut.max_objects:,} best scored boxes."
    yield from filter(None, [cut.warning])


def _not_promised(cut: Cut | None, outlook: BoxOutlook) -> Iterator[str]:
    if cut is None:
        yield "How many objects are missed, or how many boxes are false. For that, pass max_miss or max_error."
    else:
        yield "How many boxes are false." if cut.limit.is_on_misses else "How many objects are missed."
    parts = "a single image or video" + ", or in a class" * (not outlook.covers_classes)
    yield f"The same shares in {parts}. Each object or box counts once, so crowded images count most."
    if cut is not None and cut.by_class:
        served = "every box" if cut.limit.is_on_misses else "no box"
        yield f"Any class that calibration never saw. It serves {served} of such a class."
    if not outlook.follows_boxes:
        yield "Small and doubtful objects may stick out of their outer boxes more often."
