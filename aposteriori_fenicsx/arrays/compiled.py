"""The two ways in which loops are compiled."""

from collections.abc import Callable
from typing import cast

import numba

# A tuple's length is part of its type, so a loop of `len(size)` turns is unrolled: one compilation for each size.
type Size = tuple[int, ...]


def size_of(count: int) -> Size:
    """A count that is known when a kernel is compiled."""
    return (0,) * count


def compiled[F: Callable[..., object]](function: F) -> F:
    """Compile with Numba on first use, and keep the machine code on disk. Division by zero follows NumPy."""
    return cast(F, numba.njit(cache=True, error_model="numpy")(function))


def tight[F: Callable[..., object]](function: F) -> F:
    """As `compiled`, for a kernel that allocates nothing. Without reference counts, passing arrays on is free."""
    options = {"cache": True, "error_model": "numpy", "fastmath": {"contract", "nsz", "arcp"}, "_nrt": False}
    return cast(F, numba.njit(forceinline=True, **options)(function))
