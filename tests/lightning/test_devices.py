"""What would differ on a GPU."""

import torch
from lightning.pytorch.strategies import SingleDeviceStrategy

import torchconformal as tc

from .modules import FRESH, Module, fit, loader


class WithoutCpuBackend(SingleDeviceStrategy):
    """Like NCCL, it reduces only tensors on the module's device."""

    def reduce(self, tensor, *args, **kwargs):
        assert tensor.device == self.lightning_module.device, "No backend type associated with device type cpu"
        return torch.ones(())


class Elsewhere(Module):
    device = torch.device("meta")

    def validation_step(self, batch):
        self.loss(batch)

    def transfer_batch_to_device(self, batch, device, dataloader_idx):
        return batch


def test_figures_are_logged_on_the_modules_device():
    module = Elsewhere()
    fitted = fit(module, tc.ConformalCallback(), strategy=WithoutCpuBackend(), max_epochs=1)
    assert "conformal/n" in fitted.callback_metrics
    assert "conformal/test_coverage" in fitted.test(module, loader(FRESH), verbose=False)[0]
