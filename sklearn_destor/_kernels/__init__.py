"""The compiled loops, in the fastest build that this CPU can run.

Set SKLEARN_DESTOR_KERNELS=scalar before importing the package to use the portable build.
"""

import os
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import TYPE_CHECKING

from . import engine as scalar_engine

BUILDS: dict[str, ModuleType] = {"scalar": scalar_engine}
if scalar_engine.vector_build_runs() and find_spec(f"{__name__}.vector.engine"):
    BUILDS["vector"] = import_module(f"{__name__}.vector.engine")

_wanted = os.environ.get("SKLEARN_DESTOR_KERNELS") or list(BUILDS)[-1]
if _wanted not in BUILDS:
    raise ImportError(
        f"SKLEARN_DESTOR_KERNELS={_wanted!r} is not available here. "
        f"Unset it, or choose from {list(BUILDS)}."
    )

if TYPE_CHECKING:
    from . import engine as kernels
else:
    kernels = BUILDS[_wanted]

__all__ = ["BUILDS", "kernels"]
