"""Forward differentiation inside kernels. A *dual* is a value and its derivatives by three unknowns."""

from ...kernels.compiled import njit_inline

type Dual = tuple[float, float, float, float]


@njit_inline
def times(a: Dual, b: Dual) -> Dual:
    """a b."""
    return a[0] * b[0], a[1] * b[0] + a[0] * b[1], a[2] * b[0] + a[0] * b[2], a[3] * b[0] + a[0] * b[3]


@njit_inline
def plus(a: Dual, factor: float, b: Dual) -> Dual:
    """a + factor b, for a constant factor."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2], a[3] + factor * b[3]


@njit_inline
def chain(value: float, slope: float, inner: Dual) -> Dual:
    """f(inner), given the value and the slope of f there."""
    return value, slope * inner[1], slope * inner[2], slope * inner[3]


@njit_inline
def over(a: Dual, b: Dual) -> Dual:
    """a / b."""
    inverse = 1 / b[0]
    return times(a, chain(inverse, -inverse * inverse, b))
