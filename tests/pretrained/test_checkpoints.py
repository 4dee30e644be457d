"""Each real model is calibrated, served, saved, loaded and audited."""

import copy

import pytest
import torch
from torchconformal.recipes._backbone import has_fast_bfloat16

import torchconformal as tc

from ..oracles import binomial_margin
from . import models

# Labels are drawn from the model's own probabilities at this temperature, so that it is overconfident.
TEMPERATURE = 1.5


def with_labels(model, inputs):
    with torch.no_grad():
        output = model(**inputs)
    logits = getattr(output, "logits", output) / TEMPERATURE
    logits = torch.cat([0 * logits, logits], 1) if logits.shape[1:] == (1,) else logits
    labels = torch.distributions.Categorical(logits=logits).sample()
    return {**inputs, "labels": labels.masked_fill(inputs["attention_mask"] == 0, -100) if labels.ndim > 1 else labels}


@pytest.fixture(scope="module", params=["resnet", "sentiment", "tagger", "distilgpt2", "cross_encoder"])
def model_and_batches(request):
    torch.manual_seed(0)
    model, batches = getattr(models, request.param)()
    return model, [with_labels(model.eval(), inputs) for inputs in batches]


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.filterwarnings("error::torchconformal.CalibrationWarning")
def test_from_calibration_to_audit(model_and_batches, dtype, tmp_path):
    # The second is GPT-2's kind of linear layer.
    is_slow = any(type(layer).__name__ in ("Conv2d", "Conv1D") for layer in model_and_batches[0].modules())
    if dtype == torch.bfloat16 and is_slow and not has_fast_bfloat16(torch.device("cpu")):
        pytest.skip("this processor has no bfloat16 instructions, and would take many minutes over this model")
    model = copy.deepcopy(model_and_batches[0]).to(dtype)
    batches = [
        {key: value.to(dtype) if value.is_floating_point() else value for key, value in batch.items()}
        for batch in model_and_batches[1]
    ]
    held_out, fresh = batches[::2], batches[1::2]
    predictor = tc.ConformalClassifier(model).calibrate(held_out)
    assert predictor.calibration.precision == str(dtype).removeprefix("torch.")
    assert predictor.calibration.rank > 1

    predictor.save(tmp_path / "calibration.pt")
    loaded = tc.load(tmp_path / "calibration.pt", model)
    shares = []
    for batch in fresh:
        sets, labels = loaded(batch), batch["labels"].view(len(batch["labels"]), -1)
        shares.append(sets.covers(batch["labels"]).view_as(labels).sum(1) / (labels != -100).sum(1))
    assert torch.equal(sets.mask, predictor(fresh[-1]).mask)
    assert sets.sizes().min() >= 1
    assert sets.sizes().double().mean() < 0.9 * sets.mask.shape[-1]

    shares, report = torch.cat(shares), tc.audit(loaded, fresh)
    assert shares.mean() > 0.9 - binomial_margin(0.9, predictor.calibration.n, len(shares))
    assert report.coverage == pytest.approx(float(shares.mean()), abs=1e-6)
    assert report.is_kept is not False
