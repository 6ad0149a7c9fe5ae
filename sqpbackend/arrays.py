"""Array types and the few helpers every stage uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
# A dense array for small problems, a SciPy CSC array for large ones. Both have `@` and `.T`.
Matrix = Any


def largest(values: Array) -> float:
    """The infinity norm: 0 when empty, NaN if any entry is."""
    return float(np.abs(values).max()) if values.size else 0.0
