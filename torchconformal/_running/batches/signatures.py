"""What a model's `forward` takes, and the conventions of the library that it comes from."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self, cast

from torch import Tensor, nn

from ..._core.convert.arrays import is_array, plain
from ..model.members import one_member
from .calls import Call

UNKNOWN_SHIFT = (
    "The batch has no input_ids, by which labels that need shifting are known, so each is taken for the token after "
    "its position. If they are the text's own tokens, shift them in unpack=."
)
# The order of this many words' logits tells one position from another.
COMPARED_WORDS = 32
TARGET_KEYS = ("labels", "label", "targets", "target", "y")
INPUT_KEYS = ("x", "inputs", "input", "images", "image", "img", "pixel_values", "features", "data")
USE_UNPACK = "Pass unpack=, a function from a batch to (inputs, target) or (inputs, target, groups)."


class Family(NamedTuple):
    predicts_next_token: bool = False
    decodes_labels: bool = False  # an encoder-decoder, which is fed the true text so far
    resizes_logits: bool = False
    void_label: int | None = None

    @classmethod
    def of(cls, model: nn.Module) -> Self:
        if (inner := _pretrained_part(model)) is None:
            return cls()
        if any(name.endswith("ForSemanticSegmentation") for name in _type_names(inner)):
            void = getattr(inner.config, "loss_ignore_index", None)
            return cls(
                resizes_logits=True,
                void_label=getattr(inner.config, "semantic_loss_ignore_index", void),
            )
        generates, has_encoder = inner.can_generate(), getattr(inner.config, "is_encoder_decoder", False)
        return cls(
            predicts_next_token=generates and not has_encoder,
            decodes_labels=generates and has_encoder,
        )


def own_class_names(model: nn.Module, output: object) -> tuple[str, ...] | None:
    """Those of a Hugging Face model's `id2label`, if its own head gives the classes. `output` is the user's option."""
    model = one_member(model)
    inner: Any = _pretrained_part(model)
    if inner is None or inner.can_generate() or callable(output):  # a function may reorder the classes
        return None
    is_backbone = not any("For" in name for name in _type_names(inner)) and getattr(inner, "base_model", None) is inner
    inside = set(map(id, inner.parameters()))
    has_other_head = any(weight.ndim > 1 and id(weight) not in inside for weight in model.parameters())
    return None if is_backbone or has_other_head else _id2label(inner.config)


def has_moved(logits: Tensor, originals: Iterable[Tensor]) -> bool:
    """Whether a function has shifted a model's logits by a position. One that only rescales them keeps their order."""
    original = next((each for each in originals if each.shape[:-1] == logits.shape[:-1]), None)
    if original is None:
        return True
    words = min(COMPARED_WORDS, logits.shape[2], original.shape[2])
    new, old = (each[..., :words].cpu().argsort(stable=True) for each in (logits, original))
    return bool((new[:, 1:] == old[:, :-1]).sum() > (new[:, 1:] == old[:, 1:]).sum())


def _id2label(config: Any) -> tuple[str, ...] | None:
    """None for the placeholders LABEL_0, LABEL_1, ..."""
    # A config that went through JSON has its keys as text.
    by_number = {str(number): name for number, name in (getattr(config, "id2label", None) or {}).items()}
    names = tuple(str(by_number.get(str(number), number)) for number in range(len(by_number)))
    return None if all(name == f"LABEL_{number}" for number, name in enumerate(names)) else names


def _pretrained_part(model: nn.Module) -> Any:
    return next((module for module in model.modules() if "PreTrainedModel" in _type_names(module)), None)


def _type_names(module: nn.Module) -> list[str]:
    return [kind.__name__ for kind in type(module).__mro__]


class Signature(NamedTuple):
    names: tuple[str, ...]
    takes_several: bool
    takes_any_keyword: bool
    takes_one_dict: bool = False  # as its annotation says
    family: Family = Family()

    @classmethod
    def of(cls, model: nn.Module) -> Self:
        try:
            parameters = inspect.signature(one_member(model).forward).parameters.values()
        except ValueError:  # TorchScript
            return cls((), takes_several=True, takes_any_keyword=True)
        kinds = {parameter.kind for parameter in parameters}
        names = tuple(p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
        several = len(names) > 1 or inspect.Parameter.VAR_POSITIONAL in kinds
        takes_dict = any("dict" in str(parameter.annotation).lower() for parameter in list(parameters)[:1])
        return cls(names, several, inspect.Parameter.VAR_KEYWORD in kinds, takes_dict, Family.of(model))

    def first_input(self, call: Call) -> Any:
        if call.args:
            return call.args[0]
        for name in (*self.names, *call.kwargs):
            if name in call.kwargs:
                return call.kwargs[name]
        return None

    def tokens(self, call: Call) -> Any:
        return call.kwargs.get("input_ids", self.first_input(call))

    def attention_mask(self, call: Call, output: Tensor) -> Tensor | None:
        """Which positions of a sequence of outputs are not padding, if the call says so."""
        mask = dict(zip(self.names, call.args, strict=False)).get("attention_mask", call.kwargs.get("attention_mask"))
        mask = call.kwargs.get("decoder_attention_mask") if self.family.decodes_labels else mask
        is_usable = isinstance(mask, Tensor) and output.ndim > 1 and mask.shape == output.shape[:2]
        return plain(cast(Tensor, mask)) != 0 if is_usable else None

    def call_with(self, inputs: Any) -> Call:
        if isinstance(inputs, Mapping):
            return self._call_with_mapping(dict(inputs))
        if (named := self.attributes_of(inputs)) is not None:
            return Call((), named)
        is_spread = type(inputs) in (tuple, list) and self.takes_several
        return Call(tuple(inputs), {}) if is_spread and not isinstance(inputs[0], str) else Call((inputs,), {})

    def attributes_of(self, value: Any) -> dict[str, Any] | None:
        """Those that `forward` names, if an object such as a graph has its first and others."""
        if len(self.names) < 2 or isinstance(value, Tensor) or is_array(value) or not hasattr(value, self.names[0]):
            return None
        named = {name: getattr(value, name) for name in self.names if name not in TARGET_KEYS and hasattr(value, name)}
        return named if len(named) > 1 and self.names[0] in named else None

    def _call_with_mapping(self, inputs: dict[str, Any]) -> Call:
        """Keywords where the names match. Keys that the model does not take, such as ids, are left out."""
        tensors = [key for key, value in inputs.items() if isinstance(value, Tensor) or is_array(value)]
        # `forward(*args, **kwargs)` hands on to a network whose names we cannot see. A lone input needs none.
        is_nameless = self.takes_several and (not self.takes_any_keyword or len(tensors) == 1)
        is_named = not is_nameless if not self.names else self.names[0] in inputs
        if is_named or (self.takes_several and inputs.keys() & self.names):
            return Call((), {key: inputs[key] for key in inputs if key in self.names or self.takes_any_keyword})
        if self.names[:1] == ("batch",):
            return Call((inputs,), {})
        candidates = [key for key in INPUT_KEYS if key in inputs] or (tensors if len(inputs) > 1 else list(inputs))
        if len(candidates) != 1 and self.takes_one_dict:
            return Call((inputs,), {})
        if len(candidates) != 1:
            raise ValueError(
                f"Cannot tell how the batch's keys {list(inputs)} go to forward({', '.join(self.names)}). "
                f"{USE_UNPACK} For a model that takes one dict, return it in a tuple: ((inputs,), target)."
            )
        return Call((inputs[candidates[0]],), {})
