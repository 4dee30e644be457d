"""Draw the two pictures of the page on concepts, from a simulated classifier of ten classes."""

from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torchconformal as tc

HERE, COLOURS = Path(__file__).parent, {"static": "C1", "fitted": "C0"}
plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False, "font.size": 11})

torch.manual_seed(0)
logits = torch.randn(60_000, 10) + 12 * torch.rand(60_000, 1) * (torch.arange(10) == 0)
y = torch.distributions.Categorical(logits=logits).sample()
held_out, fresh = [(logits[:10_000], y[:10_000])], [(logits[10_000:], y[10_000:])]
static = tc.ConformalClassifier(torch.nn.Identity(), features=None).calibrate(held_out)
fitted = tc.ConformalClassifier(torch.nn.Identity()).calibrate(held_out)

scores, threshold = -logits.log_softmax(1).gather(1, y[:, None])[:10_000, 0], float(static(logits[:1]).threshold)
figure, ax = plt.subplots(figsize=(7, 2.8), layout="constrained")
edges = torch.linspace(0, 4 * threshold, 61)
ax.hist(scores[scores < threshold], edges, log=True, color="C0", label="90% are covered")
ax.hist(scores[scores > threshold], edges, log=True, color="C3", label="10% are missed")
ax.axvline(threshold, color="0.2", ls="--", label="threshold")
ax.legend()
ax.set(xlabel="score of the true label (higher is worse)", ylabel="calibration samples")
figure.savefig(HERE / "concepts-threshold.png", dpi=110)

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.3), layout="constrained")
for name, predictor in (("static", static), ("fitted", fitted)):
    report = tc.audit(predictor, fresh)
    rows, style = report.of_kind("confidence"), {"marker": "o", "color": COLOURS[name]}
    left.plot([row.coverage for row in rows], label=f"{name}: {report.coverage:.0%} overall", **style)
    right.plot([row.mean_size for row in rows], **style)
left.axhline(0.9, color="0.2", ls="--", label="target")
left.legend(loc="lower right")
for ax, label in ((left, "coverage"), (right, "labels in a set")):
    ax.set(ylabel=label, xlabel="tenths of the inputs")
    ax.set_xticks([0, 9], ["hardest", "easiest"])
figure.savefig(HERE / "concepts-hard-inputs.png", dpi=110)
