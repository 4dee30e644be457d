"""The least that behaves as other libraries' objects do. `tests/integrations` has the real ones."""

from types import SimpleNamespace

import torch
from torch import nn

from ..models import WIDTH, classifier, labelled

WORDS = 7


class Tagged(torch.Tensor):
    """Like MONAI's batches, it has ideas of its own about slices."""

    @classmethod
    def __torch_function__(cls, func, types, args=(), kwargs=None):
        if func is torch.Tensor.__getitem__:
            raise IndexError("The tags cannot be sliced.")
        return super().__torch_function__(func, types, args, kwargs)


class PreTrainedModel(nn.Module):
    config = SimpleNamespace()

    def can_generate(self):
        return True


class LanguageModel(PreTrainedModel):
    """Each word is likeliest to be followed by the next in the vocabulary."""

    def __init__(self):
        super().__init__()
        self.table = nn.Embedding.from_pretrained(4 * torch.eye(WORDS).roll(1, 1) + torch.rand(WORDS, WORDS))

    def forward(self, input_ids, labels=None):
        return {"logits": self.table(input_ids)}

    def text(self, count, length=6):
        words = [torch.randint(WORDS, (count,))]
        while len(words) < length:
            words.append(torch.distributions.Categorical(logits=self.table(words[-1])).sample())
        return torch.stack(words, 1)


class Translator(LanguageModel):
    config = SimpleNamespace(is_encoder_decoder=True)

    def forward(self, input_ids, decoder_input_ids=None, labels=None):
        """As BART does, it falls back on the source."""
        if decoder_input_ids is None:
            decoder_input_ids = nn.functional.pad((input_ids if labels is None else labels)[:, :-1], (1, 0))
        return super().forward(decoder_input_ids)


class CoarseForSemanticSegmentation(PreTrainedModel):
    config = SimpleNamespace(semantic_loss_ignore_index=255)

    def __init__(self):
        super().__init__()
        self.head = nn.Conv2d(3, 4, 2, 2)

    def can_generate(self):
        return False

    def forward(self, pixel_values):
        return SimpleNamespace(logits=self.head(pixel_values))


class NodeClassifier(nn.Module):
    def __init__(self):
        super().__init__()
        self.network = classifier()

    def forward(self, x, edge_index):
        return self.network(x)


def graph(nodes=900):
    """The model is always right on the training nodes."""
    (x, y), part = labelled(nodes), torch.arange(nodes) % 3
    masks = {f"{name}_mask": part == index for index, name in enumerate(["train", "val", "test"])}
    y = torch.where(part == 0, classifier()(x).argmax(1), y)
    return SimpleNamespace(x=x, edge_index=torch.zeros(2, 0).long(), y=y, **masks)


class Returning(nn.Module):
    """A function of a network's output."""

    def __init__(self, function, network=None):
        super().__init__()
        self.function, self.network = function, nn.Linear(WIDTH, 1) if network is None else network

    def forward(self, x):
        return self.function(self.network(x))
