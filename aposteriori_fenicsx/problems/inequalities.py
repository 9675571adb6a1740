"""Constants of inequalities on a simplex T of dimension d, for φ with mean zero on T.

In each, h is the diameter of T in the metric of K⁻¹ and ‖∇φ‖ is the norm of K^½∇φ on T. They are the usual
inequalities, applied after the affine map that turns K into the identity.
"""

import math

import numpy as np

from ..kernels.types import FloatArray

_FIRST_ZERO_OF_J1 = 3.8317059702075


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
    mu, delta = 1 / d, 1 / p - 1 / s
    return math.sqrt(d) * ((1 - delta) / (mu - delta)) ** (1 - delta) * (ball / regular) ** (1 - mu) / d


def cubic_inverse(d: int) -> float:
    """For a cubic, the norm in L³ is at most this times |T|^(-1/6) times that in L².

    Its largest square is at most its mean square times the squared dimension of the cubics.
    """
    return math.comb(d + 3, 3) ** (1 / 3)


def oscillation(d: int, q: float, p: float) -> float:
    """∫ f φ ≤ C h |T|^(1 - 1/q - 1/p) times the norms of f in L^q and of K^½∇φ in L^p."""
    return poincare(d) if q == p == 2 else sobolev(d, q / (q - 1), p)
