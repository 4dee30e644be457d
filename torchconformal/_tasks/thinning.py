"""Keep a few of a sample's positions, so that calibration's memory grows with the samples and not the pixels."""

import zlib
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._randomness import Stream

# Positions of one sample are so alike that more than this many add little.
KEPT_POSITIONS = 128
KEPT_OF_EACH_CLASS = 32


class Thinned(NamedTuple):
    sample: Tensor
    position: Tensor  # the position within the sample
    stands_for: Tensor  # how many of the sample's positions each represents


def thin(is_candidate: Tensor, values: Tensor, strata: Tensor | None, seed: int) -> Thinned:
    """A fair sample of each row of `is_candidate` (B x P), or of each of its `strata` (B x P), such as classes.

    The draws are seeded by the sample's own `values` (B x P x ...). So they differ between samples, but not with
    the batch size, the padding, or the process that a sample went to.
    """
    samples, places, counts = [np.empty(0, dtype=np.int64)], [np.empty(0, dtype=np.int64)], [np.empty(0)]
    for sample, flags in enumerate(is_candidate.numpy()):
        candidates = flags.nonzero()[0]
        parts, limit = [candidates], KEPT_POSITIONS
        if strata is not None:
            stratum = strata[sample].numpy()[candidates]
            order = stratum.argsort(kind="stable")
            parts, limit = np.split(candidates[order], np.diff(stratum[order]).nonzero()[0] + 1), KEPT_OF_EACH_CLASS
        draws = None
        for part in filter(len, parts):
            stride = max(1.0, len(part) / limit)
            if stride > 1:
                if draws is None:
                    content = values[sample].float().numpy()[candidates].tobytes() + np.diff(candidates).tobytes()
                    draws = np.random.default_rng([seed, Stream.POSITIONS, zlib.crc32(content)])
                part = part[((np.arange(limit) + draws.random(limit)) * stride).astype(np.int64)]  # one from each run
            samples.append(np.full(len(part), sample))
            places.append(part)
            counts.append(np.full(len(part), stride))
    return Thinned(*(torch.from_numpy(np.concatenate(column)) for column in (samples, places, counts)))
