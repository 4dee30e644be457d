"""Outputs that are served in another form than was calibrated are noticed, or do no harm."""

import pytest
import torch

from .entries import ENTRIES, changing_outputs, for_each_entry, our_warnings

OFFSET = 1013


@for_each_entry("other kind")
@pytest.mark.parametrize("calibrated_on", ["logits", "probabilities"])
def test_another_kind_of_output(entry, calibrated_on):
    model, batch = entry.build()
    squashes = [True] if calibrated_on == "probabilities" else []
    with changing_outputs(model, lambda output: entry.world.squash(output) if squashes else output):
        predictor = entry.predictor(model).calibrate([batch])
        predictor(batch[0])
        squashes = [] if squashes else [True]
        with our_warnings() as warned:
            for x in batch[0][:100].split(5):
                predictor(x)
    assert any("of the same kind" in each for each in warned)


def in_bfloat16(predictor, x):
    """As the last layer gives it under autocast, whatever this processor's kernels do."""
    rounding = changing_outputs(predictor.model, torch.Tensor.bfloat16)
    with our_warnings() as warned, rounding:
        return predictor(x), warned


@for_each_entry()
def test_a_coarser_precision_that_does_no_harm(entry):
    predictor, (x, y, *_) = entry.calibrated(), entry.build()[1]
    rounded, warned = in_bfloat16(predictor, x)
    assert warned == []
    assert entry.risk(rounded, y) < entry.risk(predictor(x), y) + entry.limit / 4


@for_each_entry()
def test_a_precision_that_is_too_coarse_for_the_outputs(entry):
    """Near 1,013, bfloat16 has steps of 4."""
    model, (x, y, *others) = entry.build()
    has_units = entry.world.squash is None
    y, options = y + OFFSET if has_units else y, {"above": OFFSET} if "above" in entry.options else {}
    with our_warnings(), changing_outputs(model, lambda output: output + OFFSET):
        predictor = entry.predictor(model, **options).calibrate([(x, y, *others)])
        exact, (rounded, warned) = predictor(x), in_bfloat16(predictor, x)
    if not any("bfloat16" in each for each in warned):
        assert not has_units
        assert entry.risk(rounded, y) < entry.risk(exact, y) + entry.limit / 4


@pytest.mark.parametrize(("rows", "calls"), [(1, 16 + 10), (256, 1)])
def test_another_kind_of_output_long_after_the_first_calls(rows, calls):
    """The check rests between calls, and once it has seen a suspect row it looks at every call."""
    entry = ENTRIES["classes"]
    predictor, x = entry.calibrated(), entry.build()[1][0]
    for row in x[:65].split(1):
        predictor(row)
    with our_warnings() as warned, changing_outputs(predictor.model, entry.world.squash):
        for batch in x.split(rows)[:calls]:
            predictor(batch)
    assert any("of the same kind" in each for each in warned)
