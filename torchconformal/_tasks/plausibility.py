"""Signs in the calibration data that the user has made a mistake."""

import math

from torch import Tensor

# A model does better or worse than chance if it does so by this many standard errors.
ABOVE_CHANCE = 3.0
ONE_CLASS = (
    "All calibration labels are of one class, so the guarantee is for that class alone. If the data is sorted, and "
    "this is only its first part, calibrate on all of it or on a random part."
)
NO_WRONG_ANSWER = (
    "No wrong answer was seen in calibration, so it accepts any input, however strange. max_error needs examples of "
    "both kinds. To catch what is unlike these samples, use max_miss in its place."
)
HIGHER_IS_BETTER = "Higher scores must be better: for distances or losses, pass output=lambda out: -out"


def is_reversed(confidence: Tensor, is_right: Tensor) -> bool:
    """Whether right answers get a significantly lower confidence than wrong ones, by the rank-sum test."""
    right, wrong = int(is_right.sum()), int((~is_right).sum())
    _, value, counts = confidence.unique(return_inverse=True, return_counts=True)
    rank = (counts.cumsum(0).double() - (counts - 1) / 2)[value]
    excess = rank[is_right].sum() - right * (right + wrong + 1) / 2
    return bool(excess < -ABOVE_CHANCE * math.sqrt(right * wrong * (right + wrong + 1) / 12))


def margin_over_chance(answer: Tensor, truth: Tensor, classes: int) -> float:
    """By how many standard errors the answers are right more often than the same ones, shuffled, would be."""
    answers, truths = (
        labels[labels >= 0].bincount(minlength=classes).double() / len(truth) for labels in (answer, truth)
    )
    chance, accuracy = float(answers @ truths), float((answer == truth).double().mean())
    error = math.sqrt(chance * (1 - chance) / len(truth))
    return (accuracy - chance) / error if error else 0.0
