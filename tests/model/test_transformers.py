"""Hugging Face models as they come, tiny and built from their configs."""

import pytest
import torch
import transformers
from tokenizers import Tokenizer, models, pre_tokenizers
from torch import nn

import torchconformal as tc
from torchconformal._api.predictors.base import server_of

from ..lightning.modules import Frozen, loader, trainer
from ..models import assert_same_sets

WORDS = ["[PAD]", *"abcdefghijklmnopqrs"]


@pytest.fixture(scope="module")
def tokenizer():
    backend = Tokenizer(models.WordLevel({word: number for number, word in enumerate(WORDS)}, unk_token="[PAD]"))
    backend.pre_tokenizer = pre_tokenizers.Whitespace()
    return transformers.PreTrainedTokenizerFast(tokenizer_object=backend, pad_token="[PAD]")


def texts(count):
    return [" ".join(WORDS[k] for k in torch.randint(1, 20, (int(size),))) for size in torch.randint(2, 9, (count,))]


def gpt2(kind):
    sizes = {"vocab_size": 20, "n_embd": 16, "n_layer": 1, "n_head": 2, "n_positions": 32, "initializer_range": 0.5}
    return kind(transformers.GPT2Config(**sizes, num_labels=3, pad_token_id=0, bos_token_id=1, eos_token_id=1)).eval()


def bert(kind):
    sizes = {"vocab_size": 20, "hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    return kind(transformers.BertConfig(**sizes, intermediate_size=16, num_labels=3, initializer_range=0.5)).eval()


def with_labels(model, inputs):
    labels = torch.distributions.Categorical(logits=model(**inputs).logits).sample()
    return {**inputs, "labels": labels if labels.ndim == 1 else labels.masked_fill(inputs["attention_mask"] == 0, -100)}


@pytest.mark.parametrize(
    ("build", "layer"),
    [
        (lambda: gpt2(transformers.GPT2ForSequenceClassification), "score"),
        (lambda: bert(transformers.BertForSequenceClassification), "classifier"),
        (lambda: bert(transformers.BertForTokenClassification), "classifier"),
        (lambda: gpt2(transformers.GPT2LMHeadModel), "lm_head"),
    ],
)
def test_padding_changes_no_set(tokenizer, build, layer):
    model = build()
    batch = with_labels(model, tokenizer(texts(1000), padding="max_length", max_length=24, return_tensors="pt"))
    predictor = tc.ConformalClassifier(model).calibrate([batch])
    assert server_of(predictor).conformalizer.readout.layer == layer

    for text in texts(10):
        alone = predictor(tokenizer(text, return_tensors="pt"))
        padded = predictor(**tokenizer(text, padding="max_length", max_length=24, return_tensors="pt"))
        if alone.mask.ndim == 3:
            padded = tc.LabelSets(*(field[:, : alone.mask.shape[1]] for field in padded))
        assert_same_sets(alone, padded)


def test_a_tuple_with_or_without_its_loss(tokenizer):
    model = bert(transformers.BertForSequenceClassification)
    batch = with_labels(model, tokenizer(texts(300), padding=True, return_tensors="pt"))
    expected = tc.ConformalClassifier(model).calibrate([batch])(batch)
    model.config.return_dict = False
    predictor = tc.ConformalClassifier(model).calibrate([batch])
    assert_same_sets(predictor(batch), expected)
    assert_same_sets(predictor(**batch), expected)


@pytest.mark.slow
def test_the_selected_position_is_exported(tokenizer):
    model = gpt2(transformers.GPT2ForSequenceClassification)
    model.config.use_cache = False
    inputs = dict(tokenizer(texts(400), padding=True, return_tensors="pt"))
    predictor = tc.ConformalClassifier(model).calibrate([with_labels(model, inputs)])
    assert_same_sets(torch.export.export(predictor, (), inputs).module()(**inputs), predictor(**inputs))


class MeanOverWords(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding, self.head = nn.Embedding(20, 8), nn.Linear(8, 3)

    def forward(self, input_ids, attention_mask):
        return (self.head(self.embedding(input_ids)) * attention_mask[..., None]).sum(1)


def test_where_no_position_is_returned_auto_does_without_and_named_features_warn(tokenizer):
    words = texts(400)
    padded, bare = (tokenizer(words, padding=how, max_length=24, return_tensors="pt") for how in ("max_length", True))
    batch = {**padded, "labels": torch.randint(3, (400,))}
    predictor = tc.ConformalClassifier(MeanOverWords()).calibrate([batch])
    assert_same_sets(predictor(padded), predictor(bare))
    with pytest.warns(tc.CalibrationWarning, match="padding included"):
        tc.ConformalClassifier(MeanOverWords(), features=tc.features.PCA(2)).calibrate([batch])


def test_labels_without_input_ids_get_a_warning_and_the_advice_works():
    config = transformers.GPT2Config(vocab_size=20, n_embd=8, n_layer=1, n_head=1, bos_token_id=0, eos_token_id=0)
    model, text = transformers.GPT2LMHeadModel(config).eval(), torch.randint(20, (100, 6))
    batch = {"inputs_embeds": model.transformer.wte(text).detach(), "labels": text}
    with pytest.warns(tc.CalibrationWarning, match="shift them in unpack="):
        tc.ConformalClassifier(model, features=None).calibrate([batch])

    def shift(batch):
        return {"inputs_embeds": batch["inputs_embeds"]}, nn.functional.pad(batch["labels"][:, 1:], (0, 1), value=-100)

    advised = tc.ConformalClassifier(model, features=None, unpack=shift).calibrate([batch])
    usual = tc.ConformalClassifier(model, features=None).calibrate([{"input_ids": text, "labels": text}])
    torch.testing.assert_close(advised(input_ids=text), usual(input_ids=text))


def sentiment(kind=transformers.BertForSequenceClassification):
    sizes = {"vocab_size": 20, "hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    model = kind(transformers.BertConfig(**sizes, intermediate_size=8))
    vars(model.config)["id2label"] = {"0": "NEGATIVE", "1": "POSITIVE"}  # as JSON has the keys
    return model, [(torch.randint(20, (200, 9)), torch.arange(200) % 2)]


def test_a_label_by_the_models_own_name(tmp_path):
    model, batches = sentiment()
    selector = tc.ConformalSelector(model, max_miss=0.1, label="NEGATIVE").calibrate(batches)
    selector.save(tmp_path / "file")
    callback = tc.ConformalCallback(max_miss=0.1, label="NEGATIVE")
    trainer(callback).validate(Frozen(model), loader(batches[0]), verbose=False)
    callback.load_state_dict(callback.state_dict())
    for each in (selector, tc.load(tmp_path / "file", model), callback.predictor):
        assert each.class_names == ["NEGATIVE", "POSITIVE"]
        assert each(batches[0][0]).prediction.tolist() == [0] * 200


class OwnHead(nn.Module):
    def __init__(self, backbone):
        super().__init__()
        self.backbone, self.head = backbone, nn.Linear(8, 2)

    def forward(self, words):
        return self.head(self.backbone.base_model(words).pooler_output)


@pytest.mark.parametrize("kind", [transformers.BertModel, transformers.BertForSequenceClassification])
def test_a_head_of_ones_own_does_not_take_the_backbones_names(kind):
    backbone, batches = sentiment(kind)
    assert tc.ConformalClassifier(OwnHead(backbone), features=None).calibrate(batches).class_names is None
