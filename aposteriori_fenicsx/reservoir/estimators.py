"""The error components of a time step, on the model's own cells.

They bound the dual norm of the residual and the nonconformity, not the error in oil rates. Test functions have the
norm ‖K^½∇φ‖² + k ‖φ‖²/h², with k the least eigenvalue of K in a cell, and components count by their volumes.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays.ragged import sum_by
from ..arrays.types import FloatArray
from ..elements.cell_matrices import condense
from ..elements.kernels import Kernels
from ..elements.lifting import check_cell_sizes
from ..parallel.exchange import Route, reduced
from ..problems.fields import tensor_field
from ..problems.permeability import sample_permeability
from .cells import Cells
from .estimator_kernels import add_point_values, combine, measure_fluxes, measure_mismatch
from .fluids.fluid import Mixture
from .merging import Merging
from .newton import Linearization
from .step import Iterate


@dataclass(frozen=True, eq=False)
class Instant:
    """What the next step needs of the end of this one, on the owned cells.

    Attributes:
        fluxes: Shape (slots, components): the outflows with each cell's own mobilities.
        mismatches: Shape (cells, phases): ‖u + K∇ζ‖.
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
    """Holds the cells' matrices. Collective."""

    def __init__(self, cells: Cells, mixture: Mixture, scales: FloatArray, gravity: float) -> None:
        mesh, faces = cells.mesh, cells.mesh.faces
        self._cells, self._mixture, self._scales, self._gravity = cells, mixture, scales, gravity
        check_cell_sizes(mesh)
        tensor = tensor_field(mesh, cells.tensors.reshape(mesh.cell_count, -1), "the permeability")
        self._matrices = condense(mesh, Kernels(mesh.submesh, sample_permeability(mesh, tensor)))
        self._slots, self._vertices = faces.of_cells.offsets[: mesh.owned_count + 1], mesh.cell_vertices[0]
        owned = slice(self._slots[-1])
        pulls = (cells.tensors[mesh.cell_ids] @ cells.down)[faces.of_cells.rows[owned]]
        self._sinking = (
            gravity * faces.signs[owned] * np.einsum("ni,ni->n", pulls, faces.normals[faces.of_cells.values[owned]])
        )
        self._widest = int(np.max(self._vertices.sizes + faces.of_cells.sizes, initial=0))

        layout, held = mesh.submesh.vertex_layout, slice(self._vertices.offsets[mesh.owned_count])
        weights = sum_by(self._vertices.values[held], self._matrices.vertex_weights[held], len(mesh.submesh.points))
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
        cells, matrices, sizes, step = self._cells, self._matrices, self._mixture.sizes, made.step
        m, phases, owned = len(self._scales), len(self._mixture.phases), cells.mesh.owned_count
        start, later, earlier, values = made.start.terms, made.tangent(-1), made.tangent(-2), end.properties.values
        columns = np.empty((len(end.velocities), phases + 3 * m))
        combine(sizes, end.velocities, start.flows, later.flows, earlier.flows, end.terms.flows, columns)
        columns, rises = merging.refined(columns, phases)
        slots = (self._slots, cells.slot_links, cells.slot_shares)
        if not len(columns):
            columns = np.zeros((1, phases + 3 * m))

        outflows, points = np.empty((self._slots[-1], phases)), np.zeros((len(self._averaging), phases))
        vertices = (self._vertices.offsets, self._vertices.values)
        add_point_values(
            sizes,
            slots,
            vertices,
            (self._sinking, matrices.vertex_weights, matrices.vertex_corrections.values),
            (merging.parents, self._gravity * merging.drops, values, columns, rises),
            outflows,
            points,
        )
        now = Instant(np.empty((self._slots[-1], m)), np.empty((owned, phases)))
        points = self._over_ranks(points) * self._averaging
        measure_mismatch(
            sizes[1],
            self._slots,
            vertices,
            matrices.mismatch.values,
            points,
            outflows,
            np.zeros((self._widest, 3)),
            now.mismatches,
        )

        squares, sums = np.zeros((owned, 6)), np.zeros(8)
        sinks = (start.sinks, later.sinks, earlier.sinks, end.terms.sinks, start.residual, later.residual)
        earlier_end = before or now
        measure_fluxes(
            sizes,
            slots,
            (self._scales, matrices.flux.values, cells.network.weights, merging.shares),
            (merging.parents, values, columns, debts, jumps, step.length),
            sinks,
            (earlier_end.fluxes, earlier_end.mismatches, now.fluxes, now.mismatches),
            np.empty((self._widest, 4)),
            squares,
            sums,
        )
        sums = reduced(cells.mesh.comm, sums)
        return Estimate(squares, sums[:6], sums[6], sums[7], now)
