"""The figures that the reports draw. `torchconformal.plot` makes them public."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.checks import check_count, check_probability
from .._core.convert.arrays import as_vector
from .._core.convert.targets import IGNORE_INDEX
from .._core.text_tables import printable
from .._tasks.results.answers import Criterion, error_curve, judge_users_decisions
from .._tasks.results.one_sided import Side
from .._tasks.results.outcomes import judge, sizes_of
from .._tasks.results.types import Decisions, Intervals, LabelSets
from .audit.records import ComparisonRow, DecisionComparisonRow, Measurements, Reliability, kinds_of
from .axes import as_label, finish, new_axes, split_off_lower_panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_BINS = 50
_MARKERS = "osD^vPX"
_MAX_TICKS = 40
# More classes than this are sorted by their coverage, and only the worst few are named.
_MAX_UNSORTED, _WORST_NAMED = 25, 5
# An error rate among fewer accepted answers than this is too noisy to draw.
_MIN_ACCEPTED = 30
_AXIS_LABELS = {
    "confidence": "confidence, least sure first",
    "prediction": "prediction, lowest first",
    "class": "true class",
    "slice": "random slice",
}

_Reports = Measurements | Sequence[Measurements]
_Sized = Measurements | LabelSets | Intervals


def coverage_against_size(rows: Sequence[ComparisonRow], *, ax: Axes | None = None) -> Figure:
    """For the `rows` of `compare`: each option's coverage overall and on the hard tenth, against its mean size.

    The bars are standard errors. An option with infinite intervals has no mark.

    Args:
        rows: The `rows` of a comparison.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The matplotlib figure.
    """
    ax, alphas = ax or new_axes(), {row.alpha for row in rows}
    handles: list[Any] = []
    for index, row in enumerate(rows):
        style: dict[str, Any] = {"fmt": _MARKERS[index % len(_MARKERS)], "color": f"C{index}", "lw": 1}
        handles.append(ax.errorbar(row.mean_size, row.coverage, row.coverage_error, row.mean_size_error, **style))
        ax.errorbar(row.mean_size, row.hard_coverage, row.hard_coverage_error, mfc="white", **style)
    targets = [ax.axhline(1 - alpha, color="0.3", ls="--", lw=1) for alpha in alphas]
    ax.set(xlabel="mean size", ylabel="coverage (hollow: the hard tenth)")
    names = [row.option + f", {1 - row.alpha:g}" * (len(alphas) > 1) for row in rows]
    return finish(ax, [*handles, targets[0]], [*names, "target"])


def coverage_by_group(
    reports: _Reports | Mapping[str, _Reports], kind: str | None = None, *, ax: Axes | None = None
) -> Figure:
    """Coverage in each row of one kind, against the target. Many classes are sorted, and the worst are named.

    Args:
        reports: An audit's report, or a dict of several by method. The bars are its confidence intervals. For a list of
            reports, from repeated trials, the point is the mean and the bar the range.
        kind: Of the rows. By default `"group"` if there are any, and else the deciles.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The matplotlib figure.
    """
    methods = {name: [r] if isinstance(r, Measurements) else list(r) for name, r in _named(reports).items()}
    every = [report for trials in methods.values() for report in trials]
    kinds = set.intersection(*({row.kind for row in report.rows} for report in every))
    kind = kind or next(kind for kind in ("group", "confidence", "prediction") if kind in kinds)
    names = list(dict.fromkeys(row.name for report in every for row in report.of_kind(kind)))

    is_sorted = kind == "class" and len(names) > _MAX_UNSORTED
    if is_sorted:
        coverage = _coverage_bars(next(iter(methods.values())), kind, names)[0]
        names = [names[place] for place in np.argsort(coverage, kind="stable")]
    ax = ax or new_axes(width=min(12, max(6.4, 0.14 * len(names) * (len(methods) + 1))))
    handles: list[Any] = []
    for index, trials in enumerate(methods.values()):
        middle, low, high = _coverage_bars(trials, kind, names)
        position = np.arange(len(names)) + 0.7 * ((index + 0.5) / len(methods) - 0.5)
        bars = np.maximum([middle - low, high - middle], 0)
        handles.append(ax.errorbar(position, middle, bars, fmt=_MARKERS[index % len(_MARKERS)], ms=4, lw=1))
    targets = [ax.axhline(1 - alpha, color="0.3", ls="--", lw=1) for alpha in {report.alpha for report in every}]

    if is_sorted:
        ax.set(xticks=[], ylabel="coverage")
        worst = ", ".join(as_label(printable(name)) for name in names[:_WORST_NAMED])
        ax.set_xlabel(textwrap.fill(f"{len(names):,} true classes, from the worst: {worst}, ...", 70), parse_math=False)
    else:
        step = -(-len(names) // _MAX_TICKS)
        is_crowded = sum(map(len, names[::step])) > 50
        slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
        ax.set_xticks(range(0, len(names), step), list(map(as_label, names[::step])), parse_math=False, **slant)
        ax.set(xlabel=_AXIS_LABELS.get(kind, kind), ylabel="coverage")
    return finish(ax, [*handles, targets[0]], [*(name or "measured" for name in methods), "target"])


def coverage_over_time(
    sets: LabelSets | Intervals | Mapping[str, LabelSets | Intervals],
    y: Any,
    window: int = 200,
    *,
    alpha: float | None = None,
    ignore_index: int = IGNORE_INDEX,
    side: Side = "both",
    ranking: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """Rolling coverage and mean size, in two panels. Infinite sizes leave a gap.

    Args:
        sets: One result, or a dict of several by name.
        y: The targets, in the order of time.
        window: How many of the latest samples each point is for.
        alpha: If it is given, the target is drawn.
        ignore_index: The label that is left out.
        side: For one-sided bounds, the regressor's own. A size is then the distance from the prediction to the bound.
        ranking: Read the sets and targets as a ranker's: any one right candidate covers a query, and one that has none
            counts as a miss.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The matplotlib figure.
    """
    window = check_count("window", window)
    ax = ax or new_axes()
    below = split_off_lower_panel(ax)
    handles: list[Any] = []
    for item in _named(sets).values():
        outcomes, samples = judge(item, y, ignore_index, side, ranking), len(item[0])
        source, counts = outcomes.source.cpu(), outcomes.counts.cpu().double()
        for panel, values in ((ax, outcomes.covered), (below, outcomes.sizes.size)):
            total = (values.cpu() * counts).where(counts > 0, 0).sum(1)
            by_sample = source.bincount(total, samples) / source.bincount(counts.sum(1), samples)
            line = panel.plot(*_rolling(by_sample.numpy(), window), lw=1.2)[0]
        handles.append(line)
    labels = [name or "measured" for name in _named(sets)]
    if alpha is not None:
        handles.append(ax.axhline(1 - check_probability("alpha", alpha), color="0.3", ls="--", lw=1))
        labels.append("target")
    ax.set(ylabel="coverage")
    below.set(xlabel="sample", ylabel="mean width" if isinstance(item, Intervals) else "mean size", ylim=(0, None))
    return finish(ax, handles, labels)


def error_against_accepted(
    decisions: Decisions | Mapping[str, Decisions],
    y: Any,
    *,
    max_error: float | None = None,
    above: float | None = None,
    below: float | None = None,
    tolerance: float | None = None,
    ignore_index: int = IGNORE_INDEX,
    ax: Axes | None = None,
) -> Figure:
    """The error rate that each cutoff on the confidence would give, with a dot for what the selector did accept.

    Args:
        decisions: A selector's, or a dict of several by name.
        y: The targets.
        max_error: A limit to draw.
        above: The selector's own `above`, if it has one. An answer is right if its target is at least this.
        below: The selector's own `below`. An answer is right if its target is at most this.
        tolerance: The selector's own `tolerance`. An answer is right if it is off by at most this.
        ignore_index: The label that marks an input as having none.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The figure.
    """
    ax, criterion, handles = ax or new_axes(), Criterion.parse(above, below, tolerance), list[Any]()
    for index, item in enumerate(_named(decisions).values()):
        outcomes = judge_users_decisions(item, y, criterion, ignore_index)
        columns = item.accepted, item.confidence, outcomes.is_right
        accepted, confidence, is_right = (column[outcomes.counts[:, 0] > 0].cpu() for column in columns)
        share, error = error_curve(confidence, is_right)
        is_steady = share * len(confidence) >= min(_MIN_ACCEPTED, len(confidence))
        ax.plot(share[is_steady], error[is_steady], color=f"C{index}", lw=1)
        point = float(accepted.double().mean()), float((~is_right[accepted]).double().mean().nan_to_num(0))
        handles += ax.plot(*point, _MARKERS[index % len(_MARKERS)], color=f"C{index}", clip_on=False, zorder=3)
    labels = [name or "selector" for name in _named(decisions)]
    if max_error is not None:
        handles.append(ax.axhline(check_probability("max_error", max_error), color="0.3", ls="--", lw=1))
        labels.append("limit")
    ax.set(xlabel="share accepted", ylabel="errors among the accepted", xlim=(0, 1), ylim=(0, None))
    return finish(ax, handles, labels)


def error_by_option(rows: Sequence[DecisionComparisonRow], *, ax: Axes | None = None) -> Figure:
    """Each selector's error rate against the share that it accepts, with standard errors.

    Args:
        rows: The `rows` of a comparison of selectors.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The figure.
    """
    ax, handles = ax or new_axes(), list[Any]()
    for index, row in enumerate(rows):
        bars, marker = (row.error_rate_error, row.accepted_share_error), _MARKERS[index % len(_MARKERS)]
        handles.append(ax.errorbar(row.accepted_share, row.error_rate, *bars, fmt=marker, lw=1))
    ax.set(xlabel="share accepted", ylabel="errors among the accepted", ylim=(0, None))
    has_limits = len({row.target for row in rows}) > 1
    return finish(ax, handles, [row.option + f", {row.target:g}" * has_limits for row in rows])


def reliability(report: Reliability, kind: str | None = None, *, ax: Axes | None = None) -> Figure:
    """A reliability diagram: how often events happened, against the probability that they were given.

    Args:
        report: The audit of calibrated probabilities or distributions. The bars are its confidence intervals.
        kind: `"group"` or `"target"` draws those rows, or the worst few. By default, all inputs and the hard ones.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The matplotlib figure.
    """
    rows = [row for row in report.rows if row.kind in (("overall", "hard") if kind is None else (kind,))]
    if not rows:
        raise ValueError(f"The report has no rows of kind {kind!r}, only {kinds_of(report.rows)}.")
    if len(rows) > len(_MARKERS):
        rows = sorted(rows, key=lambda row: -row.worst.least_gap)[: len(_MARKERS)]
    ax, handles = ax or new_axes(), list[Any]()
    for row, marker in zip(rows, _MARKERS, strict=False):
        _, stated, observed, lower, upper, _ = np.array(row.bins).T
        bars = np.maximum([observed - lower, upper - observed], 0)
        handles.append(ax.errorbar(stated, observed, bars, fmt=f"{marker}-", ms=4, lw=1, elinewidth=0.6))
    handles += ax.plot([0, 1], [0, 1], color="0.3", ls="--", lw=1)
    ax.set(xlabel="stated probability", ylabel=f"share of {report.event}", xlim=(0, 1), ylim=(0, 1))
    return finish(ax, handles, [*(row.description for row in rows), "ideal"])


def set_sizes(sets: _Sized | Mapping[str, _Sized], *, ax: Axes | None = None) -> Figure:
    """The distribution of set sizes or widths. The legend counts infinite ones.

    Args:
        sets: One result or report, or a dict of several by name.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The matplotlib figure.
    """
    sizes = {
        name: (item.sizes if isinstance(item, Measurements) else sizes_of(item).size).flatten().cpu()
        for name, item in _named(sets).items()
    }
    finite = [size[size.isfinite()].double().numpy() for size in sizes.values()]
    pooled = np.concatenate(finite)
    counts_labels = not any(size.is_floating_point() for size in sizes.values())
    if counts_labels:
        step = max(1, int(pooled.max(initial=0)) // _MAX_BINS)
        edges = np.arange(-0.5, pooled.max(initial=0) + step, step)
    else:
        edges = np.histogram_bin_edges(pooled, _MAX_BINS, range=(0, 1.02 * pooled.max(initial=0) or 1))

    ax = ax or new_axes()
    handles, labels = [], []
    for (name, size), values in zip(sizes.items(), finite, strict=True):
        handles.append(ax.stairs(np.histogram(values, edges)[0] / len(size), edges, linewidth=1.5))
        infinite = 1 - len(values) / len(size)
        note = f"{infinite:.1%} infinite" if infinite else f"mean {values.mean():.3g}"
        labels.append(f"{name} ({note})" if name else note)
    if counts_labels:
        ax.locator_params(axis="x", integer=True)
    reports = [item for item in _named(sets).values() if isinstance(item, Measurements)]
    has_classes = any(row.kind == "class" for report in reports for row in report.rows)  # a mask's size is a mean
    ax.set(xlabel="labels in the set" if counts_labels or has_classes else "interval width", ylabel="share of inputs")
    return finish(ax, handles, labels)


def interval_bands(
    x: Any, intervals: Intervals | Mapping[str, Intervals], y: Any = None, *, ax: Axes | None = None
) -> Figure:
    """Intervals for one target as bands. Infinite ones fill the axes.

    Args:
        x: Each row's place on the horizontal axis.
        intervals: One result, or a dict of several by name.
        y: The true values, if they are to be drawn.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The matplotlib figure.
    """
    position = as_vector("x", x).double().numpy()
    order = position.argsort()
    bands = {}
    for name, item in _named(intervals).items():
        if item.lower.shape != position.shape:
            raise ValueError(
                f"x has {len(position)} values, and the intervals have shape {tuple(item.lower.shape)}. For "
                "one of several targets, pass Intervals(*(field[:, target] for field in intervals))."
            )
        bands[name] = np.stack([field.detach().cpu().double().numpy()[order] for field in item])

    points = np.empty(0) if y is None else as_vector("y", y).double().numpy()
    shown = np.concatenate([points, *(band.ravel() for band in bands.values())])
    low, high = np.percentile(shown[np.isfinite(shown)], [0, 100])
    limits = low - 0.05 * (high - low or 1), high + 0.05 * (high - low or 1)

    ax = ax or new_axes()
    handles: list[Any] = []
    for index, (lower, upper, prediction) in enumerate(band.clip(*limits) for band in bands.values()):
        handles.append(ax.fill_between(position[order], lower, upper, color=f"C{index}", alpha=0.3, lw=0))
        ax.plot(position[order], prediction, color=f"C{index}", lw=1)
    labels = [name or "interval" for name in bands]
    if y is not None:
        handles.append(ax.scatter(position, points, s=3, color="0.2", linewidths=0))
        labels.append("true values")
    ax.set(xlabel="x", ylabel="target", ylim=limits)
    return finish(ax, handles, labels)


def monitor_history(inputs: np.ndarray, labels: np.ndarray, bound: float | None, ax: Axes | None) -> Figure:
    """For `Monitor.plot`. Each history has rows of the update, the log evidence, and the hits and trials so far."""
    ax = ax or new_axes()
    histories = {"inputs": (inputs, "C0"), "promise": (labels, "C1")}
    handles = {
        name: ax.plot(history[1:, 0], history[1:, 1] / np.log(10), ".-", ms=2, color=color)[0]
        for name, (history, color) in histories.items()
        if len(history) > 1
    }
    handles["alarm"] = ax.axhline(0, color="0.3", ls="--", lw=1)
    ax.set_yscale("symlog", linthresh=1)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set(ylabel="evidence, log10")
    below = ax
    if bound is not None and len(labels) > 1:
        below, (lost, counted) = split_off_lower_panel(ax), np.diff(labels[:, 2:], axis=0).T
        below.plot(labels[1:, 0][counted > 0], lost[counted > 0] / counted[counted > 0], ".", ms=3, color="C1")
        handles["bound"] = below.axhline(bound, color="0.3", ls=":", lw=1)
        below.set(ylabel="labelled rate")
    below.set(xlabel="update")
    return finish(ax, list(handles.values()), list(handles))


def shift_gaps(gaps: Sequence[tuple[str, float, bool]], ax: Axes) -> Figure:
    """For a saved `ShiftReport`: each summary's name and gap, and whether that is significant."""
    names, gap, is_significant = (np.array(each) for each in zip(*gaps, strict=True))
    kinds = {"changed": (is_significant, "C3"), "could be chance": (~is_significant, "0.6")}
    bars = {
        name: ax.barh(np.flatnonzero(rows), 100 * gap[rows], color=color)
        for name, (rows, color) in kinds.items()
        if rows.any()
    }
    ax.set_yticks(range(len(names)), [textwrap.fill(name, 24) for name in names])
    ax.set(xlabel="gap, in % of the inputs", ylim=(len(names) - 0.5, -0.5))
    return finish(ax, list(bars.values()), list(bars))


def _coverage_bars(trials: Sequence[Measurements], kind: str, names: list[str]) -> Any:
    """The middle, low and high ends, each with NaN where a method lacks a row."""
    by_name = [{row.name: row for row in report.of_kind(kind)} for report in trials]
    bars = np.full((len(names), 3), np.nan)
    for index, name in enumerate(names):
        rows = [rows[name] for rows in by_name if name in rows]
        values = [row.coverage for row in rows]
        if rows:
            ends = (rows[0].lower, rows[0].upper) if len(trials) == 1 else (min(values), max(values))
            bars[index] = np.mean(values), *ends
    return bars.T


def _rolling(values: np.ndarray, window: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each window ends, and its mean. NaN is left out, and infinity makes the mean NaN."""
    window, is_finite = min(window, len(values)), np.isfinite(values)
    sums = np.pad(np.cumsum([np.where(is_finite, values, 0), is_finite, np.isinf(values)], 1), ((0, 0), (1, 0)))
    total, count, infinite = sums[:, window:] - sums[:, :-window]
    return np.arange(window - 1, len(values)), total / np.where((count > 0) & (infinite == 0), count, np.nan)


def _named(items: Any) -> dict[str, Any]:
    named = {str(name): item for name, item in items.items()} if isinstance(items, Mapping) else {"": items}
    if not named:
        raise ValueError("There is nothing to plot: the dict is empty.")
    return named
