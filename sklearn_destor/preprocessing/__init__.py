"""Steps that prepare survey tables for deconvolution."""

from sklearn_destor.preprocessing._nuisance import NuisanceAdjuster
from sklearn_destor.preprocessing._stack import stack_replicates

__all__ = ["NuisanceAdjuster", "stack_replicates"]
