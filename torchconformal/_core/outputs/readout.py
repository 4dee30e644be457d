"""What calibration found out about a model, so that serving reads it in the same way."""

from typing import Literal, NamedTuple, Self

from ..devices import Precision
from ..positions import Layout
from ..storage.storable import State

Pooling = Literal["mean", "selected", "positions"]
"""For an input with positions: their mean, the one whose output the model returns, or each on its own."""


Part = int | str
"""A key, or a place among the tensors of a tuple. A loss takes no place, since it comes and goes with the labels."""


ColumnOrders = dict[str, tuple[str, ...]]
"""The names of each data frame's columns, by where it stands in a call."""


class Readout(NamedTuple):
    layer: str | None = None  # whose input is the penultimate features
    pooling: Pooling = "mean"
    part: Part | None = None  # of what the model returns, where there are several
    layout: Layout | None = None  # of an output with positions
    spreads_mapping: bool = False  # a lone dict is taken as the model's keywords, not as its one argument
    converts_arrays: bool = False  # the model was calibrated on tensors, so arrays and data frames become those
    columns: ColumnOrders | None = None  # of each input, the target and the groups, where those came as data frames
    resized_to: tuple[int, ...] | None = None  # the grid of the labels, if the logits' is coarser; () for the input's
    needs_labels: bool = False  # or the decoder's inputs, which an encoder-decoder makes of them
    shifts_labels: bool = False  # a language model's labels were its own inputs, and were shifted by one
    avoids_float16: bool = False  # a function in `output=` is given float32 in its place
    class_names: tuple[str, ...] | None = None  # the user's, or else the model's own
    pads_lists: bool = False  # a list of vectors has one for each query, and is not a tuple of outputs
    numbers_as_text: bool = False  # among the names of groups, as up to format version 3
    too_coarse: tuple[Precision, ...] = ()  # rounding the outputs to one of these would break the guarantee

    def to_state(self) -> State:
        return {**self._asdict(), "layout": self.layout and self.layout._asdict()}

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(**{**state, "layout": Layout(**state["layout"]) if state.get("layout") else None})
