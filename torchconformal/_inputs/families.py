"""How Hugging Face's models read their labels in their own losses. They are told by name, without an import."""

from typing import Any, NamedTuple, Self

from torch import Tensor, nn

from .targets import IGNORE_INDEX, is_known
from .tensors import plain

NEXT_TOKEN = "Each position's set is for the next token."


class Family(NamedTuple):
    predicts_next_token: bool = False
    decodes_labels: bool = False  # an encoder-decoder, which is fed the true text so far
    resizes_logits: bool = False
    void_label: int | None = None

    @classmethod
    def of(cls, model: nn.Module) -> Self:
        for module in model.modules():
            if any(kind.__name__ == "PreTrainedModel" for kind in type(module).__mro__):
                inner: Any = module
                generates, has_encoder = inner.can_generate(), getattr(inner.config, "is_encoder_decoder", False)
                segments = any(kind.__name__.endswith("ForSemanticSegmentation") for kind in type(module).__mro__)
                void = getattr(
                    inner.config, "semantic_loss_ignore_index", getattr(inner.config, "loss_ignore_index", None)
                )
                return cls(
                    generates and not has_encoder, generates and has_encoder, segments, void if segments else None
                )
        return cls()


def are_unshifted(labels: Tensor, tokens: Any, may_be_shifted: bool) -> bool:
    """Whether a language model's labels are its own inputs. In text that only repeats itself, they are either way."""
    if not isinstance(tokens, Tensor) or labels.ndim != 2 or tokens.shape != labels.shape:
        return False
    labels, tokens = labels.cpu(), plain(tokens).cpu()
    is_own, is_next = ((a == b)[is_known(a)].all() for a, b in ((labels, tokens), (labels[:, :-1], tokens[:, 1:])))
    return bool(is_own and not (may_be_shifted and is_next))


def shifted(labels: Tensor) -> Tensor:
    return nn.functional.pad(labels[:, 1:], (0, 1), value=IGNORE_INDEX)
