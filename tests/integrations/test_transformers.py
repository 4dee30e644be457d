"""transformers' Trainer, with its collators."""

import pytest
import tokenizers
import torch
import transformers as hf
from torch.nn.functional import cross_entropy, pad

import torchconformal as tc

from .manual import SAMPLES, assert_covers, assert_loads, run_section, shapes

WORDS = 12
TOKENIZER = hf.PreTrainedTokenizerFast(
    tokenizer_object=tokenizers.Tokenizer(tokenizers.models.WordLevel({str(i): i for i in range(WORDS)}, "1")),
    pad_token="0",
    model_input_names=["input_ids", "attention_mask"],
)
SIZES = {"vocab_size": WORDS, "hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
SPECIAL = {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 1}


def text():
    """Of any length. Each word is one or two after the last."""
    steps = torch.randint(1, 3, (int(torch.randint(3, 9, ())),))
    return (2 + (steps.cumsum(0) + torch.randint(10, ())) % 10).tolist()


def trainer_of(model, record, collator, steps=80, **options):
    arguments = hf.TrainingArguments(
        "trained",
        max_steps=steps,
        learning_rate=0.01,
        per_device_train_batch_size=16,
        per_device_eval_batch_size=100,
        save_strategy="no",
        report_to=[],
        use_cpu=True,
        disable_tqdm=True,
    )
    seen, held_out = ([record() for _ in range(SAMPLES)] for _ in range(2))
    return hf.Trainer(model, arguments, collator, seen, held_out, **options)


def calibrated(model, record, collator):
    trainer = trainer_of(model, record, collator)
    new = collator([record() for _ in range(SAMPLES)])
    trainer.train()
    done = run_section("transformers", trainer=trainer, new=new)
    assert_loads(done.predictor, model, new)
    return done


def test_a_causal_language_model():
    model = hf.GPT2LMHeadModel(hf.GPT2Config(**SIZES, **SPECIAL))
    done = calibrated(model, lambda: {"input_ids": text()}, hf.DataCollatorForLanguageModeling(TOKENIZER, mlm=False))
    following = pad(done.new["labels"][:, 1:], (0, 1), value=-100)
    assert_covers(done.sets, following)
    assert done.sets.sizes()[following >= 0].double().mean() < 3
    assert "next token" in done.predictor.calibration.guarantee


def bart():
    layers = {f"{part}_{name}": size for part in ("encoder", "decoder") for name, size in BART_SIZES.items()}
    config = hf.BartConfig(vocab_size=WORDS, d_model=16, decoder_start_token_id=1, **layers, **SPECIAL)
    return hf.BartForConditionalGeneration(config)


def t5():
    config = hf.T5Config(vocab_size=WORDS, d_model=16, d_kv=8, d_ff=16, num_layers=1, decoder_start_token_id=0)
    return hf.T5ForConditionalGeneration(config)


BART_SIZES = {"layers": 1, "attention_heads": 2, "ffn_dim": 16}


@pytest.mark.parametrize(("build", "knows_model"), [(bart, False), (bart, True), (t5, False)])
def test_an_encoder_decoder(build, knows_model):
    model = build()
    collator = hf.DataCollatorForSeq2Seq(TOKENIZER, model=model if knows_model else None)
    done = calibrated(model, lambda: {"input_ids": text(), "labels": text()}, collator)
    assert_covers(done.sets, done.new["labels"])
    own = model.eval()(**done.new).logits
    assert done.sets.covers(own.argmax(2)).all()
    with pytest.raises(ValueError, match="Pass decoder_input_ids= or labels="):
        done.predictor(input_ids=done.new["input_ids"])
    torch.testing.assert_close(done.predictor(**done.new), done.sets)


def test_segformer():
    def record():
        image, mask = shapes(1)
        return {"pixel_values": image[0], "labels": mask[0].masked_fill(torch.rand(16, 16) < 0.2, 255)}

    blocks = {"depths": [1], "sr_ratios": [1], "hidden_sizes": [16], "patch_sizes": [3], "strides": [2]}
    config = hf.SegformerConfig(
        num_encoder_blocks=1, num_attention_heads=[1], mlp_ratios=[1], decoder_hidden_size=16, num_labels=3, **blocks
    )
    model = hf.SegformerForSemanticSegmentation(config)
    done = calibrated(model, record, hf.default_data_collator)
    assert_covers(done.sets, done.new["labels"], ignore_index=255)

    # The scores are those of the model's own loss.
    static = tc.ConformalClassifier(model, features=None).calibrate(done.trainer.get_eval_dataloader())
    own = model.eval()(**done.new)
    logits = torch.nn.functional.interpolate(own.logits, (16, 16), mode="bilinear")
    torch.testing.assert_close(cross_entropy(logits, done.new["labels"], ignore_index=255), own.loss)
    sets = static(done.new)
    assert (sets.mask != (-logits.log_softmax(1) <= sets.threshold.flatten()[0])).double().mean() < 1e-5


def classified():
    words = text()
    return {"input_ids": words, "label": int(words[0] > 6) if torch.rand(()) < 0.95 else 2}


def bert(kind=hf.BertForSequenceClassification, labels=3):
    return kind(hf.BertConfig(**SIZES, intermediate_size=16, num_labels=labels))


def test_a_classifier_of_texts_and_what_holds_it():
    done = calibrated(bert(), classified, hf.DataCollatorWithPadding(TOKENIZER))
    assert_covers(done.sets, done.new["labels"])
    with pytest.raises(TypeError, match=r"its \.model, and calibrate on its \.get_eval_dataloader\(\)"):
        tc.ConformalClassifier(done.trainer)
    pipeline = hf.pipeline("text-classification", done.trainer.model, tokenizer=TOKENIZER, device="cpu")
    with pytest.raises(TypeError, match=r"its \.model\."):
        tc.ConformalClassifier(pipeline)
    torch.testing.assert_close(tc.load("saved.pt", pipeline.model)(done.new), done.sets)


def test_our_callback_in_their_trainer():
    collator = hf.DataCollatorWithPadding(TOKENIZER)
    with pytest.raises(TypeError, match="Lightning's Trainer") as error:
        trainer_of(bert(), classified, collator, callbacks=[tc.ConformalCallback()])
    trainer = trainer_of(bert(), classified, collator, steps=1)
    trainer.train()
    line = str(error.value).split("call ")[-1].rstrip(".")
    assert eval(line, {"tc": tc, "trainer": trainer}).calibration.n == SAMPLES


def test_question_answering_is_refused():
    def record():
        return {"input_ids": text(), "start_positions": 0, "end_positions": 1}

    trainer = trainer_of(bert(hf.BertForQuestionAnswering, 2), record, hf.DataCollatorWithPadding(TOKENIZER))
    with pytest.raises(ValueError, match="use ConformalRanker"):
        run_section("transformers", trainer=trainer)
