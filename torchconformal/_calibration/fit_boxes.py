"""From all rows of a pass to a detector's conformalizer: first the cutoffs, and then the margins of what they serve."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from .._core.checks import warn
from .._core.columns import select
from .._core.convert.boxes import CORNERS, CROWD, KIND, LABEL, OBJECT, RANK, SCORE, check_boxes
from .._core.convert.names import class_name
from .._core.devices import ROUNDING
from .._core.origin import Origin
from .._core.randomness import Stream
from .._core.text_tables import first_few
from .._fitting.box_cutoffs import (
    FEWEST_CANDIDATES,
    PLANNING_SHARE,
    Counted,
    Search,
    boldest_cutoff,
    candidates_from,
    search_for,
)
from .._fitting.box_margins import FoundObjects, fit_margins, widest_margin
from .._fitting.guarantees.box_wording import BoxOutlook, Cut, box_claims, box_guarantee
from .._fitting.guarantees.calibration import Calibration
from .._fitting.order_statistics import rows_needed
from .._fitting.rules.boxes import BoxCutoffs, BoxRule, class_index
from .._tasks.detection import Detection, DetectorOptions
from .._tasks.results.boxes import BoxOutcomes, ServedBoxes
from .collected import Collected, FitResult, summarize_data
from .conformalizer import Conformalizer, Level
from .half_precision import with_precision
from .probe import ServedProbe


def fit_boxes(collected: Collected) -> FitResult:
    scorer, rows, options = collected.scorer, collected.rows, collected.scorer.options.threshold
    scorer, _ = scorer.finish(rows, summarize_data(scorer, rows.origin, rows.origin.is_held_out(options.seed)))
    task, (boxes, truth), (unit, units) = cast(Detection, scorer.task), rows.own, rows.origin.units()
    own, is_object = task.options, truth[:, KIND] == OBJECT
    check_boxes(boxes[boxes[:, RANK] > 0])
    check_boxes(truth[is_object])
    _check_objects(rows.origin.sample[is_object], own.max_objects)

    cutoffs, cut = _fit_cutoffs(collected, own)
    is_found = cutoffs(boxes.double()) & is_object
    # `trainer.validate` runs in inference mode, whose tensors cannot take part in a gradient.
    with torch.inference_mode(False):
        with_copies = (rows.origin.copies() or (unit,))[0]
        found = FoundObjects(boxes[is_found].double(), truth[is_found].double(), with_copies[is_found])
        margins = fit_margins(found, options, task.form.is_default, own.by_class)
    rule = BoxRule(cutoffs, margins, widest_margin(own.iou))
    remark = None if margins is not None or not is_found.any() else _on_widest_margins(rule, rows.origin, options.alpha)
    for warning in filter(None, (cut and cut.warning, remark)):
        warn(warning)

    outcomes = _outcomes(task, rule, *select((boxes, truth), is_object | cutoffs(boxes.double())))
    figures = outcomes.figures()
    outlook = BoxOutlook(
        options.alpha,
        own.iou,
        units,
        figures["ceiling"],
        figures["recall"],
        figures["error_rate"],
        covers_classes=own.by_class,
        follows_boxes=task.form.is_default,
        remark=remark,
    )
    method = "none" if cut is None else "estimate" if cut.delta is None else "fixed-sequence"
    summary = Calibration(
        units, 0, options.alpha, 0.0, method, box_guarantee(cut, outlook), claims=box_claims(cut, outlook)
    )
    level = Level(options.alpha, (rule,), with_precision(summary, collected.precision), tails=())
    conformalizer = collected.conformalizer(scorer, [level], ServedProbe(scorer, collected.probes[0]))
    # A monitor bets on whole units, and must know how much one of them may count.
    is_counted = _outcomes(task, rule, boxes, truth).losses(summary.claims[0].quantity)[1]
    assert conformalizer.reference is not None
    reference = replace(conformalizer.reference, heaviest=float(unit.bincount(is_counted.double()).max().clamp(min=1)))
    return FitResult(replace(conformalizer, reference=reference), figures, task.sanity_warning(rows))


def box_cutoffs_of(conformalizer: Conformalizer) -> BoxCutoffs:
    return cast(BoxRule, conformalizer.levels[0].rules[0]).cutoffs


def _outcomes(task: Detection, rule: BoxRule, boxes: Tensor, truth: Tensor) -> BoxOutcomes:
    """Only the boxes that found an object need their outer boxes."""
    outer, is_object = boxes[:, CORNERS].clone(), truth[:, KIND] == OBJECT
    outer[is_object] = rule.outer_boxes(boxes[is_object].double()).to(outer.dtype)
    return task.judge(ServedBoxes(boxes, rule.cutoffs(boxes.double()), outer), truth)


def _check_objects(image: Tensor, max_objects: int | None) -> None:
    """`image` has that of each object."""
    if len(image) == 0:
        raise ValueError(
            "No calibration image has an object. Calibrate on a random sample of the images that it will see."
        )
    if max_objects is not None and (most := int(image.bincount().max())) > max_objects:
        raise ValueError(
            f"A calibration image has {most:,} objects, but max_objects={max_objects}. It must be the most that any "
            "image could ever have. If you know of no such bound, leave it out, for an estimate."
        )


def _fit_cutoffs(collected: Collected, own: DetectorOptions) -> tuple[BoxCutoffs, Cut | None]:
    (boxes, truth), origin, options = collected.rows.own, collected.rows.origin, collected.scorer.options.threshold
    label = boxes[:, LABEL].double()
    if (limit := own.limit) is None:
        return BoxCutoffs(label[:0], label.new_tensor([-math.inf]), [False], limits_errors=False), None
    cut = Cut(limit, options.delta, own.by_class, own.max_objects, has_clusters=origin.cluster is not None)
    most_boxes = None if limit.is_on_misses else own.max_objects
    is_box = (boxes[:, RANK] > 0) & (boxes[:, RANK] <= (most_boxes or math.inf)) & (truth[:, KIND] != CROWD)
    rows = Counted(boxes[:, SCORE].contiguous(), is_box, truth[:, KIND] == OBJECT, origin.units()[0])
    is_counted = rows.is_object if limit.is_on_misses else rows.is_object | is_box
    classes = label[is_counted].unique() if own.by_class else label[:0]

    found, is_out_of_reach = list[float | None](), []
    for search, delta in _searches(rows, class_index(label, classes), max(1, len(classes)), cut, collected):
        found.append(boldest_cutoff(search, limit.is_on_misses, delta, options.seed))
        is_out_of_reach.append(search.looks_out_of_reach())
    if own.by_class:
        names = (class_name(int(each), collected.readout.class_names) for each in classes)
        failed = [
            (name, why) for name, why, cutoff in zip(names, is_out_of_reach, found, strict=True) if cutoff is None
        ]
        cut = _with_failed_classes(cut, failed)
        found.append(None)  # for the classes that calibration never saw
    elif found == [None]:
        cut = cut._replace(warning=f"{_fallback(cut)}. {_what_would_help(search, cut, options.seed)}")
    # Serving no box keeps any limit on false ones. Serving every box may still miss too many objects.
    safest = -math.inf if limit.is_on_misses else math.inf
    values = label.new_tensor([safest if each is None else each for each in found])
    is_met = [each is not None or not limit.is_on_misses for each in found]
    return BoxCutoffs(classes, values, is_met, not limit.is_on_misses, most_boxes), cut._replace(is_met=any(is_met))


def _with_failed_classes(cut: Cut, failed: list[tuple[str, bool]]) -> Cut:
    """`failed` has the name of each in which no cutoff passed, and whether its limit looks out of reach."""
    fault = "the model finds too few objects" if cut.limit.is_on_misses else "every cutoff leaves too many false ones"
    reasons = {True: f"for which {fault}", False: "for which this data is too little to show the limit"}
    sentences = [
        f"{_fallback(cut)} of the class{'es' * (len(names) > 1)} {first_few(names)}, {words}."
        for reason, words in reasons.items()
        if (names := [name for name, own in failed if own == reason])
    ]
    unmet = [name for name, _ in failed] if cut.limit.is_on_misses else []
    return cut._replace(warning=" ".join(sentences) or None, unmet=unmet)


def _fallback(cut: Cut) -> str:
    return f"It serves {'every' if cut.limit.is_on_misses else 'no'} box"


def _searches(
    rows: Counted, place: Tensor, places: int, cut: Cut, collected: Collected
) -> Iterator[tuple[Search, float | None]]:
    """One for each class, or one for all, with its share of delta."""
    is_planning = is_tested = torch.ones_like(rows.is_box)
    if cut.is_proved:
        seed = collected.scorer.options.threshold.seed
        is_planning = collected.rows.origin.is_drawn(PLANNING_SHARE, seed, Stream.PLANNING)
        is_tested = ~is_planning
    # The tested images must not decide how delta is shared, so only the classes of the planning images are tested.
    planned = place[is_planning & rows.is_object].unique() if cut.by_class else place[:1]
    delta = None if cut.delta is None else cut.delta / max(1, len(planned))
    is_tested, is_planning = is_tested & torch.isin(place, planned), is_planning & rows.is_box & rows.is_object
    for is_own in (place == each for each in range(places)):
        is_enough = (is_planning & is_own).sum() >= FEWEST_CANDIDATES  # a rare class borrows the candidates of all
        scores = rows.score[is_planning & is_own if is_enough else is_planning]
        rising = candidates_from(scores, cut.limit, ROUNDING[collected.precision])
        bound = cut.max_objects if cut.is_proved else None
        yield search_for(select(rows, is_tested & is_own), rising, cut.limit, bound), delta


def _what_would_help(search: Search, cut: Cut, seed: int) -> str:
    """Each piece of advice is tried on this data."""
    name, advice = "max_miss" if cut.limit.is_on_misses else "max_error", []
    missed, units = float(search.risk.estimates()[0]), "clusters" if cut.has_clusters else "images"
    if cut.limit.is_on_misses and missed >= cut.limit.bound:
        advice.append(
            f"Even so it misses about {missed:.0%} of the objects, so {name}={cut.limit.bound:g} is out of reach."
        )
    else:
        advice.append(f"These {units} cannot show that {name}={cut.limit.bound:g} is within reach.")
    if cut.delta is not None and len(search.risk.losses):
        tests = search.tests(cut.limit.is_on_misses, cut.delta, seed)
        if (rows := tests.rows_that_may_do()) is not None:
            advice.append(f"About {math.ceil(rows / len(search.risk.losses))} times as many {units} may do.")
        if (limits := tests.limits_that_pass()) is not None:
            advice.append(f"On this data, {name}={limits[0]:g} would pass.")
    return " ".join(advice)


def _on_widest_margins(rule: BoxRule, origin: Origin, alpha: float) -> str:
    units, growth = "images" if origin.cluster is None else "clusters", 1 + 2 * rule.widest
    return (
        f"Too few {units} have a found object: {max(2, rows_needed(alpha))} are needed. So each outer box is "
        f"{growth:.2g} times as wide and as high as its box, which holds any object that the box finds."
    )
