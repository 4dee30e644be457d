"""How Hugging Face's models read their labels in their own losses. They are told by name, without an import."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

from torch import Tensor, nn

UNKNOWN_SHIFT = (
    "The batch has no input_ids, by which labels that need shifting are known, so each is taken for the token after "
    "its position. If they are the text's own tokens, shift them in unpack=."
)
# The order of this many words' logits tells one position from another.
COMPARED_WORDS = 32


class Family(NamedTuple):
    predicts_next_token: bool = False
    decodes_labels: bool = False  # an encoder-decoder, which is fed the true text so far
    resizes_logits: bool = False
    void_label: int | None = None
    class_names: tuple[str, ...] | None = None

    @classmethod
    def of(cls, model: nn.Module) -> Self:
        inner: Any = next((module for module in model.modules() if "PreTrainedModel" in _type_names(module)), None)
        if inner is None:
            return cls()
        if any(name.endswith("ForSemanticSegmentation") for name in _type_names(inner)):
            void = getattr(inner.config, "loss_ignore_index", None)
            return cls(
                resizes_logits=True,
                void_label=getattr(inner.config, "semantic_loss_ignore_index", void),
                class_names=_id2label(inner.config),
            )
        generates, has_encoder = inner.can_generate(), getattr(inner.config, "is_encoder_decoder", False)
        return cls(
            predicts_next_token=generates and not has_encoder,
            decodes_labels=generates and has_encoder,
            class_names=None if generates else _id2label(inner.config),
        )


def has_moved(logits: Tensor, originals: Iterable[Tensor]) -> bool:
    """Whether a function has shifted a model's logits by a position. One that only rescales them keeps their order."""
    original = next((each for each in originals if each.shape[:-1] == logits.shape[:-1]), None)
    if original is None:
        return True
    words = min(COMPARED_WORDS, logits.shape[2], original.shape[2])
    new, old = (each[..., :words].cpu().argsort(stable=True) for each in (logits, original))
    return bool((new[:, 1:] == old[:, :-1]).sum() > (new[:, 1:] == old[:, 1:]).sum())


def _id2label(config: Any) -> tuple[str, ...] | None:
    """None for the placeholders LABEL_0, LABEL_1, ..."""
    by_number = getattr(config, "id2label", None) or {}
    names = tuple(str(by_number.get(number, number)) for number in range(len(by_number)))
    return None if all(name == f"LABEL_{number}" for number, name in enumerate(names)) else names


def _type_names(module: nn.Module) -> list[str]:
    return [kind.__name__ for kind in type(module).__mro__]
