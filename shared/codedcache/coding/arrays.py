"""The array types of the coding core."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Bytes: TypeAlias = NDArray[np.uint8]
Ints: TypeAlias = NDArray[np.int64]
Floats: TypeAlias = NDArray[np.float64]
Flags: TypeAlias = NDArray[np.bool_]
Sets: TypeAlias = NDArray[np.uint64]
"""Sets of cache profiles, each a bit mask."""
Column: TypeAlias = int | NDArray[Any]
"""One column of a table: an array, or one value for every line."""
