"""Compare models on held-out subjects, and get standard errors from a survey's design."""

from ._comparison import ModelComparison, compare_models
from ._replicate_estimate import ReplicateEstimate, replicate_estimate
from ._replicate_weights import ReplicateWeights, make_replicate_weights

__all__ = [
    "ModelComparison",
    "ReplicateEstimate",
    "ReplicateWeights",
    "compare_models",
    "make_replicate_weights",
    "replicate_estimate",
]
