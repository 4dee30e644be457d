"""MONAI and segmentation_models_pytorch."""

import lightning as L
import monai
import pytest
import segmentation_models_pytorch as smp
import torch
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader

import torchconformal as tc

from ..lightning.modules import Module
from .manual import SAMPLES, assert_covers, assert_loads, run_section, shapes, train

WRAPPERS = {
    "classification": tc.ConformalClassifier,
    "multilabel": tc.ConformalMultilabel,
    "regression": tc.ConformalRegressor,
}


def trained(model):
    def loss():
        images, masks = shapes(16)
        return cross_entropy(model(images), masks)

    return train(model, loss)


def unet(outputs=3):
    return monai.networks.nets.UNet(2, 3, outputs, channels=(8, 8), strides=(2,))


def monai_dataset(images, labels):
    records = [{"image": image, "label": label} for image, label in zip(images, labels, strict=True)]
    return monai.data.Dataset(records, monai.transforms.EnsureTyped(["image", "label"]))


def test_monai():
    model, (images, masks), (new, truth) = trained(unet()), shapes(SAMPLES), shapes(SAMPLES)
    held_out, new = monai_dataset(images, masks[:, None]), monai.data.MetaTensor(new)
    done = run_section("MONAI", monai=monai, model=model, held_out=held_out, new=new)
    assert isinstance(next(iter(done.loader))["label"], monai.data.MetaTensor)
    assert type(done.sets.mask) is torch.Tensor
    assert_covers(done.sets, monai.data.MetaTensor(truth[:, None]))
    assert_loads(done.predictor, model, new[:8])


@pytest.mark.parametrize("task", WRAPPERS)
def test_monai_gives_the_result_of_plain_tensors_in_every_task_and_in_fit(task):
    wrapper, (images, masks) = WRAPPERS[task], shapes(200)
    labels = (masks[:, None] > 0).float() if wrapper is not tc.ConformalClassifier else masks[:, None]
    model = unet(3 if wrapper is tc.ConformalClassifier else 1)
    loader = monai.data.DataLoader(monai_dataset(images, labels), batch_size=200)
    expected = wrapper(model).calibrate([(images, labels)])(images[:4])
    predictor = wrapper(model).calibrate(loader)
    torch.testing.assert_close(predictor(next(iter(loader))["image"][:4]), expected)
    assert tc.audit(predictor, monai.data.DataLoader(monai_dataset(images + 0.1, labels), batch_size=64)).coverage > 0

    class Segmenter(Module):
        def training_step(self, batch):
            return 0 * self(batch["image"]).mean()

        def validation_step(self, batch):
            self(batch["image"])

    callback = tc.ConformalCallback(task=task)
    L.Trainer(max_epochs=1, callbacks=[callback], logger=False).fit(Segmenter(model), loader, loader)
    torch.testing.assert_close(callback.predictor(images[:4]), expected)


def test_segmentation_models_pytorch():
    model = trained(smp.Unet("mobilenet_v2", 3, encoder_weights=None, decoder_channels=(16, 8, 8), classes=3))
    (images, masks), (new, truth) = shapes(SAMPLES), shapes(SAMPLES)
    masks, truth = (each.byte().masked_fill(torch.rand(each.shape) < 0.2, 255) for each in (masks, truth))
    held_out = DataLoader([{"image": image, "mask": mask} for image, mask in zip(images, masks, strict=True)], 100)
    done = run_section("segmentation_models_pytorch", model=model, held_out=held_out, new=new, masks=truth)
    assert_covers(done.sets, truth, ignore_index=255)
    assert done.coverage.item() == pytest.approx(
        done.sets.covers(truth, 255)[truth != 255].double().mean().item(), abs=0.005
    )
    assert_loads(done.predictor, model, new[:8])
