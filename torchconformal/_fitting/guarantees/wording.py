"""Say what a calibration gives, to someone who is not a statistician: the promise first, and then its limits."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from ..._core.convert.names import class_name
from ..method import HeadFit
from ..methods import CORRECTIONS
from ..order_statistics import rows_needed
from ..threshold_options import ThresholdOptions
from .assumptions import CERTAINTY
from .claims import Claim, Quantity, Setting, Where, promised
from .evidence import Evidence, advice_on_classes, worth_by_class

# A smaller shortfall than this is lost in the sampling noise of any calibration, and goes unmentioned.
NOTABLE_SHORTFALL = 0.005
# A smaller share of larger sets than this goes unmentioned.
NOTABLE_TAIL = 0.01
# Scores count as tied if this share of them repeats another.
TIED_SHARE = 0.2
PREMISE = "All this holds if new data is like the calibration data, and the model was not trained on that."
OUT_OF_FOLD = (
    "No proof applies to an ensemble that is calibrated out of fold: one member gave each output, and the mean of all "
    "is served. The figures here are the members'. The mean is usually more accurate."
)
PREMISE_OF_FOLDS = "All this holds if new data is like the calibration data, and no member was trained on its own fold."
# The proof counts a whole list as covering. That matters only if the ceiling is within this many standard errors of
# the target, where the threshold may come out infinite.
MIN_HEADROOM = 3.0


def guarantee(
    fit: HeadFit, claims: tuple[Claim, ...], options: ThresholdOptions, setting: Setting, evidence: Evidence | None
) -> str:
    """One statement a line. `fit` is the head that can claim least. Every measured figure comes from `evidence`."""
    by_place = promised(claims)
    lines = [*_promise(fit, by_place, options, setting), *_averaging(fit, setting)]
    if evidence is not None and evidence.looks_like_training_data:
        lines.append(looks_like_training_data(evidence.origin.units()[1]))
    lines += _estimates(fit, claims, options, setting)
    if options.alpha > 0.5:
        lines.append(f"If you meant {percent(options.alpha)}, pass alpha={1 - options.alpha:g}.")
    limits = [f"- {limit}" for limit in _not_promised(fit, by_place, options, setting, evidence)]
    return "\n".join([*lines, "Not promised:", *limits, PREMISE_OF_FOLDS if setting.is_out_of_fold else PREMISE])


def looks_like_training_data(samples: int) -> str:
    return f"The model is right on all {samples} samples, which looks like training data. If so, this does not hold."


def useless_guarantee(fit: HeadFit) -> str:
    condition = " A query with no right candidate is missed all the same." * fit.table.kind.has_ceiling
    return (
        f"Proved but of no use: every set holds every label.{condition}\nThe {fit.table.origin.units()[1]} calibration "
        "samples give no finite threshold at this coverage."
    )


def _promise(fit: HeadFit, claims: dict[Where, Claim], options: ThresholdOptions, setting: Setting) -> Iterator[str]:
    """The claims that are as strong as the first share its sentence. Each of the others gets its own."""
    is_proved = any(claim.is_proved for claim in claims.values())
    at_floor, is_pooled = options.floor is not None, setting.is_pooled
    weaker = [where for where in ("hard inputs", "groups") if where in claims and (at_floor or is_pooled)]
    main = [where for where, claim in claims.items() if claim.is_proved == is_proved and where not in weaker]
    spanned = " that the features span" if fit.plan.method.covers_span else ""
    places = {
        "hard inputs": "on hard inputs too",
        "groups": f"in every group{spanned}" if is_proved else "in your groups",
        "classes": f"for {'every' if is_proved else 'each'} true class",
    }
    scope = "".join(f", {places[where]}" for where in main if where in places)
    share = f"{'at least' if is_proved else 'about'} {percent(1 - options.alpha)}"
    opening = "Proved" if is_proved else "Estimated, not proved"
    yield f"{opening}: {setting.statement.format(share=share)}{', overall' if weaker else ''}{scope}."

    if is_proved and options.delta is None:
        yield "That is an average over calibrations, so yours may fall a little to either side."
    elif is_proved and options.delta is not None:
        at_once = ", for all of them at once" if scope else ""
        yield f"{CERTAINTY} {percent(1 - options.delta)}{at_once}."
    if setting.is_out_of_fold:
        yield OUT_OF_FOLD
    if not (setting.is_out_of_fold and fit.plan.method.has_proof):  # whose remarks are on its proof
        yield from fit.plan.method.remarks(fit, is_proved)

    for where, claim in claims.items():
        if where not in main:
            subject = "Your groups" if where == "groups" else where.capitalize()
            how = " or more" * (at_floor and bool(weaker)) + " on average over the targets" * is_pooled
            yield f"{subject} get about {percent(claim.bound)}{how}, by estimate only."
    if "hard inputs" in claims and fit.table.kind.are_widths:
        yield "Hard inputs are those that get wide intervals."


def _averaging(fit: HeadFit, setting: Setting) -> Iterator[str]:
    yield from setting.averaging
    if fit.table.origin.cluster is not None:
        yield "Samples are averaged within a new cluster, and then over clusters: a single cluster may get less."
    if fit.table.origin.importance is not None:
        peers = "" if fit.table.label is None else "of its class "
        yield f"Samples count by their weights, and no new one may weigh more than the heaviest {peers}in calibration."


def _not_promised(
    fit: HeadFit, claims: dict[Where, Claim], options: ThresholdOptions, setting: Setting, evidence: Evidence | None
) -> Iterator[str]:
    if "overall" not in claims:
        yield "The promise is for each of them, and not for all rows together."
    if "hard inputs" not in claims:
        yield f"Hard inputs{' within a group' if 'groups' in claims else ''} may get less, and often much less."
    elif fit.table.kind.are_widths:
        yield "Inputs that are noisier than their features show may get less."
    if setting.is_pooled and claims.keys() & {"hard inputs", "groups"}:
        yield "A single target's hard inputs or groups may get much less, since so many targets share one fit."
    lacks_classes = setting.label is not None and "classes" not in claims
    if lacks_classes and evidence is not None and (sentence := _neglected_class(fit, options, setting, evidence)):
        yield sentence
    elif lacks_classes:
        yield "A single class may get less."
    if fit.table.kind.has_ceiling and not fit.table.scores.isfinite().all():
        yield "Any group, named or not, may get less: its queries may lack a right candidate more often."
    else:
        yield "Groups that you did not name may get less."

    group = setting.smallest_group
    size = None if group is None else fit.plan.method.samples_that_correct(group, fit, options.alpha)
    if size is not None and 1 / (size + 1) > NOTABLE_SHORTFALL:
        yield f"A group or class of only {group} samples may fall {100 / (size + 1):.2g} points short or more."


def _neglected_class(fit: HeadFit, options: ThresholdOptions, setting: Setting, evidence: Evidence) -> str | None:
    assert setting.label is not None
    if not (neglected := evidence.neglected_classes(setting.label, options.alpha)):
        return None
    worst, others = min(neglected, key=neglected.__getitem__), len(neglected) - 1
    also = f", and {others} more got far too little" if others else ""
    needed = samples_for_a_class(options, fit.plan.method.name, fit.rank, fit.table.kind.classes)
    advice = advice_on_classes(worth_by_class(setting.label, evidence.origin), fit.table.kind.classes, needed)
    name = class_name(worst, setting.class_names)
    found = f"A single class may get less: class {name} got {neglected[worst]:.0%} in calibration{also}."
    return found if advice is None else f"{found} {advice}"


def samples_for_a_class(options: ThresholdOptions, correction: str, rank: int, classes: int) -> int:
    """How many a class needs under `by_class`, or it may be in every set. The rest describes a fit without it."""
    needed = rows_needed(options.alpha, None if options.delta is None else options.delta / classes)
    holds_out = correction in CORRECTIONS and CORRECTIONS[correction].holds_out
    if not holds_out and (options.delta is None or rank == 1):
        return needed
    # A random half of them must be enough, also if it falls a standard deviation short.
    return math.ceil(2 * needed + math.sqrt(2 * needed))


def _estimates(fit: HeadFit, claims: tuple[Claim, ...], options: ThresholdOptions, setting: Setting) -> Iterator[str]:
    figures = {claim.quantity: claim.bound for claim in claims}
    if (coverage := figures.get("expected coverage")) is not None:
        yield f"Overall, expect nearer {_rounded(coverage, options.alpha)}{_surplus_reason(fit, options)}."
    if "mean size" in figures:
        served, static = _two_digits(figures["mean size"]), _two_digits(figures["static mean size"])
        yield f"{setting.size_statement.format(size=served)}, against {static} for a static threshold.{_tail(figures)}"


def _tail(figures: Mapping[Quantity, float]) -> str:
    if "median size" not in figures:
        return ""
    tail = f", and about {figures['tail share']:.0%} hold more than {figures['tail size']:,.0f}"
    return f" The median is {figures['median size']:,.0f}{tail * (figures['tail share'] >= NOTABLE_TAIL)}."


def _surplus_reason(fit: HeadFit, options: ThresholdOptions) -> str:
    scores, origin = fit.table.scores, fit.table.origin
    causes = {
        ": delta buys its certainty with extra coverage": options.delta is not None,
        ": easy inputs get more than you asked for": fit.table.is_always_covered is not None,
        ": a new sample is allowed for as if it were the heaviest": origin.importance is not None,
        ": many scores are tied, and a threshold takes in all of them or none": (
            len(scores.unique()) < (1 - TIED_SHARE) * len(scores)
        ),
    }
    reasons = [reason for reason, applies in causes.items() if applies]
    return reasons[0] if len(reasons) == 1 else ""  # of several, it is not known which matters


def _rounded(coverage: float, alpha: float) -> str:
    """With digits enough to tell it from the target."""
    return f"{coverage:.{max(0, math.ceil(-math.log10(alpha / 3)) - 2)}%}"


def _two_digits(size: float) -> str:
    return f"{float(f'{size:.2g}'):,.{max(0, 1 - math.floor(math.log10(size)))}f}"


def percent(share: float) -> str:
    return f"{100 * share:.10g}%"


def ceiling_of(fit: HeadFit) -> Claim | None:
    """The share of the queries that have a right candidate, unless all do."""
    table = fit.table
    if not table.kind.has_ceiling or table.scores.isfinite().all():
        return None
    return Claim("ceiling", "overall", table.origin.mean(table.scores.isfinite()), False, table.origin.effective_size())


def under_ceiling(claims: tuple[Claim, ...], ceiling: Claim, options: ThresholdOptions) -> tuple[Claim, ...]:
    """Hard inputs and groups may have a lower ceiling of their own, so only the overall claim is left."""
    error = math.sqrt(options.alpha * (1 - options.alpha) / ceiling.samples)
    # With delta the proof stands: a finite threshold under too low a ceiling is among the failures that it allows.
    is_clear = options.delta is not None or ceiling.bound - (1 - options.alpha) > MIN_HEADROOM * error
    return tuple(replace(each, is_proved=each.is_proved and is_clear) for each in claims if each.where == "overall")


def with_ceiling(setting: Setting, fit: HeadFit, ceiling: Claim | None) -> Setting:
    """Data in which every query has a right candidate, perhaps by chance, says nothing of those that have none."""
    if ceiling is not None:
        return setting._replace(averaging=(*setting.averaging, ceiling_sentence(ceiling)))
    if not fit.table.kind.has_ceiling:
        return setting
    unseen = "A query without one is always missed. Calibration saw none, and so does not allow for them."
    return setting._replace(
        statement=f"{setting.statement}, if their query has one", averaging=(*setting.averaging, unseen)
    )


def ceiling_sentence(ceiling: Claim) -> str:
    share = rounded_down(ceiling.bound)
    return f"About {share} of the queries have a right candidate, and no list can cover more than that."


def out_of_reach(ceiling: Claim, options: ThresholdOptions) -> str:
    target = percent(1 - options.alpha)
    if ceiling.bound < 1 - options.alpha:
        cause, remedy = f"The target of {target} is out of reach", ""
    else:
        cause, remedy = f"This data cannot show that {target} is within reach", "calibrate on more queries, "
    return (
        f"{cause}. {ceiling_sentence(ceiling)}\nEvery list is served whole. For shorter ones, {remedy}find better "
        f"candidates, or raise alpha well above {1 - ceiling.bound:.2g}."
    )


def rounded_down(share: float) -> str:
    """As a percentage, which reads as 100% only if it is."""
    return f"{math.floor(1000 * share + 1e-9) / 10:g}%"
