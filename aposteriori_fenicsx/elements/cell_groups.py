"""The cells' matrices, arranged so that a kernel treats `LANES` cells at once and reads memory once, in order.

Cells of nearly the same numbers of vertices and faces form a *group*. Each of its arrays has a column for each cell,
and is as large as the largest of them needs. In the others' matrices, the rows that they lack are zero; and the
columns hold any finite numbers, since the outflows and the differences of the potential are zero there.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..arrays.compiled import tight
from ..arrays.cursors import Cursor, aligned_empty, aligned_zeros, at, prefetch
from ..arrays.lanes import LANES, Lanes, gather, load, store
from ..arrays.ragged import offsets_of, sum_by
from ..arrays.types import FloatArray, IndexArray, IntArray
from ..mesh.mesh import Mesh
from .cell_matrices import CellMatrices, condense, entry_counts
from .kernels import Kernels

# Groups are chosen among neighbouring cells that have about so many entries together, which stay in the cache; but
# among at least so many cells, or large ones would find no partners of their size.
_WINDOW, _FEWEST = 2**20, 256


class Groups(NamedTuple):
    """The rows of one group follow those of the last.

    Attributes:
        sizes: Shape (groups, 2): the numbers of vertices and of faces.
        cells: Shape (groups, `LANES`). Where there are too few, the last is repeated.
        vertices: A row for each vertex.
        faces: A row for each face.
        signs: Likewise: 1 where the face points out of the cell, and -1 where it points in.
    """

    sizes: IntArray
    cells: IndexArray
    vertices: IndexArray
    faces: IndexArray
    signs: np.ndarray


@dataclass(frozen=True, eq=False)
class GroupedMatrices:
    """The `CellMatrices` of the local cells.

    Attributes:
        groups: Of the cells.
        resistances: By local face: the sum of the diagonal entries of A_MFE. The rest of it is not kept.
        mismatch: By group, a row for each entry of F.
        corrections: By group, and then by vertex: a row for its weight, and one for its correction by each face.
        averaging: By local vertex: 1 over the sum of its weights.
    """

    groups: Groups
    resistances: FloatArray
    mismatch: FloatArray
    corrections: FloatArray
    averaging: FloatArray

    def room(self) -> FloatArray:
        """For a kernel's rows of any group: one for each vertex, and two for each face."""
        return aligned_zeros(int(self.groups.sizes.max(initial=0)) * 3, LANES)


@tight
def gather_rows(values: FloatArray, indices: Cursor, count: int, rows: Cursor, coming: Cursor) -> Cursor:
    """The values at so many rows of indices. Memory would idle meanwhile, so it is asked for the `coming` entries.

    Returns the place after those.
    """
    for i in range(count):
        store(rows, i * LANES, gather(values, at(indices, i * LANES)))
        prefetch(coming, 2 * i * LANES)
        prefetch(coming, (2 * i + 1) * LANES)
    return at(coming, 2 * count * LANES)


@tight
def turn_outward(signs: Cursor, count: int, scale: Lanes, rows: Cursor) -> None:
    """From so many rows of face fluxes to outflows, times a scale for each cell."""
    for f in range(count):
        store(rows, f * LANES, scale * load(signs, f * LANES) * load(rows, f * LANES))


def condense_in_groups(mesh: Mesh, kernels: Kernels) -> GroupedMatrices:
    """Build the matrices of all local cells. Not collective."""
    slots, vertices = mesh.faces.of_cells, mesh.cell_vertices[0]
    cells, windows = _grouped(vertices.sizes, slots.sizes)
    sizes = np.stack([vertices.sizes[cells].max(axis=1), slots.sizes[cells].max(axis=1)], axis=1)
    triangles, rectangles = entry_counts(*sizes.T)
    starts = np.stack([offsets_of(counts) for counts in (*sizes.T, triangles, rectangles + sizes[:, 0])], axis=1)
    groups = Groups(
        sizes,
        cells.astype(np.uint32),
        *(
            np.zeros((rows, LANES), kind)
            for rows, kind in zip(starts[-1, [0, 1, 1]], (np.uint32, np.uint32, np.float32), strict=True)
        ),
    )
    diagonals, weights = np.empty(len(slots.values)), np.empty(len(vertices.values))
    mismatch, corrections = aligned_empty(starts[-1, 2], LANES), aligned_empty(starts[-1, 3], LANES)
    _list_members(groups, (vertices.offsets, vertices.values), (slots.offsets, slots.values, mesh.faces.signs))
    for own, among in windows:
        part = condense(mesh, kernels, own)
        diagonals[slots.offsets[own.start] : slots.offsets[own.stop]] = part.flux.diagonal()
        weights[vertices.offsets[own.start] : vertices.offsets[own.stop]] = part.vertex_weights.values
        first = starts[among.start]
        _interleave(part, cells[among] - own.start, sizes[among], mismatch[first[2] :], corrections[first[3] :])
    averaging = 1 / sum_by(vertices.values, weights, len(mesh.submesh.points))
    return GroupedMatrices(groups, mesh.faces.slot_sums(diagonals), mismatch, corrections, averaging)


def _grouped(hats: IntArray, faces: IntArray) -> tuple[IntArray, list[tuple[slice, slice]]]:
    """The cells of each group; and for each window, its cells and its groups."""
    entries = np.cumsum(np.minimum(np.add(*entry_counts(hats, faces)), _WINDOW // _FEWEST))[LANES - 1 :: LANES]
    bounds = np.unique([0, *(1 + np.flatnonzero(np.diff(entries // _WINDOW))), -(-len(hats) // LANES)]).tolist()
    among = [slice(*pair) for pair in pairwise(bounds)]
    own = [slice(LANES * part.start, min(LANES * part.stop, len(hats))) for part in among]
    # Back and forth, so that a group which spans two numbers of faces has similar numbers of vertices.
    keys = faces * 2**32 + np.where(faces % 2, hats, -hats)
    order = np.concatenate([np.arange(0), *(part.start + np.argsort(keys[part], kind="stable") for part in own)])
    return np.append(order, order[-1:].repeat(-len(order) % LANES)).reshape(-1, LANES), list(
        zip(own, among, strict=True)
    )


@tight
def _list_members(
    groups: Groups, vertices: tuple[IntArray, IntArray], slots: tuple[IntArray, IntArray, FloatArray]
) -> None:
    """A row that a cell lacks names its first vertex or its last face again, and has the sign 0."""
    vertex_row, face_row = 0, 0
    for group in range(len(groups.sizes)):
        hats, faces = groups.sizes[group]
        for k in range(LANES):
            cell = np.int64(groups.cells[group, k])
            for v in range(hats):
                groups.vertices[vertex_row + v, k] = vertices[1][
                    vertices[0][cell] + v * (vertices[0][cell] + v < vertices[0][cell + 1])
                ]
            for f in range(faces):
                slot = min(slots[0][cell] + f, slots[0][cell + 1] - 1)
                groups.faces[face_row + f, k] = slots[1][slot]
                groups.signs[face_row + f, k] = slots[2][slot] * (slot == slots[0][cell] + f)
        vertex_row, face_row = vertex_row + hats, face_row + faces


def _interleave(
    part: CellMatrices, cells: IntArray, sizes: IntArray, mismatch: FloatArray, corrections: FloatArray
) -> None:
    """Fill the rows of some groups, which have these sizes and these of the part's cells."""
    weights, present = part.vertex_weights, np.diff(cells, prepend=-1) != 0
    counts = np.stack([weights.sizes[cells], np.diff(part.flux.rows)[cells]], axis=1) * present[:, None]
    starts = np.stack([rows.offsets[cells] for rows in (part.mismatch, weights, part.vertex_corrections)], axis=1)
    values = (part.mismatch.values, weights.values, part.vertex_corrections.values)
    _fill_groups(
        sizes,
        counts,
        starts,
        values,
        np.empty(LANES, np.int64),
        np.empty(LANES),
        mismatch,
        corrections,
    )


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
