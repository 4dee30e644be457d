"""The same data in another form gives the same result."""

from itertools import cycle

import pytest
import torch

import torchconformal as tc

from ..models import in_batches
from .entries import assert_same, changing_outputs, fields_of, for_each_entry

TYPES = "uint8 int8 uint16 int16 uint32 int32 uint64 float16 bfloat16 float64".split()  # noqa: SIM905


def exact_types(y):
    """Those that hold these targets without loss."""
    y = y if isinstance(y, torch.Tensor) else torch.cat([each["labels"] for each in y])
    is_whole = bool((y == y.round()).all())
    kinds = [getattr(torch, name) for name in TYPES]
    return [kind for kind in kinds if kind == torch.float64 or (is_whole and (kind.is_signed or y.min() >= 0))]


@for_each_entry()
@pytest.mark.slow
def test_types_batch_sizes_and_containers(entry):
    model, (x, y, *others) = entry.build()
    expected = entry.calibrated()(x)
    batches = in_batches(x, y, *others, size=len(x) // len(TYPES))
    each_type = [(batch[0], batch[1].to(kind), *batch[2:]) for batch, kind in zip(batches, cycle(exact_types(y)))]
    forms = [each_type, [(x.numpy(), y.numpy(), *others)]]
    forms.append(tc.read(model, batches, **{name: entry.options.get(name) for name in ("clusters", "weights")}))
    forms += [] if others else [[{"input": x, "labels": y}]]
    for form in forms:
        assert_same(entry.predictor(model).calibrate(form)(x), expected)


@for_each_entry("any scale")
def test_any_scale(entry):
    """Only `max_miss` promises the same on every monotone scale. The others do on linear ones."""
    scales = [lambda score: 1e-9 * score - 1, lambda score: 1e9 * score + 3e10]
    if "max_miss" in entry.options:
        scales += [lambda score: (20 * score).exp(), lambda score: -(-20 * score).exp(), lambda score: score.sigmoid()]
    model, batch = entry.build()
    fresh = entry.world.draw(model, 1000)[0]
    expected = fields_of(entry.calibrated()(fresh))[:1]
    for scale in scales:
        with changing_outputs(model, lambda output, scale=scale: scale(output.double())):
            assert_same(fields_of(entry.predictor(model).calibrate([batch])(fresh))[:1], expected)
