"""The records behind `Outputs`: a batch's tensors, and how the model that gave them was read."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any, Literal, NamedTuple, Self, cast

from torch import Tensor

from ..devices import Precision
from ..positions import Layout
from ..storage.storable import State

NO_POSITIONS = "none"


Selector = int | str | Callable[[Any], Any]
"""Picks a part: an index, a key, an attribute name, or a function."""

Unpack = Callable[[Any], tuple[Any, ...]]


class Selectors(NamedTuple):
    """Only the code that runs the model applies these. To the rest they are options to store and compare."""

    unpack: Unpack | None = None
    output: Selector | None = None
    clusters: Selector | None = None
    weights: Selector | None = None

    @classmethod
    def parse(cls, unpack: Any = None, **others: Any) -> Self:
        if unpack is not None and not callable(unpack):
            raise TypeError(f"unpack must be a function of a batch, got {type(unpack).__name__}.")
        return cls(unpack, **{name: check_selector(name, selector) for name, selector in others.items()})


def check_selector(name: str, selector: Any) -> Selector | None:
    if isinstance(selector, Integral) and not isinstance(selector, bool):
        return int(selector)
    if selector is None or isinstance(selector, str) or callable(selector):
        return cast(Selector | None, selector)
    raise TypeError(
        f"{name} must be an index, a key, an attribute name or a function, got a {type(selector).__name__}. "
        f"To give a value for each sample, put it in the batches, as in {name}=2 for (x, y, {name})."
    )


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
    has_flat_output: bool = False  # it is a vector, and not a column
    has_scale: bool = False  # the model returns a distribution, which is read as its centre and its scale
    has_boxes: bool = False  # it returns a dict for each image, which are read as `convert/boxes.py` says
    is_out_of_fold: bool = False  # of an ensemble, each sample was given to one member only

    def to_state(self) -> State:
        return {**self._asdict(), "layout": self.layout and self.layout._asdict()}

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(**{**state, "layout": Layout(**state["layout"]) if state.get("layout") else None})


class Columns(NamedTuple):
    """Each has one entry a sample. In a pass they are on the model's device, and `read` moves them to the CPU."""

    output: Tensor
    target: Tensor | None  # as it was given, with at least two dimensions
    features: dict[str, Tensor]  # by `LayerChoice.key`: B x F, or with positions B x a grid x F
    tokens: Tensor | None = None  # a causal language model's inputs, by which labels that need shifting are known
    groups: Tensor | None = None  # those that came with the batch
    supplied: tuple[Tensor | None, ...] = ()  # what each feature map read from the batch; only in a pass
    cluster: Tensor | None = None
    weight: Tensor | None = None
    checksum: Tensor | None = None  # of the inputs and the target, if the inputs are tensors
    counts: Tensor | None = None  # which of a graph's nodes are held out
    attention_mask: Tensor | None = None  # B x T, False for padding, if the model was given one
    is_coarse: Tensor | None = None  # beside `checksum`: whether other samples may equal this one by chance
    is_padding: Tensor | None = None  # the repeats with which a `DistributedSampler` evens out the ranks; from `read`


class LayerChoice(NamedTuple):
    """Whose input is the penultimate features."""

    layer: str
    pooling: Pooling | None  # None for a sequence that can only be averaged, padding included

    @property
    def key(self) -> str:
        return f"{self.pooling or 'mean'} {self.layer}"


class Source(NamedTuple):
    """How the model was read. Which axes are positions depends on the task, and so is not decided here."""

    readout: Readout  # without a layout or a layer
    layers: dict[str, LayerChoice]  # for each way of reading positions that has a layer, by `layout_key`
    usual_layout: str = NO_POSITIONS  # the key that the data suggests
    named_layer: str | None = None  # by the user
    path: str = ""  # the code that leads from what the model returns to its predictions, such as ".logits"
    is_convolved: bool | None = None  # whether a convolution over a map made the output, if the layers tell
    is_unpacked: bool = False  # by the user's function, which may have shifted a language model's labels
    void_label: int | None = None  # the label that the model's own loss ignores, if that is not -100
    is_causal: bool = False  # it is a language model that predicts the next token
    has_usual_layers: bool = False  # whether it has any layer of a kind that could be its last
    last_layers: Sequence[str] = ()  # names to suggest for `layer=`
    has_flat_targets: bool = False  # they came as a vector, and not as a column
    has_ragged_targets: bool = False  # they came as marks for lists of different lengths
    has_wrong_folds: bool = False  # out of fold, a member seems to have been trained on its own loader
    precision: Precision | None = None
    fingerprint: str = ""  # of the model's weights; only from `read`
    selectors: Mapping[str, Any] = {}  # the keywords that `read` was given. In a file, True stands for a function.

    def to_state(self) -> State:
        layers = {key: tuple(choice) for key, choice in self.layers.items()}
        selectors = {name: True if callable(each) else each for name, each in self.selectors.items()}
        return {**self._asdict(), "readout": self.readout.to_state(), "layers": layers, "selectors": selectors}

    @classmethod
    def from_state(cls, state: State) -> Self:
        layers = {key: LayerChoice(*choice) for key, choice in state["layers"].items()}
        return cls(**{**state, "readout": Readout.from_state(state["readout"]), "layers": layers})


def layout_key(layout: Layout | None) -> str:
    return (
        NO_POSITIONS
        if layout is None
        else f"{layout.axes} axes, channels {'first' if layout.has_channels_first else 'last'}"
    )
