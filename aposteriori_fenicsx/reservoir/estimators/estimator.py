"""The error estimate of a time step, on the model's own cells.

This is the paper's theorem "A guaranteed a posteriori error estimate distinguishing the error components with
inexpensive implementation and evaluation" (Section 7.10). It bounds the error measure of Section 7.4, which is the dual
norm of the residual plus the nonconformity, and not the error in oil rates. It departs from the paper in these ways:

- Test functions have the norm ‖K^½∇φ‖² + k ‖φ‖²/h², with k the least eigenvalue of K in a cell. The paper's norm
  (Section 7.3) has no k, and so depends on the units. For the same reason components count in their scales.
- The two parts are bounded separately, as in the remark "Sharper estimates", so there are no factors δ.
- The model's own cells are a common refinement of all adaptive grids, so everything is evaluated on them. That takes
  the place of the remark "Coarsening".
- A step starts from the amounts that the flows have left. Their difference from those of the last states, the *mass
  defect*, is part of the remainder.
"""

from dataclasses import dataclass

import numpy as np

from ...elements.cell_matrices import build_cell_matrices
from ...elements.kernels import SimplexForms
from ...elements.lifting import check_cell_sizes
from ...kernels.types import FloatArray
from ...parallel.exchange import anywhere, reduced
from ...problems.fields import tensor_field
from ...problems.varying_permeability import sample_permeability
from ..coarsening.merging import Merging
from ..discretisation.fine_grid import FineGrid
from ..discretisation.time_step import StepIterate
from ..fluids.properties import Mixture
from ..report import CAUSES
from ..solvers.linearization import Linearization
from .face_fluxes import (
    LevelBlocks,
    SlotFlows,
    Stages,
    cell_lists,
    fine_slots,
    pack_cells,
    pack_connections,
    solve_blocks,
)
from .norms import Measures, NormMatrices, Snapshot, StepStart, measure_cells, packed_energies
from .point_values import CellGeometry, MergedCells, PointMaps, PointValues

# The columns of `StepEstimate.cells` are the `CAUSES`, and then the upwinding part of the spatial estimator.
SPATIAL = CAUSES.index("spatial")
TEMPORAL = CAUSES.index("temporal")
UPWINDING = len(CAUSES)

# A κ of `CellMatrices` below this is left to the rounding of the whole estimate.
_HARMLESS = 1e-10
_TOO_THIN = "The estimate is only indicative: some cells are so thin that their matrices are lost to rounding."


@dataclass(frozen=True, eq=False, kw_only=True)
class StepEstimate:
    """The squares of a time step's estimators, as means over the step.

    Attributes:
        cells: Shape (owned cells, 6): the five `CAUSES`, and then `UPWINDING`.
        causes: The sums of the first five over all ranks.
        residual: The bound of the residual's dual norm.
        nonconformity: That of the nonconformity.
        end: What the next step starts from.
    """

    cells: FloatArray
    causes: FloatArray
    residual: float
    nonconformity: float
    end: Snapshot


class StepEstimator:
    """Holds the cells' matrices, and estimates time steps with them. Collective.

    Attributes:
        unproven_reasons: Sentences that say why the estimate is only indicative, if it is.
    """

    def __init__(self, fine: FineGrid, mixture: Mixture, scales: FloatArray, gravity: float) -> None:
        mesh = fine.mesh
        m = len(scales)
        self._comm = mesh.comm
        self._sizes = mixture.sizes
        self._scales = scales
        self._gravity = gravity

        check_cell_sizes(mesh)
        tensor = tensor_field(mesh, fine.tensors.reshape(mesh.cell_count, -1), "the permeability")
        matrices = build_cell_matrices(
            mesh, SimplexForms(mesh.submesh, sample_permeability(mesh, tensor)), slice(0, mesh.owned_count)
        )
        lost = np.isinf(matrices.rounding)
        self.unproven_reasons = fine.unproven_reasons or (_TOO_THIN,) * anywhere(mesh.comm, lost)

        self._slots = fine_slots(fine)
        self._geometry = _cell_geometry(fine, gravity)
        self._matrices = NormMatrices(
            energies=packed_energies(self._slots.lists.offsets, matrices.flux.values),
            mismatch_factors=matrices.mismatch.values,
            rounding=np.where(lost | (matrices.rounding < _HARMLESS), 0.0, matrices.rounding),
            weights=fine.network.weights,
        )
        maps = PointMaps(matrices.vertex_weights.values, matrices.vertex_corrections.values)
        self._point_values = PointValues(mesh, self._geometry, maps)

        # Fresh pages cost more than the work that is done in them, so these are kept. No grid needs more.
        self._work = np.empty(((2 + m) * matrices.widest, 4))
        self._potentials = np.zeros((len(fine.ids), 1 + m, 4))
        self._link_quads = np.empty((len(fine.network.pairs) + 1, 1 + m, 4))
        self._cell_quads = np.empty((mesh.owned_count, 2 + 2 * m, 4))

    def estimate(
        self,
        merging: Merging,
        linearization: Linearization,
        end: StepIterate,
        *,
        before: Snapshot | None,
        mass_defect: FloatArray,
        moved: FloatArray,
    ) -> StepEstimate:
        """Estimate a time step.

        Args:
            merging: The step's grid.
            linearization: Its last Newton iteration, with the linear solver's iterates i and i + j.
            end: Where the step ends. The bound holds wherever the solvers stopped.
            before: The start of the step; None if that is `end` itself.
            mass_defect: See `StepStart`.
            moved: Likewise.
        """
        size = self._sizes.size
        flows, cells = self._face_fluxes(merging, linearization, end)
        points = self._point_values.of(size, flows, cells, self._work)

        owned_count = len(merging.levels)
        now = Snapshot(np.empty((len(self._slots.links), len(size))), np.empty((owned_count, 4)))
        start = StepStart(before or now, mass_defect, moved, linearization.step.length)
        results = Measures(now, np.empty((owned_count, UPWINDING + 1)), np.empty(8))
        measure_cells(
            size, self._scales, self._geometry, self._matrices, flows, cells, points, start, self._work, results
        )
        sums = reduced(self._comm, results.sums)
        return StepEstimate(
            cells=results.squares, causes=sums[: len(CAUSES)], residual=sums[-2], nonconformity=sums[-1], end=now
        )

    def _face_fluxes(
        self, merging: Merging, linearization: Linearization, end: StepIterate
    ) -> tuple[SlotFlows, MergedCells]:
        """The fluxes of Section 7.8, and the cells' own data, as `face_fluxes` lays them out."""
        stages = (linearization.start.terms, linearization.since_start(), linearization.since_iterate(), end.terms)
        # Closed faces point at the first connection, so there must be one.
        link_quads = self._link_quads[: len(end.velocities) + 1]
        link_quads[-1] = 0.0
        pack_connections(self._sizes, end.velocities, Stages._make(terms.flows for terms in stages), link_quads)
        cell_quads = self._cell_quads[: merging.network.owned_count]
        sinks = Stages._make(terms.sinks for terms in stages)
        residuals = Stages._make(terms.residual for terms in stages)
        pack_cells(self._sizes, end.properties.values, sinks, residuals, cell_quads)

        has_links = len(merging.links) > 0
        flows = SlotFlows(
            slots=self._slots,
            merged_links=merging.links if has_links else np.zeros(1, np.int64),
            merged_shares=merging.link_shares if has_links else np.zeros(1),
            quads=link_quads,
            potentials=self._potentials,
        )
        for number, level in enumerate(merging.hierarchy, 1):
            blocks = LevelBlocks(
                number=number,
                offsets=level.members.offsets,
                members=level.members.values,
                inverse_offsets=level.inverses.offsets,
                inverses=level.inverses.values,
            )
            work = np.empty((level.largest, 1 + len(self._scales), 4))
            solve_blocks(self._sizes.size, flows, merging.levels, blocks, work)
        cells = MergedCells(
            quads=cell_quads,
            parents=merging.parents,
            levels=merging.levels,
            shares=merging.shares,
            drops=merging.drops,
            gravity=self._gravity,
        )
        return flows, cells


def _cell_geometry(fine: FineGrid, gravity: float) -> CellGeometry:
    mesh = fine.mesh
    faces = mesh.faces
    vertices = mesh.cell_vertices[0]
    slots = slice(faces.of_cells.offsets[mesh.owned_count])
    pulls = (fine.tensors[mesh.cell_ids] @ fine.down)[faces.of_cells.rows[slots]]
    normals = faces.normals[faces.of_cells.values[slots]]
    return CellGeometry(
        vertices=cell_lists(vertices.offsets[: mesh.owned_count + 1]),
        corners=vertices.values.astype(np.uint32),
        sinking=gravity * faces.signs[slots] * np.einsum("ni,ni->n", pulls, normals),
    )
