"""How Hugging Face's models read their labels in their own losses. They are told by name, without an import."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

from torch import Tensor, nn

from .targets import IGNORE_INDEX, is_known
from .tensors import as_tensor, plain

NEXT_TOKEN = "Each position's set is for the next token: give covers and the metrics tc.next_tokens(labels)."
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
        inner: Any = next((module for module in model.modules() if "PreTrainedModel" in _class_names(module)), None)
        if inner is None:
            return cls()
        if any(name.endswith("ForSemanticSegmentation") for name in _class_names(inner)):
            void = getattr(inner.config, "loss_ignore_index", None)
            return cls(resizes_logits=True, void_label=getattr(inner.config, "semantic_loss_ignore_index", void))
        generates, has_encoder = inner.can_generate(), getattr(inner.config, "is_encoder_decoder", False)
        return cls(predicts_next_token=generates and not has_encoder, decodes_labels=generates and has_encoder)


def are_unshifted(labels: Tensor, tokens: Any, may_be_shifted: bool) -> bool:
    """Whether a language model's labels are mostly its inputs. In text that only repeats, they are either way."""
    if not isinstance(tokens, Tensor) or labels.ndim != 2 or tokens.shape != labels.shape:
        return False
    labels, tokens = labels.cpu(), plain(tokens).cpu()
    own, following = (_agreement(*pair) for pair in ((labels, tokens), (labels[:, :-1], tokens[:, 1:])))
    return own > 0.5 and (own > following if may_be_shifted else own >= following)


def has_moved(logits: Tensor, originals: Iterable[Tensor]) -> bool:
    """Whether a function has shifted a model's logits by a position. One that only rescales them keeps their order."""
    original = next((each for each in originals if each.shape[:-1] == logits.shape[:-1]), None)
    if original is None:
        return True
    words = min(COMPARED_WORDS, logits.shape[2], original.shape[2])
    new, old = (each[..., :words].cpu().argsort(stable=True) for each in (logits, original))
    return bool((new[:, 1:] == old[:, :-1]).sum() > (new[:, 1:] == old[:, 1:]).sum())


def next_tokens(labels: Any, ignore_index: int = IGNORE_INDEX) -> Tensor:
    """A causal language model's labels, moved so that each position has the token that its set is for.

    `calibrate`, `audit`, `p_values` and `online` do this themselves for a Hugging Face model. `covers` and the metrics
    see only the sets, and so need it done for them.

    Args:
        labels: B x T, as they are given to the model's own loss: each position has its own token.
        ignore_index: What the last position gets, since no token follows it.

    Returns:
        The labels, one position earlier.

    >>> next_tokens([[5, 6, 7]])
    tensor([[   6,    7, -100]])
    """
    tokens = as_tensor("labels", labels)
    if tokens.ndim != 2:
        raise ValueError(f"labels must be B x T, a token for each position, got shape {tuple(tokens.shape)}.")
    return nn.functional.pad(tokens[:, 1:] if tokens.is_signed() else tokens[:, 1:].long(), (0, 1), value=ignore_index)


def _agreement(labels: Tensor, tokens: Tensor) -> float:
    return float((labels == tokens)[is_known(labels)].double().mean().nan_to_num(1))


def _class_names(module: nn.Module) -> list[str]:
    return [kind.__name__ for kind in type(module).__mro__]
