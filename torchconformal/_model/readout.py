"""What calibration found out about a model, so that serving reads it in the same way."""

from typing import Any, NamedTuple, Self

from torch import Tensor, nn

from .._inputs.calls import ColumnOrders
from .._inputs.outputs import Part, output_tensor
from .._inputs.positions import Layout
from .._inputs.selectors import Selector, select_output
from .._storable import State
from .layers import Pooling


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
    numbers_as_text: bool = False  # among the names of groups, as up to format version 3

    def output(self, returned: Any, selector: Selector | None, first_input: Any) -> Tensor:
        output = output_tensor(select_output(selector, returned, self.avoids_float16), self.part)
        if self.resized_to is None:
            return output
        return nn.functional.interpolate(output, self.resized_to or first_input.shape[-2:], mode="bilinear")

    def to_state(self) -> State:
        return {**self._asdict(), "layout": self.layout and self.layout._asdict()}

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(**{**state, "layout": Layout(**state["layout"]) if state.get("layout") else None})
