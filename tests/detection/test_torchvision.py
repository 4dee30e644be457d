"""torchvision's own detectors, untrained, with targets that lie near their boxes."""

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader
from torchvision.models import detection
from torchvision.models.detection.anchor_utils import AnchorGenerator
from torchvision.ops import MultiScaleRoIAlign

import torchconformal as tc

from ..lightning.modules import trainer

pytestmark = pytest.mark.slow


def small(kind):
    backbone = nn.Sequential(nn.Conv2d(3, 32, 8, 8), nn.BatchNorm2d(32))
    backbone.out_channels = 32
    anchors, sizes = AnchorGenerator(((16,),), ((1.0,),)), {"min_size": 32, "max_size": 48}
    if kind is detection.FasterRCNN:
        pool = {"box_roi_pool": MultiScaleRoIAlign(["0"], 1, 1), "rpn_post_nms_top_n_test": 5}
        return kind(backbone, 3, rpn_anchor_generator=anchors, **pool, **sizes)
    network = kind(backbone, 3, anchor_generator=anchors, score_thresh=0, detections_per_img=5, **sizes)
    nn.init.constant_(network.head.regression_head.bbox_reg.bias, 0.5)  # or FCOS's boxes would have no area
    return network


class Module(L.LightningModule):
    def __init__(self, network, validates):
        super().__init__()
        self.network, self.validates = network, validates

    def forward(self, images, targets=None):
        return self.network(images, targets)

    def training_step(self, batch):
        return sum(self(*batch).values())

    def validation_step(self, batch):
        if self.validates == "losses":  # as users do to get a validation loss
            self.train()
            self.network.backbone.eval()
        self(batch[0]) if self.validates == "images" else self(*batch)

    def configure_optimizers(self):
        self.network.backbone[1].momentum = 0
        return torch.optim.SGD(self.parameters(), lr=1e-6)


def loader_for(network, count):
    images = [torch.rand(3, 32, 32 + 8 * (number % 2)) for number in range(count)]
    with torch.no_grad():
        found = network.eval()(images)
    errors = 0.3 * torch.rand(count, 2, 4) * torch.tensor([-1, -1, 1, 1])
    targets = [
        {"boxes": each["boxes"][:2] + error, "labels": each["labels"][:2]}
        for each, error in zip(found, errors, strict=True)
    ]
    network.train()
    return DataLoader(
        list(zip(images, targets, strict=True)), 8, collate_fn=lambda batch: tuple(zip(*batch, strict=True))
    )


@pytest.mark.parametrize(
    ("kind", "validates"),
    [(detection.FasterRCNN, "images"), (detection.RetinaNet, "both"), (detection.FCOS, "losses")],
)
def test_through_the_callback_and_its_checkpoint(kind, validates, tmp_path):
    module, saver = Module(small(kind), validates), ModelCheckpoint(tmp_path)
    train, held_out = loader_for(module.network, 8), loader_for(module.network, 40)
    callback = tc.ConformalCallback(wrapper=tc.ConformalDetector, options={"max_miss": 0.5})
    trainer(callback, saver, max_epochs=1).fit(module, train, held_out)
    images = next(iter(train))[0]
    plain = tc.ConformalDetector(module.network.train(), max_miss=0.5).calibrate(held_out)
    expected = plain(images)
    assert 0 < sum(len(each["boxes"]) for each in expected) < 5 * len(images)
    for predictor in (callback.predictor, tc.load(saver.best_model_path, module)):
        assert predictor.calibration.n == 40
        torch.testing.assert_close(predictor(images), expected)


def test_a_callback_that_was_not_told_says_how():
    module = Module(small(detection.FCOS), "images")
    loader = loader_for(module.network, 8)
    with pytest.raises(TypeError, match=r"wrapper=tc\.ConformalDetector"):
        trainer(tc.ConformalCallback(), max_epochs=1).fit(module, loader, loader)
