"""Square roots of the simplices' element matrices, from which the polytopes' matrices are condensed.

For an RT0 flux u with outflows F, and a P1 potential ζ with the values z,

    ‖u + K∇ζ‖² = |P F + Q z|² + δ (ΣF)²

on a simplex. A triangle counts as having a fourth corner, whose entries are zero.
"""

import numpy as np

from ..arrays.compiled import Size, size_of, tight
from ..arrays.cursors import aligned_empty, aligned_zeros, at
from ..arrays.dense import eliminate
from ..arrays.lanes import LANES, Quad, lane_sum, quad, store_quad
from ..arrays.types import FloatArray, IntArray
from ..mesh.vectors import Vector, cross, minus, point
from .kernels import Kernels, batches

CORNERS = 4
# Where a simplex has the diagonal of its RT0 mass matrix, δ, and the first of its rows [P, Q].
MASSES, DELTA, ROWS = 0, CORNERS, LANES


def simplex_roots(kernels: Kernels, rows: slice, potentials: bool = True) -> FloatArray:
    """Shape (n, 1 + the rows of P, `LANES`). Without `potentials`, Q may be left out."""
    submesh, medium, d = kernels.submesh, kernels.permeability, kernels.submesh.dimension
    if medium.degree:
        return _factored_forms(kernels, rows, potentials)
    roots = aligned_empty(rows.stop - rows.start, 1 + d, LANES)
    shapes = (submesh.points, submesh.simplices[rows], submesh.signed_volumes[rows])
    _constant_roots(size_of(d), *shapes, medium.mean, medium.rows[rows], roots)
    return roots


def mismatch_squares(kernels: Kernels, outflows: FloatArray, potential: FloatArray) -> FloatArray:
    """‖u + K∇ζ‖² on each owned simplex, for ζ at the vertices."""
    submesh, c = kernels.submesh, kernels.submesh.dimension + 1
    squares = np.empty(submesh.owned_count)
    for rows in batches(len(squares)):
        roots, values = simplex_roots(kernels, rows), potential[submesh.simplices[rows]]
        parts = np.einsum("nri,ni->nr", roots[:, 1:, :c], outflows[rows])
        parts += np.einsum("nri,ni->nr", roots[:, 1:, CORNERS : CORNERS + c], values - values[:, :1])
        squares[rows] = np.sum(parts**2, axis=1) + roots[:, 0, DELTA] * outflows[rows].sum(axis=1) ** 2
    return squares


def _factored_forms(kernels: Kernels, rows: slice, potentials: bool) -> FloatArray:
    """For any K, from the element matrices that FFCx integrates, with δ = 0.

    The first rows are those of the mass matrix's Cholesky factor. The others are for the part of K∇ζ outside RT0. That
    may be as small as rounding, and then a Cholesky factor could fall short of it.
    """
    mass, d = kernels.flux_mass(rows), kernels.submesh.dimension
    roots = aligned_zeros(len(mass), 1 + CORNERS + d * potentials, LANES)
    roots[:, 0, : d + 1], roots[:, 1 : d + 2, : d + 1] = np.einsum("nii->ni", mass), mass
    within, beyond = (
        roots[:, part, CORNERS + 1 : CORNERS + 1 + d] for part in (slice(1, d + 2), slice(1 + CORNERS, None))
    )
    if potentials:
        within[:] = kernels.linear_coupling(rows)[:, 1:].swapaxes(1, 2)
    _factor_masses(roots)
    if potentials:
        squares, directions = np.linalg.eigh(kernels.linear_stiffness(rows)[:, 1:, 1:] - within.swapaxes(1, 2) @ within)
        beyond[:] = np.sqrt(np.abs(squares))[:, :, None] * directions.swapaxes(1, 2)
        roots[:, 1:, CORNERS] = -roots[:, 1:, CORNERS:].sum(axis=2)
    return roots


@tight
def _factor_masses(roots: FloatArray) -> None:
    for s in range(len(roots)):
        own = at(roots, s * roots.shape[1] * LANES + ROWS)
        eliminate(own, LANES, CORNERS, LANES)
        for i in range(CORNERS):
            for j in range(i):
                own[i * LANES + j] = 0.0


@tight
def _constant_roots(
    axes: Size,
    points: FloatArray,
    simplices: IntArray,
    volumes: FloatArray,
    tensors: FloatArray,
    rows: IntArray,
    roots: FloatArray,
) -> None:
    """Where K = L Lᵀ on each simplex, in a small part of the time of `_factored_forms`.

    With eᵢ from the centroid to vertex i, the flux out of side i has the mean -eᵢ/(d |T|), and the rest of it is the
    same for all sides. So P has the columns -L⁻¹eᵢ/(d √|T|), Q has √|T| Lᵀ∇λᵢ, and δ = |P|²/((d + 1)(d + 2)).
    """
    d, row, present = len(axes), rows[0], quad(1.0, 1.0, 1.0, len(axes) - 2.0)
    diagonal, inverse, lower = _cholesky(tensors, row, d)
    for s in range(len(simplices)):
        if rows[s] != row:
            row, (diagonal, inverse, lower) = rows[s], _cholesky(tensors, rows[s], d)
        base = point(points, simplices[s, 0])
        a, b = minus(point(points, simplices[s, 1]), base), minus(point(points, simplices[s, 2]), base)
        c = minus(point(points, simplices[s, 3]), base) if d == 3 else (0.0, 0.0, 1.0)
        scale = 1 / np.sqrt(abs(volumes[s]))

        x = inverse[0] * (scale / d * _arms(a[0], b[0], c[0], d))
        y = inverse[1] * (scale / d * _arms(a[1], b[1], c[1], d) - lower[0] * x)
        z = inverse[2] * (scale / d * _arms(a[2], b[2], c[2], d) - lower[1] * x - lower[2] * y)
        squares = x * x + y * y + z * z if d == 3 else x * x + y * y
        delta, own = lane_sum(squares) / ((d + 1) * (d + 2)), at(roots, s * (1 + d) * LANES)
        store_quad(own, 0, squares + delta * present)
        own[DELTA] = delta

        # The determinant times the gradients of the hats, by coordinate.
        u, v, w = cross(b, c), cross(c, a), cross(a, b) if d == 3 else (0.0, 0.0, 0.0)
        gx, gy, gz = _slopes(u[0], v[0], w[0]), _slopes(u[1], v[1], w[1]), _slopes(u[2], v[2], w[2])
        scale = np.copysign(scale, volumes[s]) / (d * (d - 1))
        store_quad(own, 2, x)
        store_quad(own, 3, scale * (diagonal[0] * gx + lower[0] * gy + lower[1] * gz))
        store_quad(own, 4, y)
        store_quad(own, 5, scale * (diagonal[1] * gy + lower[2] * gz))
        if d == 3:
            store_quad(own, 6, z)
            store_quad(own, 7, scale * diagonal[2] * gz)


@tight
def _arms(a: float, b: float, c: float, d: int) -> Quad:
    """One coordinate of the -eᵢ, from that of the edges at vertex 0."""
    centre = (a + b + c) / 4 if d == 3 else (a + b) / 3
    return quad(centre, centre - a, centre - b, centre - c if d == 3 else 0.0)


@tight
def _slopes(u: float, v: float, w: float) -> Quad:
    return quad(-u - v - w, u, v, w)


@tight
def _cholesky(tensors: FloatArray, row: int, d: int) -> tuple[Vector, Vector, Vector]:
    """The diagonal of L, its inverses, and L₁₀, L₂₀ and L₂₁."""
    k = at(tensors, row * d * d)
    x = np.sqrt(k[0])
    yx, zx = k[1] / x, k[2] / x if d == 3 else 0.0
    y = np.sqrt(k[d + 1] - yx * yx)
    zy = (k[5] - zx * yx) / y if d == 3 else 0.0
    z = np.sqrt(k[8] - zx * zx - zy * zy) if d == 3 else 1.0
    return (x, y, z), (1 / x, 1 / y, 1 / z), (yx, zx, zy)
