"""Feature maps: what the threshold may depend on. Pass one, or a list of them, as `features=`."""

from ._base import FeatureMap
from ._confidence import Confidence
from ._learned import Learned
from ._penultimate import PCA, Penultimate, RandomProjection
from ._supplied import Custom, Groups

__all__ = ["PCA", "Confidence", "Custom", "FeatureMap", "Groups", "Learned", "Penultimate", "RandomProjection"]
