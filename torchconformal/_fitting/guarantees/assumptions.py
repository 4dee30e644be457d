"""The assumptions of a guarantee that can be seen to fail, and what the guarantee says then.

Whoever sees a failure only names it, to `Conformalizer.doubting`. The claims and the words follow from this table.
"""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

Assumption = Literal[
    "repeats",
    "first batches",
    "chosen",
    "training data",
    "own folds",
    "mean of probabilities",
    "changed outputs",
    "other weights",
    "regrouped",
]


class Failure(NamedTuple):
    cause: str  # completes "Not proved, since ..."
    explanation: str  # a line of its own, with the remedy
    stays_with_data: bool = False  # another calibration on the same samples fails in the same way


FAILURES: dict[Assumption, Failure] = {
    "repeats": Failure(
        "many samples are exact repeats",
        "Repeats that are independent draws do no harm. If they are copies, as after oversampling, remove them, or "
        "pass clusters= with an id that they share.",
    ),
    "first batches": Failure(
        "only the first batches were used",
        "The first batches of sorted data are not like new data. Leave out limit_val_batches, or give the callback a "
        "dataloader= of its own.",
    ),
    "chosen": Failure(
        "this data also chooses among the weights",
        "A checkpoint, an early stop or a learning rate follows a figure from this data, and the best of many is "
        "partly luck. Calibrate the chosen weights on other data, with predictor.calibrate(loader).",
        stays_with_data=True,
    ),
    "training data": Failure(
        "the model was trained on this data",
        "The training loader reads the same data set. Hold some data out, and calibrate on that.",
        stays_with_data=True,
    ),
    "own folds": Failure(
        "members of the ensemble were trained on samples that they are judged on",
        "On new data it may fall far short. Calibrate on ensemble.out_of_fold(loaders), with each member's own "
        "held-out loader, in the order of the members.",
    ),
    "mean of probabilities": Failure(
        "the ensemble averages probabilities",
        "A mean of probabilities is less sure than the members that were calibrated, so this falls short. Let them "
        "return logits, or log-probabilities as from log_softmax.",
    ),
    "changed outputs": Failure(
        "the model's outputs changed after calibration",
        "The same batch now gives other outputs, though the weights are the same, as when a hook sets a plain "
        "attribute. Keep that value in a buffer, with register_buffer, so that the calibration follows it.",
    ),
    "other weights": Failure(
        "the weights are not those that were calibrated",
        "The weights were cast or changed afterwards, so this holds only as far as the outputs agree.",
    ),
    "regrouped": Failure(
        "held-out samples may have had a say in the features",
        "Only the end of the pass showed which ranks read the same samples. A DistributedSampler avoids that.",
    ),
}

# The line on `delta` starts with this. It holds only together with the proof.
CERTAINTY = "That is true of your calibration with probability"
OPENING = re.compile(r"(Proved|Estimated, not proved): |Not proved, since .*?: the aim is that ")


def doubted(guarantee: str, failed: Sequence[Assumption]) -> str | None:
    """The guarantee without its proof. None if it promises nothing that could fail, as when every set is whole.

    It works on the text, since a stored calibration has nothing else to be worded from.
    """
    if (opening := OPENING.match(guarantee)) is None:
        return None
    first, *lines = guarantee[opening.end() :].splitlines()
    causes = ", and ".join(FAILURES[name].cause for name in failed)
    kept = [line for line in lines if not line.startswith(CERTAINTY)]
    return "\n".join([f"Not proved, since {causes}: the aim is that {first}", *kept])
