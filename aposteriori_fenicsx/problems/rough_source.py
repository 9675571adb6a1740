"""The oscillation of a source that no polynomial fits: a peak, a jump or a singularity inside a simplex.

Quadrature has split such a simplex into a tree of pieces. In each piece that was split, an RT0 flux on its children
evens out their means, and nothing leaves the piece. The sum of those fluxes is RT0 on every leaf, and carries all but
the variation of f within the leaves. That is bounded leaf by leaf: in L² by Poincaré's inequality, and in an L^q by
Sobolev's where f may not be in L². So a peak costs the logarithm of its narrowness, as it does in truth.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from ..kernels.ragged import sum_by
from ..kernels.types import BoolArray, FloatArray, IntArray
from ..mesh.submesh import EDGE_VERTICES
from . import inequalities
from .quadrature import Generation, children_corners

# If quadrature's error is more than this share of the integral of (f - c)² on a piece, f may not be in L² there.
_UNRESOLVED = 0.01


@cache
def _transfers(d: int) -> tuple[FloatArray, FloatArray]:
    """The children's outflows, (children, d + 1, ...): for a parent's unit outflows, and for unit sources in them."""
    corners = children_corners(d)
    count = len(corners)
    identity = np.eye(d + 1)
    # Take barycentric coordinates as points. The flux out of side i alone is a multiple of x - xᵢ, and that is a sum
    # of the same fields of the child, with xᵢ's coordinates in the child as weights.
    restriction = np.linalg.inv(corners).transpose(0, 2, 1) / count
    middles = (corners.sum(axis=1, keepdims=True) - corners).reshape(-1, d + 1)
    first, second = np.nonzero(np.triu((middles[:, None] == middles).all(axis=2), 1))
    crossings = np.eye(len(middles))[:, first] - np.eye(len(middles))[:, second]
    balances = np.kron(np.eye(count), identity.sum(axis=0)) @ crossings
    return restriction, (crossings @ np.linalg.pinv(balances)).reshape(count, d + 1, count)


def rough_oscillation(
    generations: Sequence[Generation],
    volumes: FloatArray,
    metrics: Callable[[IntArray], FloatArray],
    exponents: tuple[float, float],
) -> tuple[FloatArray, BoolArray]:
    """A C for each simplex T, with ∫ (f - its mean) φ ≤ C |T|^(1/2 - 1/p) times the norm of K^½∇φ in L^p.

    Args:
        generations: Of a quadrature whose first components are f - c, (f - c)² and |f - c|^q, for any constants c.
        volumes: Of the simplices.
        metrics: From simplices to constant tensors that K⁻¹ does not exceed in them.
        exponents: p, which is 2 or 3/2, and q.

    Returns:
        C, which is infinite where nothing was split or in doubt; and whether the integral of (f - c)² is in doubt.
    """
    p, q = exponents
    d = generations[0].corners(np.arange(0)).shape[0]
    dual = p / (p - 1)
    restriction, balancing = _transfers(d)
    # From the leaves up: the integral over a piece that was split is the sum of its children's.
    masses = [generation.values[:, 0].copy() for generation in generations]
    for depth in range(len(generations) - 2, -1, -1):
        masses[depth][generations[depth].split] = masses[depth + 1].reshape(len(balancing), -1).sum(axis=0)

    # From the simplices down: bound what each leaf holds, and hand the flux of each split piece on to its children.
    powers = np.zeros(len(volumes))
    treated = np.zeros(len(volumes), bool)
    doubtful = np.zeros(len(volumes), bool)
    outflows = np.zeros((len(volumes), d + 1))
    for depth, generation in enumerate(generations):
        unresolved = generation.errors[:, 1] > _UNRESOLVED * generation.values[:, 1]
        wanted = unresolved | (depth > 0)
        wanted[generation.aside] = True
        wanted[generation.split] = False
        leaves = np.flatnonzero(wanted)
        parents = generation.parents[leaves]
        sizes = volumes[generation.parents[leaves]] * 0.5 ** (d * depth)
        corners = generation.corners(leaves).T
        diameters, carried = _measure(corners - corners[:, :1], metrics(parents), outflows[leaves], sizes, dual)

        mass = masses[depth][leaves]
        _, square, power = (generation.values + generation.errors)[leaves, :3].T
        by_poincare = inequalities.oscillation(d, 2, p) * np.sqrt(np.abs(square - mass**2 / sizes))
        by_sobolev = inequalities.oscillation(d, q, p) * power ** (1 / q) * sizes ** (0.5 - 1 / q)
        rest = np.where(unresolved[leaves], by_sobolev, np.minimum(by_poincare, by_sobolev))
        rest *= diameters * sizes ** (0.5 - 1 / p)
        powers += sum_by(parents, (carried + rest) ** dual, len(volumes))
        treated[parents] = True
        doubtful[parents[unresolved[leaves]]] = True

        if depth + 1 < len(generations):
            inherited = np.einsum("cij,nj->cni", restriction, outflows[generation.split])
            added = np.einsum("cik,kn->cni", balancing, masses[depth + 1].reshape(len(balancing), -1))
            outflows = (inherited + added).reshape(-1, d + 1)
    return np.where(treated, powers ** (1 / dual) * volumes ** (1 / p - 0.5), np.inf), doubtful


def _measure(
    corners: FloatArray, metrics: FloatArray, outflows: FloatArray, volumes: FloatArray, exponent: float
) -> tuple[FloatArray, FloatArray]:
    """In the metrics: the diameters of simplices (n, d + 1, d), and a bound of an RT0 flux in L^exponent."""
    d = corners.shape[2]
    corners = corners @ np.linalg.cholesky(metrics)
    a, b = EDGE_VERTICES[d].T
    scaled = outflows / (d * volumes[:, None])
    flux = scaled.sum(axis=1)[:, None, None] * corners - scaled[:, None] @ corners
    squares = (flux**2).sum(axis=2)
    energy = volumes * (squares.sum(axis=1) + (flux.sum(axis=1) ** 2).sum(axis=1)) / ((d + 1) * (d + 2))
    norm = (energy * squares.max(axis=1) ** (exponent / 2 - 1)) ** (1 / exponent)
    return np.linalg.norm(corners[:, a] - corners[:, b], axis=2).max(axis=1), norm
