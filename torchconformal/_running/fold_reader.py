"""Read an ensemble on each member's own held-out data, and notice where it is used on data that it has seen."""

from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._calibration.conformalizer import Conformalizer
from .._calibration.data_summaries import Sketch
from .._calibration.fold_checks import oddness
from .._core.checks import warn
from .._core.origin import Origin
from .._core.outputs.outputs import Outputs
from .._fitting.guarantees.assumptions import FAILURES
from .batches.calls import Call
from .batches.split import Batch
from .inspection import Request, output_for
from .model.layers import LayerCalls, LayerWatch, call_of
from .model.members import Members, combine_with, folds_of, one_of
from .reader import ModelReader
from .witness import TOLERANCE, are_close

CROSS_VALIDATED = f"The ensemble was cross-validated on these samples. {FAILURES['own folds'].explanation}"
UNSEEN_BY_ALL = (
    "No member of the ensemble may have been trained on these samples. If they were cross-validated on them, it falls "
    "far short: calibrate on ensemble.out_of_fold(loaders)."
)


class FoldReader(ModelReader):
    """All members run on each batch, and the outputs are those of the member whose `fold` it is."""

    def __init__(self, model: Members, request: Request) -> None:
        """`model` must be a copy of our own."""
        super().__init__(model, request._replace(seeks_layer=request.layer is not None))
        self.fold = 0
        self.oddness: list[Tensor] = []  # for each batch
        self._members = len(model.members)
        self._returned: Sequence[Any] = ()
        combine_with(model, self._keep_all)

    def run(self, model: nn.Module, call: Call) -> tuple[Any, LayerCalls]:
        if self.found is not None or self.request.layer is None:
            return super().run(model, call)
        inner = self.request.layer.split(".")[2:]
        twins = [".".join(["members", str(number), *inner]) for number in range(self._members)]
        with LayerWatch(model, twins) as watch:
            result = super().run(model, call)
        first, *others = (call_of(name, watch.calls).on_grid() for name in twins)
        if not all(are_close(first, each, TOLERANCE) for each in others):
            raise ValueError(
                f"The layer {self.request.layer!r} gets another input in each member, so its features cannot be "
                "compared across folds. Leave out layer=, or name the first layer, or one after a frozen backbone."
            )
        return result

    def outputs_of(self, batch: Batch, returned: Any, calls: LayerCalls) -> Outputs:
        outputs = super().outputs_of(batch, returned, calls)
        if outputs.source.readout.has_boxes:
            raise ValueError("Detectors' boxes have no mean. Calibrate one detector, on images that it never saw.")
        by_member = [output_for(self.request, outputs.source, batch, each) for each in self._returned]
        if not by_member[0].is_floating_point():
            raise ValueError(
                f"The members return {by_member[0].dtype}, as from an argmax, which has no mean. Let them return "
                "logits or predictions, or pick those with output=."
            )
        self.oddness.append(oddness(torch.stack(by_member), outputs.batches[0].target))
        return outputs

    def _keep_all(self, returned: Sequence[Any]) -> Any:
        self._returned = [one_of(returned, member) for member in range(self._members)]
        return self._returned[self.fold]


def are_training_samples(model: nn.Module, fingerprints: Collection[str], origin: Origin) -> bool:
    """Whether `model` is an ensemble, and `out_of_fold` has shown that it was cross-validated on these samples."""
    if not isinstance(model, Members) or (folds := folds_of(model)).sketch is None:
        return False
    return folds.fingerprint in fingerprints and Sketch.from_state(folds.sketch).recognizes(origin)


def with_doubts_on_folds(conformalizer: Conformalizer, reader: ModelReader, origin: Origin) -> Conformalizer:
    """For a new calibration of any model."""
    task = conformalizer.scorer.task
    if conformalizer.readout.is_out_of_fold:
        if task.reads_probabilities and task.needs_sure_outputs:
            warn(FAILURES["mean of probabilities"].explanation)
            conformalizer = conformalizer.doubting("mean of probabilities")
        return conformalizer.doubting("own folds") if reader.source and reader.source.has_wrong_folds else conformalizer
    if are_training_samples(reader.model, conformalizer.fingerprints, origin):
        warn(CROSS_VALIDATED)
        return conformalizer.doubting("own folds")
    return conformalizer.with_caveats(UNSEEN_BY_ALL) if isinstance(reader.model, Members) else conformalizer
