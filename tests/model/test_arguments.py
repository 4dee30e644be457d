from collections import OrderedDict, namedtuple
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torchconformal._running.batches.calls import Call
from torchconformal._running.batches.compare_calls import inputs_of, same_values, snapshot, without_label
from torchconformal._running.batches.signatures import Signature

SIGNATURE = Signature(("x", "y", "mask"), takes_several=True, takes_any_keyword=False)


@pytest.mark.parametrize(
    "form",
    [
        torch.Tensor.to_sparse,
        torch.Tensor.numpy,
        lambda x: {"b": x, "a": ["text", 1]},
        lambda x: torch.nested.nested_tensor([x, x[:1]], layout=torch.jagged),
    ],
)
def test_a_copy_has_the_same_inputs_and_other_values_do_not(form):
    first, second = (Call((form(scale * torch.eye(3)),), {}) for scale in (1, 2))
    assert same_values(inputs_of(first, SIGNATURE), inputs_of(snapshot(first), SIGNATURE))
    assert not same_values(inputs_of(first, SIGNATURE), inputs_of(second, SIGNATURE))


def test_names_and_positions_agree_and_order_counts():
    x, mask = np.zeros(2), np.ones(2)
    by_position = inputs_of(Call((x, None, mask), {}), SIGNATURE)
    assert same_values(by_position, inputs_of(Call((), {"mask": mask, "x": x}), SIGNATURE))
    assert not same_values(by_position, inputs_of(Call((mask, None, x), {}), SIGNATURE))


def test_the_label_is_removed_unless_it_is_an_input():
    y = torch.arange(3)
    batch = SimpleNamespace(target=y, is_by_image=False)
    assert without_label(Call((1, y[:, None].float(), 2), {"labels": y}), batch, []) == Call((1, None, 2), {})
    assert without_label(Call((y,), {}), batch, [y]).args[0] is y


def test_named_tuples_and_dicts_of_any_class_go_to_the_device():
    pair = namedtuple("Pair", "x extras")(torch.zeros(1), OrderedDict(mask=torch.zeros(1)))
    (moved,) = Call((pair,), {}).to(torch.device("meta")).args
    assert (type(moved), type(moved.extras)) == (type(pair), OrderedDict)
    assert [moved.x.is_meta, moved.extras["mask"].is_meta, pair.extras["mask"].is_meta] == [True, True, False]
