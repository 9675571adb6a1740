"""The permeability on each simplex, in the form that the element kernels take."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays.types import BoolArray, FloatArray, IntArray
from ..mesh.mesh import Mesh
from ..mesh.submesh import EDGE_VERTICES, Submesh, vertex_averages
from .fields import SYMMETRIC_ENTRIES, Matrix, refuse_simplices
from .formulas.expression import constant, summed
from .formulas.program import Program
from .jumps import find_jump
from .moments import quadratic_basis, quadratic_means, quadratic_projection
from .quadrature import UNCONTROLLED, Pieces, corners_of, integrate, show_point

_SUBJECT = "the permeability"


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
        doubts: Why no bound is proven with this permeability, if so.
    """

    expressions: Matrix
    rows: IntArray
    nodal: FloatArray
    weakest_inverse: FloatArray
    uncertainty: FloatArray | None = None
    doubts: tuple[str, ...] = ()

    @property
    def degree(self) -> int:
        """0 where K is constant on every simplex of every rank, else 2."""
        return 0 if self.nodal.shape[1] == 1 else 2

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

    def _mean(self, which: int) -> FloatArray:
        d = len(self.expressions)
        weights = quadratic_means(d) if self.degree else np.ones(1)
        entries = np.einsum("rne,n->re", self.nodal[:, :, which], weights)
        places = [SYMMETRIC_ENTRIES[d].index((min(i, j), max(i, j))) for i in range(d) for j in range(d)]
        return np.ascontiguousarray(entries[:, places].reshape(-1, d, d))

    def diameters(self, submesh: Submesh, simplices: IntArray) -> FloatArray:
        """The simplices' diameters h in the metric of `weakest_inverse`, so that |e·∇φ| ≤ h |K^½∇φ| within them."""
        metric, vertices = self.weakest_inverse[self.rows[simplices]], submesh.simplices[simplices]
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


def sample_permeability(mesh: Mesh, matrix: Matrix) -> Permeability:
    """Check that K is symmetric and positive definite, and tabulate it. Collective."""
    submesh, d = mesh.submesh, mesh.dimension
    program = Program([entry for row in matrix for entry in row])
    uniform = all(entry.operation == "constant" for row in matrix for entry in row)
    simplices = np.arange(min(len(submesh.simplices), 1) if uniform else len(submesh.simplices))
    values = program(vertex_averages(submesh.points, submesh.simplices[: len(simplices)]).T[:, None], simplices)[:, 0]
    varies = np.zeros(len(simplices), bool)
    if any(entry.degree for row in matrix for entry in row):
        intervals = program.enclose(corners_of(submesh.points, submesh.simplices)(simplices), simplices)
        for step in program.outputs:
            varies |= intervals[step][0] != intervals[step][1]

    fresh = np.ones(len(simplices), bool)
    fresh[1:] = (values[:, 1:] != values[:, :-1]).any(axis=0)
    rows = np.zeros(len(submesh.simplices), np.int64) if uniform else np.cumsum(fresh) - 1
    tensors = values[:, fresh].reshape(d, d, -1)
    _refuse_faults(mesh, _faults(tensors)[:, rows])
    tensors = (tensors + tensors.transpose(1, 0, 2)).transpose(2, 0, 1) / 2
    inverses = np.linalg.inv(tensors)
    piecewise = Permeability(matrix, rows, _packed(tensors, inverses), inverses)
    varying = np.flatnonzero(varies[: submesh.owned_count])
    return _with_variation(mesh, piecewise, program, varying) if mesh.comm.allreduce(len(varying)) else piecewise


def _packed(tensors: FloatArray, inverses: FloatArray) -> FloatArray:
    i, j = np.array(SYMMETRIC_ENTRIES[tensors.shape[1]]).T
    return np.ascontiguousarray(np.stack([tensors[:, i, j], inverses[:, i, j]], axis=1)[:, None])


def _faults(tensors: FloatArray) -> BoolArray:
    """For tensors of shape (d, d, ...): whether each is not finite, not symmetric, and not positive definite."""
    with np.errstate(all="ignore"):
        roots = np.sqrt(np.einsum("ii...->i...", tensors))
        c = tensors / roots[:, None] / roots
        positive = (roots > 0).all(axis=0) & (c[0, 1] ** 2 < 1 - 1e-15)
        if len(tensors) == 3:
            positive &= 1 + 2 * c[0, 1] * c[0, 2] * c[1, 2] - c[0, 1] ** 2 - c[0, 2] ** 2 - c[1, 2] ** 2 > 1e-15
        lopsided = (np.abs(c - c.swapaxes(0, 1)) > 1e-9).any(axis=(0, 1))
    return np.stack([~np.isfinite(tensors).all(axis=(0, 1)), lopsided, ~positive])


def _refuse_faults(mesh: Mesh, faults: BoolArray) -> None:
    for wrong, fault in zip(faults, ("a finite number", "symmetric", "positive definite"), strict=True):
        refuse_simplices(mesh, wrong, f"{_SUBJECT} is not {fault}")


def _with_variation(mesh: Mesh, central: Permeability, entries: Program, varying: IntArray) -> Permeability:
    """Add to the values at the centroids how K varies within the owned simplices `varying`."""
    submesh, d, matrix = mesh.submesh, mesh.dimension, central.expressions
    inverse = inverse_of(matrix)
    program = Program([entry for part in (matrix, inverse) for row in part for entry in row])
    wanted = [offset + d * i + j for offset in (0, d * d) for i, j in SYMMETRIC_ENTRIES[d]]
    # A scalar K has two distinct entries among the twelve, and only those are integrated.
    _, first, copies = np.unique(np.array(program.outputs)[wanted], return_index=True, return_inverse=True)
    distinct = np.array(wanted)[first]
    tensors = central.mean[central.rows[varying]]
    factors, sizes = np.linalg.cholesky(tensors).transpose(1, 2, 0), np.einsum("nii->n", tensors)
    scales = np.stack([sizes, np.einsum("nii->n", central.mean_inverse[central.rows[varying]])])[distinct // (d * d)]
    excess, faults = np.ones(len(varying)), np.zeros((3, submesh.owned_count), bool)

    def observe(values: FloatArray, parents: IntArray) -> None:
        """Gershgorin's bound of the factor by which K⁻¹ exceeds its value at the centroid."""
        tensor, inverted = values.reshape(2, d, d, *values.shape[1:])
        relative = np.einsum("kin,klsn->ilsn", factors[:, :, parents], inverted)
        relative = np.einsum("ilsn,ljn->ijsn", relative, factors[:, :, parents])
        np.fmax.at(excess, parents, np.fmax.reduce(np.abs(relative).sum(axis=1), axis=(0, 1)))
        found = _faults(tensor)
        kinds, columns = np.nonzero((found[1:] & ~found[0]).any(axis=1))
        faults[1 + kinds, varying[parents[columns]]] = True

    def integrand(pieces: Pieces) -> FloatArray:
        values = pieces.evaluate(program, varying[pieces.parents])
        observe(values, pieces.parents)
        scaled = values[distinct] / scales[:, None, pieces.parents]
        moments = scaled[:, None] * quadratic_basis(pieces.barycentric)
        return np.concatenate([scaled, moments.reshape(-1, *scaled.shape[1:])])

    corners, volumes = corners_of(submesh.points, submesh.simplices[varying]), submesh.volumes[varying]
    near = corners(np.arange(len(varying)))
    with np.errstate(all="ignore"):
        observe(program(near + 1e-3 * (near.mean(axis=1, keepdims=True) - near), varying), np.arange(len(varying)))
    _refuse_faults(mesh, faults)
    count, nodes = len(distinct), len(quadratic_means(d))
    tolerances = [1e-6] * count + [UNCONTROLLED] * (count * nodes)
    floors = 1e-9 * mesh.comm.allreduce(volumes.sum())
    found = integrate(
        mesh.comm, corners, volumes, integrand, tolerances, programs=[program], subject=_SUBJECT, floors=floors
    )
    _refuse_faults(mesh, faults)

    doubts = []
    jump = find_jump(mesh.comm, entries, corners, volumes, varying, 1e-9 * sizes, _SUBJECT)
    if jump is not None:
        doubts.append(
            f"The permeability jumps inside a simplex of the mesh, at {show_point(jump)}, which defeats quadrature; "
            "align the mesh with the jump, or give one value a cell."
        )
    elif found.shortfall.max() > 1e-3:
        doubts.append("The permeability or its inverse varies too sharply to be integrated on this mesh.")

    moments = found.values[:, count:].reshape(-1, count, nodes) * (scales / volumes).T[:, :, None]
    nodal = np.repeat(central.nodal[central.rows], nodes, axis=1)
    nodal[varying] = quadratic_projection(moments, d)[:, copies].transpose(0, 2, 1).reshape(nodal[varying].shape)
    weakest = central.weakest_inverse[central.rows]
    weakest[varying] *= excess[:, None, None]
    # The forms of a varying K are differences of large terms, which costs them the last digits.
    uncertainty = np.full(len(nodal), 1e-15)
    uncertainty[varying] += found.uncertainties()[:, :count].max(axis=1) * d / volumes
    update = submesh.layout.update
    return Permeability(
        matrix, np.arange(len(nodal)), update(nodal), update(weakest), update(uncertainty), tuple(doubts)
    )
