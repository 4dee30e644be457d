import pytest
import torch

from torchconformal import scores

LOGITS = torch.tensor([[0.2, 0.5, 0.3]]).log()


@pytest.mark.parametrize(
    ("score", "expected"),
    [
        (scores.NLL(), (-LOGITS[0]).tolist()),
        (scores.Logit(), (-LOGITS[0] - 7).tolist()),
        (scores.LAC(), [0.8, 0.5, 0.7]),
        (scores.APS(randomized=False), [1, 0.5, 0.8]),
        (scores.RAPS(weight=0.1, free_ranks=1, randomized=False), [1.2, 0.5, 0.9]),
        (scores.SAPS(weight=0.2, randomized=False), [0.9, 0.5, 0.7]),
        (scores.Margin(), [0.3, -0.2, 0.2]),
        (scores.TopK(), [3, 1, 2]),
    ],
)
def test_values(score, expected):
    assert score(LOGITS + 7)[0].tolist() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("score", "expected"),
    [
        (scores.APS(), [0.85, 0.125, 0.575]),
        (scores.RAPS(weight=0.1, free_ranks=1), [1.05, 0.125, 0.675]),
        (scores.SAPS(weight=0.2), [0.75, 0.125, 0.55]),
    ],
)
def test_one_draw_is_shared_by_the_labels_of_a_row(score, expected):
    assert score(LOGITS, torch.tensor([[0.25]]))[0].tolist() == pytest.approx(expected)


def test_randomized_aps_is_never_larger_than_it_may_be():
    """Randomising can admit only the one label at which the mass crosses the threshold."""
    logits = torch.tensor([[0.6, 0.4, 0, 0]]).log().expand(1000, 4)
    randomized = scores.APS()(logits, torch.rand(1000, 1))
    for threshold in (0.3, 0.6, 0.7, 0.99):
        up_to_the_crossing = scores.APS()(logits, 0.0) <= threshold
        assert not ((randomized <= threshold) & ~up_to_the_crossing).any()
        assert not (randomized[:, 2:] <= threshold).any()


@pytest.mark.parametrize("score", [scores.Absolute(), scores.Signed(), scores.Normalized(), scores.CQR()])
def test_an_interval_is_the_targets_whose_scores_are_within_the_threshold(score):
    output, target = torch.rand(2000, 2, score.outputs) + 0.1, 2 * torch.randn(2000, 2)
    threshold = torch.randn(2000, 2, score.sides) + 1
    lower, upper = score.interval(output, threshold)
    assert torch.equal((lower <= target) & (target <= upper), (score(output, target) <= threshold).all(-1))


@pytest.mark.parametrize(
    "build", [lambda: scores.RAPS(weight=-1), lambda: scores.RAPS(free_ranks=0.5), lambda: scores.SAPS("a")]
)
def test_bad_parameters(build):
    with pytest.raises(ValueError, match="must be"):
        build()
