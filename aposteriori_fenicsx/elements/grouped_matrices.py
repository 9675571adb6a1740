"""The cells' matrices, interleaved by `Groups`, so that the estimator reads memory once and in order.

An entry of a group's matrix is a row of `LANES` numbers, one for each cell. A cell that is smaller than the largest of
its group is padded. The matrix rows that it lacks are zero. The columns that it lacks hold any finite numbers, since
the outflows and the differences of the potential are zero there.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..kernels.compiled import njit_inline
from ..kernels.cursors import Cursor, aligned_empty, aligned_zeros, at
from ..kernels.lanes import LANES, gather, load, store
from ..kernels.ragged import offsets_of, sum_by
from ..kernels.types import FloatArray, IntArray
from ..mesh.mesh import Mesh
from .cell_groups import Groups, group_cells
from .cell_matrices import CellMatrices, build_cell_matrices, entry_counts
from .kernels import SimplexForms


@dataclass(frozen=True, eq=False)
class GroupedMatrices:
    """The `CellMatrices` of all local cells, rearranged.

    Attributes:
        groups: Of the cells.
        resistances: By local face: the sum of its diagonal entries of A_MFE. The rest of A_MFE is not kept.
        mismatch: Shape (rows, `LANES`): group by group, a row for each entry of the triangular factor F.
        corrections: Shape (rows, `LANES`): group by group, and in each vertex by vertex, a row for the vertex's weight
            and then one for its correction by each face.
        averaging: By local vertex: 1 over the sum of its weights in all cells.
        rounding: By local cell: the κ that bounds the rounding error of F.
    """

    groups: Groups
    resistances: FloatArray
    mismatch: FloatArray
    corrections: FloatArray
    averaging: FloatArray
    rounding: FloatArray

    def workspace(self) -> FloatArray:
        """Rows for a kernel's vectors of any one group: one for each vertex, and two for each face."""
        return aligned_zeros(int(self.groups.sizes.max(initial=0)) * 3, LANES)


class _Source(NamedTuple):
    """The `CellMatrices` of some groups, as a kernel can take them.

    Attributes:
        factors: The values of `mismatch`.
        weights: Those of `vertex_weights`.
        corrections: Those of `vertex_corrections`.
        starts: Shape (groups, 3, `LANES`): where each cell starts in those three. The kernel advances them.
        counts: Shape (groups, 2, `LANES`): each cell's numbers of vertices and of faces; zero for a repeated cell.
    """

    factors: FloatArray
    weights: FloatArray
    corrections: FloatArray
    starts: IntArray
    counts: IntArray


def build_grouped_matrices(mesh: Mesh, kernels: SimplexForms) -> GroupedMatrices:
    """`build_cell_matrices` for all local cells, interleaved one window of cells at a time. Not collective."""
    slots = mesh.faces.of_cells
    vertices = mesh.cell_vertices[0]
    groups, windows = group_cells(mesh)
    vertex_counts, face_counts = groups.sizes.T
    factor_sizes, correction_sizes = entry_counts(vertex_counts, face_counts)
    factor_starts = offsets_of(factor_sizes)
    correction_starts = offsets_of(correction_sizes + vertex_counts)

    factors = aligned_empty(factor_starts[-1], LANES)
    corrections = aligned_empty(correction_starts[-1], LANES)
    diagonals = np.empty(len(slots.values))
    weights = np.empty(len(vertices.values))
    rounding = np.empty(mesh.local_count)
    for window in windows:
        start = LANES * window.start
        stop = min(LANES * window.stop, mesh.local_count)
        matrices = build_cell_matrices(mesh, kernels, slice(start, stop))
        diagonals[slots.offsets[start] : slots.offsets[stop]] = matrices.flux.diagonal()
        weights[vertices.offsets[start] : vertices.offsets[stop]] = matrices.vertex_weights.values
        rounding[start:stop] = matrices.rounding
        _interleave(
            _source_of(matrices, groups.cells[window].astype(np.int64) - start),
            sizes=groups.sizes[window],
            index_row=np.empty(LANES, np.int64),
            present=np.empty(LANES),
            factors=factors[factor_starts[window.start] :],
            corrections=corrections[correction_starts[window.start] :],
        )
    return GroupedMatrices(
        groups=groups,
        resistances=mesh.faces.slot_sums(diagonals),
        mismatch=factors,
        corrections=corrections,
        averaging=1 / sum_by(vertices.values, weights, len(mesh.submesh.points)),
        rounding=rounding,
    )


def _source_of(matrices: CellMatrices, cells: IntArray) -> _Source:
    """For groups whose `cells`, of shape (groups, `LANES`), count from the first cell of the matrices."""
    parts = (matrices.mismatch, matrices.vertex_weights, matrices.vertex_corrections)
    counts = np.stack([matrices.vertex_weights.sizes[cells], np.diff(matrices.flux.rows)[cells]], axis=1)
    is_new = np.diff(cells, prepend=-1) != 0
    return _Source(
        factors=matrices.mismatch.values,
        weights=matrices.vertex_weights.values,
        corrections=matrices.vertex_corrections.values,
        starts=np.stack([part.offsets[cells] for part in parts], axis=1),
        counts=counts * is_new[:, None],
    )


@njit_inline
def _interleave(
    source: _Source,
    sizes: IntArray,
    index_row: IntArray,
    present: FloatArray,
    factors: FloatArray,
    corrections: FloatArray,
) -> None:
    """Copy the source into the rows of groups with these `sizes`. `index_row` and `present` are workspace."""
    next_factor = at(factors, 0)
    next_correction = at(corrections, 0)
    face_columns = at(index_row, 0)
    for group in range(len(sizes)):
        vertex_count, face_count = sizes[group]
        own_vertices = at(source.counts, 2 * group * LANES)
        own_faces = at(own_vertices, LANES)
        factor_starts = at(source.starts, 3 * group * LANES)
        weight_starts = at(factor_starts, LANES)
        correction_starts = at(factor_starts, 2 * LANES)

        # Row i of F has the columns of the vertices from i on, and then those of the faces from `first_face` on.
        for i in range(1, vertex_count + face_count):
            first_face = max(i - vertex_count, 0)
            for k in range(LANES):
                present[k] = i < own_vertices[k] if i < vertex_count else first_face < own_faces[k]
                face_columns[k] = factor_starts[k] + max(own_vertices[k] - i, 0)
            next_factor = _copy_rows(source.factors, factor_starts, max(vertex_count - i, 0), present, next_factor)
            next_factor = _copy_rows(source.factors, face_columns, face_count - first_face, present, next_factor)
            for k in range(LANES):
                factor_starts[k] = face_columns[k] + (own_faces[k] - first_face if present[k] else 0)

        for v in range(vertex_count):
            for k in range(LANES):
                present[k] = v < own_vertices[k]
            next_correction = _copy_rows(source.weights, weight_starts, 1, present, next_correction)
            next_correction = _copy_rows(source.corrections, correction_starts, face_count, present, next_correction)
            for k in range(LANES):
                weight_starts[k] += v + 1 < own_vertices[k]
                correction_starts[k] += own_faces[k] * (v < own_vertices[k])


@njit_inline
def _copy_rows(values: FloatArray, starts: Cursor, count: int, present: FloatArray, rows: Cursor) -> Cursor:
    """`rows[j, k] = present[k] * values[starts[k] + j]` for so many rows j. Returns the place after them."""
    mask = load(present, 0)
    for j in range(count):
        store(rows, j * LANES, mask * gather(at(values, j), starts))
    return at(rows, count * LANES)
