"""The ways in which loops are compiled, and what they are given."""

from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np
from numba.extending import overload
from numpy.typing import NDArray

from .fingerprints import IMPLEMENTATIONS
from .kernel_cache import KernelCache
from .types import FloatArray

# A tuple's length is part of its type, so a loop of `len(size)` turns is unrolled: one compilation for each size.
type Size = tuple[int, ...]


def size_of(count: int) -> Size:
    """A count that is known when a kernel is compiled."""
    return (0,) * count


_WITHOUT_ALLOCATION = {"fastmath": {"contract", "nsz", "arcp"}, "_nrt": False}


def njit_cached[F: Callable[..., object]](function: F) -> F:
    """Compile with Numba on first use, and keep the machine code on disk. Division by zero follows NumPy."""
    return _kernel(function)


def njit_inline[F: Callable[..., object]](function: F) -> F:
    """As `njit_cached`, for a kernel that allocates nothing. It is inlined, and passing arrays on to it is free."""
    return _kernel(function, forceinline=True, **_WITHOUT_ALLOCATION)


def njit_noalloc[F: Callable[..., object]](function: F) -> F:
    """As `njit_inline`, for a long kernel, which is not worth inlining."""
    return _kernel(function, **_WITHOUT_ALLOCATION)


def implements[F: Callable[..., object]](generic: Callable[..., object], kind: type) -> Callable[[F], F]:
    """Kernels that call `generic` get this function instead, if the first argument is a named tuple of that kind."""

    def register(function: F) -> F:
        options = {"error_model": "numpy", "_nrt": False, "forceinline": True}
        overload(generic, jit_options=options, strict=False)(
            lambda first, *_: function if first.instance_class is kind else None
        )
        IMPLEMENTATIONS[kind].append((generic, function, options))
        return function

    return register


def _kernel[F: Callable[..., object]](function: F, **options: Any) -> F:
    options["error_model"] = "numpy"
    dispatcher = numba.njit(**options)(function)
    dispatcher._cache = KernelCache(function, options)
    return cast(F, dispatcher)


def as_kernel_array(numbers: NDArray[Any]) -> FloatArray:
    """As a kernel wants an array that may come from a user: of doubles, contiguous and writable."""
    return np.require(numbers, np.float64, ["C", "W"])
