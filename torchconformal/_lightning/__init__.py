"""The callback and all that it needs. Nothing else imports Lightning.

The lightning distribution installs two packages, `lightning.pytorch` and `pytorch_lightning`, and the
callback serves both. Whichever is imported last takes over their shared logger, so the user's is put back.
"""

import sys
from typing import TYPE_CHECKING, Any

_shared = sys.modules.get("lightning_utilities.core.rank_zero")
_users_logger = getattr(_shared, "log", None) if {"lightning", "pytorch_lightning"} & sys.modules.keys() else None

from pytorch_lightning import Callback as StandaloneCallback  # noqa: E402, I001
from lightning.pytorch import Callback  # noqa: E402

if _users_logger is not None:
    vars(_shared)["log"] = _users_logger

if TYPE_CHECKING:
    EitherCallback = Callback
else:
    # Each package's Trainer takes only its own class.
    class EitherCallback(Callback, StandaloneCallback):
        def on_init_end(self, *args: Any, **kwargs: Any) -> None:
            """Only the Trainer of transformers calls this, and `on_train_begin`."""
            raise TypeError(
                "ConformalCallback is for Lightning's Trainer. After trainer.train(), call "
                "tc.ConformalClassifier(trainer.model).calibrate(trainer.get_eval_dataloader())."
            )

        on_train_begin = on_init_end
