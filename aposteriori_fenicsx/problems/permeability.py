"""The permeability on each simplex, in the form that the element kernels take."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..kernels.types import BoolArray, FloatArray, IntArray
from ..mesh.mesh import Mesh
from ..mesh.submesh import EDGE_VERTICES, Submesh, vertex_averages
from .fields import SYMMETRIC_ENTRIES, Matrix
from .formulas.expression import apply, constant, summed, table
from .formulas.program import Program
from .moments import quadratic_means
from .quadrature import corners_of
from .refusal import refuse_large, refuse_simplices

SUBJECT = "the permeability"
# With its diagonal scaled to ones, a tensor is singular to rounding if a leading minor is below the first of these.
# It is symmetric if it differs from its transpose by no more than the second.
_LEAST_MINOR = 1e-15
_MOST_ASYMMETRY = 1e-9


@dataclass(frozen=True, eq=False)
class Permeability:
    """K and K⁻¹ on the local simplices. Simplices with equal values share a row.

    Where K varies within a simplex, both are held as their L² projections onto quadratics. Fluxes and gradients are
    affine on a simplex, so every form has the same value with those projections as with K itself.

    Attributes:
        expressions: K as given.
        rows: The row of each simplex.
        nodal: Shape (rows, nodes, 2, entries): the `SYMMETRIC_ENTRIES` of K and of K⁻¹, at one node or those of P2.
        weakest_inverse: Shape (rows, d, d): a constant tensor that K⁻¹ does not exceed on the simplex.
        uncertainty: By row, the relative error of the forms that quadrature and rounding may leave; None for none.
        overestimate: By row, the share of the forms that may be in excess, because upper limits stand in for K and K⁻¹
            around a jump. The true forms are between the rest and the whole. None if no simplex of any rank is cut.
        strongest: Shape (rows, d, d): on each cut simplex, a constant tensor that K does not exceed; else zero.
        unproven_reasons: Why no bound is proven with this permeability, if so.
    """

    expressions: Matrix
    rows: IntArray
    nodal: FloatArray
    weakest_inverse: FloatArray
    uncertainty: FloatArray | None = None
    overestimate: FloatArray | None = None
    strongest: FloatArray | None = None
    unproven_reasons: tuple[str, ...] = ()

    @property
    def degree(self) -> int:
        """0 where K is constant on every simplex of every rank, else 2."""
        return 0 if self.nodal.shape[1] == 1 else 2

    @cached_property
    def is_cut(self) -> BoolArray:
        """Whether, in each local simplex, K may jump or hide a narrow feature. Sampling it there proves nothing."""
        return np.zeros(len(self.rows), bool) if self.strongest is None else self.strongest[:, 0, 0] > 0

    @cached_property
    def mean(self) -> FloatArray:
        """Shape (rows, d, d): the mean of K."""
        return self._mean(0)

    @cached_property
    def mean_inverse(self) -> FloatArray:
        """Shape (rows, d, d): the mean of K⁻¹."""
        return self._mean(1)

    def weakest(self) -> "Permeability":
        """A permeability that is constant on each simplex and under which no flux has a smaller norm."""
        if self.degree == 0:
            return self
        return replace(self, nodal=_packed(np.linalg.inv(self.weakest_inverse), self.weakest_inverse))

    def where_cut(self, tensors: FloatArray | None, elsewhere: Matrix) -> Matrix:
        """What is safe to sample: these constant tensors, by row, on the cut simplices; the expressions elsewhere."""
        if self.strongest is None or tensors is None:
            return elsewhere
        is_cut = table(self.is_cut.astype(np.float64))
        return [
            [apply("where", is_cut, table(tensors[:, i, j]), entry) for j, entry in enumerate(row)]
            for i, row in enumerate(elsewhere)
        ]

    def _mean(self, which: int) -> FloatArray:
        d = len(self.expressions)
        weights = quadratic_means(d) if self.degree else np.ones(1)
        return np.ascontiguousarray(unpacked(np.einsum("rne,n->re", self.nodal[:, :, which], weights), d))

    def diameters(self, submesh: Submesh, simplices: IntArray) -> FloatArray:
        """The simplices' diameters h in the metric of `weakest_inverse`, so that |e·∇φ| ≤ h |K^½∇φ| within them."""
        metric = self.weakest_inverse[self.rows[simplices]]
        vertices = submesh.simplices[simplices]
        squares = np.zeros(len(simplices))
        for a, b in EDGE_VERTICES[submesh.dimension]:
            edge = submesh.points[vertices[:, a]] - submesh.points[vertices[:, b]]
            squares = np.maximum(squares, np.einsum("ni,nij,nj->n", edge, metric, edge))
        return np.sqrt(squares)


def inverse_of(matrix: Matrix) -> Matrix:
    """The inverse of a symmetric matrix of expressions."""
    d = len(matrix)
    if all(matrix[i][j].equals(0) for i in range(d) for j in range(i)):
        return [[1 / matrix[i][i] if i == j else constant(0.0) for j in range(d)] for i in range(d)]
    if d == 2:
        cofactors = [[matrix[1][1], -matrix[0][1]], [-matrix[0][1], matrix[0][0]]]
    else:
        cofactors = [
            [
                matrix[i - 2][j - 2] * matrix[i - 1][j - 1] - matrix[i - 2][j - 1] * matrix[i - 1][j - 2]
                for j in range(3)
            ]
            for i in range(3)
        ]
    determinant = summed(a * b for a, b in zip(matrix[0], cofactors[0], strict=True))
    return [[cofactors[min(i, j)][max(i, j)] / determinant for j in range(d)] for i in range(d)]


def permeability_at_centroids(mesh: Mesh, matrix: Matrix) -> tuple[Permeability, IntArray]:
    """K at each simplex's centroid, checked; and the owned simplices within which it may vary. Collective."""
    submesh = mesh.submesh
    d = mesh.dimension
    program = Program([entry for row in matrix for entry in row])
    uniform = all(entry.operation == "constant" for row in matrix for entry in row)
    simplices = np.arange(min(len(submesh.simplices), 1) if uniform else len(submesh.simplices))
    values = program(vertex_averages(submesh.points, submesh.simplices[: len(simplices)]).T[:, None], simplices)[:, 0]
    varies = np.zeros(len(simplices), bool)
    if any(entry.degree for row in matrix for entry in row):
        intervals = program.enclose(corners_of(submesh.points, submesh.simplices)(simplices), simplices)
        for step in program.outputs:
            varies |= intervals[step][0] != intervals[step][1]

    # Consecutive simplices with the same K share a row.
    starts_row = np.ones(len(simplices), bool)
    starts_row[1:] = (values[:, 1:] != values[:, :-1]).any(axis=0)
    rows = np.zeros(len(submesh.simplices), np.int64) if uniform else np.cumsum(starts_row) - 1
    tensors = values[:, starts_row].reshape(d, d, -1)
    refuse_faults(mesh, faults_of(tensors)[:, rows])
    tensors = (tensors + tensors.transpose(1, 0, 2)).transpose(2, 0, 1) / 2
    inverses = np.linalg.inv(tensors)
    refuse_large(mesh.comm, tensors, SUBJECT)
    refuse_large(mesh.comm, inverses, f"the inverse of {SUBJECT}")
    piecewise = Permeability(matrix, rows, _packed(tensors, inverses), inverses)
    return piecewise, np.flatnonzero(varies[: submesh.owned_count])


def unpacked(entries: FloatArray, d: int) -> FloatArray:
    """From `SYMMETRIC_ENTRIES` along the last axis to whole matrices along the last two."""
    places = [SYMMETRIC_ENTRIES[d].index((min(i, j), max(i, j))) for i in range(d) for j in range(d)]
    return entries[..., places].reshape(*entries.shape[:-1], d, d)


def _packed(tensors: FloatArray, inverses: FloatArray) -> FloatArray:
    """`Permeability.nodal` with one node, from K and K⁻¹ of shape (rows, d, d)."""
    i, j = np.array(SYMMETRIC_ENTRIES[tensors.shape[1]]).T
    return np.ascontiguousarray(np.stack([tensors[:, i, j], inverses[:, i, j]], axis=1)[:, None])


def faults_of(tensors: FloatArray) -> BoolArray:
    """For tensors of shape (d, d, ...): whether each is not finite, not symmetric, and not positive definite."""
    with np.errstate(all="ignore"):
        roots = np.sqrt(np.einsum("ii...->i...", tensors))
        c = tensors / roots[:, None] / roots
        positive = (roots > 0).all(axis=0) & (c[0, 1] ** 2 < 1 - _LEAST_MINOR)
        if len(tensors) == 3:
            positive &= 1 + 2 * c[0, 1] * c[0, 2] * c[1, 2] - c[0, 1] ** 2 - c[0, 2] ** 2 - c[1, 2] ** 2 > _LEAST_MINOR
        asymmetric = (np.abs(c - c.swapaxes(0, 1)) > _MOST_ASYMMETRY).any(axis=(0, 1))
    return np.stack([~np.isfinite(tensors).all(axis=(0, 1)), asymmetric, ~positive])


def refuse_faults(mesh: Mesh, faults: BoolArray) -> None:
    """Raise on all ranks if a simplex has one of `faults_of`."""
    for wrong, fault in zip(faults, ("a finite number", "symmetric", "positive definite"), strict=True):
        refuse_simplices(mesh, wrong, f"{SUBJECT} is not {fault}")
