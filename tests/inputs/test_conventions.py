"""Graphs, language models and segmenters are read as their own libraries read them."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.functional import interpolate, pad
from torch.testing import assert_close

import torchconformal as tc

from ..lightning.modules import FRESH, HELD_OUT
from ..models import classifier, pixels, segmenter, share
from .stand_ins import CoarseForSemanticSegmentation, LanguageModel, NodeClassifier, Returning, Translator, graph


def static(model, *batches, **options):
    return tc.ConformalClassifier(model, features=None, **options).calibrate(batches)


def test_a_graph_is_calibrated_on_its_val_mask_and_audited_on_its_test_mask():
    nodes = graph()
    predictor = tc.ConformalClassifier(NodeClassifier()).calibrate([nodes])
    expected = tc.ConformalClassifier(classifier()).calibrate([(nodes.x[nodes.val_mask], nodes.y[nodes.val_mask])])
    assert_close(predictor(nodes), expected(nodes.x))
    assert "val_mask" in predictor.calibration.guarantee
    covered = predictor(nodes).covers(nodes.y)
    assert tc.audit(predictor, [nodes]).coverage == pytest.approx(share(covered[nodes.test_mask]))


@pytest.mark.parametrize("pack", [vars, lambda nodes: (nodes, nodes.y)], ids=["dict", "pair"])
def test_a_graph_in_a_dict_or_a_pair_keeps_its_masks(pack):
    nodes, model = graph(), NodeClassifier()
    assert_close(static(model, pack(nodes))(nodes), static(model, nodes)(nodes))


def test_a_pair_whose_target_leaves_out_the_training_nodes_is_taken_as_it_is():
    nodes = graph()
    with pytest.warns(tc.CalibrationWarning, match="600 calibration rows"):
        predictor = static(NodeClassifier(), (nodes, nodes.y.masked_fill(~nodes.test_mask, -100)))
    assert predictor.calibration.n == nodes.test_mask.sum()


def test_a_train_mask_over_tokens_is_no_graphs():
    model = LanguageModel()
    text = model.text(200)
    assert static(model, {"input_ids": text, "labels": text, "train_mask": text >= 0}).calibration.n == 200


def test_of_sampled_neighbours_only_the_seeds_count():
    nodes = graph()
    nodes.n_id, nodes.batch_size = torch.arange(900), 300
    assert static(NodeClassifier(), nodes).calibration.n == 100


def test_a_program_that_masks_a_graph_itself_keeps_its_nodes():
    nodes = graph()
    own, model = nodes.test_mask, NodeClassifier()
    expected = static(classifier(), (nodes.x[own], nodes.y[own]))(nodes.x[own]).threshold[0]
    with pytest.warns(tc.CalibrationWarning, match="600 calibration rows"):
        voided = static(model, nodes, unpack=lambda g: ((g.x, g.edge_index), g.y.masked_fill(~own, -100)))
    sliced = static(model, nodes, unpack=lambda g: ((g.x, g.edge_index), g.y[own]), output=lambda out: out[own])
    for predictor in (voided, sliced):
        assert_close(predictor(nodes.x, nodes.edge_index).threshold[0], expected)


def following(text):
    return pad(text[:, 1:], (0, 1), value=-100)


SHIFTS = {
    "nothing": {},
    "an unpack that does not shift": {"unpack": lambda batch: (batch["input_ids"], batch["labels"])},
    "an output that does not shift": {"output": lambda out: out["logits"].log_softmax(2)},
    "labels": {"unpack": lambda batch: ({"input_ids": batch["input_ids"]}, following(batch["labels"]))},
    "both cut": {
        "unpack": lambda batch: (batch["input_ids"], batch["labels"][:, 1:]),
        "output": lambda out: out["logits"][:, :-1],
    },
    "inputs cut": {"unpack": lambda batch: (batch["input_ids"][:, :-1], batch["labels"][:, 1:])},
    "logits": {"output": lambda out: out["logits"].roll(1, 1)},
}


@pytest.mark.parametrize("options", SHIFTS.values(), ids=SHIFTS)
def test_a_language_models_labels_are_shifted_once(options):
    model = LanguageModel()
    text = model.text(200)
    labels = text.index_fill(1, torch.tensor(0), -100)
    expected = static(model.table, (text, following(text)))(text).threshold.flatten()[0]
    predictor = static(model, {"input_ids": text, "labels": labels}, **options)
    assert_close(predictor(text).threshold.flatten()[0], expected)


@pytest.mark.parametrize("case", ["an output that does not shift", "logits"])
def test_online_and_p_values_read_the_labels_as_calibration_did(case):
    model = LanguageModel()
    text = model.text(200)
    batch = {"input_ids": text, "labels": text.index_fill(1, torch.tensor(0), -100)}
    predictor, truth = static(model, batch, **SHIFTS[case]), batch["labels"] if case == "logits" else following(text)
    online, is_known = predictor.online(), truth != -100
    covered = online(text).covers(truth)[is_known]
    online.update(batch["labels"])
    assert online.status.coverage == pytest.approx(float(covered.double().mean()))
    expected = predictor.p_values(text).gather(2, truth.clamp(min=0)[..., None])[..., 0]
    assert_close(predictor.p_values(text, targets=batch["labels"])[is_known], expected[is_known])


def test_one_odd_label_does_not_stop_the_shift():
    model = LanguageModel()
    text = model.text(200)
    labels = text.clone()
    labels[0, 0] = (text[0, 0] == 0).long()  # which the shift drops
    expected = static(model.table, (text, following(text)))(text).threshold
    assert_close(static(model, {"input_ids": text, "labels": labels})(text).threshold, expected)


def test_an_encoder_decoder_is_fed_its_labels(tmp_path):
    model = Translator()
    batch = {"input_ids": model.text(200, length=4), "labels": model.text(200)}
    so_far = pad(batch["labels"][:, :-1], (1, 0))
    expected = static(model.table, (so_far, batch["labels"]))(so_far)
    static(model, batch).save(tmp_path / "file")
    predictor = tc.load(tmp_path / "file", model)
    assert_close(predictor(batch), expected)
    with pytest.raises(ValueError, match="Pass decoder_input_ids= or labels="):
        predictor(batch["input_ids"])
    assert_close(predictor(batch["input_ids"], decoder_input_ids=so_far), expected)
    assert_close(predictor(batch["input_ids"], labels=batch["labels"]), expected)


@pytest.mark.parametrize("output", [None, lambda out: interpolate(out.logits, scale_factor=2, mode="bilinear")])
def test_coarse_logits_are_resized_and_the_models_void_label_is_ignored(output, tmp_path):
    model, (x, y) = CoarseForSemanticSegmentation(), pixels(100)
    expected = static(nn.Sequential(model.head, nn.Upsample(scale_factor=2, mode="bilinear")), (x, y))
    static(model, {"pixel_values": x, "labels": y.masked_fill(y < 0, 255)}, output=output).save(tmp_path / "file")
    larger = torch.randn(2, 3, 20, 24)
    assert_close(tc.load(tmp_path / "file", model, output=output)(larger), expected(larger))


def test_an_image_with_its_mask():
    x, y = pixels(100)
    assert_close(static(segmenter(), {"image": x, "mask": y})(x), static(segmenter(), (x, y))(x))


def test_a_target_that_is_paired_with_no_weights():
    x, y = HELD_OUT
    assert_close(static(classifier(), (x, (y, None)))(x), static(classifier(), (x, y))(x))


@pytest.mark.parametrize(("calibrated", "asked"), [(0.05, 1 - 0.95), (1 - 0.95, 0.05)])
def test_a_level_is_found_despite_rounding(calibrated, asked):
    assert static(classifier(), HELD_OUT, alpha=[0.1, calibrated]).at(asked).alpha == calibrated


@pytest.mark.slow
def test_a_calibration_through_fabric_loads_on_the_plain_model(tmp_path):
    from lightning import Fabric

    model = classifier()
    predictor = tc.ConformalClassifier(Fabric(accelerator="cpu").setup(model)).calibrate([HELD_OUT])
    predictor.save(tmp_path / "file")
    assert_close(tc.load(tmp_path / "file", model)(FRESH[0]), predictor(FRESH[0]))


def test_a_layer_is_found_once_an_adapters_wrappers_are_gone(tmp_path):
    model = classifier()
    predictor = tc.ConformalClassifier(Returning(torch.clone, copy.deepcopy(model))).calibrate([HELD_OUT])
    predictor.save(tmp_path / "file")
    with pytest.raises(tc.StaleCalibrationError, match="merged into them, pass allow_changed_weights=True"):
        tc.load(tmp_path / "file", model)
    assert_close(tc.load(tmp_path / "file", model, allow_changed_weights=True)(FRESH[0]), predictor(FRESH[0]))


class Adapter(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.base_layer, self.lora_A, self.lora_B = layer, nn.Linear(16, 2), nn.Linear(2, 5, bias=False)
        nn.init.zeros_(self.lora_B.weight)

    def forward(self, x):
        return self.base_layer(x) + self.lora_B(self.lora_A(x))


def test_an_adapted_head_is_read_at_the_layer_that_a_merge_keeps(tmp_path):
    model = classifier()
    model[4] = Adapter(model[4])
    predictor = tc.ConformalClassifier(model).calibrate([HELD_OUT])
    predictor.save(tmp_path / "file")
    assert_close(tc.load(tmp_path / "file", classifier(), allow_changed_weights=True)(FRESH[0]), predictor(FRESH[0]))
    tc.ConformalClassifier(model, layer="4.lora_B").calibrate([HELD_OUT]).save(tmp_path / "file")
    with pytest.raises(ValueError, match="which is gone"):
        tc.load(tmp_path / "file", classifier(), allow_changed_weights=True)


def test_a_list_of_two_samples_targets_is_no_pair():
    x, y = pixels(100)
    assert (
        static(segmenter(), (x, y), (x[:2] + 1, list(y[:2]))).calibration
        == static(segmenter(), (x, y), (x[:2] + 1, y[:2])).calibration
    )


def test_boxes_lead_to_the_detector():
    objects = [{"boxes": torch.rand(2, 4), "labels": torch.ones(2)}] * 3
    for model, target in [(classifier(), objects), (Returning(lambda out: objects), torch.zeros(3))]:
        with pytest.raises(TypeError, match=r"use ConformalDetector.*DETR and for YOLO"):
            static(model, (torch.randn(3, 6), target))


def test_question_answering_is_refused():
    batches = [{"x": torch.randn(50, length), "start_positions": torch.randint(4, (50,))} for length in (5, 7)]
    with pytest.raises(ValueError, match="use ConformalRanker"):
        static(nn.Identity(), *batches)
    with pytest.raises(ValueError, match="use ConformalRanker"):
        static(nn.Identity(), *batches, unpack=lambda batch: tuple(batch.values()))
