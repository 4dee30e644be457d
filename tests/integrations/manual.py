"""Run the manual's lines for a library, and check what they give."""

import re
from pathlib import Path
from types import SimpleNamespace

import torch

import torchconformal as tc

from ..oracles import binomial_margin

PAGE = Path(__file__).parents[2] / "docs" / "libraries.md"
# Held-out and fresh samples, each.
SAMPLES = 1500


def run_section(heading, **names):
    """The variables after the section's code has run on these."""
    section = PAGE.read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    (block,) = re.findall(r"```python\n(.*?)```", section, re.DOTALL)
    names["tc"] = tc
    exec(compile(block, str(PAGE), "exec"), names)
    return SimpleNamespace(**names)


def train(model, loss, steps=60, rate=0.01):
    optimizer = torch.optim.Adam(model.parameters(), rate)
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
    return model.eval()


def assert_covers(sets, target, ignore_index=-100):
    """A sample's share of covered positions varies no more than a single one does, so the margin holds for those."""
    figures = tc.metrics.summary(ignore_index)(sets, target)
    print(f"coverage {figures['coverage']:.3f}, mean size {figures['mean_size']:.2f}")
    assert figures["coverage"] > 0.9 - binomial_margin(0.9, SAMPLES, len(target))
    assert figures["full_share"] < 0.5


def assert_loads(predictor, model, *inputs, **functions):
    predictor.save("saved.pt")
    torch.testing.assert_close(tc.load("saved.pt", model, **functions)(*inputs), predictor(*inputs))


def shapes(count, size=16):
    """Images whose brightness tells each pixel's class, of three, through noise."""
    masks = torch.randint(3, (count, size // 4, size // 4)).repeat_interleave(4, 1).repeat_interleave(4, 2)
    return masks[:, None] - 1 + torch.randn(count, 3, size, size) * 3 * torch.rand(count, 1, 1, 1), masks
