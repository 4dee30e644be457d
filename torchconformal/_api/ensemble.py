"""`Ensemble`: the mean of cross-validated models, which is calibrated without holding any data out."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import nn

from .._calibration.data_summaries import Sketch, origin_of
from .._calibration.fold_checks import check_disjoint, likelier_order
from .._core.checks import warn
from .._core.devices import cpu_by_default
from .._core.outputs.outputs import Outputs
from .._core.outputs.records import Selector, Selectors, Unpack
from .._running.batches.refusals import check_model
from .._running.fold_reader import FoldReader
from .._running.model.members import Members, folds_of
from .._running.model.weights import fingerprint
from .read import keep_batches, outputs_from, prepare


class Ensemble(Members):
    """Serves the mean of several models, such as those of a cross-validation.

    Args:
        models: Two or more, which take the same inputs and return the same shapes. Classifiers should return logits.
            They are kept as `members`.

    Raises:
        ValueError: There are fewer than two.

    Examples:
        >>> import torch, torchconformal as tc
        >>> models, x, y = [torch.nn.Linear(4, 1) for _ in range(3)], torch.randn(90, 4), torch.randn(90)
        >>> ensemble = tc.Ensemble(models)
        >>> ensemble(x).shape
        torch.Size([90, 1])
        >>> len(ensemble.out_of_fold([[(x[fold::3], y[fold::3])] for fold in range(3)]))
        90
    """

    def __init__(self, models: Iterable[nn.Module]) -> None:
        is_one_model = isinstance(models, nn.Module) and not isinstance(models, nn.ModuleList)
        if is_one_model or isinstance(models, Mapping):
            raise TypeError(f"Ensemble takes a list of models, got a {type(models).__name__}.")
        models = list(models)
        for model in models:
            check_model(model)
        if len(models) < 2:
            raise ValueError(f"An ensemble needs at least two models, got {len(models)}. Wrap a single one as it is.")
        super().__init__(models)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """Run every member on a batch.

        Args:
            *args: The members' own arguments.
            **kwargs: The members' own keywords.

        Returns:
            What a member returns, with each tensor of floats replaced by its mean. Other parts are the first member's.
            Distributions of numbers give a `Normal`, with the mean of their means and of their scales.
        """
        return super().forward(*args, **kwargs)

    def out_of_fold(
        self,
        loaders: Iterable[Iterable[Any]],
        *,
        layer: str | nn.Module | None = None,
        unpack: Unpack | None = None,
        output: Selector | None = None,
        clusters: Selector | None = None,
        weights: Selector | None = None,
        class_names: Sequence[str] | None = None,
    ) -> Outputs:
        """For each sample, read the one member that was not trained on it.

        A predictor of this ensemble calibrates on the result, and `compare` takes it too. Give them the same keywords.
        There is a warning if the loaders seem to be in another order than the members.

        Args:
            loaders: Each member's held-out loader, in the order of the members.
            layer: One whose input is the same in every member, such as "members.0.head" after a frozen backbone, or the
                first layer of a network on a table. By default no features are kept, since members' differ.
            unpack: Maps a batch of another form to `(inputs, target)` or `(inputs, target, groups)`.
            output: Picks the predictions from what a member returns.
            clusters: Picks from a batch the id that dependent samples share. Each cluster must lie in one fold.
            weights: Picks from a batch how much each sample counts.
            class_names: The classes in the order of the members' outputs, if the labels are names.

        Returns:
            The `Outputs` of all samples, fold by fold.

        Raises:
            ValueError: There is not one loader for each member, the folds overlap, or a cluster lies in two.
        """
        loaders = self._checked(loaders)
        selectors = Selectors.parse(unpack, output=output, clusters=clusters, weights=weights)
        reader = FoldReader(*prepare(self, selectors, layer, class_names))
        by_fold, oddness = [], []
        for fold, loader in enumerate(loaders):
            reader.fold, reader.oddness = fold, []
            by_fold.append(keep_batches(reader, loader))
            if not by_fold[-1]:
                raise ValueError(f"Loader {fold} is empty or used up. Each member needs its held-out samples.")
            oddness.append(torch.cat(reader.oddness))

        outputs = outputs_from(reader, [batch for batches in by_fold for batch in batches])
        with cpu_by_default():
            check_disjoint([Outputs(outputs.source, batches) for batches in by_fold])
            doubt, sketch = self._doubt(oddness), Sketch.of(origin_of(outputs.batches))
        remembered = folds_of(self)
        remembered.fingerprint, remembered.sketch = outputs.source.fingerprint, sketch and sketch.to_state()
        if doubt is not None:
            warn(doubt)
        readout = outputs.source.readout._replace(is_out_of_fold=True)
        return Outputs(outputs.source._replace(readout=readout, has_wrong_folds=doubt is not None), outputs.batches)

    def _checked(self, loaders: Any) -> list[Iterable[Any]]:
        """A single loader can be iterated too, and may have as many batches as there are members."""
        if hasattr(loaders, "dataset") or isinstance(loaders, Outputs | Mapping):
            raise TypeError(f"out_of_fold takes a list with a loader for each member, got a {type(loaders).__name__}.")
        if len(listed := list(loaders)) != len(self.members):
            raise ValueError(
                f"The ensemble has {len(self.members)} members, but got {len(listed)} loaders. Pass each member's "
                "held-out loader, in the order of the members."
            )
        return listed

    def _doubt(self, oddness: list[torch.Tensor]) -> str | None:
        """Why a member seems to have been trained on the loader that it was given, if one does."""
        has_weights = next(self.parameters(), None) is not None
        if has_weights and len(set(map(fingerprint, self.members))) < len(self.members):
            return (
                "Some members have the same weights, so they cannot each have held out another fold, and the coverage "
                "may be far too low. Build and train a new model for each fold."
            )
        if (order := likelier_order(oddness)) is None:
            return None
        return (
            "The loaders seem to be in another order than the members, which would make the coverage far too low. "
            f"Each member behaves as if it had held out this one: [loaders[fold] for fold in {order}]."
        )
