"""The result of `control_risk`, and its wording."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.text_tables import as_html, printable
from .._fitting.guarantees.assumptions import CERTAINTY
from .._fitting.guarantees.wording import percent
from .._fitting.risks import Risk, RiskTests
from .axes import finish, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PREMISE = (
    "All this holds if the samples are independent and like new data, and neither the model nor the settings were "
    "fitted to them."
)


@dataclass(frozen=True, repr=False)
class RiskChoice:
    """What `control_risk` chose. It prints as its guarantee."""

    index: int | None
    """The last setting that passed, or None if none did."""
    guarantee: str
    """What is proved and on which terms, or else what would help; a line for each."""
    passed: tuple[bool, ...]
    """For each setting, whether it passed. The guarantee holds for all of those at once, so you may take any."""
    estimates: dict[str, tuple[float, ...]]
    """Each risk at each setting, on these samples, or NaN where nothing was counted. A lone risk is named "risk"."""
    limits: dict[str, float]
    """Each risk's `max_risk`."""

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Each risk along the settings, with its limit. The settings that passed are marked.

        Args:
            ax: The axes to draw on. By default, new ones.

        Returns:
            The matplotlib figure.
        """
        ax, handles = ax or new_axes(), list[Any]()
        for number, (name, estimates) in enumerate(self.estimates.items()):
            handles += ax.plot(estimates, ".-", markevery=list(self.passed), color=f"C{number}", lw=1)
            ax.axhline(self.limits[name], color=f"C{number}", ls="--", lw=1)
        handles += [] if self.index is None else [ax.axvline(self.index, color="0.3", lw=1)]
        ax.set(xlabel="setting (dots: passed)", ylabel="risk (dashed: its limit)", ylim=(0, None))
        ax.locator_params(axis="x", integer=True)
        return finish(ax, handles, [*self.estimates, "chosen"][: len(handles)])

    def __repr__(self) -> str:
        return self.guarantee

    def _repr_html_(self) -> str:
        return as_html(self.guarantee.splitlines(), (), ())


def risk_choice(names: Sequence[str], tests: RiskTests, delta: float) -> RiskChoice:
    """A lone risk's name is empty."""
    passed, risks = tests.passed(), dict(zip(names, tests.risks, strict=True))
    index = int(np.flatnonzero(passed)[-1]) if passed.any() else None
    lines = _what_would_help(names, tests) if index is None else _promise(risks, index, delta)
    estimates = {name or "risk": tuple(risk.estimates().tolist()) for name, risk in risks.items()}
    limits = {name or "risk": risk.limit for name, risk in risks.items()}
    return RiskChoice(index, "\n".join(map(printable, lines)), tuple(passed.tolist()), estimates, limits)


def _promise(risks: Mapping[str, Risk], index: int, delta: float) -> Iterator[str]:
    limits = ", and ".join(f"{_subject(name)} is at most {risk.limit:g}" for name, risk in risks.items())
    yield f"Proved: at setting {index}, {limits}."
    yield f"{CERTAINTY} {percent(1 - delta)}{', for all of them at once' * (len(risks) > 1)}."
    for name, risk in risks.items():
        terms = "" if risk.is_binary else f" The proof needs that no loss can ever exceed {risk.bound:g}."
        yield f"On these {len(risk.losses):,} samples, {_subject(name)} is {risk.estimates()[index]:.3g}.{terms}"
    yield from ["Not promised:", "- The same for a single sample, batch or group.", PREMISE]


def _what_would_help(names: Sequence[str], tests: RiskTests) -> Iterator[str]:
    yield f"No setting passed on these {len(tests.risks[0].losses):,} samples, so nothing is promised."
    rows, limits = tests.rows_that_may_do(), tests.limits_that_pass()
    if rows is not None:
        yield f"About {rows:,} samples may do."
    if limits is not None:
        looser = dict(zip(names, limits, strict=True)) if any(names) else limits[0]
        yield f"On this data, max_risk={looser!r} would pass."
    if not tests.look_good().any():
        yield "More samples are unlikely to help, since no setting is within every limit on these. Add safer settings."
    elif rows is None:
        yield "Some setting is within every limit on these samples, but it would take far more of them to prove that."


def _subject(name: str) -> str:
    return f"the risk {name!r}" if name else "the risk"
