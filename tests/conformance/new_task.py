"""A task that the package does not have, added as "Adding a task" in docs/contributing.md says."""

from dataclasses import dataclass

import torch

from torchconformal._api.predictors.registry import WRAPPERS
from torchconformal._api.predictors.sets import SetPredictor
from torchconformal._calibration.settings.options import Options
from torchconformal._core.checks import check_number
from torchconformal._tasks import TASKS
from torchconformal._tasks.classification import Classification
from torchconformal._tasks.label_sets import LabelOptions
from torchconformal._tasks.options import option
from torchconformal._tasks.results.builders import Predictions


@dataclass(frozen=True)
class CostOptions(LabelOptions):
    purpose = "costly labels"

    cost: float = option(0.0, check_number)


class CostlyLabels(Classification):
    """Each label costs more than the one before it, and so needs more evidence. Scores may be negative."""

    name, options_type = "costly labels", CostOptions

    def read(self, output, draw):
        logits, scores, *_ = super().read(output, draw)
        costs = self.options.cost * (torch.arange(self.classes, device=output.device) - self.classes)
        return Predictions(logits, scores + costs)


class CostlyClassifier(SetPredictor):
    def __init__(self, model, alpha=0.1, *, features="auto", layer=None, **keywords):
        super().__init__(model, Options.parse(CostlyLabels.name, alpha=alpha, features=features, **keywords), layer)


TASKS[CostlyLabels.name] = CostlyLabels
WRAPPERS[CostlyLabels.name] = CostlyClassifier
