"""The audit's advice: which option mends a shortfall of each kind."""

from .._calibration.conformalizer import Conformalizer
from .lines import OWN_GROUP

MORE_DATA = "Calibrate on more data, or on data more like this."


def remedies(conformalizer: Conformalizer) -> dict[str, str]:
    """By the kind of row. The entry "" is for all other kinds, which stand for hard inputs."""
    options, task = conformalizer.encoder.options, conformalizer.encoder.task
    overall = "Check that the calibration data is like this data, and that the model was not trained on it."
    if options.batches.clusters is None:
        overall += " If samples come in bunches, such as a patient's visits, pass clusters=."
    overall += " If the data has changed since, and labels keep coming, use predictor.online()."
    if not options.maps:
        hard_inputs = "A static threshold does not adapt to hard inputs. Calibrate with features='auto'."
    elif task.suits_learning or any(extractor.feeds_learner for extractor in conformalizer.encoder.extractors):
        hard_inputs = "If you know what makes these inputs hard, add it with features=['auto', Custom(fn)]."
    else:
        hard_inputs = "Try features=['auto', Learned()], or add what makes these inputs hard with Custom(fn)."
    has_groups = any(feature_map.gives_groups for feature_map in options.maps)
    return {
        "overall": overall,
        "target": overall,
        "class": MORE_DATA if options.sets.by_class else "To cover each class, calibrate with by_class=True.",
        "group": (
            "Check that this group is among the calibration's Groups, with enough samples."
            if has_groups
            else "To cover your groups, calibrate with features=['auto', Groups(...)]."
        ),
        OWN_GROUP: MORE_DATA,
        "": hard_inputs,
    }
