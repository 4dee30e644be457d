"""`calibrate(distributed=True)` against a single process. Both ranks run every check."""

import gc
from functools import partial
from itertools import zip_longest
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import torchconformal as tc
from torchconformal._running.distributed import shared_pass

from ..conformance.entries import ENTRIES, assert_same
from ..models import classifier, in_batches, labelled, pixels, segmenter
from .launch import of_both, run_checks


def with_sampler(columns):
    """Every kind has an odd number of samples, so the sampler pads."""
    data = TensorDataset(*columns)
    return DataLoader(data, 50, sampler=DistributedSampler(data, shuffle=False))


def uneven(columns):
    """The ranks take turns until rank 1 runs out, and their batch sizes differ."""
    index = torch.arange(len(columns[0]))
    is_own = ((index % 2 == 1) & (index < 60)) == bool(dist.get_rank())
    return in_batches(*(column[is_own] for column in columns), size=20 + 7 * dist.get_rank())


def only_on(rank, columns):
    return in_batches(*columns) if dist.get_rank() == rank else []


SPLITS = {
    "sampler": with_sampler,
    "uneven": uneven,
    "rank 0 has no batch": partial(only_on, 1),
    "rank 1 has no batch": partial(only_on, 0),
    "both have all": lambda columns: in_batches(*columns),
}


def assert_as_alone(make, loader, whole, x):
    together, alone = make().calibrate(loader, distributed=True), make().calibrate(whole)
    sets = together(x)
    torch.testing.assert_close(*of_both(tuple(sets)), rtol=0, atol=0)
    assert together.calibration.n == alone.calibration.n
    assert together.calibration.guarantee == alone.calibration.guarantee
    assert_same(sets, alone(x))


def kind_of_output(kind, split):
    model, batch = ENTRIES[kind].build()
    # Not the calibration's own inputs: one of them is exactly on the threshold, and its batch decides its rounding.
    assert_as_alone(lambda: ENTRIES[kind].predictor(model), split(batch), [batch], 1.01 * batch[0])


def outputs_that_were_read_through_a_sampler():
    model, batch = classifier(), labelled(451)
    assert_as_alone(lambda: tc.ConformalClassifier(model), tc.read(model, with_sampler(batch)), [batch], batch[0])


def the_names_of_groups_that_rank_0_never_saw():
    (x, y), name = labelled(500 + dist.get_rank()), f"only on rank {dist.get_rank()}"
    selector = tc.ConformalSelector(classifier(), max_miss=0.1, groups=tc.features.Groups())
    selector.calibrate([(x, y, [name] * len(x))], distributed=True)
    assert selector.cutoff.keys() == {"only on rank 0", "only on rank 1"}


def beyond_the_pilot(split, **options):
    x, y = labelled(20_001)
    assert_as_alone(lambda: tc.ConformalClassifier(classifier(), **options), split((x, y)), [(x, y)], x[:500])


def masks_of_changing_size(sizes):
    """`sizes` has one for each batch, and the ranks take the batches in turn."""
    model, batches = segmenter(), []
    for size in sizes:
        x = pixels(40)[0][..., :size, :size]
        batches.append((x, torch.bernoulli((10 * model(x)).sigmoid())))
    samples = [[sample for batch in batches[rank::2] for sample in in_batches(*batch, size=1)] for rank in (0, 1)]
    whole = [sample for turn in zip_longest(*samples) for sample in turn if sample is not None]
    assert_as_alone(lambda: tc.ConformalMultilabel(model), batches[dist.get_rank() :: 2], whole, batches[0][0])


def rows_are_reduced_as_they_arrive(reading_ranks):
    """Of 1,000 logits and 300 features a row, only the reduced ones are alive once the pilot is past."""
    counts = []

    def loader():
        for index in range(50):
            if index in (29, 49):
                counts.append(sum(item.numel() for item in gc.get_objects() if type(item) is torch.Tensor))
            yield torch.randn(500, 300), torch.randint(1000, (500,))

    predictor, reads = tc.ConformalClassifier(nn.Linear(300, 1000)), dist.get_rank() in reading_ranks
    torch.manual_seed(dist.get_rank())
    with mock.patch.object(shared_pass, "PATIENCE_SECONDS", 50):  # however busy the machine is
        predictor.calibrate(loader() if reads else [], distributed=True)
    assert predictor.calibration.n == 25_000 * len(reading_ranks)
    assert not reads or (counts[1] - counts[0]) / 10_000 < 60


def a_collective_in_every_step():
    """Rank 0 wants the encoder long before rank 1 has filled its pilot, and rank 1 cannot go on without rank 0."""
    x, y = labelled(12_000 if dist.get_rank() else 24_000)

    def loader():
        for batch in in_batches(x, y, size=len(x) // 12 if dist.get_rank() == 0 else 100)[:12]:
            dist.all_reduce(torch.ones(3))
            yield batch

    with mock.patch.object(shared_pass, "PATIENCE_SECONDS", 0.1):
        assert tc.ConformalClassifier(classifier()).calibrate(loader(), distributed=True).calibration.n == 25_200


def a_failure(rank, after):
    x, y = labelled(12_001)
    predictor = tc.ConformalClassifier(classifier()).calibrate([(x[:500], y[:500])])

    def loader():
        for index, batch in enumerate(with_sampler((x, y))):
            if (dist.get_rank(), index) == (rank, after):
                raise OSError("lost")
            yield batch

    with pytest.raises(RuntimeError, match=f"On rank {rank}: OSError: lost"):
        predictor.calibrate(loader(), distributed=True)
    assert predictor.calibration.n == 500


def refusals():
    with pytest.raises(RuntimeError, match="no calibration samples"):
        tc.ConformalClassifier(classifier()).calibrate([], distributed=True)
    with pytest.raises(RuntimeError, match="different weights"):
        tc.ConformalClassifier(classifier(dist.get_rank())).calibrate(only_on(0, labelled(300)), distributed=True)


def a_ddp_model_whose_statistics_have_drifted():
    model, (x, y) = nn.parallel.DistributedDataParallel(classifier().train()), labelled(451)
    model(x + dist.get_rank())
    assert_as_alone(lambda: tc.ConformalClassifier(model), with_sampler((x, y)), [(x, y)], x)


def buffers_that_cannot_be_copied_in_place():
    model, (x, y) = classifier(), labelled(451)
    model.register_buffer("expanded", torch.tensor([dist.get_rank()]).expand(3, 4))
    model.register_buffer("cache", torch.zeros(5 + dist.get_rank()), persistent=False)
    model.register_buffer("late", torch.zeros(2) if dist.get_rank() else None, persistent=False)
    assert_as_alone(lambda: tc.ConformalClassifier(model), with_sampler((x, y)), [(x, y)], x)


def in_inference_mode():
    with torch.inference_mode():
        kind_of_output("tokens", with_sampler)


def the_same_samples_in_another_order():
    x, y = labelled(5000)
    order = torch.arange(5000).roll(2500 * dist.get_rank())
    predictor = tc.ConformalClassifier(classifier()).calibrate(in_batches(x[order], y[order]), distributed=True)
    assert predictor.calibration.n == 5000
    assert "which ranks read the same samples" in predictor.calibration.guarantee


def the_store_is_left_as_it_was():
    store = dist.distributed_c10d._get_default_store()
    before = of_both(store.num_keys())[0]
    tc.ConformalClassifier(classifier()).calibrate(with_sampler(labelled(451)), distributed=True)
    dist.barrier()
    assert store.num_keys() == before


def no_collective_unless_asked():
    """Only rank 1 calibrates, and neither the group's count of collectives nor the store sees it."""
    before = dist.group.WORLD._get_sequence_number_for_group()
    if dist.get_rank() == 1:
        with mock.patch.object(dist.distributed_c10d, "_get_default_store", side_effect=AssertionError):
            assert tc.ConformalClassifier(classifier()).calibrate(with_sampler(labelled(451))).calibration.n == 226
    assert dist.group.WORLD._get_sequence_number_for_group() == before
    dist.barrier()
    assert dist.group.WORLD._get_sequence_number_for_group() > before


CHECKS = {
    **{
        f"{kind}, {name}": partial(kind_of_output, kind, SPLITS[name])
        for kind in ENTRIES
        for name in (SPLITS if kind in ("tokens", "masks", "lists", "trust") else ("sampler", "uneven"))
    },
    **{
        f"beyond the pilot, {name}": partial(beyond_the_pilot, split, score="aps", correction="holdout")
        for name, split in SPLITS.items()
    },
    "masks change size on both ranks": partial(masks_of_changing_size, [16, 16, 12, 12, 16, 16, 8]),
    "masks differ between ranks": partial(masks_of_changing_size, [16, 12, 8, 16, 16, 12, 16]),
    "reduced on arrival": partial(rows_are_reduced_as_they_arrive, (0, 1)),
    "reduced on arrival, rank 0 has no batch": partial(rows_are_reduced_as_they_arrive, (1,)),
    **{f"rank {rank} fails at batch {at}": partial(a_failure, rank, at) for rank in (0, 1) for at in (0, 50, 110)},
    **{
        check.__name__: check
        for check in (
            a_collective_in_every_step,
            refusals,
            outputs_that_were_read_through_a_sampler,
            the_names_of_groups_that_rank_0_never_saw,
            a_ddp_model_whose_statistics_have_drifted,
            buffers_that_cannot_be_copied_in_place,
            in_inference_mode,
            the_same_samples_in_another_order,
            the_store_is_left_as_it_was,
            no_collective_unless_asked,
        )
    },
}

if __name__ == "__main__":
    run_checks(CHECKS)
