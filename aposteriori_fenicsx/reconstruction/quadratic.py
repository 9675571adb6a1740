"""Continuous P2 potentials on the submesh: the averaged one, and better ones by preconditioned CG."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays.compiled import compiled, tight
from ..arrays.ragged import Ragged, sum_by
from ..arrays.types import BoolArray, FloatArray, IndexArray, IntArray
from ..elements.kernels import Kernels, batches
from ..elements.postprocessing import node_matrices
from ..mesh.submesh import EDGE_VERTICES, SIDE_VERTICES, Submesh
from ..parallel.assembly import Assembler
from ..parallel.coarsening import Interpolation
from ..parallel.descent import descend
from ..parallel.exchange import total
from ..parallel.layout import Layout
from ..parallel.multigrid import Multigrid
from ..parallel.rows import Rows
from ..problems.data import Data
from ..problems.moments import quadratic_nodes
from .extension_integrals import ExtensionIntegrals
from .flux import LiftedFlux

GAIN = 1e-3


@dataclass(frozen=True, eq=False)
class QuadraticSpace:
    """P2 with the pressure conditions of some data. Its local unknowns are the vertices, then the edges.

    Attributes and methods are collective.

    Attributes:
        submesh: The simplices.
        data: The problem.
        gain: CG stops when further steps promise less than this share of what it lowers.
    """

    submesh: Submesh
    data: Data
    gain: float = GAIN

    @cached_property
    def kernels(self) -> Kernels:
        """The forms."""
        return Kernels(self.submesh, self.data.permeability)

    @cached_property
    def unknowns(self) -> IntArray:
        """Shape (simplices, nodes)."""
        return np.concatenate([self.submesh.simplices, len(self.submesh.points) + self.submesh.edges], axis=1)

    @cached_property
    def given(self) -> FloatArray:
        """g at each local unknown; NaN off the pressure boundary."""
        return np.concatenate([self.data.pressure.at_vertices, self.data.pressure.at_edges])

    @cached_property
    def layout(self) -> Layout:
        """Of the unknowns."""
        return self.submesh.layout.derive(self.unknowns, len(self.given))

    @cached_property
    def held(self) -> BoolArray:
        """The unknowns that CG leaves alone: those with a given pressure, and one in each floating piece."""
        held = ~np.isnan(self.given)
        simplices, sides = np.divmod(self.data.boundary.sides[self.data.floating.anchors], self.submesh.dimension + 1)
        held[self.submesh.simplices[simplices, SIDE_VERTICES[self.submesh.dimension][sides, 0]]] = True
        return self.layout.update(held)

    @cached_property
    def _stiffness(self) -> tuple[Rows, FloatArray]:
        """The matrix, and the diagonals of the element matrices."""
        assembler, diagonals = (
            Assembler(self.layout, Ragged.of_table(self.unknowns), self.held),
            np.empty(self.unknowns.shape),
        )
        for rows in batches(len(diagonals)):
            tensors = self.kernels.quadratic_stiffness(rows)
            diagonals[rows] = np.einsum("nii->ni", tensors)
            assembler.add(tensors, rows.start, rows.stop)
        return assembler.rows(), diagonals

    @cached_property
    def _preconditioner(self) -> Multigrid:
        """Gauss-Seidel on P2, and algebraic multigrid on P1."""
        submesh, count = self.submesh, len(self.submesh.points)
        assembler = Assembler(submesh.vertex_layout, Ragged.of_table(submesh.simplices), self.held[:count])
        for rows in batches(len(submesh.simplices)):
            assembler.add(self.kernels.linear_stiffness(rows), rows.start, rows.stop)
        ends = np.repeat(np.arange(len(self.held), dtype=np.uint32)[:, None], 2, axis=1)
        _find_ends(self.unknowns, EDGE_VERTICES[submesh.dimension], ends)
        interpolation = _interpolation(ends, self.held, self.layout.owned, submesh.vertex_layout.places)
        return Multigrid(self._stiffness[0], (assembler.rows(), interpolation))

    def step(self, downhill: FloatArray, share: float, start: float) -> tuple[FloatArray, float]:
        """`descend` with the stiffness matrix, on vectors by local unknown. The held ones do not move."""
        downhill = np.where(self.held, 0.0, downhill)[self.layout.owned]
        step, gained = descend(self._stiffness[0], self._preconditioner, downhill, share, start)
        return self.layout.spread(step), gained

    def averaged(self, flux: LiftedFlux, boundary_values: FloatArray) -> FloatArray:
        """The post-processed pressures, averaged at each node with the diagonal of the stiffness matrix as weights."""
        weights, nodes = self._stiffness[1], quadratic_nodes(self.submesh.dimension)
        values = np.empty(weights.shape)
        for rows in batches(len(values)):
            values[rows] = np.einsum("nij,nj->ni", node_matrices(self.kernels, rows, nodes), flux.outflows[rows])
        means = self.summed(weights * (values + flux.pressure[:, None])) / self.summed(weights)
        return self.layout.update(np.where(np.isnan(boundary_values), means, boundary_values))

    def mismatch(self, outflows: FloatArray, potential: FloatArray) -> FloatArray:
        """‖u + K∇ζ‖² on each owned simplex. Not collective."""
        squares = np.empty(self.submesh.owned_count)
        return np.abs(self._by_simplex(self.kernels.mismatch, outflows, potential, squares))

    def slopes(self, outflows: FloatArray, potential: FloatArray) -> FloatArray:
        """(u + K∇ζ, ∇φ) for the basis function φ of each local unknown; right for the owned ones. Not collective."""
        slopes = np.empty(self.unknowns.shape)
        return self.summed(self._by_simplex(self.kernels.mismatch_slope, outflows, potential, slopes))

    def extended_mismatch(
        self, outflows: FloatArray, potential: FloatArray, extension: ExtensionIntegrals
    ) -> FloatArray:
        """‖u + K∇(ζ + w)‖² on each owned simplex, for the boundary extension w. Not collective."""
        nodal = potential[self.unknowns[extension.simplices]]
        return extension.extended(self.mismatch(outflows, potential), outflows, nodal)

    def improved(
        self, outflows: FloatArray, potential: FloatArray, extension: ExtensionIntegrals | None = None
    ) -> FloatArray:
        """The potential after CG steps on ‖u + K∇ζ‖², or on ‖u + K∇(ζ + w)‖², until they stop paying."""
        pull = np.zeros(len(self.given))
        if extension is not None and self.layout.comm.allreduce(len(extension.simplices)):
            products = np.zeros(self.unknowns.shape)
            products[extension.simplices] = extension.potential_products
            pull = self.summed(self.submesh.layout.update(products))
        for _ in range(3):
            squares = (
                self.mismatch(outflows, potential)
                if extension is None
                else self.extended_mismatch(outflows, potential, extension)
            )
            square = total(self.submesh.comm, squares)
            step, gained = self.step(-self.slopes(outflows, potential) - pull, self.gain, square)
            potential = potential + step
            # After a very large gain, what is left is known only by measuring it again.
            if gained <= (1 - 1e-8) * square:
                break
        return potential

    def summed(self, values: FloatArray) -> FloatArray:
        """From values by simplex and node to their sums by local unknown. Not collective."""
        return sum_by(self.unknowns.ravel(), values.ravel(), len(self.given))

    def _by_simplex(
        self,
        kernel: Callable[[slice, FloatArray, FloatArray], FloatArray],
        outflows: FloatArray,
        potential: FloatArray,
        result: FloatArray,
    ) -> FloatArray:
        for rows in batches(len(result)):
            result[rows] = kernel(rows, outflows[rows], potential[self.unknowns[rows]])
        return result


@tight
def _find_ends(unknowns: IntArray, edges: IntArray, ends: IndexArray) -> None:
    corners = unknowns.shape[1] - len(edges)
    for s in range(len(unknowns)):
        for e in range(len(edges)):
            for k in range(2):
                ends[unknowns[s, corners + e], k] = unknowns[s, edges[e, k]]


@compiled
def _interpolation(ends: IndexArray, held: BoolArray, order: IntArray, places: IntArray) -> Interpolation:
    """From P1 to P2, between the unknowns that are not held: rows in this order, and columns at these places."""
    starts, sources, size = np.zeros(len(order) + 1, np.uint32), np.empty(2 * len(order), np.uint32), 0
    for row, node in enumerate(order):
        for k in range(2):
            sources[size] = places[ends[node, k]]
            size += not (held[node] or held[ends[node, k]])
        starts[row + 1] = size
    return starts, sources[:size], np.full(size, 0.5)
