"""Any void label gives the result of -100."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchconformal as tc

from ..conformance.entries import SETS
from ..lightning.modules import Module, loader, trainer
from ..models import pixels, segmenter

voids = pytest.mark.parametrize(("void", "dtype"), [(255, torch.uint8), (-1, torch.int64), (0, torch.int64)])


def marked(void, dtype):
    """Images, their labels with that void, and the same with -100."""
    x, y = pixels(100)
    y = y.masked_fill(y == void, -100)
    return x, y.masked_fill(y == -100, void).to(dtype), y


@voids
@pytest.mark.slow
def test_calibration_storage_and_audit(void, dtype, tmp_path):
    x, own, usual = marked(void, dtype)
    expected = tc.ConformalClassifier(segmenter()).calibrate([(x, usual)])
    tc.ConformalClassifier(segmenter(), ignore_index=void).calibrate([(x, own)]).save(tmp_path / "file")
    predictor = tc.load(tmp_path / "file", segmenter())
    assert_close(predictor(x), expected(x))
    x, own, usual = marked(void, dtype)
    assert tc.audit(predictor, [(x, own)]).coverage == tc.audit(expected, [(x, usual)]).coverage
    with pytest.raises(ValueError, match=f"made with ignore_index={void}"):
        tc.ConformalClassifier(segmenter()).load_state_dict(predictor.state_dict())


@voids
def test_covers_and_the_metrics(void, dtype):
    x, own, usual = marked(void, dtype)
    sets, m = tc.ConformalClassifier(segmenter(), features=None).calibrate([(x, usual)])(x), tc.metrics
    assert torch.equal(sets.covers(own, ignore_index=void), sets.covers(usual))
    for metric, arguments in [(m.summary, ()), (m.ClassCoverage, (4,)), (m.SizeStratifiedCoverage, ([1, 2],))]:
        assert_close(metric(*arguments, ignore_index=void)(sets, own), metric(*arguments)(sets, usual), equal_nan=True)
    groups = torch.arange(len(x)) % 2
    assert_close(m.GroupCoverage(2, ignore_index=void)(sets, own, groups), m.GroupCoverage(2)(sets, usual, groups))


def test_several_labels():
    model, (x, y) = SETS["tags"].build()
    own, usual = (y.index_fill(1, torch.tensor(2), void) for void in (255, -100))
    sets = tc.ConformalMultilabel(model, ignore_index=255).calibrate([(x, own.byte())])(x)
    assert_close(sets, tc.ConformalMultilabel(model).calibrate([(x, usual)])(x))
    assert_close(sets.recall(own.byte(), ignore_index=255), sets.recall(usual), equal_nan=True)


def test_one_hot_labels_keep_their_zeros():
    x, y = pixels(50)
    sets = tc.ConformalClassifier(segmenter(), features=None).calibrate([(x, y)])(x)
    one_hot = torch.nn.functional.one_hot(y.clamp(min=0), 4).movedim(-1, 1)
    assert torch.equal(sets.covers(one_hot, ignore_index=0), sets.covers(one_hot))


def test_the_callback():
    class Segmenter(Module):
        def loss(self, batch):
            return self(batch[0]).mean()

    (x, own, usual), module = marked(255, torch.uint8), Segmenter(segmenter())
    callback = tc.ConformalCallback(ignore_index=255)
    running = trainer(callback)
    running.validate(module, loader((x, own), batch_size=100), verbose=False)
    assert_close(callback.predictor(x), tc.ConformalClassifier(module).calibrate([(x, usual)])(x))
    (logged,) = running.test(module, loader((x, own)), verbose=False)
    assert logged["conformal/test_coverage"] == pytest.approx(
        tc.metrics.Coverage()(callback.predictor(x), usual).item(), abs=1e-3
    )


def test_refusals():
    with pytest.raises(ValueError, match="whole number"):
        tc.ConformalClassifier(segmenter(), ignore_index=2.5)
    with pytest.raises(ValueError, match="Mark a missing target with NaN"):
        tc.ConformalCallback(task="regression", ignore_index=255)


def test_p_values_of_padding_where_there_are_as_many_tokens_as_classes():
    logits, labels = torch.randn(100, 4, 4), torch.randint(4, (100, 4))
    predictor = tc.ConformalClassifier(nn.Identity(), features=None, ignore_index=0).calibrate([(logits, labels)])
    assert torch.equal(predictor.p_values(logits, targets=labels).isnan(), labels == 0)
