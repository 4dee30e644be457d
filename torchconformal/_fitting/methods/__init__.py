"""The ways of fitting a threshold. To add one, write a subclass of `Method`, and list it in `CORRECTIONS`."""

from ..._core.checks import check_choice
from ..method import Method
from ..threshold_options import ThresholdOptions
from .cross_checked import Auto, Holdout, LeaveOneOut
from .full import Full, FullRandomized
from .level_corrections import Naive, Scaling, Uncorrected

# What users may pass as `correction=`. The order statistics are not among them: these methods fall back on those.
CORRECTIONS: dict[str, Method] = {
    method.name: method() for method in (Auto, Uncorrected, Naive, Scaling, LeaveOneOut, Holdout, Full, FullRandomized)
}


def method_of(options: ThresholdOptions) -> Method:
    """The one that was asked for. Its `plan` may choose another for a given table."""
    return CORRECTIONS[options.correction]


def checked_options(given: ThresholdOptions) -> ThresholdOptions:
    """Check each value, and that the method can work with the others."""
    check_choice("correction", given.correction, CORRECTIONS)
    options = given.checked()
    method_of(options).check(options)
    return options


def check_sampling(options: ThresholdOptions, has_clusters: bool, has_weights: bool) -> None:
    """Refuse what assumes that the rows are independent and count alike."""
    if (has_clusters or has_weights) and not method_of(options).takes_clusters:
        raise ValueError(
            f"correction={options.correction!r} needs one independent, unweighted row a sample, so it does not work "
            "with clusters, weights, positions or multi-label outputs. Use 'auto', or 'holdout' for a proof."
        )
    if has_weights and options.delta is not None:
        raise ValueError(
            "delta does not work with weights=. Leave one out: correction='holdout' alone proves the weighted "
            "coverage on average over calibrations."
        )
