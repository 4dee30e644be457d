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


def _sure_of_some(build):
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        model = build().requires_grad_(False)
    model[2].weight.mul_(10)
    return model


def tagger():
    return _sure_of_some(lambda: nn.Sequential(nn.Linear(WIDTH, 16), nn.Tanh(), nn.Linear(16, CLASSES)))


def tokens(n, length):
    """Sentences of any length up to that, padded with the label -100."""
    x = torch.randn(n, length, WIDTH)
    y = torch.distributions.Categorical(logits=tagger()(x)).sample()
    return x, y.masked_fill(torch.arange(length) > torch.randint(length, (n, 1)), -100)


def segmenter():
    """Its head works at half the image's size."""
    return _sure_of_some(
        lambda: nn.Sequential(
            nn.Conv2d(3, 6, 2, 2), nn.Tanh(), nn.Conv2d(6, 4, 3, padding=1), nn.Upsample(scale_factor=2)
        )
    )


def pixels(n):
    """Images of any contrast, and so of any difficulty, with a void first row."""
    x = torch.randn(n, 3, 16, 16) * 2 * torch.rand(n, 1, 1, 1)
    y = torch.distributions.Categorical(logits=segmenter()(x).movedim(1, -1)).sample()
    return x, y.index_fill(1, torch.tensor(0), -100)
