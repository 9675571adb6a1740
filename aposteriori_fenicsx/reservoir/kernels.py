"""How the loops of the simulator are compiled."""

from collections.abc import Callable
from typing import cast

import numba

# A tuple's length is part of its type, so a loop of `len(size)` turns is unrolled: one compilation for each fluid size.
type Size = tuple[int, ...]


def size_of(count: int) -> Size:
    """A count that is known when a kernel is compiled."""
    return (0,) * count


def tight[F: Callable[..., object]](function: F) -> F:
    """As `compiled`, for a kernel that allocates nothing. Without reference counts, passing arrays on is free."""
    options = {"cache": True, "error_model": "numpy", "fastmath": {"contract", "nsz", "arcp"}, "_nrt": False}
    return cast(F, numba.njit(forceinline=True, **options)(function))
