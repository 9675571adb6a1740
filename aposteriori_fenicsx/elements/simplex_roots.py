"""Square roots of the simplices' element matrices, from which the polytopes' matrices are condensed.

On a simplex, let F be the outflows of an RT0 flux u, and z the vertex values of a P1 potential ζ. In the energy norm,

    ‖u + K∇ζ‖² = |P F + Q z|² + δ (ΣF)².

So PᵀP + δ is the RT0 mass matrix, QᵀQ the P1 stiffness matrix, and QᵀP the matrix of (u, ∇ζ). A sum of squares keeps
its digits where u and -K∇ζ nearly agree, which the three products would not.

A simplex's *root* is a table of `LANES` columns. Row 0 has the mass matrix's diagonal and then δ, and each later row
has a row of P and then one of Q. A triangle counts as having a fourth corner, whose entries are zero.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.compiled import Size, njit_inline, size_of
from ..kernels.cursors import aligned_empty, aligned_zeros, at
from ..kernels.dense import eliminate
from ..kernels.lanes import LANES, Quad, lane_sum, quad, store_quad
from ..kernels.types import FloatArray, IntArray
from ..mesh.vectors import Vector, cross, minus, point
from .kernels import SimplexForms, batches

# The columns of P, and of Q.
CORNERS = 4
# Where a flattened root has the diagonal of the mass matrix, δ, and the first of the rows [P, Q].
MASSES = 0
DELTA = CORNERS
ROWS = LANES


def simplex_roots(kernels: SimplexForms, rows: slice, potentials: bool = True) -> FloatArray:
    """The roots of a range of local simplices. Not collective.

    Args:
        kernels: The forms.
        rows: The simplices.
        potentials: Whether Q is needed. If not, it may be left out.

    Returns:
        Shape (simplices, 1 + the rows of P, `LANES`).
    """
    submesh = kernels.submesh
    permeability = kernels.permeability
    if permeability.degree:
        return _roots_from_forms(kernels, rows, potentials)
    roots = aligned_empty(rows.stop - rows.start, 1 + submesh.dimension, LANES)
    _roots_for_constant_permeability(
        axes=size_of(submesh.dimension),
        points=submesh.points,
        simplices=submesh.simplices[rows],
        signed_volumes=submesh.signed_volumes[rows],
        tensors=permeability.mean,
        tensor_rows=permeability.rows[rows],
        roots=roots,
    )
    return roots


def mismatch_squares(kernels: SimplexForms, outflows: FloatArray, potential: FloatArray) -> FloatArray:
    """‖u + K∇ζ‖² on each owned simplex, by the formula of this module. Not collective.

    Args:
        kernels: The forms.
        outflows: Shape (simplices, d + 1): the RT0 flux u.
        potential: Shape (vertices,): the P1 potential ζ.
    """
    submesh = kernels.submesh
    corner_count = submesh.dimension + 1
    squares = np.empty(submesh.owned_count)
    for rows in batches(len(squares)):
        roots = simplex_roots(kernels, rows)
        p = roots[:, 1:, :corner_count]
        q = roots[:, 1:, CORNERS : CORNERS + corner_count]
        delta = roots[:, 0, DELTA]
        z = potential[submesh.simplices[rows]]
        mismatch = np.einsum("nri,ni->nr", p, outflows[rows]) + np.einsum("nri,ni->nr", q, z - z[:, :1])
        squares[rows] = np.sum(mismatch**2, axis=1) + delta * outflows[rows].sum(axis=1) ** 2
    return squares


def _roots_from_forms(kernels: SimplexForms, rows: slice, potentials: bool) -> FloatArray:
    """The roots for any K, from the element matrices that FFCx integrates. Here δ = 0.

    The first rows are those of the mass matrix's Cholesky factor. The others are for the part of K∇ζ outside RT0. That
    may be as small as rounding, and then a Cholesky factor could fall short of it, so its root is from eigenvalues.
    """
    d = kernels.submesh.dimension
    mass = kernels.flux_mass(rows)
    roots = aligned_zeros(len(mass), 1 + CORNERS + d * potentials, LANES)
    roots[:, 0, : d + 1] = np.einsum("nii->ni", mass)
    roots[:, 1 : d + 2, : d + 1] = mass
    if not potentials:
        _factor_masses(roots)
        return roots

    # Views of Q without the column of vertex 0, which follows from Q 1 = 0.
    columns = slice(CORNERS + 1, CORNERS + 1 + d)
    q_in_rt0 = roots[:, 1 : d + 2, columns]
    q_outside = roots[:, 1 + CORNERS :, columns]
    q_in_rt0[:] = kernels.linear_coupling(rows)[:, 1:].swapaxes(1, 2)
    _factor_masses(roots)
    schur_complement = kernels.linear_stiffness(rows)[:, 1:, 1:] - q_in_rt0.swapaxes(1, 2) @ q_in_rt0
    eigenvalues, eigenvectors = np.linalg.eigh(schur_complement)
    q_outside[:] = np.sqrt(np.abs(eigenvalues))[:, :, None] * eigenvectors.swapaxes(1, 2)
    roots[:, 1:, CORNERS] = -roots[:, 1:, CORNERS:].sum(axis=2)
    return roots


@njit_inline
def _factor_masses(roots: FloatArray) -> None:
    """In each root, overwrite the rows [M, B] with [Lᵀ, L⁻¹B], where M = L Lᵀ."""
    for s in range(len(roots)):
        rows = at(roots, s * roots.shape[1] * LANES + ROWS)
        eliminate(rows, LANES, CORNERS, LANES)
        for i in range(CORNERS):
            for j in range(i):
                rows[i * LANES + j] = 0.0


@njit_inline
def _roots_for_constant_permeability(
    axes: Size,
    points: FloatArray,
    simplices: IntArray,
    signed_volumes: FloatArray,
    tensors: FloatArray,
    tensor_rows: IntArray,
    roots: FloatArray,
) -> None:
    """The roots by closed formulas, where simplex s has the constant K = `tensors[tensor_rows[s]]` = L Lᵀ.

    They square to `SimplexForms.flux_mass`, `linear_stiffness` and `linear_coupling`, as those of `_roots_from_forms`
    do, in a small part of the time.

    With eᵢ from the centroid to vertex i, the flux out of side i has the mean -eᵢ/(d |T|), and the rest of it is the
    same for all sides. So P has the columns -L⁻¹eᵢ/(d √|T|), Q has √|T| Lᵀ∇λᵢ, and δ = |P|²/((d + 1)(d + 2)).
    """
    d = len(axes)
    is_corner = quad(1.0, 1.0, 1.0, d - 2.0)
    row = tensor_rows[0]
    diagonal, inverse, lower = _cholesky(tensors, row, d)
    for s in range(len(simplices)):
        if tensor_rows[s] != row:
            row = tensor_rows[s]
            diagonal, inverse, lower = _cholesky(tensors, row, d)
        root = at(roots, s * (1 + d) * LANES)
        # The edges at vertex 0.
        origin = point(points, simplices[s, 0])
        a = minus(point(points, simplices[s, 1]), origin)
        b = minus(point(points, simplices[s, 2]), origin)
        c = minus(point(points, simplices[s, 3]), origin) if d == 3 else (0.0, 0.0, 1.0)
        scale = 1 / np.sqrt(abs(signed_volumes[s]))

        # The rows of P, by forward substitution.
        px = inverse[0] * (scale / d * _to_centroid(a[0], b[0], c[0], d))
        py = inverse[1] * (scale / d * _to_centroid(a[1], b[1], c[1], d) - lower[0] * px)
        pz = inverse[2] * (scale / d * _to_centroid(a[2], b[2], c[2], d) - lower[1] * px - lower[2] * py)
        squares = px * px + py * py + pz * pz if d == 3 else px * px + py * py
        delta = lane_sum(squares) / ((d + 1) * (d + 2))
        store_quad(root, 0, squares + delta * is_corner)
        root[DELTA] = delta

        # The determinant times the gradients ∇λᵢ: first by vertex, and then by coordinate.
        u = cross(b, c)
        v = cross(c, a)
        w = cross(a, b) if d == 3 else (0.0, 0.0, 0.0)
        gx = _with_first_gradient(u[0], v[0], w[0])
        gy = _with_first_gradient(u[1], v[1], w[1])
        gz = _with_first_gradient(u[2], v[2], w[2])
        scale = np.copysign(scale, signed_volumes[s]) / (d * (d - 1))
        store_quad(root, 2, px)
        store_quad(root, 3, scale * (diagonal[0] * gx + lower[0] * gy + lower[1] * gz))
        store_quad(root, 4, py)
        store_quad(root, 5, scale * (diagonal[1] * gy + lower[2] * gz))
        if d == 3:
            store_quad(root, 6, pz)
            store_quad(root, 7, scale * diagonal[2] * gz)


@njit_inline
def _to_centroid(a: float, b: float, c: float, d: int) -> Quad:
    """One coordinate of the vectors from the vertices to the centroid, from that of the edges at vertex 0."""
    centroid = (a + b + c) / 4 if d == 3 else (a + b) / 3
    return quad(centroid, centroid - a, centroid - b, centroid - c if d == 3 else 0.0)


@njit_inline
def _with_first_gradient(u: float, v: float, w: float) -> Quad:
    """One coordinate of all the ∇λᵢ, from that of the last three: they add up to zero."""
    return quad(-u - v - w, u, v, w)


class _Cholesky(NamedTuple):
    """The L of K = L Lᵀ: its diagonal, the inverses of those entries, and L₁₀, L₂₀ and L₂₁."""

    diagonal: Vector
    inverse: Vector
    lower: Vector


@njit_inline
def _cholesky(tensors: FloatArray, row: int, d: int) -> _Cholesky:
    """Factor `tensors[row]`. In 2D it is given a third axis, along which it is the identity."""
    k = at(tensors, row * d * d)
    xx = np.sqrt(k[0])
    yx = k[1] / xx
    zx = k[2] / xx if d == 3 else 0.0
    yy = np.sqrt(k[d + 1] - yx * yx)
    zy = (k[5] - zx * yx) / yy if d == 3 else 0.0
    zz = np.sqrt(k[8] - zx * zx - zy * zy) if d == 3 else 1.0
    return _Cholesky((xx, yy, zz), (1 / xx, 1 / yy, 1 / zz), (yx, zx, zy))
