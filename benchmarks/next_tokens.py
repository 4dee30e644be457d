"""What covering hard inputs costs over a vocabulary: distilgpt2's sets for the next token of Python's documentation.

It downloads the model from Hugging Face.
"""

import re
from pydoc_data.topics import topics

import torch
import transformers

import torchconformal as tc

NAME, SENTENCES, TOKENS, BATCH = "distilbert/distilgpt2", 1200, 16, 25


def main() -> None:
    torch.manual_seed(0)
    tokenizer, model = (
        kind.from_pretrained(NAME) for kind in (transformers.AutoTokenizer, transformers.AutoModelForCausalLM)
    )
    texts = sorted(set(re.findall(r"[A-Z][a-z]+(?: [A-Za-z,]+){8,}", " ".join(" ".join(topics.values()).split()))))
    tokenizer.pad_token = tokenizer.eos_token
    inputs = tokenizer(texts, padding=True, truncation=True, max_length=TOKENS, return_tensors="pt")
    batches = []
    for rows in torch.randperm(len(texts))[:SENTENCES].split(BATCH):
        words, mask = inputs.input_ids[rows], inputs.attention_mask[rows]
        batches.append({"input_ids": words, "attention_mask": mask, "labels": words.masked_fill(mask == 0, -100)})
    held_out, fresh = batches[: len(batches) // 2], batches[len(batches) // 2 :]

    print("| threshold | sentences to calibrate | coverage | worst tenth | mean size |\n" + "| --- " * 5 + "|")
    for name, features in {"Static": None, "Default": "auto"}.items():
        predictor = tc.ConformalClassifier(model, features=features).calibrate(held_out)
        report = tc.audit(predictor, fresh)
        worst = min(row.coverage for row in report.of_kind("confidence"))
        print(f"| {name} | {predictor.calibration.n} | {report.coverage:.3f} | {worst:.3f} | {report.mean_size:,.0f} |")


if __name__ == "__main__":
    main()
