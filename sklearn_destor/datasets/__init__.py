"""Real and simulated replicates to try the estimator on."""

from sklearn_destor.datasets._nhanes import load_nhanes
from sklearn_destor.datasets._simulation import make_replicates

__all__ = ["load_nhanes", "make_replicates"]
