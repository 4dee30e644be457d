"""Plain LightningModules. None of them knows that it will be calibrated."""

from collections.abc import Callable
from typing import Any

import lightning
import torch
from torch import Tensor, nn

CROP_PADDING = 1 / 8


class Supervised(lightning.LightningModule):
    """Any network and loss, trained by AdamW on a one-cycle schedule."""

    def __init__(
        self,
        network: nn.Module,
        loss: Callable[[Tensor, Tensor], Tensor],
        learning_rate: float,
        weight_decay: float = 0.01,
        augment: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__()
        self.network, self.loss, self.augment = network, loss, augment
        self.learning_rate, self.weight_decay = learning_rate, weight_decay

    def forward(self, inputs: Tensor) -> Tensor:
        outputs: Tensor = self.network(inputs)
        return outputs

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return self.loss(self(self.augment(batch[0]) if self.augment else batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("validation_loss", self.loss(self(batch[0]), batch[1]), prog_bar=True)

    def configure_optimizers(self) -> Any:
        return one_cycle(self, self.learning_rate, self.weight_decay)


def one_cycle(module: lightning.LightningModule, learning_rate: float, weight_decay: float = 0.01) -> Any:
    """What `configure_optimizers` returns for AdamW on a one-cycle schedule."""
    optimizer = torch.optim.AdamW(module.parameters(), weight_decay=weight_decay, fused=True)
    steps = int(module.trainer.estimated_stepping_batches)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, learning_rate, total_steps=steps)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def crop_and_flip(images: Tensor) -> Tensor:
    """Shift each image at random, repeating its border, and mirror half of them."""
    count, _, height, width = images.shape

    def shifted(size: int) -> Tensor:
        reach = round(CROP_PADDING * size)
        shift = torch.randint(-reach, reach + 1, (count, 1), device=images.device)
        return (torch.arange(size, device=images.device) + shift).clamp(0, size - 1)

    rows, columns = shifted(height), shifted(width)
    columns = torch.where(torch.rand(count, 1, device=images.device) < 0.5, columns, columns.flip(1))
    image = torch.arange(count, device=images.device)[:, None, None]
    return images[image, :, rows[:, :, None], columns[:, None, :]].permute(0, 3, 1, 2)
