"""Array types. Indices are 64 bits wide unless stated, so that each kernel is compiled once."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type FloatArray = NDArray[np.float64]
type IntArray = NDArray[np.int64]
type BoolArray = NDArray[np.bool_]
# Indices that kernels read in bulk: half the bytes, and no test for a negative one.
type IndexArray = NDArray[np.uint32]
# A local index, or -1, for each corner or side of each simplex. These are large, so they take 32 bits if they can.
type CornerTable = NDArray[np.signedinteger[Any]]
