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

    @classmethod
    def of(cls, model: nn.Module) -> Self:
        if (inner := _pretrained_part(model)) is None:
            return cls()
        if any(name.endswith("ForSemanticSegmentation") for name in _type_names(inner)):
            void = getattr(inner.config, "loss_ignore_index", None)
            return cls(
                resizes_logits=True,
                void_label=getattr(inner.config, "semantic_loss_ignore_index", void),
            )
        generates, has_encoder = inner.can_generate(), getattr(inner.config, "is_encoder_decoder", False)
        return cls(
            predicts_next_token=generates and not has_encoder,
            decodes_labels=generates and has_encoder,
        )


def own_class_names(model: nn.Module, output: object) -> tuple[str, ...] | None:
    """Those of a Hugging Face model's `id2label`, if its own head gives the classes. `output` is the user's option."""
    inner: Any = _pretrained_part(model)
    if inner is None or inner.can_generate() or callable(output):  # a function may reorder the classes
        return None
    is_backbone = not any("For" in name for name in _type_names(inner)) and getattr(inner, "base_model", None) is inner
    inside = set(map(id, inner.parameters()))
    has_other_head = any(weight.ndim > 1 and id(weight) not in inside for weight in model.parameters())
    return None if is_backbone or has_other_head else _id2label(inner.config)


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
    # A config that went through JSON has its keys as text.
    by_number = {str(number): name for number, name in (getattr(config, "id2label", None) or {}).items()}
    names = tuple(str(by_number.get(str(number), number)) for number in range(len(by_number)))
    return None if all(name == f"LABEL_{number}" for number, name in enumerate(names)) else names


def _pretrained_part(model: nn.Module) -> Any:
    return next((module for module in model.modules() if "PreTrainedModel" in _type_names(module)), None)


def _type_names(module: nn.Module) -> list[str]:
    return [kind.__name__ for kind in type(module).__mro__]
