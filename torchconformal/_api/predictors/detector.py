"""The public wrapper of an object detector."""

import os
from collections.abc import Sequence
from typing import Any, Literal

from torch import nn

from ..._calibration.fit_boxes import box_cutoffs_of
from ..._calibration.settings.options import Options
from ..._core.checks import check_probability
from ..._core.outputs.records import Selector, Unpack
from ..._running.batches.calls import Call
from ..._tasks.options import is_default
from ..._tasks.selector_options import DEFAULT_DELTA
from ..serving.boxes import serve_boxes
from .base import Predictor, server_of


class ConformalDetector(Predictor):
    """Wraps a detector so that `forward` adds outer boxes that hold the found objects, and applies any cutoff.

    An object is found if a served box of its class overlaps it by `iou`. Boxes are matched one to one, the best scored
    first. The targets are a dict for each image, with `boxes`, `labels` and perhaps `iscrowd`. A crowd is no object,
    and the boxes on it are neither true nor false.

    Args:
        model: Returns a dict of `boxes`, `scores` and `labels` for each image, after suppression, as torchvision's
            detectors do. Boxes are corners in pixels, (x1, y1, x2, y2). Scores may have any scale.
        alpha: The share of the found objects that may stick out of their outer box.
        iou: The intersection over union at which a box finds an object.
        max_miss: The share of all objects that may be missed. Those that the model never finds count too.
        max_error: In its place: the share of the served boxes that may be false. With neither, all boxes are served.
        delta: The chance that a calibration breaks that limit: by default 0.1. With None the limit holds only on
            average over calibrations.
        max_objects: The most objects that any image can ever have. With it the limit is proved, and otherwise
            estimated. Under `max_error`, no image is served more boxes than this.
        by_class: The limit and the outer boxes hold for each class, which gets a cutoff of its own.
        features: With `"auto"`, a box's margins follow its size, score and class. With None, all boxes get the same,
            as shares of their sides.
        class_names: The name of each label, from 0, for reports.
        unpack: Maps a batch of another form to `(images, targets)`.
        output: Converts what the model returns to those dicts: an index, a key, an attribute, or a function.
        clusters: Picks from a batch, in the same way, the id that dependent images share, such as their video's. The
            limit is then estimated.
        seed: For every random choice. The global generators are not used.

    Raises:
        ValueError: The options contradict each other, as `max_miss` and `max_error` do.

    Examples:
        >>> import torch, torchconformal as tc
        >>> boxes = torch.tensor([[10.0, 10, 50, 50]]) + torch.randn(200, 1, 4)
        >>> targets = [{"boxes": torch.tensor([[10.0, 10, 50, 50]]), "labels": [1]}] * 200
        >>> outputs = [{"boxes": each, "scores": torch.rand(1), "labels": [1]} for each in boxes]
        >>> detector = tc.ConformalDetector(torch.nn.Identity(), max_miss=0.2).calibrate([(outputs, targets)])
        >>> list(detector(outputs)[0])
        ['boxes', 'scores', 'labels', 'outer_boxes']
    """

    def __init__(
        self,
        model: nn.Module,
        alpha: float = 0.1,
        *,
        iou: float = 0.5,
        max_miss: float | None = None,
        max_error: float | None = None,
        delta: float | Literal["default"] | None = "default",
        max_objects: int | None = None,
        by_class: bool = False,
        features: Literal["auto"] | None = "auto",
        class_names: Sequence[str] | None = None,
        unpack: Unpack | None = None,
        output: Selector | None = None,
        clusters: Selector | None = None,
        seed: int = 0,
    ) -> None:
        if features is not None and not (isinstance(features, str) and features == "auto"):
            raise ValueError("A detector's features are 'auto' or None. To check your groups, pass them to audit.")
        usual_delta = None if max_miss is None and max_error is None else DEFAULT_DELTA
        options = Options.parse(
            "detection",
            alpha=check_probability("alpha", alpha),
            iou=iou,
            max_miss=max_miss,
            max_error=max_error,
            delta=usual_delta if is_default(delta) else delta,
            max_objects=max_objects,
            by_class=by_class,
            features=features,
            class_names=class_names,
            unpack=unpack,
            output=output,
            clusters=clusters,
            seed=seed,
        )
        super().__init__(model, options, None)

    @property
    def alpha(self) -> float:
        """The share of the found objects that may stick out of their outer box."""
        return self._options.threshold.alpha

    @property
    def cutoff(self) -> float | dict[int, float]:
        """The score above which boxes are served. It is minus infinity if all are.

        With `by_class` and a limit, it is a dict by label. A class without a key has no box served under `max_error`,
        and every box under `max_miss`.
        """
        cutoffs = box_cutoffs_of(server_of(self).conformalizer)
        by_label = dict(zip(cutoffs.classes.long().tolist(), cutoffs.values.tolist(), strict=False))
        return by_label or float(cutoffs.values[0])

    def forward(self, *args: Any, **kwargs: Any) -> list[dict[str, Any]]:
        """Detect in a batch of images.

        Args:
            *args: The model's own arguments.
            **kwargs: The model's own keywords.

        Returns:
            The model's dict for each image, with `outer_boxes` too, which may reach beyond the image. Every tensor or
            list in it that has an entry for each box, such as `masks`, keeps only those of the served boxes. The usual
            keys for the image's size and id stay whole.

        Raises:
            RuntimeError: It has not been calibrated.
            StaleCalibrationError: The weights have changed since it was.
        """
        server = server_of(self)
        keeps_all = self._options.for_its_task["max_miss"] is None and self._options.for_its_task["max_error"] is None
        return serve_boxes(server, Call(args, kwargs), keeps_all)

    def export(
        self, path: str | os.PathLike[str], *example_inputs: Any, float64: bool | None = None, **example_keywords: Any
    ) -> None:
        """A detector cannot be exported. Export the model itself, and compare its scores with `cutoff`.

        Args:
            path: Not used.
            *example_inputs: Not used.
            float64: Not used.
            **example_keywords: Not used.

        Raises:
            ValueError: Always. The message gives the cutoff.
        """
        server = server_of(self)
        server.check_weights(thorough=True)
        most = box_cutoffs_of(server.conformalizer).most_boxes
        raise ValueError(
            "A detector cannot be exported, since its number of boxes depends on the image. Export the model itself, "
            f"and serve the boxes whose score is above detector.cutoff, which is {self.cutoff}"
            f"{'' if most is None else f', among the {most} best scored of each image'}. For outer boxes too, "
            "calibrate ConformalDetector(torch.nn.Identity()) on the exported model's outputs, and call it on them."
        )
