"""Groups of `LANES` cells with nearly the same numbers of vertices and faces, which a kernel treats at once.

One cell's matrices are too small to fill the processor's vector registers, so each lane of a register works on another
cell. Each array of a group has a column for each cell, and as many rows as the largest of them needs. This is storage
only: no result depends on how the cells are grouped.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..kernels.compiled import njit_inline
from ..kernels.cursors import Cursor, at, prefetch
from ..kernels.lanes import LANES, Lanes, gather, load, store
from ..kernels.types import FloatArray, IndexArray, IntArray
from ..mesh.mesh import Mesh
from .cell_matrices import entry_counts

# Groups are chosen within a *window* of consecutive cells. Its matrices have about so many entries, and so stay in the
# processor's cache.
_WINDOW_ENTRIES = 2**20
# A window has at least so many cells, or large ones would find no partners of their size.
_MIN_WINDOW_CELLS = 256


class Groups(NamedTuple):
    """Which cells form each group, and their vertices and faces. The rows of one group follow those of the last.

    Attributes:
        sizes: Shape (groups, 2): the most vertices and the most faces that a cell of the group has.
        cells: Shape (groups, `LANES`). Where there are too few cells, the last is repeated.
        vertices: Shape (rows, `LANES`), with a row for each vertex. A cell that lacks one names its first again.
        faces: Likewise, with a row for each face.
        signs: For each entry of `faces`: 1 where the face points out of the cell, -1 where it points in, and 0 where
            the cell lacks it.
    """

    sizes: IntArray
    cells: IndexArray
    vertices: IndexArray
    faces: IndexArray
    signs: np.ndarray


class _Incidence(NamedTuple):
    """The vertices and the signed faces of each cell, as the arrays of `Mesh.cell_vertices` and `Faces`."""

    vertex_offsets: IntArray
    vertices: IntArray
    slot_offsets: IntArray
    faces: IntArray
    signs: FloatArray


def group_cells(mesh: Mesh) -> tuple[Groups, list[slice]]:
    """Sort the local cells by size within each window, and deal them into groups. Not collective.

    Returns:
        The groups, and for each window the range of its groups.
    """
    slots = mesh.faces.of_cells
    vertices = mesh.cell_vertices[0]
    vertex_counts = vertices.sizes
    face_counts = slots.sizes
    bounds = _window_bounds(vertex_counts, face_counts)

    # By faces, and then by vertices back and forth, so that a group which spans two numbers of faces has similar
    # numbers of vertices.
    keys = face_counts * 2**32 + np.where(face_counts % 2, vertex_counts, -vertex_counts)
    order = np.arange(len(keys))
    for start, end in pairwise(bounds):
        window = slice(LANES * start, LANES * end)
        order[window] = window.start + np.argsort(keys[window], kind="stable")
    padding = order[-1:].repeat(-len(order) % LANES)
    cells = np.append(order, padding).reshape(-1, LANES).astype(np.uint32)

    sizes = np.stack([vertex_counts[cells].max(axis=1), face_counts[cells].max(axis=1)], axis=1)
    vertex_rows, face_rows = sizes.sum(axis=0)
    groups = Groups(
        sizes=sizes,
        cells=cells,
        vertices=np.empty((vertex_rows, LANES), np.uint32),
        faces=np.empty((face_rows, LANES), np.uint32),
        signs=np.empty((face_rows, LANES), np.float32),
    )
    incidence = _Incidence(
        vertex_offsets=vertices.offsets,
        vertices=vertices.values,
        slot_offsets=slots.offsets,
        faces=slots.values,
        signs=mesh.faces.signs,
    )
    _list_members(groups, incidence)
    return groups, [slice(start, end) for start, end in pairwise(bounds)]


def _window_bounds(vertex_counts: IntArray, face_counts: IntArray) -> list[int]:
    """The first group of each window, and then the number of groups."""
    cell_entries = np.minimum(np.add(*entry_counts(vertex_counts, face_counts)), _WINDOW_ENTRIES // _MIN_WINDOW_CELLS)
    window_of_group = np.cumsum(cell_entries)[LANES - 1 :: LANES] // _WINDOW_ENTRIES
    group_count = -(-len(vertex_counts) // LANES)
    return np.unique([0, *(1 + np.flatnonzero(np.diff(window_of_group))), group_count]).tolist()


@njit_inline
def _list_members(groups: Groups, incidence: _Incidence) -> None:
    """Fill the groups' `vertices`, `faces` and `signs`."""
    vertex_row = 0
    face_row = 0
    for group in range(len(groups.sizes)):
        vertex_count, face_count = groups.sizes[group]
        for k in range(LANES):
            cell = np.int64(groups.cells[group, k])
            first = incidence.vertex_offsets[cell]
            count = incidence.vertex_offsets[cell + 1] - first
            for v in range(vertex_count):
                groups.vertices[vertex_row + v, k] = incidence.vertices[first + v * (v < count)]
            first = incidence.slot_offsets[cell]
            count = incidence.slot_offsets[cell + 1] - first
            for f in range(face_count):
                groups.faces[face_row + f, k] = incidence.faces[first + f * (f < count)]
                groups.signs[face_row + f, k] = incidence.signs[first + f] if f < count else 0.0
        vertex_row += vertex_count
        face_row += face_count


@njit_inline
def gather_rows(values: FloatArray, indices: Cursor, count: int, rows: Cursor, upcoming: Cursor) -> Cursor:
    """`rows[:count] = values[indices[:count]]`, for rows of `LANES` entries.

    Memory would idle meanwhile, so it is asked for the matrix entries from `upcoming` on, which are read next.

    Returns:
        The place after the entries that were asked for.
    """
    for i in range(count):
        store(rows, i * LANES, gather(values, at(indices, i * LANES)))
        prefetch(upcoming, 2 * i * LANES)
        prefetch(upcoming, (2 * i + 1) * LANES)
    return at(upcoming, 2 * count * LANES)


@njit_inline
def turn_outward(signs: Cursor, count: int, scale: Lanes, rows: Cursor) -> None:
    """`rows[:count] *= scale * signs[:count]`: from face fluxes to outflows, times a factor for each cell."""
    for f in range(count):
        store(rows, f * LANES, scale * load(signs, f * LANES) * load(rows, f * LANES))
