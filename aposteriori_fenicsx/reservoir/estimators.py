"""The error components of a time step, on the model's own cells.

They bound the dual norm of the residual and the nonconformity, not the error in oil rates. Test functions have the
norm ‖K^½∇φ‖² + k ‖φ‖²/h², with k the least eigenvalue of K in a cell, and components count by their volumes.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays.compiled import size_of
from ..arrays.ragged import sum_by
from ..arrays.types import FloatArray, IntArray
from ..elements.cell_matrices import condense
from ..elements.kernels import Kernels
from ..elements.lifting import check_cell_sizes
from ..parallel.exchange import Route, anywhere, reduced
from ..problems.fields import tensor_field
from ..problems.varying_permeability import sample_permeability
from .cells import Cells
from .estimator_kernels import (
    Flows,
    Lists,
    add_point_values,
    measure_cells,
    pack_cells,
    pack_connections,
    pack_triangles,
    solve_blocks,
)
from .fluids.fluid import Mixture
from .linearization import Linearization
from .merging import Merging
from .step import Iterate

# A κ of `CellMatrices` below this is left to the rounding of the whole estimate.
_HARMLESS = 1e-10
_TOO_THIN = "The estimate is only indicative: some cells are so thin that their matrices are lost to rounding."


@dataclass(frozen=True, eq=False)
class Instant:
    """What the next step needs of the end of this one, on the owned cells.

    Attributes:
        fluxes: Shape (slots, components): the outflows with each cell's own mobilities.
        mismatches: Shape (cells, 4): ‖u + K∇ζ‖ of each phase, and zeros.
    """

    fluxes: FloatArray
    mismatches: FloatArray


@dataclass(frozen=True, eq=False)
class Estimate:
    """Squares, as means over the time step.

    Attributes:
        cells: Shape (owned cells, 6): the five `CAUSES`, and then the upwinding part of the first.
        causes: Their sums over all ranks.
        residual: The bound of the residual's dual norm.
        nonconformity: That of the nonconformity.
        end: For the next step.
    """

    cells: FloatArray
    causes: FloatArray
    residual: float
    nonconformity: float
    end: Instant


class Estimator:
    """Holds the cells' matrices. Collective.

    Attributes:
        doubts: Why the estimate is only indicative, if it is.
    """

    def __init__(self, cells: Cells, mixture: Mixture, scales: FloatArray, gravity: float) -> None:
        mesh, faces = cells.mesh, cells.mesh.faces
        self._cells, self._mixture, self._scales, self._gravity = cells, mixture, scales, gravity
        check_cell_sizes(mesh)
        tensor = tensor_field(mesh, cells.tensors.reshape(mesh.cell_count, -1), "the permeability")
        matrices = condense(mesh, Kernels(mesh.submesh, sample_permeability(mesh, tensor)), slice(0, mesh.owned_count))
        slots, vertices = faces.of_cells.offsets[: mesh.owned_count + 1], mesh.cell_vertices[0]
        self._lists = (_lists(slots), _lists(vertices.offsets[: len(slots)]), vertices.values.astype(np.uint32))
        owned, sides = slice(slots[-1]), np.diff(slots)
        pulls = (cells.tensors[mesh.cell_ids] @ cells.down)[faces.of_cells.rows[owned]]
        sinking = (
            gravity * faces.signs[owned] * np.einsum("ni,ni->n", pulls, faces.normals[faces.of_cells.values[owned]])
        )
        energies = np.empty(sides @ (sides + 1) // 2)
        pack_triangles(slots, matrices.flux.values, energies)
        lost = np.isinf(matrices.rounding)
        self.doubts = cells.doubts or (_TOO_THIN,) * anywhere(mesh.comm, lost)
        rounding = np.where(lost | (matrices.rounding < _HARMLESS), 0.0, matrices.rounding)
        self._averages = (sinking, matrices.vertex_weights.values, matrices.vertex_corrections.values)
        self._norms = (sinking, matrices.mismatch.values, rounding, energies, cells.network.weights, scales)
        self._slots, self._room = _slots(cells, faces.of_cells.rows[owned]), (2 + len(scales)) * matrices.widest
        self._potentials = np.zeros((len(cells.ids), 1 + len(scales), 4))
        # Fresh pages cost more than the work that is done in them, so these are kept. No grid needs more.
        self._links = np.empty((len(cells.network.pairs) + 1, 1 + len(scales), 4))
        self._quads = np.empty((mesh.owned_count, 2 + 2 * len(scales), 4))

        layout, held = mesh.submesh.vertex_layout, slice(vertices.offsets[mesh.owned_count])
        weights = sum_by(vertices.values[held], matrices.vertex_weights.values, len(mesh.submesh.points))
        self._lent = np.flatnonzero((weights > 0) & ~layout.is_owned)
        self._route = Route(mesh.comm, layout.owners[self._lent])
        self._homes = layout.owned[self._route.send(layout.numbers[self._lent]) - layout.offsets[mesh.comm.rank]]
        self._averaging = 1 / np.maximum(self._over_ranks(weights[:, None]), 1e-300)

    def _over_ranks(self, sums: FloatArray) -> FloatArray:
        """Complete sums by vertex, on the vertices of the owned cells."""
        if self._cells.mesh.comm.size > 1:
            np.add.at(sums, self._homes, self._route.send(sums[self._lent]))
            sums[self._lent] = self._route.reply(sums[self._homes])
        return sums

    def estimate(
        self,
        merging: Merging,
        made: Linearization,
        end: Iterate,
        before: Instant | None,
        debts: FloatArray,
        jumps: FloatArray,
    ) -> Estimate:
        """Of a step that ends in `end`, after the Newton iteration `made`.

        Args:
            merging: The step's grid.
            made: With the linear solver's iterates i and i + j.
            end: Any states; the bound holds wherever the solvers stopped.
            before: The start of the step; None if that is `end` itself.
            debts: Shape (owned cells, components): the amounts that the last step left, less those of its states.
            jumps: The same shape, or no rows: what a change of the grid has added to them since.
        """
        sizes, step, m, owned = self._mixture.sizes, made.step, len(self._scales), self._cells.mesh.owned_count
        a, b, c, d = made.start.terms, made.tangent("start"), made.tangent("iterate"), end.terms
        # Closed faces point at the first connection, so there must be one.
        links, cells = self._links[: len(end.velocities) + 1], self._quads[: step.network.owned_count]
        links[-1] = 0.0
        pack_connections(sizes, end.velocities, (a.flows, b.flows, c.flows, d.flows), links)
        pack_cells(sizes, end.properties.values, (a.sinks, b.sinks, c.sinks, d.sinks), (a.residual, b.residual), cells)
        flows, work = self._flows(merging, links), np.empty((self._room, 4))

        points = np.zeros((len(self._averaging), 4))
        fields = (merging.parents, merging.levels, merging.drops, self._gravity, cells)
        add_point_values(sizes[0], self._lists, flows, self._averages, fields, work, points)
        points = self._over_ranks(points)
        points *= self._averaging

        now = Instant(np.empty((len(flows[0]), m)), np.empty((owned, 4)))
        squares, sums = np.empty((owned, 6)), np.empty(8)
        instants = ((before or now).fluxes, (before or now).mismatches, now.fluxes, now.mismatches)
        known = (merging.parents, merging.shares, cells, points, debts, jumps, step.length)
        measure_cells(sizes[0], self._lists, flows, self._norms, known, instants, work, squares, sums)
        sums = reduced(self._cells.mesh.comm, sums)
        return Estimate(squares, sums[:6], sums[6], sums[7], now)

    def _flows(self, merging: Merging, links: FloatArray) -> Flows:
        """From the quads of the connections between merged cells."""
        wholes = (merging.links, merging.link_shares) if len(merging.links) else (np.zeros(1, np.int64), np.zeros(1))
        flows, size = (*self._slots, *wholes, links, self._potentials), self._mixture.sizes[0]
        for number, level in enumerate(merging.hierarchy, 1):
            blocks = (level.members.offsets, level.members.values, level.inverses.offsets, level.inverses.values)
            work = np.empty((level.largest, 1 + len(size), 4))
            solve_blocks(size, self._lists[0], flows, (number, merging.levels), blocks, work)
        return flows


def _lists(offsets: IntArray) -> Lists:
    lengths = np.unique(np.diff(offsets))
    return offsets, size_of(int(lengths[0]) if len(lengths) == 1 and lengths[0] < 10 else 0)


def _slots(cells: Cells, owners: IntArray) -> tuple[np.ndarray, FloatArray, np.ndarray, FloatArray]:
    """The arrays by slot of `Flows`."""
    network, links, is_open = cells.network, cells.slot_links, np.flatnonzero(cells.slot_shares)
    across, conductances = owners.copy(), np.zeros(len(links))
    across[is_open] = network.pairs[links[is_open]].sum(axis=1) - owners[is_open]
    conductances[is_open] = np.abs(cells.slot_shares[is_open]) * network.conductances[links[is_open]]
    return links.astype(np.uint32), cells.slot_shares, across.astype(np.uint32), conductances
