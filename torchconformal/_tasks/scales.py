"""Notice a classifier whose outputs are cosines or sigmoid scores. Read as logits, they make all labels look alike."""

import math

from torch import Tensor

from ..scores import ClassificationScore
from .results.builders import MASKED_LOGIT

# Half precision rounds a cosine to a little over 1.
LARGEST_COSINE = 1.01
FACTORS = (5, 10, 20, 50, 100)
# Advice is given if it takes the mean set size down to this share, and by this many standard errors.
NOTABLE_SHARE, MIN_EVIDENCE = 0.9, 2.0


def advice_on_scale(output: Tensor, label: Tensor, score: ClassificationScore, alpha: float) -> str | None:
    """The conversion that best predicts the labels, if it makes a static threshold's sets smaller on these rows."""
    is_masked = output <= MASKED_LOGIT
    given = output[~is_masked]
    if len(given) == 0 or given.abs().max() > LARGEST_COSINE:
        return None
    conversions = {f"out * {factor}": output * factor for factor in FACTORS}
    if given.min() >= 0 and not is_masked.any():
        conversions["out.float().logit(1e-6)"] = output.logit(1e-6)

    def loss(code: str) -> float:
        surprise = -conversions[code].log_softmax(1).gather(1, label[:, None])
        return float(surprise[~is_masked.gather(1, label[:, None])].sum())

    code = min(conversions, key=loss)
    before, after = (_static_sizes(score(logits), label, alpha) for logits in (output, conversions[code]))
    saved = before - after
    is_evident = saved.mean() > MIN_EVIDENCE * saved.std() / math.sqrt(len(saved))
    if not is_evident or after.mean() > NOTABLE_SHARE * before.mean():
        return None
    return (
        "The model's outputs all lie between -1 and 1, as cosines or sigmoid scores do, but are read as logits. On "
        f"this data, a static threshold's sets shrink from {before.mean():.3g} labels to {after.mean():.3g} with "
        f"output=lambda out: {code}."
    )


def _static_sizes(scores: Tensor, label: Tensor, alpha: float) -> Tensor:
    threshold = scores.gather(1, label[:, None]).quantile(1 - alpha, interpolation="higher")
    return (scores <= threshold).sum(1).double()
