"""Measure torchconformal beside its peers, in one run, and print the ratios as a Markdown table."""

import argparse
from pathlib import Path

import torch

from . import full_conformal, many_classes, overhead, real_sizes, serving, solvers
from .timing import Row

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
parser.add_argument("--heldout", type=Path, help="an .npz of features, labels, weight and bias, to time calibration on")
parser.add_argument("--networks", type=Path, help="a folder of frozen networks, to time one row on its letter.npz")
BENCHMARKS = {
    "highs": solvers.beside_highs,
    "scikit-learn": solvers.beside_scikit_learn,
    "quantreg": solvers.beside_quantreg,
    "scaling": solvers.scaling,
    "mapie": full_conformal.beside_mapie,
    "calibration": lambda: overhead.calibration(arguments.heldout),
    "forward": overhead.forward,
    "validation": overhead.validation,
    "many-classes": many_classes.beside_torchcp,
    "one-row": lambda: serving.one_row(arguments.networks),
    "regressor": serving.regressor,
    "million-rows": serving.million_rows,
    "online": serving.online,
    "by-class": serving.by_class,
    "forecast": serving.forecast,
    "segmentation-memory": serving.segmentation_memory,
    "large-images": real_sizes.large_images,
    "resnet-memory": real_sizes.resnet_memory,
    "many-groups": real_sizes.many_groups,
    "probabilities": real_sizes.probabilities,
    "many-boxes": real_sizes.many_boxes,
    "token-p-values": real_sizes.token_p_values,
}
parser.add_argument("--only", nargs="+", choices=BENCHMARKS, default=list(BENCHMARKS))
arguments = parser.parse_args()

print(f"torch {torch.__version__}, {torch.get_num_threads()} threads\n")
print("|", " | ".join(Row._fields).replace("_", " "), "|\n" + "| --- " * len(Row._fields) + "|")
for name in arguments.only:
    torch.manual_seed(0)
    for row in BENCHMARKS[name]():
        print("|", " | ".join(row), "|", flush=True)
