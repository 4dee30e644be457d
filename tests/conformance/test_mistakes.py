"""What users get wrong in good faith is noticed."""

import torch

from .entries import changing_outputs, for_each_entry, our_warnings


@for_each_entry()
def test_a_reversed_score(entry):
    model, batch = entry.build()
    with our_warnings() as warned, changing_outputs(model, torch.neg):
        entry.predictor(model).calibrate([batch])
    assert any("output=" in each for each in warned)


@for_each_entry("one class")
def test_data_of_one_class(entry):
    model, (x, y) = entry.build()
    with our_warnings() as warned:
        entry.predictor(model).calibrate([(x, y.masked_fill(y != -100, 1))])
    assert any("one class" in each or "max_miss" in each for each in warned)


@for_each_entry("unseen group")
def test_a_group_that_calibration_never_saw(entry):
    model, (x, y, *_) = entry.build()
    with our_warnings():  # each group has only half of the data
        predictor = entry.predictor(model, **entry.with_groups()).calibrate([(x, y, torch.arange(len(x)) % 2)])
    assert entry.risk(predictor(x, groups=torch.full((len(x),), 7)), y) == 0
    # A set of every label shows by itself. An accepted input does not.
    assert not entry.selects or "never saw" in predictor.calibration.guarantee
