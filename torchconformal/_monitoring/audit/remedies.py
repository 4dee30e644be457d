"""The audit's advice. An option is named only if it promises what fell short, and this calibration could carry it."""

from ..._calibration.settings.auto import is_auto, samples_for_full_trust
from ..._calibration.settings.options import Options
from ..._fitting.guarantees.calibration import Calibration
from ..._fitting.guarantees.claims import promised
from ..._fitting.guarantees.evidence import advice_on_classes, worth_by_class
from ..._fitting.guarantees.wording import samples_for_a_class
from ..._fitting.order_statistics import rows_needed
from ..._tasks.set_task import AnySetTask
from .judged import Judged
from .records import OWN_GROUP

MORE_DATA = "Calibrate on more data, or on data more like this."
UNDER_CEILING = (
    "Check how many of these queries have a right candidate at all. If too few do, only better candidates help. "
    "Otherwise calibrate on such queries alone."
)


def remedies(options: Options, task: AnySetTask, summary: Calibration, judged: Judged) -> dict[str, str]:
    """By the kind of row. The entry "" is for all other kinds, which stand for hard inputs."""
    overall = "Check that the calibration data is like this data, and that the model was not trained on it."
    if options.selectors.clusters is None:
        overall += " If samples come in bunches, such as a patient's visits, pass clusters=."
    overall += " If the data has changed since, and labels keep coming, use predictor.online()."

    if any(claim.quantity == "ceiling" for claim in summary.claims):
        return {"overall": overall, **dict.fromkeys(["group", OWN_GROUP, ""], UNDER_CEILING)}

    has_groups = any(feature_map.gives_groups for feature_map in options.maps)
    return {
        "overall": overall,
        "target": overall,
        "class": MORE_DATA if task.by_class else _for_classes(options, task, summary, judged),
        "group": (
            "Check that this group is among the calibration's Groups, with enough samples."
            if has_groups
            else "To cover your groups, calibrate with features=['auto', Groups(...)]. Merge those with fewer than "
            f"{rows_needed(options.threshold.alpha / task.sides)} calibration samples, or their thresholds "
            "will be infinite."
        ),
        OWN_GROUP: MORE_DATA,
        "": _for_hard_inputs(options, task, summary),
    }


def _for_hard_inputs(options: Options, task: AnySetTask, summary: Calibration) -> str:
    if "hard inputs" in promised(summary.claims):
        return "If you know what marks these inputs, name them as a group: features=['auto', Groups(fn)]."
    has_auto = any(map(is_auto, options.maps))
    # Replacing the user's own features would lose what they promise.
    own = ", ".join(f"{type(each).__name__}(...)" if each.reads_inputs else repr(each) for each in options.maps)
    features = f" with features=['auto', {own}]" if own else " with features='auto'"
    needed = samples_for_full_trust(options.threshold.alpha / task.sides, options.threshold.delta)
    if summary.n >= needed and not has_auto:
        return f"This threshold does not follow how hard an input is. Calibrate{features}."
    unit = "samples" if options.selectors.clusters is None else "clusters"
    evenly = _if_weighted(options)
    return f"To cover hard inputs, calibrate on at least {needed:,} {unit}{evenly}{'' if has_auto else ',' + features}."


def _for_classes(options: Options, task: AnySetTask, summary: Calibration, judged: Judged) -> str:
    """The classes' shares of the audited data stand in for those of the calibration data."""
    if judged.outcomes.label is None:
        return MORE_DATA
    samples = worth_by_class(judged.outcomes.label, judged.origin) * summary.n / judged.origin.units()[1]
    needed = samples_for_a_class(options.threshold, summary.correction, summary.rank, task.classes)
    return advice_on_classes(samples, task.classes, needed) or (
        f"Covering each class would take {needed} calibration samples of every one{_if_weighted(options)}, which "
        "many classes lack."
    )


def _if_weighted(options: Options) -> str:
    return "" if options.selectors.weights is None else " (more with uneven weights)"
