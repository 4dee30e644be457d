"""Every predictor takes an ensemble's outputs out of fold, and outputs that were joined."""

import pytest
import torch

import torchconformal as tc

from ..oracles import binomial_margin
from .entries import assert_same, for_each_entry, our_warnings
from .worlds import ensemble_of

FOLDS = 3


def reading(entry):
    return {name: entry.options.get(name) for name in ("clusters", "weights")}


@for_each_entry("folds")
@pytest.mark.slow
def test_out_of_fold(entry, tmp_path):
    model, batch = entry.build()
    ensemble, unit = ensemble_of(model, FOLDS), batch[2] if len(batch) > 2 else torch.arange(len(batch[0]))
    loaders = [[[column[unit % FOLDS == fold] for column in batch]] for fold in range(FOLDS)]
    # Only the inputs show where this model's errors are small.
    layer = {"layer": "members.0.0"} if "tolerance" in entry.options else {}
    with our_warnings() as warned:
        predictor = entry.predictor(ensemble, **layer).calibrate(
            ensemble.out_of_fold(loaders, **reading(entry), **layer)
        )
    calibration = predictor.calibration
    assert calibration.failed_assumptions == ()
    assert warned == []
    assert calibration.guarantee.startswith("Estimated")
    assert "out of fold" in calibration.guarantee
    assert calibration.claims
    assert not any(claim.is_proved for claim in calibration.claims)

    x, y, *others = entry.world.draw(model, 1000)
    result = predictor(x)
    counted = int((~entry.losses(result, y).isnan()).any(1).sum())
    assert entry.risk(result, y) < entry.limit + binomial_margin(entry.limit, counted, calibration.n // 2)
    predictor.save(tmp_path / "file")
    loaded = tc.load(tmp_path / "file", ensemble)
    torch.testing.assert_close(loaded(x), result, rtol=0, atol=0)
    assert not tc.check_shift(loaded, [(x, None, *others)], false_alarm=1e-3).is_shifted
    with pytest.warns(tc.CalibrationWarning, match="was calibrated on"):
        assert tc.audit(loaded, [batch]).is_kept is None


@for_each_entry()
def test_joined_outputs_give_what_one_pass_gives(entry):
    model, batch = entry.build()
    parts = [
        tc.read(model, [[column[rows] for column in batch]], **reading(entry)) for rows in (slice(99), slice(99, None))
    ]
    x = entry.world.draw(model, 100)[0]
    assert_same(entry.predictor(model).calibrate(tc.Outputs.concat(parts))(x), entry.calibrated()(x))
    with pytest.raises(TypeError, match=r"Outputs\.concat"):
        entry.predictor(model).calibrate(parts)
