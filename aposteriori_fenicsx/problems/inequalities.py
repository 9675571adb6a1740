"""Constants of inequalities on a simplex T of dimension d, for φ with mean zero on T.

In each, h is the diameter of T in the metric of K⁻¹ and ‖∇φ‖ is the norm of K^½∇φ on T. They are the usual
inequalities, applied after the affine map that turns K into the identity.
"""

import math

import numpy as np

from ..kernels.types import FloatArray

_FIRST_ZERO_OF_J1 = 3.8317059702075
# The ends of the intervals of t in `concentrated`: four to each halving, down to the thinnest well.
_TIMES = np.concatenate([[0.0], 2.0 ** (np.arange(-160, 1) / 4)])


def poincare(d: int) -> float:
    """‖φ‖ ≤ C h ‖∇φ‖: by Laugesen and Siudeja on triangles, and by Payne and Weinberger on any convex set."""
    return 1 / _FIRST_ZERO_OF_J1 if d == 2 else 1 / math.pi


def trace(d: int, side_areas: FloatArray, volumes: FloatArray) -> FloatArray:
    """‖φ‖ on a side F is at most C h ‖∇φ‖.

    The divergence theorem for φ² (x - a), with a the opposite vertex, gives
    ‖φ‖²_F / |F| = (‖φ‖² + (2/d) ∫ φ (x - a)·∇φ) / |T|.
    """
    return np.sqrt(side_areas / volumes * poincare(d) * (poincare(d) + 2 / d))


def sobolev(d: int, s: float, p: float) -> float:
    """‖φ‖ in L^s is at most C h |T|^(1/s - 1/p) times the norm of K^½∇φ in L^p, if 0 ≤ 1/p - 1/s < 1/d.

    On the regular simplex with edges 1, |φ| is at most the Riesz potential of |∇φ| over d times the volume, and
    Young's inequality bounds that in L^s (Gilbarg and Trudinger, Lemmas 7.16 and 7.12). The map from there to T has
    a norm of at most √d h: the d(d + 1)/2 edges e have Σ e eᵀ = (d + 1)/2 times the identity.
    """
    regular, ball = (math.sqrt(3) / 4, math.pi) if d == 2 else (math.sqrt(2) / 12, 4 * math.pi / 3)
    mu = 1 / d
    delta = 1 / p - 1 / s
    return math.sqrt(d) * ((1 - delta) / (mu - delta)) ** (1 - delta) * (ball / regular) ** (1 - mu) / d


def cubic_inverse(d: int) -> float:
    """For a cubic, the norm in L³ is at most this times |T|^(-1/6) times that in L².

    Its largest square is at most its mean square times the squared dimension of the cubics.
    """
    return math.comb(d + 3, 3) ** (1 / 3)


def oscillation(d: int, q: float, p: float) -> float:
    """∫ f φ ≤ C h |T|^(1 - 1/q - 1/p) times the norms of f in L^q and of K^½∇φ in L^p."""
    return poincare(d) if q == p == 2 else sobolev(d, q / (q - 1), p)


def cone_trace(d: int) -> float:
    """∫ g φ over a side F is at most C h |F| times the power means of |g| on F (order 3) and |K^½∇φ| on T (3/2).

    Extend g along the rays from the opposite vertex a. The divergence theorem for g φ (x - a) makes the mean of g φ on
    F that of g (φ + (x - a)·∇φ/d) on T. Integrating ∇φ along the segments between all pairs of points, the mean of
    |φ|^p is at most h^p times that of |K^½∇φ|^p, times twice the integral of t^(-d) from ½ to 1, which is d.
    """
    return d ** (2 / 3) + 1 / d


def concentrated(d: int, shares: FloatArray, tubes: FloatArray, cubic: bool) -> FloatArray:
    """∫ f φ ≤ C h |T|^½ ‖∇φ‖, for any |f| ≤ 1 whose integral ∫ |f| is at most m |T|.

    C is about m √(log 1/m) for a disc or a thin cylinder, where Poincaré's inequality gives √m. Write φ(x) as the mean
    of φ(x) - φ(y) over y, and integrate ∇φ along the segments. Then ∫ f φ ≤ h ∫ V |K^½∇φ|, where V = ∫ μₜ dt, and μₜ is
    the density of (1 - t) x + t y for x from |f| and y uniform. Its mean is m. It is at most D(t): the least of
    (1 - t)^(-d), m/t^d and b/((1 - t) t^(d - 1)). So the mean of V² is at most 2m ∫ t D(t) dt, and that of V³ at most
    6m ∫ t D(t) D(u) over t < u. Those are taken as upper sums.

    Args:
        d: The dimension.
        shares: m, for each simplex.
        tubes: b, such that ∫ |f| over a copy of T that is scaled by any k is at most k b |T|. It may be infinite.
        cubic: Whether |T|^(-1/6) times the norm of K^½∇φ in L^(3/2) is to stand for ‖∇φ‖.
    """
    squares = np.zeros(len(shares))
    cubes = np.zeros(len(shares))
    later = np.zeros(len(shares))
    for start, end in zip(_TIMES[-2::-1], _TIMES[:0:-1], strict=True):
        density = shares / start**d if start else np.full(len(shares), np.inf)
        if end < 1:
            density = np.minimum(density, (1 - end) ** -d)
        if start and end < 1:
            density = np.minimum(density, tubes / ((1 - end) * start ** (d - 1)))
        later += density * (end - start)
        squares += density * (end**2 - start**2)
        cubes += 3 * density * (end**2 - start**2) * later
    return np.cbrt(shares * cubes) if cubic else np.sqrt(shares * squares)
