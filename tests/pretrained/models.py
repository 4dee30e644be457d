"""Real checkpoints with inputs that they can read. No data set is downloaded.

The texts are the documentation of Python's own library, and the images are crops of scikit-learn's two photographs.
"""

import re
from pydoc_data.topics import topics

import numpy as np
import timm
import torch
import transformers
from sklearn.datasets import load_sample_images

BATCH = 25


def sentences(count):
    found = re.findall(r"[A-Z][a-z]+(?: [A-Za-z,]+){5,30}\b", " ".join(" ".join(topics.values()).split()))
    return [str(each) for each in np.random.default_rng(0).permutation(sorted(set(found)))[:count]]


def _tokenized(name, *texts):
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    parts = ([each[start : start + BATCH] for each in texts] for start in range(0, len(texts[0]), BATCH))
    return [dict(tokenizer(*part, padding=True, truncation=True, max_length=24, return_tensors="pt")) for part in parts]


def resnet():
    photographs = torch.tensor(np.stack(load_sample_images().images)).permute(0, 3, 1, 2) / 64 - 2
    corners = torch.randint(330, (1000, 2)).tolist()
    crops = [photographs[n % 2, :, top : top + 96, left : left + 96] for n, (top, left) in enumerate(corners)]
    model = timm.create_model("resnet18.a1_in1k", pretrained=True)
    return model, [{"x": images} for images in torch.stack(crops).split(BATCH)]


def sentiment():
    name = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
    return transformers.AutoModelForSequenceClassification.from_pretrained(name), _tokenized(name, sentences(1000))


def tagger():
    name = "dslim/bert-base-NER"
    return transformers.AutoModelForTokenClassification.from_pretrained(name), _tokenized(name, sentences(400))


def distilgpt2():
    name = "distilbert/distilgpt2"
    return transformers.AutoModelForCausalLM.from_pretrained(name), _tokenized(name, sentences(200))


def cross_encoder():
    """Its one logit says whether a passage answers a query. Half of the queries are cut from their passages."""
    name, passages = "cross-encoder/ms-marco-MiniLM-L6-v2", sentences(1000)
    queries = [" ".join(passages[n - n % 2].split()[2:5]) for n in range(len(passages))]
    order = torch.randperm(len(passages)).tolist()
    batches = _tokenized(name, [queries[n] for n in order], [passages[n] for n in order])
    return transformers.AutoModelForSequenceClassification.from_pretrained(name), batches
