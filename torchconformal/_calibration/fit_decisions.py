"""From all rows of a pass to a selector's conformalizer: any learned confidence, and a cutoff for each cell.

A *cell* is a part of the inputs with a promise of its own: a group, a predicted class, or all inputs.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from .._core.checks import quietly, warn
from .._core.columns import map_columns, select
from .._core.convert.names import class_name
from .._core.devices import ROUNDING
from .._core.randomness import Stream
from .._core.text_tables import first_few, printable
from .._fitting.cutoffs import cutoff_for, estimated_cutoff, least_accepted
from .._fitting.difficulty.learning import learn_difficulty, predicted_columns
from .._fitting.difficulty.predicting import Difficulty
from .._fitting.guarantees.calibration import Calibration
from .._fitting.guarantees.claims import Where
from .._fitting.guarantees.decision_wording import Outlook, decision_claims, decision_guarantee
from .._fitting.order_statistics import rows_needed
from .._fitting.rules.decisions import DecisionRule, expected_error
from .._fitting.rules.linear import LinearRule
from .._fitting.rules.rule import Head
from .._fitting.table import Table
from .._tasks.selection import AnySelection
from .collected import Collected, FitResult, summarize_data
from .conformalizer import Conformalizer, Level
from .half_precision import with_precision
from .probe import ServedProbe
from .scorer import Scorer

# With fewer rows than this no confidence is learned, and all predictions are accepted or none.
MIN_LEARNING_ROWS = 50
# The values of `max_error` that advice chooses from.
USUAL_LIMITS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5)
# Advice on the sample size looks up to this many doublings ahead, while the rows stay this few.
MAX_DOUBLINGS, MAX_COPIED_ROWS = 4, 2**22


class Cell(NamedTuple):
    """Independent rows, in a random order."""

    confidence: Tensor
    is_right: Tensor


def fit_decisions(collected: Collected) -> FitResult:
    scorer, rows, options = collected.scorer, collected.rows, collected.scorer.options.threshold
    task, is_held_out = cast(AnySelection, scorer.task), rows.origin.is_held_out(options.seed)
    with quietly():  # groups that are too small are named below, in the selector's own terms
        scorer, (trusts,) = scorer.finish(rows, summarize_data(scorer, rows.origin, is_held_out))
    columns, roles = scorer.for_fitting(rows.reduced, trusts)
    for_head, for_learner = columns.of_target(0, rows.scores)
    table = Table(
        for_head, rows.scores[:, 0], is_held_out, rows.origin, rows.label, for_learner=for_learner, roles=roles
    )
    tested, difficulty = rows.origin.one_from_each_unit(options.seed, Stream.SELECTION), None
    confidence, limit, delta = -table.scores[tested], task.options.limit, options.delta
    if task.options.learns_confidence:
        # The proof needs tested rows that the learner never saw. Copies have cost the proof already, and would lie in
        # both halves. So then all rows are learned from, and tested out of fold.
        has_copies = rows.origin.copies() is not None
        is_learned, tested = ~is_held_out | has_copies, tested if has_copies else tested[is_held_out[tested]]
        difficulty, by_row = _learn(table, is_learned, rows.own.is_right, options.seed)
        confidence = by_row[tested]

    where, number, names = _cells_of(table, scorer, collected.readout.class_names)
    parts = select(rows.origin, tested).by_cell(number[tested], len(names))
    cells = [Cell(*select((confidence, rows.own.is_right[tested]), members.sort().values)) for members, _ in parts]
    cutoffs, accepted, warning = _fit_cutoffs(cells, names, where, task, delta, ROUNDING[collected.precision])
    if warning is not None:
        warn(warning)

    share = accepted / max(1, len(tested))
    outlook = Outlook(len(tested), share, where, warning, task.remark_on(rows), collected.readout.is_out_of_fold)
    claims = decision_claims(limit, delta, outlook)
    guarantee = decision_guarantee(claims[0], delta, task.wording, outlook, rows.origin)
    method = "order-statistic" if limit.is_on_misses else "fixed-sequence" if delta else "estimate"
    summary = Calibration(rows.origin.units()[1], len(cells), limit.bound, 0.0, method, guarantee, claims=claims)
    rule = DecisionRule(_rule_for(cutoffs, where, table), difficulty)
    level = Level(limit.bound, (rule,), with_precision(summary, collected.precision), tails=())
    figures = {"accepted_share": outlook.accepted_share}
    counted = int(rows.own.is_right[tested].sum()) if limit.is_on_misses else accepted
    conformalizer = collected.conformalizer(scorer, [level], ServedProbe(scorer, collected.probes[0]), counted)
    return FitResult(conformalizer, figures, task.sanity_warning(rows))


def cutoffs_of(conformalizer: Conformalizer) -> float | dict[Any, float]:
    """A selector's, as users read them."""
    scorer, rule = conformalizer.scorer, cast(DecisionRule, conformalizer.levels[0].rules[0])
    as_public, cutoffs = cast(AnySelection, scorer.task).builder.as_public, rule.by_cell.tolist()
    if cast(AnySelection, scorer.task).by_prediction:
        return dict(enumerate(map(as_public, cutoffs)))
    if not (groups := [group for each in scorer.extractors for group in each.groups]):
        return as_public(cutoffs[0])
    by_group: dict[Any, float] = {
        group.number if group.name == str(group.number) else group.name: math.inf if group.is_rare else cutoff
        for group, cutoff in zip(groups, cutoffs, strict=False)
    }
    # Only where the groups are the columns of a matrix can an input be in none.
    in_none = {None: cutoffs[-1]} if len(cutoffs) > len(groups) and cutoffs[-1] < math.inf else {}
    return {key: as_public(cutoff) for key, cutoff in (by_group | in_none).items()}


def _learn(table: Table, is_learned: Tensor, is_right: Tensor, seed: int) -> tuple[Difficulty | None, Tensor]:
    """The learner, and each row's confidence. A row that it learned from gets that from the folds without its copies.

    It predicts the quantile of the errors at which, overall, they reach the tolerance.
    """
    confidence = torch.zeros_like(table.scores)
    if (own := table.subset(is_learned)).size < MIN_LEARNING_ROWS:
        return None, confidence
    share_wrong = min(max(1 - own.origin.mean(is_right[is_learned]), 0.02), 0.5)
    if (learned := learn_difficulty(own, share_wrong, seed, must_help=False)) is None:
        return None, confidence
    confidence[~is_learned] = -expected_error(predicted_columns(learned[0], table, (~is_learned).nonzero()[:, 0]))
    confidence[is_learned] = -expected_error(learned[1])
    return learned[0], confidence


def _cells_of(table: Table, scorer: Scorer, names: Sequence[str] | None) -> tuple[Where, Tensor, list[str]]:
    """What the cells are, the number of each row's, and their names."""
    if cast(AnySelection, scorer.task).by_prediction:
        assert table.label is not None
        return "predicted classes", table.label, [class_name(each, names) for each in range(scorer.task.classes)]
    if not table.groups.columns:
        return "overall", torch.zeros(table.size, dtype=torch.long), ["all"]
    of_groups = table.features[:, table.groups.columns]
    if not table.groups.is_partition(of_groups):
        raise ValueError(
            "A selector's groups must not overlap, since each input gets one cutoff. Give each input one id, such as "
            "a tuple of its attributes."
        )
    number, count = table.groups.cells(of_groups)
    return "groups", number, [*(printable(group.name) for group in scorer.extractors[0].groups), "(none)"][:count]


def _rule_for(cutoffs: Tensor, where: Where, table: Table) -> Head:
    if where == "groups":
        return table.groups.cell_rule(cutoffs)
    return LinearRule(cutoffs[:0].clone(), cutoffs, ceiling=math.inf)


def _fit_cutoffs(
    cells: list[Cell], names: list[str], where: Where, task: AnySelection, delta: float | None, rounding: float
) -> tuple[Tensor, int, str | None]:
    """A cutoff for each cell, how many rows they accept, and a warning if any is infinite."""
    # An empty cell gets an infinite cutoff and cannot fail, so it takes no share of delta.
    present = [number for number, cell in enumerate(cells) if len(cell.confidence)]
    limit, delta = task.options.limit.bound, None if delta is None else delta / max(1, len(present))
    if limits_misses := task.options.limit.is_on_misses:
        cutoffs = [-least_accepted(cell.confidence[cell.is_right], limit, delta, rounding) for cell in cells]
        accepted = [-cell.confidence <= cutoff for cell, cutoff in zip(cells, cutoffs, strict=True)]
    else:
        cutoffs = [cutoff_for(cell.confidence, ~cell.is_right, limit, delta, rounding) for cell in cells]
        accepted = [cell.confidence > cutoff for cell, cutoff in zip(cells, cutoffs, strict=True)]

    warning = None
    if failed := [number for number in present or [0] if cutoffs[number] == math.inf]:
        place = "" if where == "overall" else f" in the {where} {first_few([names[number] for number in failed])}"
        share = 2 if task.options.learns_confidence else 1  # only half of the rows are tested
        unit = "independent calibration samples" + ("" if where == "overall" else " in each")
        why = _why_all_are_accepted if limits_misses else _what_would_help
        advice = why([cells[number] for number in failed], limit, delta, share, unit)
        warning = f"It accepts {'everything' if limits_misses else 'nothing'}{place}. {advice}"
    return torch.tensor(cutoffs, dtype=torch.float64), sum(int(each.sum()) for each in accepted), warning


def _why_all_are_accepted(cells: list[Cell], limit: float, delta: float | None, share: int, unit: str) -> str:
    needed, right = rows_needed(limit, delta), [cell.confidence[cell.is_right] for cell in cells]
    causes = []
    if min(map(len, right)) < needed:
        causes.append(f"To turn any away, it needs {share * needed:,} {unit} with a right answer.")
    if enough := [each for each in right if len(each) >= needed]:
        lowest = float((torch.cat(enough) == -math.inf).double().mean())
        causes.append(
            f"{lowest:.0%} of the right answers have a confidence of -inf, and max_miss={limit:g} does not allow "
            "turning them all away. Give them finite scores, or raise max_miss."
        )
    return " ".join(causes)


def _what_would_help(cells: list[Cell], limit: float, delta: float | None, share: int, unit: str) -> str:
    """Each piece of advice is tried on the cells that failed."""

    def accepts(limit: float, copies: int = 1) -> bool:
        repeated = (map_columns(lambda column: column.repeat(copies), cell) for cell in cells)
        return all(cutoff_for(cell.confidence, ~cell.is_right, limit, delta, 0.0) < math.inf for cell in repeated)

    advice, sizes = [], [len(cell.confidence) for cell in cells]
    if min(sizes) < (needed := rows_needed(limit, delta)):
        advice.append(f"Even a model that is always right needs {share * needed:,} {unit} for max_error={limit:g}.")
        if max(sizes) >= needed:
            advice.append("Some of these have that many, and fail by their errors.")
    elif _looks_promising(cells, limit):
        # Copies of a few lucky rows could pass, so the advice allows for twice as many as did.
        affordable = [2**step for step in range(1, MAX_DOUBLINGS + 1) if 2**step * sum(sizes) <= MAX_COPIED_ROWS]
        if copies := next((each for each in affordable if accepts(limit, each)), None):
            advice.append(f"About {2 * copies} times as many calibration samples may do.")
    if looser := next((each for each in USUAL_LIMITS if each > limit and accepts(each)), None):
        advice.append(f"On this data, max_error={looser:g} would accept some{' in each' * (len(cells) > 1)}.")
    return " ".join(advice) or "Even its surest answers are wrong too often. It needs a better model or confidence=."


def _looks_promising(cells: list[Cell], limit: float) -> bool:
    """Whether the surest answers meet the limit, even if they are too few to prove it."""
    return all(estimated_cutoff(cell.confidence, ~cell.is_right, limit) < math.inf for cell in cells)
