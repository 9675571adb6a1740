"""The ways in which loops are compiled, and what they are given."""

from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np
from numpy.typing import NDArray

from .types import FloatArray

# A tuple's length is part of its type, so a loop of `len(size)` turns is unrolled: one compilation for each size.
type Size = tuple[int, ...]


def size_of(count: int) -> Size:
    """A count that is known when a kernel is compiled."""
    return (0,) * count


def compiled[F: Callable[..., object]](function: F) -> F:
    """Compile with Numba on first use, and keep the machine code on disk. Division by zero follows NumPy."""
    return cast(F, numba.njit(cache=True, error_model="numpy")(function))


_BARE = {"cache": True, "error_model": "numpy", "fastmath": {"contract", "nsz", "arcp"}, "_nrt": False}


def tight[F: Callable[..., object]](function: F) -> F:
    """As `compiled`, for a kernel that allocates nothing. It is inlined, and passing arrays on to it is free."""
    return cast(F, numba.njit(forceinline=True, **_BARE)(function))


def called[F: Callable[..., object]](function: F) -> F:
    """As `tight`, for a long kernel, which is not worth inlining."""
    return cast(F, numba.njit(**_BARE)(function))


def plain(numbers: NDArray[Any]) -> FloatArray:
    """As a kernel wants an array that may come from a user: of doubles, contiguous and writable."""
    return np.require(numbers, np.float64, ["C", "W"])
