"""Everything prints, users' text stays text, and advice works."""

import pickle
from xml.etree import ElementTree

import pytest
import torch

import torchconformal as tc

from ..evaluation.test_saved_reports import Saved
from ..inputs.advice import keywords
from .entries import assert_same, changing_outputs, for_each_entry, our_warnings

HOSTILE = "<img src=x>$^$\n\x1b[2J\x00"


@for_each_entry()
def test_everything_prints_in_a_few_lines_and_as_html(entry):
    predictor, x = entry.calibrated(), entry.build()[1][0]
    result = predictor(x)
    results = () if isinstance(result, torch.Tensor | list) else (result, predictor(x[:0]))
    for each in (predictor, predictor.calibration, *results):
        lines = repr(each).splitlines()
        assert lines[0].startswith(type(each).__name__)
        assert len(lines) <= 14
        assert each._repr_html_().startswith("<div")
    assert not results or (isinstance(result, tuple) and f"and {len(x) - 6:,} more" in repr(result))
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


@for_each_entry()
@pytest.mark.slow
def test_a_groups_name_stays_text(entry, tmp_path):
    model, (x, y, *_) = entry.build(240)
    names = [HOSTILE if row % 60 == 0 else "usual" for row in range(120)]
    with our_warnings() as warned:  # of so small a group
        predictor = entry.predictor(model, **entry.with_groups()).calibrate([(x[:120], y[:120], names)])
        report = tc.audit(
            predictor, [(x[120:], y[120:], names)], groups=names if "unseen group" in entry.exempt else None
        )
    assert any(HOSTILE in row.name for row in report.rows)
    for text in (*warned, *map(repr, (predictor, predictor.calibration, report))):
        assert "\x1b" not in text
    assert not any("<img" in each._repr_html_() for each in (predictor, predictor.calibration, report))
    (report.plot() if entry.selects else report.plot("group")).savefig(tmp_path / "plot.svg")
    ElementTree.parse(tmp_path / "plot.svg")
    saved = Saved(report, tmp_path)
    assert saved.sources
    assert saved.has_lines(report.verdict)
    assert ("<img src=x>$^$" in saved.text) == ("<img src=x>$^$" in repr(report))  # of many rows, only the worst show


@for_each_entry("any scale")
def test_the_advice_on_a_reversed_score(entry):
    model, batch = entry.build()
    with changing_outputs(model, torch.neg):
        with our_warnings() as warned:
            entry.predictor(model).calibrate([batch])
        (advice,) = [keywords(each, "output=lambda") for each in warned if "output=lambda" in each]
        assert_same(entry.predictor(model, **advice).calibrate([batch])(batch[0]), entry.calibrated()(batch[0]))


@for_each_entry("copies")
@pytest.mark.filterwarnings("ignore:It (accepts|serves)")
def test_the_advice_on_copies(entry):
    model, batch = entry.build(40)
    twice = [(*batch, torch.arange(40))] * 2
    assert "clusters=" in entry.predictor(model).calibrate(twice).calibration.guarantee
    assert entry.predictor(model, clusters=2).calibrate(twice).calibration.failed_assumptions == ()
