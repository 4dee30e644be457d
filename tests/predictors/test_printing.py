import pytest
import torch
from torch import nn

import torchconformal as tc

from ..lightning.modules import Module, fit
from ..models import classifier, labelled


def test_what_is_printed_is_what_is_there():
    sets = tc.LabelSets(torch.tensor([[True, False, True]]), torch.zeros(1), torch.tensor([[0.0, 1, 2]]))
    assert repr(sets) == "LabelSets(1 sets, 2 labels on average)\n   labels\n0  {2, 0}"
    assert repr(tc.Intervals(*torch.tensor([[1.0], [4.0], [2.5]]))).split()[-3:] == ["1", "4", "2.5"]
    assert (
        repr(tc.Intervals(None, 1, torch.empty(2, 3, device="meta")))
        == "Intervals(lower=None, upper=1, prediction=<2 x 3>)"
    )
    predictor = tc.ConformalClassifier(classifier(), 0.05, score="aps", floor=0.9, unpack=tuple)
    title = "ConformalClassifier(Sequential, alpha=0.05, features='auto', floor=0.9, score='aps', unpack=...)"
    assert repr(predictor).splitlines() == [title, "Not calibrated yet: call .calibrate(loader)."]
    assert "No truth has come" in repr(predictor.calibrate([labelled(500)]).online())


def test_a_class_name_stays_text():
    scores, name = torch.randn(500), "<img src=x>\n\x1b[2J"
    selector = tc.ConformalSelector(nn.Identity(), max_miss=0.1, label=name, class_names=["other", name])
    selector.calibrate([(scores, [name] * 500)])
    for each in (selector, selector.calibration):
        assert "<img" not in each._repr_html_()
        assert "class <img src=x>\\n\\x1b[2J" in repr(each)


@pytest.mark.parametrize("is_quiet", [True, False])
@pytest.mark.slow
def test_the_callback_logs_the_size_and_closes_with_one_line(is_quiet, capsys):
    callback = tc.ConformalCallback()
    trainer = fit(Module(), callback, max_epochs=1, enable_progress_bar=not is_quiet)
    x = torch.cat([batch[0] for batch in trainer.val_dataloaders])
    size = float(callback.predictor(x).sizes().double().mean())
    assert float(trainer.callback_metrics["conformal/set_size"]) == pytest.approx(size, rel=1e-3)
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("conformal: Calibrated on")]
    assert [line.endswith(f"The mean size is {size:.3g}.") for line in lines] == [True] * (not is_quiet)
