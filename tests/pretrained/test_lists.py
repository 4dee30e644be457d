"""The manual's lists of candidates, on the real models."""

import re

import pytest
import torch

from ..oracles import binomial_margin
from ..pages import DOCS, blocks, words

SETUP, *EXAMPLES = blocks(DOCS / "ranking-models.md")
SHOWN = re.findall(r"```text\n(.*?)```", (DOCS / "ranking-models.md").read_text(), re.DOTALL)


@pytest.mark.parametrize(
    ("example", "shown"),
    list(zip(EXAMPLES, SHOWN, strict=True)),
    ids=["retriever", "cross-encoder", "options", "spans", "generated"],
)
def test_each_example_covers_with_lists_that_are_not_whole(example, shown):
    names = {}
    with torch.no_grad():  # which also undoes the page's own setting
        exec(SETUP + example, names)
    report = names["report"]
    assert report.coverage > 1 - report.alpha - binomial_margin(report.alpha, 160, 100)
    assert report.full_share < 1
    assert words(report.verdict.splitlines()[0]) == words(shown.splitlines()[0])
