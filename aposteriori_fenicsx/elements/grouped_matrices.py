"""The cells' matrices, interleaved by `Groups`, so that a kernel reads memory once and in order.

The rows that a cell's matrix lacks are zero. The columns that it lacks hold any finite numbers, since the outflows and
the differences of the potential are zero there.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays.compiled import tight
from ..arrays.cursors import Cursor, aligned_empty, aligned_zeros, at
from ..arrays.lanes import LANES, gather, load, store
from ..arrays.ragged import offsets_of, sum_by
from ..arrays.types import FloatArray, IntArray
from ..mesh.mesh import Mesh
from .cell_groups import Groups, group_cells
from .cell_matrices import CellMatrices, condense, entry_counts
from .kernels import Kernels


@dataclass(frozen=True, eq=False)
class GroupedMatrices:
    """The `CellMatrices` of the local cells.

    Attributes:
        groups: Of the cells.
        resistances: By local face: the sum of the diagonal entries of A_MFE. The rest of it is not kept.
        mismatch: By group, a row for each entry of F.
        corrections: By group, and then by vertex: a row for its weight, and one for its correction by each face.
        averaging: By local vertex: 1 over the sum of its weights.
        rounding: By local cell: κ.
    """

    groups: Groups
    resistances: FloatArray
    mismatch: FloatArray
    corrections: FloatArray
    averaging: FloatArray
    rounding: FloatArray

    def room(self) -> FloatArray:
        """For a kernel's rows of any group: one for each vertex, and two for each face."""
        return aligned_zeros(int(self.groups.sizes.max(initial=0)) * 3, LANES)


def condense_in_groups(mesh: Mesh, kernels: Kernels) -> GroupedMatrices:
    """Build the matrices of all local cells, one window at a time. Not collective."""
    slots, vertices, (groups, windows) = mesh.faces.of_cells, mesh.cell_vertices[0], group_cells(mesh)
    triangles, rectangles = entry_counts(*groups.sizes.T)
    factor_starts, correction_starts = offsets_of(triangles), offsets_of(rectangles + groups.sizes[:, 0])
    mismatch, corrections = aligned_empty(factor_starts[-1], LANES), aligned_empty(correction_starts[-1], LANES)
    diagonals, weights = np.empty(len(slots.values)), np.empty(len(vertices.values))
    rounding = np.empty(mesh.local_count)
    for window in windows:
        start, end = LANES * window.start, min(LANES * window.stop, mesh.local_count)
        part = condense(mesh, kernels, slice(start, end))
        diagonals[slots.offsets[start] : slots.offsets[end]] = part.flux.diagonal()
        weights[vertices.offsets[start] : vertices.offsets[end]] = part.vertex_weights.values
        rounding[start:end] = part.rounding
        rows = (mismatch[factor_starts[window.start] :], corrections[correction_starts[window.start] :])
        _interleave(part, groups.cells[window].astype(np.int64) - start, groups.sizes[window], *rows)
    averaging = 1 / sum_by(vertices.values, weights, len(mesh.submesh.points))
    return GroupedMatrices(groups, mesh.faces.slot_sums(diagonals), mismatch, corrections, averaging, rounding)


def _interleave(
    part: CellMatrices, cells: IntArray, sizes: IntArray, mismatch: FloatArray, corrections: FloatArray
) -> None:
    """Fill the rows of some groups, which have these sizes and these of the part's cells."""
    weights, present = part.vertex_weights, np.diff(cells, prepend=-1) != 0
    counts = np.stack([weights.sizes[cells], np.diff(part.flux.rows)[cells]], axis=1) * present[:, None]
    starts = np.stack([rows.offsets[cells] for rows in (part.mismatch, weights, part.vertex_corrections)], axis=1)
    values = (part.mismatch.values, weights.values, part.vertex_corrections.values)
    _fill_groups(sizes, counts, starts, values, np.empty(LANES, np.int64), np.empty(LANES), mismatch, corrections)


@tight
def _fill_groups(
    sizes: IntArray,
    counts: IntArray,
    starts: IntArray,
    values: tuple[FloatArray, ...],
    second: IntArray,
    present: FloatArray,
    mismatch: FloatArray,
    corrections: FloatArray,
) -> None:
    """`counts` and `starts` have a column for each cell of a group. The starts are used up."""
    factor, correction, later = at(mismatch, 0), at(corrections, 0), at(second, 0)
    for group in range(len(sizes)):
        (hats, faces), own, places = sizes[group], at(counts, 2 * group * LANES), at(starts, 3 * group * LANES)
        for i in range(1, hats + faces):
            passed = max(i - hats, 0)
            for k in range(LANES):
                present[k] = i < own[k] if i < hats else passed < own[LANES + k]
                later[k] = places[k] + max(own[k] - i, 0)
            factor = _take(values[0], places, max(hats - i, 0), present, factor)
            factor = _take(values[0], later, faces - passed, present, factor)
            for k in range(LANES):
                places[k] = later[k] + (own[LANES + k] - passed if present[k] else 0)
        for v in range(hats):
            for k in range(LANES):
                present[k] = v < own[k]
            correction = _take(values[1], at(places, LANES), 1, present, correction)
            correction = _take(values[2], at(places, 2 * LANES), faces, present, correction)
            for k in range(LANES):
                places[LANES + k] += v + 1 < own[k]
                places[2 * LANES + k] += own[LANES + k] * (v < own[k])


@tight
def _take(values: FloatArray, places: Cursor, count: int, present: FloatArray, rows: Cursor) -> Cursor:
    """Fill so many rows from each cell's place on, times 0 or 1 for each cell. Returns the place after those rows."""
    factors = load(present, 0)
    for j in range(count):
        store(rows, j * LANES, factors * gather(at(values, j), places))
    return at(rows, count * LANES)
