"""Small models and data whose right answers are known."""

import torch
from torch import nn

import torchconformal as tc

WIDTH, CLASSES = 6, 5


def classifier(seed=0):
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        model = nn.Sequential(
            nn.Linear(WIDTH, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Dropout(0.2), nn.Linear(16, CLASSES)
        )
    head = model[-1].weight.data
    head.sub_(head.mean(1, keepdim=True)).mul_(20)  # sure of some inputs, unsure of others
    return model.eval()


def labelled(n, model=None):
    """Labels drawn from the model's own probabilities, so that it is right about how hard each input is."""
    x = torch.randn(n, WIDTH)
    with torch.no_grad():
        return x, torch.distributions.Categorical(logits=(model or classifier())(x)).sample()


def in_batches(*columns, size=100):
    return list(zip(*(column.split(size) for column in columns), strict=True))


def share(flags):
    return flags.double().mean().item()


def assert_same_sets(first, second):
    assert torch.equal(first.mask, second.mask)
    torch.testing.assert_close(first.threshold, second.threshold, rtol=1e-4, atol=1e-4)


def calibrated(model, x, y, **options):
    return tc.ConformalClassifier(model, **options).calibrate(in_batches(x, y))
