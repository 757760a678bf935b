"""Figures of a fitted DensityDeconvolver. Drawing needs Matplotlib, from the extra `plot`."""

from ._density import DensityDisplay
from ._error_model import ErrorModelDisplay
from ._replicates import ReplicateDisplay
from ._trace import TraceDisplay

__all__ = ["DensityDisplay", "ErrorModelDisplay", "ReplicateDisplay", "TraceDisplay"]
