"""Signs that some folds are not what each member of an ensemble held out."""

import math
from collections.abc import Sequence
from itertools import combinations

import torch
from scipy.optimize import linear_sum_assignment
from scipy.special import bdtrc
from torch import Tensor

from .._core.columns import concatenate
from .._core.outputs.outputs import Outputs
from .._tasks.results.types import usual_class_axis

# Each check speaks up if chance would explain what it sees this seldom.
MAX_CHANCE = 1e-4


def check_disjoint(folds: Sequence[Outputs]) -> None:
    """Raise if a cluster is in two folds, or if they share more samples than their own repeats explain."""
    ids = [concatenate([(each.checksum, each.cluster) for each in fold.batches]) for fold in folds]
    checksums, clusters = zip(*ids, strict=True)
    if checksums[0] is not None:
        _check_samples(checksums)
    for first, second in () if clusters[0] is None else combinations(range(len(folds)), 2):
        if shared := _count_shared(clusters[first], clusters[second]):
            raise ValueError(
                f"Loaders {first} and {second} share {shared} of their clusters, so each member has trained on samples "
                "of a cluster that it is judged on. Keep each cluster in one fold, as scikit-learn's GroupKFold does, "
                "and train again. If the ids only start anew in each loader, make them distinct."
            )


def _check_samples(checksums: Sequence[Tensor]) -> None:
    """Real data has repeats. They fall within folds and across them in proportion to the pairs of samples."""
    repeats = sum(len(each) - len(each.unique()) for each in checksums)
    pairs_within = sum(len(each) ** 2 / 2 for each in checksums)
    fold_pairs = list(combinations(range(len(checksums)), 2))
    for first, second in fold_pairs:
        shared = _count_shared(checksums[first], checksums[second])
        pairs = len(checksums[first]) * len(checksums[second])
        if bdtrc(shared - 1, shared + repeats, pairs / (pairs + pairs_within)) < MAX_CHANCE / len(fold_pairs):
            raise ValueError(
                f"The folds overlap: loaders {first} and {second} share {shared} samples. Pass each member's held-out "
                "loader, and not its training loader, with any copies of a sample in one fold. If no member was "
                "trained on any of this data, use predictor.calibrate(loader) in place of out_of_fold."
            )


def _count_shared(first: Tensor, second: Tensor) -> int:
    return int(torch.isin(first.unique(), second).sum())


def oddness(outputs: Tensor, target: Tensor | None) -> Tensor:
    """B x M: the members' ranks by their distance from the mean. `outputs` is M x B x the shape of one.

    Training pulls members towards a sample's target, so the one that has not seen it tends to be the odd one out.
    """
    outputs = outputs.float()
    if target is not None and not target.is_floating_point() and outputs[0].numel() > target.numel():
        outputs = outputs.softmax(1 + usual_class_axis(outputs.ndim - 1))  # logits also differ where it does not matter
    distance = (outputs - outputs.mean(0)).nan_to_num(0, 0, 0).abs().flatten(2).mean(2).T.cpu()
    return (distance[:, :, None] > distance[:, None]).sum(2).double()


def likelier_order(by_fold: Sequence[Tensor]) -> list[int] | None:
    """From each fold's `oddness`: the loader that each member seems to have held out, if that is clearly another."""
    usual = torch.stack([each.mean(0) for each in by_fold]).mean(0)  # one member may be odd everywhere
    centred = [each - usual for each in by_fold]
    _, member_of = linear_sum_assignment(torch.stack([each.sum(0) for each in centred]), maximize=True)
    gain = torch.cat([each[:, member_of[fold]] - each[:, fold] for fold, each in enumerate(centred)])
    # Hoeffding's bound for a sum of symmetric terms, allowing for the search over all orders.
    least_evidence = math.sqrt(2 * (math.lgamma(len(by_fold) + 1) - math.log(MAX_CHANCE)))
    return member_of.argsort().tolist() if gain.sum() > least_evidence * gain.norm() else None
