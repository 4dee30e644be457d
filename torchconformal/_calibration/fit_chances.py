"""From all rows of a pass to a conformalizer that gives probabilities or distributions."""

from typing import cast

import torch
from torch import Tensor

from .._core.columns import map_columns, take
from .._core.randomness import Stream, random_keys
from .._fitting.chances.fitting import MIN_SAMPLES
from .._fitting.guarantees.calibration import Calibration
from .._fitting.guarantees.chance_wording import chance_claims, chance_guarantee
from .._tasks.chances import AnyChanceTask
from .._tasks.interface import Rows
from .._tasks.set_task import MIN_ROWS_TO_WARN
from .collected import Collected, FitResult, summarize_data
from .conformalizer import Level
from .half_precision import with_precision
from .probe import ServedProbe

# The fit takes a random choice of the rows that holds at most this many numbers. More would hardly improve it.
FITTED_NUMBERS = 2**21


def fit_chances(collected: Collected) -> FitResult:
    scorer, rows, threshold = collected.scorer, collected.rows, collected.scorer.options.threshold
    scorer, _ = scorer.finish(rows, summarize_data(scorer, rows.origin, rows.origin.is_held_out(threshold.seed)))
    task, origin = cast(AnyChanceTask, scorer.task), rows.origin
    fitted = _random_rows(task.usable(rows), FITTED_NUMBERS // task.numbers_per_row, threshold.seed)
    if (samples := fitted.origin.effective_size()) < MIN_SAMPLES:
        raise ValueError(
            f"Probabilities need at least {MIN_SAMPLES} independent calibration samples, and these are worth "
            f"{samples}. Aim for a few hundred or more."
        )
    # `trainer.validate` runs in inference mode, whose tensors cannot take part in a gradient.
    with torch.inference_mode(False):
        fitted = map_columns(Tensor.clone, fitted)
        fit = task.fit(fitted, scorer.features(fitted.reduced, fitted.scores)[0].for_learner, threshold.seed)

    is_enough, claims = origin.units()[1] >= MIN_ROWS_TO_WARN, chance_claims(fit, task.wording, fitted.origin)
    guarantee = chance_guarantee(
        fit, task.wording, fitted.origin, is_enough and task.is_flawless(rows), collected.readout.is_out_of_fold
    )
    summary = Calibration(origin.units()[1], 0, 0.0, 0.0, "none", guarantee, claims=claims)
    level = Level(threshold.alpha, (fit.rule,), with_precision(summary, collected.precision), tails=())
    conformalizer = collected.conformalizer(scorer, [level], ServedProbe(scorer, collected.probes[0]))
    figures = {"loss": fit.loss, "plain_loss": fit.plain_loss}
    return FitResult(conformalizer, figures, task.sanity_warning(rows))


def _random_rows(rows: Rows, count: int, seed: int) -> Rows:
    if rows.origin.size <= count:
        return rows
    keys = random_keys(rows.origin.sample, rows.origin.position, seed, Stream.PROBE)
    return take(rows, keys.argsort()[:count].sort().values)
