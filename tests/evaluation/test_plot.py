import math

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

import torchconformal as tc

from ..models import classifier, labelled


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def reports():
    torch.manual_seed(0)
    predictor = tc.ConformalClassifier(classifier()).calibrate([labelled(500)])
    return [tc.audit(predictor, [labelled(500)]) for _ in range(2)]


def legend(figure):
    figure.canvas.draw()
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


@pytest.mark.slow
def test_coverage_by_group_draws_intervals_or_ranges(reports):
    figure = tc.plot.coverage_by_group({"_one $^$": reports[0], "trials": reports}, "class")
    assert legend(figure) == ["_one $^$", "trials", "target"]
    single, repeated = ([segment[:, 1] for segment in c[2][0].get_segments()] for c in figure.axes[0].containers)
    np.testing.assert_allclose(single, [(row.lower, row.upper) for row in reports[0].of_kind("class")])
    coverage = np.array([[row.coverage for row in report.of_kind("class")] for report in reports])
    np.testing.assert_allclose(repeated, np.sort(coverage.T))
    assert figure.axes[0].lines[-1].get_ydata() == [0.9, 0.9]
    with pytest.raises(ValueError, match="no rows of kind 'group'"):
        reports[0].plot("group")


def test_set_sizes_counts_labels_and_owns_up_to_infinite_widths(reports):
    shares = tc.plot.set_sizes(reports[0]).axes[0].patches[0].get_data().values
    np.testing.assert_allclose(shares, reports[0].sizes.bincount() / 500, rtol=1e-6)
    intervals = tc.Intervals(torch.zeros(4), torch.tensor([1, 2, 3, math.inf]), torch.zeros(4))
    assert legend(tc.plot.set_sizes({"a": intervals})) == ["a (25.0% infinite)"]


def test_an_infinite_band_fills_the_axes():
    intervals = tc.Intervals(torch.tensor([1, -math.inf, 0]), torch.tensor([3, math.inf, 2]), torch.ones(3))
    ax = tc.plot.interval_bands([2, 1, 0], intervals, y=[1, 2, 1]).axes[0]
    outline = ax.collections[0].get_paths()[0].vertices
    assert set(outline[outline[:, 0] == 1, 1]) == set(ax.get_ylim())
    assert set(outline[outline[:, 0] == 0, 1]) == {0, 2}
    with pytest.raises(ValueError, match="x has 2 values"):
        tc.plot.interval_bands([0, 1], intervals)
