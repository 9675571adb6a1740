"""Constants of inequalities on a simplex T of dimension d, for φ with mean zero on T.

In each, h is the diameter of T in the metric of K⁻¹ and ‖∇φ‖ is the norm of K^½∇φ on T. They are the usual
inequalities, applied after the affine map that turns K into the identity.
"""

import math

import numpy as np

from ..kernels.types import FloatArray

_FIRST_ZERO_OF_J1 = 3.8317059702075
# In 3D, the convolution with 1/|x|² has this norm from L^(3/2) to L³: Lieb's sharp Hardy–Littlewood–Sobolev constant.
_RIESZ_NORM = math.pi**1.5 * (4 / math.sqrt(math.pi)) ** (1 / 3)
# The ends of the intervals of t in `concentrated`: four to each halving, down to the thinnest well.
_TIMES = np.concatenate([[0.0], 2.0 ** (np.arange(-160, 1) / 4)])


def poincare(d: int) -> float:
    """‖φ‖ ≤ C h ‖∇φ‖: by Laugesen and Siudeja on triangles, and by Payne and Weinberger on any convex set."""
    return 1 / _FIRST_ZERO_OF_J1 if d == 2 else 1 / math.pi


def cubic_poincare() -> float:
    """In L^(3/2) on a convex set, the distance of φ from the constants is at most C h times the norm of K^½∇φ.

    In L^p, C is p sin(π/p)/(2π (p - 1)^(1/p)), by Ferone, Nitsch and Trombetti.
    """
    return 1.5 * math.sin(math.pi / 1.5) / (2 * math.pi * 0.5 ** (2 / 3))


def trace(d: int, side_areas: FloatArray, volumes: FloatArray, p: float = 2) -> FloatArray:
    """‖φ‖ on a side F is at most C h |T|^(1/2 - 1/p) times the norm of K^½∇φ in L^p, for p = 2 or 3/2.

    The divergence theorem for φ² (x - a), with a the opposite vertex, gives
    ‖φ‖²_F / |F| = (‖φ‖² + (2/d) ∫ φ (x - a)·∇φ) / |T|. For p = 3/2, Hölder's inequality pairs φ in L³ with ∇φ, and
    with φ itself, whose Poincaré constant is at most twice `cubic_poincare`.
    """
    if p == 2:
        return np.sqrt(side_areas / volumes * poincare(d) * (poincare(d) + 2 / d))
    return np.sqrt(side_areas / volumes * sobolev(d, 3, p) * (2 * cubic_poincare() + 2 / d))


def cubic_trace(d: int, side_areas: FloatArray, volumes: FloatArray) -> FloatArray:
    """As `trace` for p = 3/2, but far smaller: for ∫ g φ, if g has mean zero on F, with |F|^(1/6) ‖g‖ in L³ for ‖g‖.

    Extend g along rays as in `cone_trace`. It has mean zero on each slice parallel to F, so any constant may be taken
    from φ there. The slice at the share s of the way from a has a diameter of at most s h, and lies within s h of a.
    The mean of s³ on T is d/(d + 3).
    """
    return np.sqrt(side_areas / volumes) * (cubic_poincare() + 1 / d) * (d / (d + 3)) ** (1 / 3)


def sobolev(d: int, s: float, p: float) -> float:
    """‖φ‖ in L^s is at most C h |T|^(1/s - 1/p) times the norm of K^½∇φ in L^p, if 0 ≤ 1/p - 1/s < 1/d.

    On the regular simplex with edges 1, |φ| is at most the Riesz potential of |∇φ| over d times the volume, and
    Young's inequality bounds that in L^s (Gilbarg and Trudinger, Lemmas 7.16 and 7.12). The map from there to T has
    a norm of at most √d h: the d(d + 1)/2 edges e have Σ e eᵀ = (d + 1)/2 times the identity.

    The limiting case s = 3, p = 3/2 in 3D is allowed too. There `_RIESZ_NORM` takes the place of Young's inequality.
    """
    regular, ball = (math.sqrt(3) / 4, math.pi) if d == 2 else (math.sqrt(2) / 12, 4 * math.pi / 3)
    if (d, s, p) == (3, 3, 1.5):
        return math.sqrt(d) * _RIESZ_NORM / regular ** (2 / 3) / d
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
    if (q, p) == (2, 1.5):
        # The square of φ's norm in L² is at most the product of those in L³ and L^(3/2).
        return math.sqrt(sobolev(d, 3, p) * 2 * cubic_poincare())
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
