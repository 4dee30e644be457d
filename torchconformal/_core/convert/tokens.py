"""Line up a causal language model's labels with its logits."""

from typing import Any

from torch import Tensor, nn

from .arrays import as_tensor, plain
from .targets import IGNORE_INDEX, is_known

NEXT_TOKEN = "Each position's set is for the next token: give covers and the metrics tc.next_tokens(labels)."


def are_unshifted(labels: Tensor, tokens: Any, may_be_shifted: bool) -> bool:
    """Whether a language model's labels are mostly its inputs. In text that only repeats, they are either way."""
    if not isinstance(tokens, Tensor) or labels.ndim != 2 or tokens.shape != labels.shape:
        return False
    labels, tokens = labels.cpu(), plain(tokens).cpu()
    own, following = (_agreement(*pair) for pair in ((labels, tokens), (labels[:, :-1], tokens[:, 1:])))
    return own > 0.5 and (own > following if may_be_shifted else own >= following)


def next_tokens(labels: Any, ignore_index: int = IGNORE_INDEX) -> Tensor:
    """A causal language model's labels, moved so that each position has the token that its set is for.

    `calibrate`, `audit`, `p_values` and `online` do this themselves for a Hugging Face model. `covers` and the metrics
    see only the sets, and so need it done for them.

    Args:
        labels: B x T, as they are given to the model's own loss: each position has its own token.
        ignore_index: What the last position gets, since no token follows it.

    Returns:
        The labels, one position earlier.

    Examples:
        >>> import torchconformal as tc
        >>> tc.next_tokens([[5, 6, 7]])
        tensor([[   6,    7, -100]])
    """
    tokens = as_tensor("labels", labels)
    if tokens.ndim != 2:
        raise ValueError(f"labels must be B x T, a token for each position, got shape {tuple(tokens.shape)}.")
    return nn.functional.pad(tokens[:, 1:] if tokens.is_signed() else tokens[:, 1:].long(), (0, 1), value=ignore_index)


def _agreement(labels: Tensor, tokens: Tensor) -> float:
    return float((labels == tokens)[is_known(labels)].double().mean().nan_to_num(1))
