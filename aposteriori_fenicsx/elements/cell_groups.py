"""Groups of `LANES` cells with nearly the same numbers of vertices and faces, which a kernel treats at once.

Each array of a group has a column for each cell, and as many rows as the largest of them needs.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..arrays.compiled import tight
from ..arrays.cursors import Cursor, at, prefetch
from ..arrays.lanes import LANES, Lanes, gather, load, store
from ..arrays.types import FloatArray, IndexArray, IntArray
from ..mesh.mesh import Mesh
from .cell_matrices import entry_counts

# Groups are chosen within a *window* of neighbouring cells whose matrices have about so many entries, and stay in the
# cache; but among at least so many cells, or large ones would find no partners of their size.
_WINDOW, _FEWEST = 2**20, 256


class Groups(NamedTuple):
    """The rows of one group follow those of the last.

    Attributes:
        sizes: Shape (groups, 2): the numbers of vertices and of faces.
        cells: Shape (groups, `LANES`). Where there are too few, the last is repeated.
        vertices: A row for each vertex. A cell that lacks one names its first again.
        faces: A row for each face.
        signs: Likewise: 1 where the face points out of the cell, -1 where it points in, and 0 where the cell lacks it.
    """

    sizes: IntArray
    cells: IndexArray
    vertices: IndexArray
    faces: IndexArray
    signs: np.ndarray


def group_cells(mesh: Mesh) -> tuple[Groups, list[slice]]:
    """The groups of the local cells, and the range of them that each window has."""
    slots, vertices = mesh.faces.of_cells, mesh.cell_vertices[0]
    hats, faces = vertices.sizes, slots.sizes
    entries = np.cumsum(np.minimum(np.add(*entry_counts(hats, faces)), _WINDOW // _FEWEST))[LANES - 1 :: LANES]
    bounds = np.unique([0, *(1 + np.flatnonzero(np.diff(entries // _WINDOW))), -(-len(hats) // LANES)]).tolist()
    # Back and forth, so that a group which spans two numbers of faces has similar numbers of vertices.
    keys, order = faces * 2**32 + np.where(faces % 2, hats, -hats), np.arange(len(hats))
    for start, end in pairwise(bounds):
        order[LANES * start : LANES * end] = LANES * start + np.argsort(
            keys[LANES * start : LANES * end], kind="stable"
        )
    cells = np.append(order, order[-1:].repeat(-len(order) % LANES)).reshape(-1, LANES).astype(np.uint32)

    sizes = np.stack([hats[cells].max(axis=1), faces[cells].max(axis=1)], axis=1)
    corners, sides = (np.empty((rows, LANES), np.uint32) for rows in sizes.sum(axis=0))
    groups = Groups(sizes, cells, corners, sides, np.empty(sides.shape, np.float32))
    _list_members(groups, vertices.offsets, vertices.values, (slots.offsets, slots.values, mesh.faces.signs))
    return groups, [slice(*pair) for pair in pairwise(bounds)]


@tight
def _list_members(
    groups: Groups, vertex_offsets: IntArray, vertices: IntArray, slots: tuple[IntArray, IntArray, FloatArray]
) -> None:
    (slot_offsets, slot_faces, signs), vertex_row, face_row = slots, 0, 0
    for group in range(len(groups.sizes)):
        hats, faces = groups.sizes[group]
        for k in range(LANES):
            cell = np.int64(groups.cells[group, k])
            first, count = vertex_offsets[cell], vertex_offsets[cell + 1] - vertex_offsets[cell]
            for v in range(hats):
                groups.vertices[vertex_row + v, k] = vertices[first + v * (v < count)]
            first, count = slot_offsets[cell], slot_offsets[cell + 1] - slot_offsets[cell]
            for f in range(faces):
                groups.faces[face_row + f, k] = slot_faces[first + f * (f < count)]
                groups.signs[face_row + f, k] = signs[first + f] if f < count else 0.0
        vertex_row, face_row = vertex_row + hats, face_row + faces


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
