"""The tensors of one batch of `Outputs`, and what is known of the model that gave them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

from torch import Tensor

from ..devices import Precision
from ..positions import Layout
from ..storage.storable import State
from .readout import Pooling, Readout

NO_POSITIONS = "none"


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
