"""What an ensemble returns, and how it takes its inputs."""

from argparse import Namespace
from dataclasses import dataclass
from typing import NamedTuple

import pytest
import torch
import transformers
from torch import distributions, nn

import torchconformal as tc

X = torch.arange(12.0).view(4, 3)


class Returns(nn.Module):
    def __init__(self, factor, form):
        super().__init__()
        self.factor, self.form = factor, form

    def forward(self, x):
        return self.form(self.factor * x)


class Pair(NamedTuple):
    mean: torch.Tensor
    scale: torch.Tensor


@dataclass(slots=True, frozen=True)
class Record:
    logits: torch.Tensor


@pytest.mark.parametrize(
    ("form", "part"),
    [
        (lambda out: out, lambda out: out),
        (lambda out: out.numpy(), lambda out: out),
        (lambda out: (out.sum(), out, None), lambda out: out[1]),
        (lambda out: {"name": "text", "top": out.argmax(1), "nested": [out]}, lambda out: out["nested"][0]),
        (lambda out: Pair(out, out + 1), lambda out: out.scale - 1),
        (Record, lambda out: out.logits),
        (lambda out: Namespace(inner={"head": Record(out)}), lambda out: out.inner["head"].logits),
        (lambda out: distributions.Laplace(out, 2**-0.5 * (out + 1)), lambda out: out.stddev - 1),
        (lambda out: distributions.Categorical(logits=out), lambda out: out.logits - out.logits[:, :1] + 3 * X[:, :1]),
    ],
)
def test_each_form_of_output_keeps_its_form(form, part):
    torch.testing.assert_close(part(tc.Ensemble([Returns(factor, form) for factor in (1, 2, 6)])(X)), 3 * X)


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32])
def test_masks_stay_as_they_are(dtype):
    logits = torch.tensor([[1.0, -torch.inf, torch.finfo(dtype).min]], dtype=dtype)
    assert torch.equal(tc.Ensemble([nn.Identity()] * 4)(logits), logits)


def test_a_member_that_changes_its_input_does_not_reach_the_next():
    x = X.clone()
    assert torch.equal(tc.Ensemble([Returns(1, torch.Tensor.neg_), nn.Identity()])(x), 0 * X)
    torch.testing.assert_close(tc.Ensemble([nn.Threshold(5, 0, inplace=True), nn.Identity()])(x)[0], X[0] / 2)
    assert torch.equal(x, X)


@pytest.mark.parametrize(
    ("models", "message"),
    [
        ([nn.Identity()], "at least two"),
        (nn.Sequential(nn.Identity(), nn.Identity()), "list of models"),
        ({"a": nn.Identity(), "b": nn.Identity()}, "list of models"),
        (["fold0.ckpt", "fold1.ckpt"], "must be a torch.nn.Module"),
        ([nn.Linear(3, 1), nn.Linear(3, 2)], "no mean"),
    ],
)
def test_bad_members(models, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tc.Ensemble(models).out_of_fold([[(X, X[:, 0])], [(-X, X[:, 0])]])


def test_hugging_face_members_keep_their_arguments_and_names():
    config = transformers.BertConfig(
        vocab_size=50, hidden_size=8, num_hidden_layers=1, num_attention_heads=1, id2label={0: "no", 1: "yes"}
    )
    members = [transformers.BertForSequenceClassification(config).eval() for _ in range(2)]
    inputs = [{"input_ids": torch.randint(50, (30, 5)), "attention_mask": torch.ones(30, 5)} for _ in members]
    ensemble = tc.Ensemble(members)
    outputs = ensemble.out_of_fold([[{**each, "labels": ["no", "yes"] * 15}] for each in inputs])
    predictor = tc.ConformalClassifier(ensemble).calibrate(outputs)
    assert predictor.class_names == ["no", "yes"]
    torch.testing.assert_close(predictor(inputs[0]).logits, sum(each(**inputs[0]).logits for each in members) / 2)
