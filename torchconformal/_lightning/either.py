"""A base class for a callback that both `lightning` and `pytorch_lightning` accept."""

from typing import TYPE_CHECKING, Any

from lightning.pytorch import Callback

if TYPE_CHECKING:
    EitherCallback = Callback
else:
    # Each package's Trainer takes only its own class.
    from pytorch_lightning import Callback as StandaloneCallback

    class EitherCallback(Callback, StandaloneCallback):
        def on_init_end(self, *args: Any, **kwargs: Any) -> None:
            """Only the Trainer of transformers calls this, and `on_train_begin`."""
            raise TypeError(
                "ConformalCallback is for Lightning's Trainer. After trainer.train(), call "
                "tc.ConformalClassifier(trainer.model).calibrate(trainer.get_eval_dataloader())."
            )

        on_train_begin = on_init_end
