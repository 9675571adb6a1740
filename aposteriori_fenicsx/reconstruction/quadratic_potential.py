"""Continuous P2 potential reconstructions on the submesh.

`QuadraticSpace.averaged` is the paper's (Section 4.9). `QuadraticSpace.improved` goes on from it towards the minimum
in the Prager–Synge equality, ‖u - u_h‖ = min ‖u_h + K∇ζ‖, by preconditioned conjugate gradients (CG). Every iterate
meets the Dirichlet condition, so every iterate gives a guaranteed bound.

A potential is a vector by local unknown. A flux is given by its RT0 outflows, of shape (simplices, d + 1). Norms are
energy norms.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..elements.kernels import SimplexForms, batches
from ..elements.postprocessing import node_matrices
from ..kernels.compiled import njit_cached, njit_inline
from ..kernels.ragged import sum_by
from ..kernels.types import BoolArray, FloatArray, IndexArray, IntArray
from ..linalg.coarsening import Interpolation
from ..linalg.distributed_csr import DistributedCSR
from ..linalg.krylov import Preconditioner
from ..linalg.multigrid import Multigrid
from ..linalg.options import POTENTIAL
from ..linalg.truncated_cg import truncated_cg
from ..mesh.mesh import Mesh
from ..mesh.submesh import EDGE_VERTICES, Submesh
from ..parallel.exchange import total
from ..parallel.layout import Layout
from ..problems.cell_data import Wetness
from ..problems.data import Data
from ..problems.exchanges import Drives, Exchange, exchange_energies
from ..problems.leakance import leakance_of
from ..problems.moments import quadratic_mass, quadratic_nodes
from .exchange_matrices import assemble_with_exchanges
from .extension_integrals import ExtensionIntegrals
from .flux import LiftedFlux
from .twin_nodes import TwinNodes, limited_exchanges

# CG stops when further steps promise less than this share of the squared bound, which no user would see.
CG_STOPPING_GAIN = 1e-3
# CG knows what is left of the squared mismatch only as a difference. Below this share of its start, that has lost half
# its digits, so the mismatch is measured again and CG restarted, up to so many runs in all.
_CANCELLATION = 1e-8
_MAX_RUNS = 3


class _Stiffness(NamedTuple):
    """The P2 stiffness matrix, and the diagonals of its element matrices, of shape (simplices, nodes)."""

    matrix: DistributedCSR
    diagonals: FloatArray


@dataclass(frozen=True, eq=False)
class QuadraticSpace:
    """Continuous P2 with the Dirichlet boundary of some data. Its local unknowns are the vertices, then the edges.

    Methods, and attributes on first use, are collective unless they say otherwise.

    Attributes:
        submesh: `Data.potential_submesh`.
        data: The problem.
        gain: CG stops when further steps promise less than this share of what it lowers.
        exchanges: Linear ones, whose terms ∫ c (Dζ)² are part of the stiffness matrix.
    """

    submesh: Submesh
    data: Data
    gain: float = CG_STOPPING_GAIN
    exchanges: tuple[Exchange, ...] = ()

    @cached_property
    def kernels(self) -> SimplexForms:
        """The forms on the submesh."""
        return SimplexForms(self.submesh, self.data.permeability)

    @cached_property
    def unknowns(self) -> IntArray:
        """Shape (simplices, nodes): the local unknown at each vertex and edge midpoint of each simplex."""
        return np.concatenate([self.submesh.simplices, len(self.submesh.points) + self.submesh.edges], axis=1)

    @cached_property
    def dirichlet_values(self) -> FloatArray:
        """The Dirichlet data g at each local unknown; NaN off the Dirichlet boundary."""
        return np.concatenate([self.data.dirichlet.at_vertices, self.data.dirichlet.at_edges])

    @cached_property
    def layout(self) -> Layout:
        """How the unknowns are shared among the ranks."""
        return self.submesh.layout.derive(self.unknowns, len(self.dirichlet_values))

    @cached_property
    def fixed(self) -> BoolArray:
        """The local unknowns that are fixed: on the Dirichlet boundary, and at one vertex of a piece with none."""
        fixed = ~np.isnan(self.dirichlet_values)
        anchor_sides = self.data.boundary.sides[self.data.floating.anchors]
        fixed[self.submesh.side_vertices(anchor_sides)[:, 0]] = True
        return self.layout.update(fixed)

    @cached_property
    def _in_matrices(self) -> tuple[Exchange, ...]:
        return limited_exchanges(self.exchanges, self.data.permeability)

    @cached_property
    def _twins(self) -> TwinNodes | None:
        stated = leakance_of(self.exchanges)
        limited = leakance_of(self._in_matrices)
        if stated is None or limited is None:
            return None
        weights = self.assemble_vector(self._stiffness.diagonals)
        for other in (exchange for exchange in self.exchanges if exchange is not stated):
            masses = np.outer(other.conductance.totals, np.diag(quadratic_mass(other.sites.dimension)))
            weights += sum_by(self.unknowns.take(other.sites.places).ravel(), masses.ravel(), len(weights))
        return TwinNodes(
            layout=self.layout,
            unknowns=self.unknowns,
            fixed=self.fixed,
            weights=weights,
            stated=stated,
            limited=limited,
        )

    def across_layers(self, potential: FloatArray, targets: Drives) -> FloatArray:
        """The potential with its differences between layers drawn to the leakance's target, if there is one."""
        leakance = leakance_of(self.exchanges)
        if leakance is None or self._twins is None:
            return potential
        return self._twins.pulled(potential, targets.get(leakance.subject, leakance.outer))

    @cached_property
    def _stiffness(self) -> _Stiffness:
        diagonals = np.empty(self.unknowns.shape)

        def element_matrices(rows: slice) -> FloatArray:
            tensors = self.kernels.quadratic_stiffness(rows)
            diagonals[rows] = np.einsum("nii->ni", tensors)
            return tensors

        matrix = assemble_with_exchanges(self.layout, self.unknowns, self.fixed, element_matrices, self._in_matrices)
        return _Stiffness(matrix, diagonals)

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        """Gauss-Seidel on P2, and algebraic multigrid on P1."""
        submesh = self.submesh
        fixed = self.fixed[: len(submesh.points)]
        coarse = assemble_with_exchanges(
            submesh.vertex_layout, submesh.simplices, fixed, self.kernels.linear_stiffness, self._in_matrices
        )
        # A P1 function's value at a node is its mean at two vertices: the ends of an edge, or one vertex twice.
        ends = np.repeat(np.arange(len(self.fixed), dtype=np.uint32)[:, None], 2, axis=1)
        _find_ends(self.unknowns, EDGE_VERTICES[submesh.dimension], ends)
        interpolation = _interpolation(ends, self.fixed, self.layout.owned, submesh.vertex_layout.places)
        cycle = Multigrid(self._stiffness.matrix, (coarse, interpolation))
        return cycle if self._twins is None else self._twins.added_to(cycle)

    def step(self, downhill: FloatArray, share: float, start: float) -> tuple[FloatArray, float]:
        """Lower xᵀS x - 2 bᵀx by CG steps from x = 0, for the stiffness matrix S. Fixed unknowns do not move.

        Args:
            downhill: b, by local unknown.
            share: CG stops when further steps promise less than this share of what is left of `start`.
            start: The value at x = 0 of the quantity that is being lowered.

        Returns:
            x by local unknown, and by how much it lowers that quantity.
        """
        downhill = np.where(self.fixed, 0.0, downhill)[self.layout.owned]
        step, gained = truncated_cg(
            self._stiffness.matrix, self._preconditioner, downhill, share, start, prefix=POTENTIAL
        )
        step = self.layout.spread(step)
        return step if self._twins is None else self._twins.tied(step), gained

    def averaged(self, flux: LiftedFlux, boundary_values: FloatArray) -> FloatArray:
        """The potential whose value at each node is a mean of the post-processed pressures of the simplices there.

        This is the paper's definition "Potential reconstruction by averaging" (Section 4.9), as used by the remark
        "Piecewise quadratic potential reconstruction" (Section 5.8). The paper's mean is plain. Here the weights are
        the diagonals of the element stiffness matrices, which keeps the bound sharp at high contrast and on slivers.

        Args:
            flux: u_h and p_h.
            boundary_values: The Dirichlet data by local unknown; NaN where there are none.
        """
        weights = self._stiffness.diagonals
        nodes = quadratic_nodes(self.submesh.dimension)
        values = np.empty(weights.shape)
        for rows in batches(len(values)):
            values[rows] = np.einsum("nij,nj->ni", node_matrices(self.kernels, rows, nodes), flux.outflows[rows])
        means = self.assemble_vector(weights * (values + flux.pressure[:, None])) / self.assemble_vector(weights)
        return self.layout.update(np.where(np.isnan(boundary_values), means, boundary_values))

    def mismatch(self, outflows: FloatArray, potential: FloatArray) -> FloatArray:
        """‖u + K∇ζ‖² on each owned simplex: its part of the Prager–Synge bound. Not collective."""
        squares = np.empty(self.submesh.owned_count)
        return np.abs(self._by_simplex(self.kernels.mismatch, outflows, potential, squares))

    def slopes(self, outflows: FloatArray, potential: FloatArray) -> FloatArray:
        """Half the gradient of the whole `mismatch`: (u + K∇ζ, ∇φ) for each local basis function φ.

        It is right for the owned unknowns. Not collective.
        """
        slopes = np.empty(self.unknowns.shape)
        return self.assemble_vector(self._by_simplex(self.kernels.mismatch_slope, outflows, potential, slopes))

    def extended_mismatch(
        self, outflows: FloatArray, potential: FloatArray, extension: ExtensionIntegrals
    ) -> FloatArray:
        """‖u + K∇(ζ + w)‖² on each owned simplex, for the extension w of the Dirichlet data. Not collective."""
        nodal = potential[self.unknowns[extension.simplices]]
        return extension.extended(self.mismatch(outflows, potential), outflows, nodal)

    def improved(
        self,
        outflows: FloatArray,
        potential: FloatArray,
        extension: ExtensionIntegrals | None = None,
        targets: Drives | None = None,
        bubbles: FloatArray | None = None,
    ) -> FloatArray:
        """Lower ‖u + K∇ζ‖², or ‖u + K∇(ζ + w)‖² with an extension w, by CG steps on ζ until they stop paying.

        Each of `exchanges` adds ∫ c (Dζ - its target)² to that. The flux of any `VectorField.bubbles` adds to u.
        """
        # (K∇w + b, ∇φ) for each basis function φ.
        added_slopes = np.zeros(len(self.dirichlet_values))
        if extension is not None and self.layout.comm.allreduce(len(extension.simplices)):
            products = np.zeros(self.unknowns.shape)
            products[extension.simplices] = extension.potential_products
            added_slopes = self.assemble_vector(self.submesh.layout.update(products))
        if bubbles is not None:
            added_slopes += self.assemble_vector(self.bubble_slopes(slice(None), self.submesh.layout.spread(bubbles)))
        potential = self.across_layers(potential, targets or {})
        for _ in range(_MAX_RUNS):
            if extension is None:
                squares = self.mismatch(outflows, potential)
            else:
                squares = self.extended_mismatch(outflows, potential, extension)
            slopes = self.slopes(outflows, potential) + added_slopes
            if self.exchanges and targets:
                nodal = potential[self.unknowns]
                misses = {own.subject: own.difference(nodal) - targets[own.subject] for own in self.exchanges}
                squares += exchange_energies(self.exchanges, misses, len(squares))
                slopes += self.exchange_loads(self.exchanges, misses)
            square = total(self.submesh.comm, squares)
            step, gained = self.step(-slopes, self.gain, square)
            potential = potential + step
            if gained <= (1 - _CANCELLATION) * square:
                break
        return potential

    def bubble_slopes(self, rows: slice, bubbles: FloatArray) -> FloatArray:
        """(b, ∇φ) = -(div b, φ) for each basis function φ of some simplices. Not collective."""
        return -self.submesh.volumes[rows, None] * (bubbles @ quadratic_mass(self.submesh.dimension))

    def exchange_loads(self, exchanges: tuple[Exchange, ...], drives: Drives) -> FloatArray:
        """Σ ∫ c y Dφ for each local basis function φ; right for the owned ones. Not collective."""
        loads = np.zeros(len(self.dirichlet_values))
        for exchange in exchanges:
            moments = exchange.moments(drives[exchange.subject]).ravel()
            loads += sum_by(self.unknowns.take(exchange.sites.places).ravel(), moments, len(loads))
            if exchange.is_jump:
                loads -= sum_by(self.unknowns.take(exchange.facing_places).ravel(), moments, len(loads))
        return loads

    def assemble_vector(self, values: FloatArray) -> FloatArray:
        """Assemble element vectors, of shape (simplices, nodes), into one by local unknown. Not collective."""
        return sum_by(self.unknowns.ravel(), values.ravel(), len(self.dirichlet_values))

    def _by_simplex(
        self,
        kernel: Callable[[slice, FloatArray, FloatArray], FloatArray],
        outflows: FloatArray,
        potential: FloatArray,
        result: FloatArray,
    ) -> FloatArray:
        """Fill `result` with a method of `SimplexForms`, for as many simplices as it has rows."""
        for rows in batches(len(result)):
            result[rows] = kernel(rows, outflows[rows], potential[self.unknowns[rows]])
        return result


def linearised_exchanges(mesh: Mesh, data: Data, wetness: Wetness) -> tuple[Exchange, ...]:
    """The exchanges, with each one-sided leak as a linear one on its wet cells or faces."""
    return tuple(
        own if own.floor is None else own.two_sided(wetness[own.subject][own.groups(mesh)]) for own in data.exchanges
    )


@njit_inline
def _find_ends(unknowns: IntArray, edges: IntArray, ends: IndexArray) -> None:
    """Write the two vertices of each edge into the row of `ends` for that edge's unknown."""
    corner_count = unknowns.shape[1] - len(edges)
    for s in range(len(unknowns)):
        for e in range(len(edges)):
            for k in range(2):
                ends[unknowns[s, corner_count + e], k] = unknowns[s, edges[e, k]]


@njit_cached
def _interpolation(ends: IndexArray, fixed: BoolArray, owned: IntArray, columns: IntArray) -> Interpolation:
    """The CSR matrix that embeds P1 in P2, without the fixed unknowns.

    It has a row for each of the `owned` P2 unknowns, and vertex v has the column `columns[v]`.
    """
    starts = np.zeros(len(owned) + 1, np.uint32)
    sources = np.empty(2 * len(owned), np.uint32)
    size = 0
    for row, node in enumerate(owned):
        for k in range(2):
            sources[size] = columns[ends[node, k]]
            size += not (fixed[node] or fixed[ends[node, k]])
        starts[row + 1] = size
    return starts, sources[:size], np.full(size, 0.5)
