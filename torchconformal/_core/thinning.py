"""Keep a few of a sample's positions, so that calibration's memory grows with the samples and not the pixels."""

import zlib
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .randomness import Stream

# Positions of one sample are so alike that more than this many add little.
KEPT_POSITIONS = 128
KEPT_OF_EACH_CLASS = 32


class Thinned(NamedTuple):
    sample: Tensor
    position: Tensor  # the position within the sample
    stands_for: Tensor  # how many of the sample's positions each represents


class SeedsByContent:
    """Seeds for samples whose places in the whole data are not known yet.

    A sample's own targets seed its draws, so that they do not depend on the batch size, the padding, or the process
    that it went to. Equal targets, such as empty masks, must still get independent draws, so repeats are numbered.
    """

    def __init__(self, seed: int, rank: int = 0) -> None:
        self._seed, self._rank = seed, rank
        self._earlier: Counter[int] = Counter()
        self._in_batch: Counter[int] = Counter()

    def next_batch(self) -> None:
        self._earlier.update(self._in_batch)
        self._in_batch = Counter()

    def for_batch(self, targets: Tensor, is_labelled: Tensor) -> Callable[[int], list[int]]:
        """Reading a batch twice gives the same seeds, until `next_batch` is called. `targets` is B x P x channels."""
        self._in_batch = Counter()

        def seed_of(sample: int) -> list[int]:
            labelled = is_labelled[sample].numpy().nonzero()[0]
            content = zlib.crc32(targets[sample].float().numpy()[labelled].tobytes() + np.diff(labelled).tobytes())
            repeats = self._earlier[content] + self._in_batch[content]
            self._in_batch[content] += 1
            return [self._seed, Stream.POSITIONS, content, *([repeats, self._rank] if repeats else [])]

        return seed_of


def thin(is_candidate: Tensor, strata: Tensor | None, seed_of: Callable[[int], list[int]]) -> Thinned:
    """A fair draw from each row of `is_candidate` (B x P), or of each of its `strata` (B x P), such as classes.

    `seed_of` is asked once for each row that has too many, and must give each another seed.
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
                draws = draws or np.random.default_rng(seed_of(sample))
                part = part[
                    ((np.arange(limit) + draws.random(limit)) * stride).astype(np.int64)
                ]  # one from each stride
            samples.append(np.full(len(part), sample))
            places.append(part)
            counts.append(np.full(len(part), stride))
    return Thinned(*(torch.from_numpy(np.concatenate(column)) for column in (samples, places, counts)))
