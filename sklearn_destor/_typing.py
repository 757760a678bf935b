"""Type aliases."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]  # always float64, which NumPy's stubs often cannot tell
Integers = NDArray[np.intp]
Arrays = dict[str, Floats]
