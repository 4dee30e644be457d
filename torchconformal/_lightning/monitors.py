"""Log figures, and keep training going for whoever monitors one that a failed calibration did not give."""

from collections.abc import Mapping

import torch
from lightning.pytorch import Trainer


def log_figures(trainer: Trainer, prefix: str, figures: Mapping[str, float]) -> None:
    for name, value in figures.items():
        # Lightning puts a plain number on the module's device. NCCL could not reduce a CPU tensor.
        trainer.lightning_module.log(f"{prefix}/{name}", float(value), sync_dist=True, add_dataloader_idx=False)


def fill_monitored(trainer: Trainer, prefix: str) -> None:
    """Give each missing figure the worst value that does not end training, as NaN or infinity would.

    No logger sees it. A figure that has been logged before keeps its last value, which is no improvement either.
    """
    monitors = [(getattr(callback, "monitor", None), callback) for callback in vars(trainer)["callbacks"]]
    monitors += [(config.monitor, config.scheduler) for config in trainer.lr_scheduler_configs]
    for key, owner in monitors:
        if isinstance(key, str) and key.startswith(f"{prefix}/"):
            worst = getattr(owner, "divergence_threshold", None)
            if worst is None:
                limits = torch.finfo(torch.float32)
                worst = limits.min if getattr(owner, "mode", None) == "max" else limits.max
            value = torch.tensor(worst, dtype=torch.float32, device=trainer.strategy.root_device)
            trainer.callback_metrics.setdefault(key, value)
