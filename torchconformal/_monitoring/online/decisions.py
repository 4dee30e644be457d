"""Between a selector's decisions and the trackers of its cutoff, and what an online selector reports."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ..._calibration.conformalizer import Conformalizer, ThresholdedRows
from ..._core.convert.identifiers import key_of
from ..._fitting.guarantees.calibration import Calibration
from ..._fitting.guarantees.claims import Claim, Quantity
from ..._tasks.results.types import Decisions
from ..._tasks.selection import AnySelection
from .adapter import Adapter, Kept, MissCount, OnlineBatch, Placed
from .cutoffs import ALLOWANCE, ALLOWANCE_PER_DELAY, ALLOWANCE_PER_ROOT, Aim, CutoffTracker, Decided
from .series import AllSeries
from .status import OnlineStatus


@dataclass(frozen=True)
class OnlineDecisionStatus:
    """An online selector's, for all series together. A figure is NaN until there is something to measure."""

    quantity: str
    """What is limited: the "error rate" among the accepted answers, or the "miss rate" among the right ones."""
    limit: float
    """The `max_error` or `max_miss`."""
    served: int
    """The number of rows."""
    counted: int
    """The number of labelled rows that the rate is a share of."""
    waiting: int
    """The number of rows whose truth has not come."""
    rate: float
    """Over all counted rows."""
    recent_rate: float
    """Over the latest 500 rows to be counted."""
    accepted_share: float
    """Over all rows served."""
    recent_accepted_share: float
    """Over the latest 500 rows served."""
    shift: str | None = None
    """How the recent inputs differ from the calibration's, if `check_shift` finds that they do. It is only a hint."""

    def __str__(self) -> str:
        among = "right" if self.quantity == "miss rate" else "accepted"
        lines = [f"No label has shown the {self.quantity} yet."]
        if self.counted:
            lines = [
                f"The {self.quantity} is {self.rate:.3f} so far, on {self.counted:,} {among} answers with a label, and "
                f"{self.recent_rate:.3f} lately, for a limit of {self.limit:g}."
            ]
        if self.served:
            lines.append(f"It has accepted {self.accepted_share:.1%}, and {self.recent_accepted_share:.1%} lately.")
        if self.shift is not None:
            lines.append(f"The latest inputs seem unlike the calibration's. {self.shift}")
        return "\n".join([*lines, f"Rows waiting for their truth: {self.waiting:,} of {self.served:,} served."])


class DecisionAdapter(Adapter):
    """In its batches, a threshold of 1 accepts and one of 0 does not."""

    def __init__(self, conformalizer: Conformalizer) -> None:
        super().__init__(conformalizer)
        self._selection = cast(AnySelection, conformalizer.scorer.task)
        self._limit = self._selection.options.limit
        self._dtype = torch.float64 if self._selection.form.is_float64 else torch.float32  # that of its predictions
        self._aim = Aim(self._limit.bound, self._limit.is_on_misses)

    def new_trackers(self) -> list[CutoffTracker]:
        return [CutoffTracker.untrained(self._limit.bound)]

    def begin(self, thresholded: ThresholdedRows, tokens: Tensor | None) -> OnlineBatch:
        decisions, (answer, confidence) = thresholded.result(), thresholded.predictions
        accepted, answers = decisions.accepted.cpu().double().numpy()[:, None, None], answer[:, 0].tolist()
        supplied = [each for each in thresholded.outputs.supplied if each is not None]
        cells = [key_of([row]) for row in supplied[0].tolist()] if supplied else [None] * len(answers)
        rows = list(zip(answers if self._selection.by_prediction else cells, answers, confidence.tolist(), strict=True))
        return OnlineBatch(thresholded, decisions, (1,), accepted, np.zeros_like(accepted), rows, None)

    def serve_row(self, series: AllSeries, name: int | None, batch: OnlineBatch, sample: int) -> Placed:
        cell, answer, confidence = batch.anchor[sample]
        (tracker,) = series.to_change(key := name if cell is None else (name, cell))
        decided = tracker.decide(self._aim, confidence, bool(batch.calibrated[sample].item()))
        batch.threshold[sample] = decided.is_accepted
        return Placed(key, (np.array([answer, *decided], dtype=float),))

    def finish(self, batch: OnlineBatch) -> Decisions:
        calibrated: Decisions = batch.sets
        accepted = torch.from_numpy(batch.threshold[:, 0, 0] > 0)
        return calibrated._replace(accepted=accepted.to(calibrated.accepted.device))

    def set_sizes(self, sets: Decisions) -> Tensor:
        return sets.accepted.float()

    def learn(self, trackers: list[CutoffTracker], kept: Kept, truth: np.ndarray, is_new: np.ndarray) -> MissCount:
        answer, confidence, is_accepted, as_calibrated, number = kept[0].tolist()
        is_right, criterion = answer == truth.item(), self._selection.criterion
        if criterion.is_for_values:
            is_right = bool(
                criterion.is_met(torch.tensor([answer], dtype=self._dtype, device="cpu"), torch.from_numpy(truth))
            )
        decided = Decided(confidence, bool(is_accepted), bool(as_calibrated), int(number))
        is_loss, is_counted = trackers[0].learn(self._aim, decided, is_right)
        return MissCount(int(is_loss), int(is_counted))

    def status(self, tallied: OnlineStatus) -> OnlineDecisionStatus:
        return OnlineDecisionStatus(
            *self._limit,
            tallied.served,
            tallied.labelled,
            tallied.waiting,
            rate=1 - tallied.coverage,
            recent_rate=1 - tallied.recent_coverage,
            accepted_share=tallied.mean_size,
            recent_accepted_share=tallied.recent_mean_size,
            shift=tallied.shift,
        )

    def claims(self, start: Calibration) -> tuple[Claim, ...]:
        quantity: Quantity = "long-run miss rate" if self._limit.is_on_misses else "long-run error rate"
        limits = [claim for claim in start.claims if claim.quantity == self._limit.quantity]
        return (replace(limits[-1], quantity=quantity, is_proved=True, samples=0),)

    def guarantee(self, start: Calibration) -> str:
        on_misses = self._limit.is_on_misses
        losses, counted = ("misses", "right answers") if on_misses else ("errors", "accepted answers")
        cell = {"groups": " and group", "predicted classes": " and predicted class"}.get(
            self.claims(start)[-1].where, ""
        )
        lines = [
            f"Proved for any sequence, however it drifts: the {losses} are at most {100 * self._limit.bound:g}% of the "
            f"{counted}, plus an excess.",
            f"The excess is at most {ALLOWANCE}, plus {ALLOWANCE_PER_ROOT} times the square root of the rows served, "
            f"plus {1 + ALLOWANCE_PER_DELAY:g} times the longest delay of a label, in rows.",
            f"That holds in each series{cell}, among the rows whose truth comes.",
            "Not promised:",
            f"- The rate itself, while the {counted} are few beside that excess.",
            "- Any one stretch of time, or any single input.",
            "- Rows whose truth never comes. The others speak for them only if they are a random sample.",
            "- Misses among rejected rows that get no label, or rows that give NaN, which are never accepted."
            if on_misses
            else "- That anything is accepted.",
        ]
        if self.options.selectors.clusters is not None:
            lines.append("- The calibration's clusters: here every row counts the same.")
        return "\n".join(lines)
