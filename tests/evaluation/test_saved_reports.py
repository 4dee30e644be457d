"""`report.save`. The battery saves every predictor's audit."""

from html.parser import HTMLParser
from unittest import mock

import matplotlib.pyplot as plt
import pytest
import torch
from torch import nn

import torchconformal as tc

from ..models import classifier, labelled

HOSTILE = '"><script>alert(1)</script><img src=x>$^$\x1b\udc80'


class Saved(HTMLParser):
    """What a browser would find in a report's file."""

    def __init__(self, report, folder):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        open_figures = plt.get_fignums()
        report.save(folder / "report.html")
        assert plt.get_fignums() == open_figures
        self.feed((folder / "report.html").read_text(encoding="utf-8"))
        assert not self.tags & {"script", "link", "a", "iframe"}
        assert all(source.startswith("data:image/png;base64,") for source in self.sources)

    def has_lines(self, text):
        return all(line.removeprefix("- ") in self.text for line in text.splitlines())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name == "src"]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("limits", [{}, {"max_error": [0.3, 0.6]}])
def test_a_comparison(limits, tmp_path):
    report = tc.compare(classifier(), [labelled(600)], options={HOSTILE: {}}, trials=2, **limits)
    saved = Saved(report, tmp_path)
    assert len(saved.sources) == 1
    assert saved.text.count('"><script>alert(1)</script>') == len(report.rows)
    assert f"{report.rows[0].target:g}" in saved.text


@pytest.mark.parametrize("factor", [1, 3, torch.nan])
def test_a_shift_report(factor, tmp_path):
    predictor = tc.ConformalClassifier(classifier()).calibrate([labelled(600)])
    report = tc.check_shift(predictor, [factor * labelled(300)[0]], false_alarm=0.001)
    saved = Saved(report, tmp_path)
    assert (len(saved.sources), saved.text.count("CHANGED")) == (1, len(report.changes))
    assert saved.has_lines(report.verdict)
    assert all(each.name in saved.text for each in report.findings)


def test_a_monitors_status_is_of_its_own_moment(tmp_path):
    monitor = tc.Monitor(tc.ConformalClassifier(classifier()).calibrate([labelled(600)]), false_alarm=0.001)
    statuses = [monitor.status, monitor.update_labelled([labelled(200)]), monitor.update([4 * labelled(400)[0]])]
    pages = [Saved(status, tmp_path) for status in statuses]
    assert ["An alarm is raised." in page.text for page in pages] == [False, False, True]
    assert (pages[0].sources, pages[1].sources != pages[2].sources) == ([], True)
    assert pages[2].has_lines(monitor.guarantee)


def test_other_paths_and_no_matplotlib(tmp_path):
    x = torch.randn(200)
    report = tc.check_shift(tc.ConformalRegressor(nn.Identity()).calibrate([(x, x + torch.randn(200))]), [x])
    with pytest.raises(ValueError, match=r"must end in \.html"):
        report.save(tmp_path / "report.pdf")
    report.save(f"file://{tmp_path}/new folder/report.HTML")
    assert (tmp_path / "new folder" / "report.HTML").exists()
    with (
        mock.patch.dict("sys.modules", matplotlib=None),
        pytest.warns(tc.CalibrationWarning, match="without its plots"),
    ):
        assert Saved(report, tmp_path).sources == []


def test_many_classes_with_odd_names(tmp_path):
    logits = torch.randn(2, 2000, 40) * (1 + 20 * torch.rand(2, 2000, 1))
    held_out, fresh = (
        [each] for each in zip(logits, torch.distributions.Categorical(logits=logits).sample(), strict=True)
    )
    predictor = tc.ConformalClassifier(nn.Identity(), features=None).calibrate(held_out)
    report = tc.audit(predictor, fresh, class_names=[f"item_{number}_$" + "long " * number for number in range(40)])
    assert len(Saved(report, tmp_path).sources) == 2
    # A static threshold fails the hard inputs, which a green page would gloss over.
    assert (report.is_kept, bool(report.too_low)) == (True, True)
    assert '<header class="open">' in (tmp_path / "report.html").read_text(encoding="utf-8")
