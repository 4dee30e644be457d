"""What a monitor reports, and its guarantee."""

import math
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from ..._core.devices import CPU
from ..audit.verdict import TOLERANCE
from ..figures import monitor_history
from ..report import CALIBRATION, Page, Report, Text
from .state import MonitorState, Watched

IF_CHANGED = (
    "That need not break the promise. Check that the inputs are prepared as in calibration. If so, label a random "
    "sample of them to find out, or calibrate on them."
)
IF_BROKEN = (
    "Audit the predictor to see where it fails. Then calibrate on recent data and start a new monitor, or use "
    "online() if labels keep coming."
)
TERMS = {
    "Update": "One batch of live data that the monitor was given, such as a day's.",
    "The promise": "The limit on the model's misses or errors. Only data with its true answers can check it.",
    "Evidence": "How strongly the data so far speaks for a change. Each step of 1 is ten times as strong.",
    **CALIBRATION,
}


@dataclass(frozen=True, repr=False)
class MonitorStatus(Report):
    """What a monitor has found. Print it, or save it. Each kind of update is numbered on its own, from 1."""

    input_updates: int
    """The number of calls of `update` that counted."""
    samples: int
    """The number of independent samples in those: of clusters, where there are any."""
    inputs_changed_since: int | None
    """The update at about which the inputs changed, or None if no change has been found."""
    input_evidence: float
    """The log to base 10 of the evidence for that, over what an alarm takes. At 0 the alarm is raised."""
    label_updates: int
    """The number of calls of `update_labelled` that counted."""
    labelled: int
    """The number of independent samples in those."""
    promise_broken_since: int | None
    """The labelled update at about which the rate passed `rate_bound`, or None if it has not been found to."""
    label_evidence: float
    """As `input_evidence`."""
    rate: float
    """Of misses, or of a selector's errors, among all labelled samples so far. It is NaN without any."""
    rate_bound: float
    """The rate that the labels are held to. It is NaN if none is promised."""
    verdict: str
    """What has changed, since when and how far, what to do, and what could not be seen."""
    guarantee: str
    """The monitor's own."""
    _histories: tuple[Tensor, Tensor] = field(compare=False)  # of the inputs and of the labels, for the saved plot

    @property
    def inputs_have_changed(self) -> bool:
        """Whether the inputs have been found to differ from the calibration's."""
        return self.inputs_changed_since is not None

    @property
    def is_promise_broken(self) -> bool:
        """Whether the labels have shown a rate above `rate_bound`."""
        return self.promise_broken_since is not None

    @property
    def is_alarmed(self) -> bool:
        """Whether either has been found. It stays so until `reset()`."""
        return self.inputs_have_changed or self.is_promise_broken

    def to_dict(self) -> dict[str, float]:
        """The figures, for a logger.

        Returns:
            Finite numbers by name. A figure that has no value yet is left out.
        """
        flags = {name: getattr(self, name) for name in ("is_alarmed", "inputs_have_changed", "is_promise_broken")}
        figures = {name: value for name, value in (flags | vars(self)).items() if isinstance(value, int | float)}
        return {name: float(value) for name, value in figures.items() if math.isfinite(value)}

    def _text(self) -> Text:
        return Text(self.verdict.splitlines())

    def _page(self) -> Page:
        table = [
            ("watched", "updates", "samples", "alarm since about update"),
            ("the inputs", f"{self.input_updates:,}", f"{self.samples:,}", f"{self.inputs_changed_since or ''}"),
            ("the promise", f"{self.label_updates:,}", f"{self.labelled:,}", f"{self.promise_broken_since or ''}"),
        ]
        verdict = ["An alarm is raised." if self.is_alarmed else "No alarm is raised.", *self.verdict.splitlines()]
        (inputs, labels), bound = self._histories, None if math.isnan(self.rate_bound) else self.rate_bound
        caption = "The evidence of a change after each update. An alarm is raised when it reaches the dashed line."
        plots = {caption: partial(monitor_history, inputs.numpy(), labels.numpy(), bound)}
        plots = plots if self.input_updates or self.label_updates else {}
        text = Text(verdict, table, notes=self.guarantee.splitlines())
        return Page(
            "Is the live model still as it was calibrated?", False if self.is_alarmed else None, text, plots, TERMS
        )


def status_of(watched: Watched, state: MonitorState) -> MonitorStatus:
    inputs, labels = state.inputs, state.labels
    lost, counted = labels.history[-1, 2:].tolist()
    rate = lost / counted if counted else math.nan
    parts = [_on_inputs(watched, state), _on_labels(watched, state, rate)]
    return MonitorStatus(
        input_updates=inputs.updates,
        samples=inputs.samples,
        inputs_changed_since=None if inputs.finding is None else inputs.finding.since,
        input_evidence=inputs.log_evidence / math.log(10),
        label_updates=labels.updates,
        labelled=labels.samples,
        promise_broken_since=None if labels.finding is None else labels.finding.since,
        label_evidence=labels.log_evidence / math.log(10),
        rate=rate,
        rate_bound=math.nan if watched.rate is None else watched.rate.bound,
        verdict="\n".join(parts if labels.finding is None else reversed(parts)),
        guarantee=guarantee_of(watched),
        _histories=(torch.tensor(inputs.history, device=CPU), torch.tensor(labels.history, device=CPU)),
    )


def _on_inputs(watched: Watched, state: MonitorState) -> str:
    bets = state.inputs
    if bets.finding is not None:
        event, since, until, share, _ = bets.finding
        first = f"The inputs have changed, since about update {since:,} of {bets.updates:,}."
        return f"{first}\n- In updates {since:,} to {until:,}: {watched.inputs.describe(event, share)}\n- {IF_CHANGED}"
    if not bets.updates:
        return "The inputs have not been watched yet: pass some to update()."
    return f"No change of the inputs has been found, in {bets.samples:,} samples.\n- {_blind_spot(watched)}"


def _blind_spot(watched: Watched) -> str:
    return (
        f"A change that moves up to {watched.inputs.blind_gap:.0%} of the samples can stay unseen for good: it cannot "
        "be told from the calibration's own chance. So can one that the model's outputs and features do not show."
    )


def _on_labels(watched: Watched, state: MonitorState, rate: float) -> str:
    if watched.rate is None:
        return "Only the inputs are watched, since the predictor promises no fixed rate."
    bets, (name, promised, bound) = state.labels, watched.rate
    sample = "That holds only if the labelled samples are a random sample, and not those that someone chose to check."
    if bets.finding is not None:
        return (
            f"The promise is broken, since about labelled update {bets.finding.since:,} of {bets.updates:,}.\n"
            f"- From then to update {bets.finding.until:,}, {name} was about {bets.finding.share:.1%}, where "
            f"{100 * promised:.3g}% was promised.\n"
            f"- {sample}\n- {IF_BROKEN}"
        )
    if not bets.updates:
        return "The promise has not been watched yet. It can break while inputs look the same: use update_labelled()."
    so_far = "" if math.isnan(rate) else f"So far, {name} is {rate:.1%}. "
    return (
        f"The promise has not been found broken, on {bets.samples:,} labelled samples.\n- {so_far}A rate of up to "
        f"{bound:.1%} passes, and one a little higher takes long to show.\n- {sample}{_on_the_cap(state, rate, bound)}"
    )


def _on_the_cap(state: MonitorState, rate: float, bound: float) -> str:
    """The bets cap each sample's weight, and so can be blind to losses in crowded images or heavy samples."""
    lost, counted = state.uncapped
    if not lost > counted * max(bound, (1 + TOLERANCE) * rate):
        return ""
    return (
        f"\n- But with every sample at its full weight, it is {lost / counted:.1%}. Some weigh more, or have more "
        "objects, than any in calibration, and no alarm counts that excess. Audit the predictor."
    )


def guarantee_of(watched: Watched) -> str:
    condition = "" if watched.rate is None else f", and {watched.rate.name} is at most {100 * watched.rate.bound:.3g}%"
    opening = "Proved" if watched.has_proof else "Estimated, not proved"
    lines = [
        f"{opening}: while the inputs are like the calibration's{condition}, the chance of ever raising an alarm is "
        f"at most {100 * watched.false_alarm:g}%, until reset().",
        "The samples or clusters must be independent, in calibration and from one update to the next, and labelled "
        "ones a random sample.",
    ]
    if watched.rate is not None and watched.rate.bound > watched.rate.promised:
        promised = f"{100 * watched.rate.promised:.3g}%"
        lines.append(f"That bound is above {promised}, since a correct calibration without delta can be off by chance.")
    if watched.rate is not None and watched.heaviest is not None:
        lines.append("In that rate, no sample weighs more than the heaviest in calibration.")
    lines += ["Not promised:", f"- That every change is found. {_blind_spot(watched)}"]
    if watched.rate is not None:
        lines.append("- A watch on each group, class or target. Only the overall rate is watched: audit the others.")
    return "\n".join(lines)
