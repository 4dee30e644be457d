"""NaN, infinities, no rows and one row."""

import math

import pytest
import torch

import torchconformal as tc

from .entries import assert_same, changing_outputs, fields_of, for_each_entry, our_warnings


def rows_of(result, rows):
    return result[rows] if isinstance(result, torch.Tensor | list) else type(result)(*(field[rows] for field in result))


def assert_safe(entry, result, y):
    """Every label or an endless interval, nothing that a selector could get wrong, and no probability."""
    if entry.gives_chances:
        assert fields_of(result)[0].isnan().all()
    else:
        assert not result.accepted.any() if entry.selects else entry.risk(result, y) == 0


@for_each_entry()
def test_nan_rules_nothing_out_is_never_accepted_and_stays_in_its_row(entry):
    predictor, (x, y, *_) = entry.calibrated(), entry.build()[1]
    with our_warnings():
        result = predictor(x[:60].index_fill(0, torch.arange(30), math.nan))
    assert_safe(entry, rows_of(result, slice(30)), y[:30])
    assert_same(rows_of(result, slice(30, None)), predictor(x[30:60]))


@for_each_entry()
@pytest.mark.parametrize("value", [math.inf, -math.inf, 3e38])
def test_an_extreme_output_stays_in_its_row_and_gives_no_nan(entry, value):
    predictor, x = entry.calibrated(), entry.build()[1][0][:20]
    expected = predictor(x[1:])
    with our_warnings(), changing_outputs(predictor.model, lambda out: out.index_fill(0, torch.tensor(0), value)):
        result, alone = predictor(x), predictor(x[:1])
    assert_same(rows_of(result, slice(1, None)), expected)
    for field, own in zip(fields_of(result)[:2], fields_of(alone)[:2], strict=True):
        assert entry.selects or entry.wrapper is tc.CalibratedRegressor or not field.isnan().any()
        torch.testing.assert_close(field[:1], own, rtol=1e-3, atol=1e-3, equal_nan=True)


@for_each_entry()
def test_no_rows_and_one_row(entry):
    predictor, x = entry.calibrated(), entry.build()[1][0][:8]
    result = fields_of(predictor(x))
    assert [field.shape for field in fields_of(predictor(x[:0]))] == [field[:0].shape for field in result]
    assert_same(map(torch.cat, zip(*map(fields_of, map(predictor, x.split(1))), strict=True)), result)


@for_each_entry()
def test_calibrating_on_nan_on_nothing_and_on_one_row(entry):
    predictor, (x, y, *others) = entry.calibrated(), entry.build()[1]
    before = predictor.calibration
    with pytest.raises(ValueError, match="NaN or infinity"):
        predictor.calibrate([(x.index_fill(0, torch.arange(5), math.nan), y, *others)])
    with pytest.raises(ValueError, match="no calibration samples"):
        predictor.calibrate([])
    assert predictor.calibration is before

    one_row = [tuple(column[:1] for column in (x, y, *others))]
    if entry.gives_chances:  # which have no safe value to fall back on
        with pytest.raises(ValueError, match="at least 10"):
            predictor.calibrate(one_row)
        return
    with our_warnings() as warned:
        result = predictor.calibrate(one_row)(x)
    assert warned
    assert entry.risk(result, y) == 0


@for_each_entry()
@pytest.mark.parametrize("broken", [1, 60, 200])
def test_the_shift_check_counts_and_names_nan(entry, broken):
    x, _, *others = (column[:200] for column in entry.build()[1])
    report = tc.check_shift(entry.calibrated(), [(x.index_fill(0, torch.arange(broken), math.nan), None, *others)])
    assert (report.is_shifted, report.broken, len(report.changes)) == (True, broken, 1)
    assert f"NaN or infinity for {broken} of" in report.verdict
