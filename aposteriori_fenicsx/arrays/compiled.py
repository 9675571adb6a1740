"""The one way in which loops are compiled."""

from collections.abc import Callable
from typing import cast

import numba


def compiled[F: Callable[..., object]](function: F) -> F:
    """Compile with Numba on first use, and keep the machine code on disk. Division by zero follows NumPy."""
    return cast(F, numba.njit(cache=True, error_model="numpy")(function))
