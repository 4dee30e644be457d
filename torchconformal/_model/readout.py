"""What calibration found out about a model, so that serving reads it in the same way."""

from typing import Any, NamedTuple, Self

from torch import Tensor

from .._inputs.outputs import Part, output_tensor
from .._inputs.positions import Layout
from .._inputs.selectors import Selector, apply_selector
from .._storable import State
from .layers import Pooling


class Readout(NamedTuple):
    layer: str | None = None  # whose input is the penultimate features
    pooling: Pooling = "mean"
    part: Part | None = None  # of what the model returns, where there are several
    layout: Layout | None = None  # of an output with positions
    spreads_mapping: bool = False  # a lone dict is taken as the model's keywords, not as its one argument
    converts_arrays: bool = False  # the model was calibrated on tensors, so arrays and data frames become those
    columns: tuple[str, ...] | None = None  # of the model's first input, if that came as a data frame

    def output(self, returned: Any, selector: Selector | None) -> Tensor:
        return output_tensor(returned if selector is None else apply_selector("output", selector, returned), self.part)

    def to_state(self) -> State:
        return {**self._asdict(), "layout": self.layout and self.layout._asdict()}

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(**{**state, "layout": Layout(**state["layout"]) if state.get("layout") else None})
