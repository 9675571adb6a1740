"""The faces of the polytopes: planar sets of the submesh's facets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..kernels.compiled import as_kernel_array, njit_cached
from ..kernels.numbering import place_of
from ..kernels.ragged import Ragged, sum_by
from ..kernels.types import BoolArray, CornerTable, FloatArray, IntArray
from ..parallel.layout import Layout
from .fragment import UNLABELLED, Fragment
from .polytopes import OUTSIDE
from .sides import side_corners
from .submesh import Submesh
from .vectors import cross, dot, minus, moved, point

REMOTE = -2


@dataclass(frozen=True, eq=False)
class Faces:
    """The faces of a rank's cells, ghosts included.

    The sign convention, for every flux and normal: a face points out of its first cell, which is the one with the
    lower id, or the only one. A *slot* is a face as one cell sees it: an index into `of_cells.values`.

    Attributes:
        cells: Shape (faces, 2): local cells; `OUTSIDE` beyond the boundary, `REMOTE` beyond the ghost layer.
        of_cells: The faces of each cell.
        signs: For each slot, 1 where the face points out of the cell and -1 where it points in.
        side_slots: Shape (simplices, d + 1): the slot that each side is part of, or -1 inside a polytope.
        side_shares: The same shape: each side's share of its face's area, or 0.
        label_rows: Each face's row in the fragment's labels, or -1.
        normals: Shape (faces, d), each as long as its face's area.
        areas: Shape (faces,).
        centroids: Shape (faces, d).
        layout: Of the faces.
    """

    cells: IntArray
    of_cells: Ragged
    signs: FloatArray
    side_slots: CornerTable
    side_shares: FloatArray
    label_rows: IntArray
    normals: FloatArray
    areas: FloatArray
    centroids: FloatArray
    layout: Layout

    def __len__(self) -> int:
        return len(self.cells)

    @cached_property
    def on_boundary(self) -> BoolArray:
        """Whether each face lies on the boundary of the domain."""
        return self.cells[:, 1] == OUTSIDE

    def of_sides(self, sides: IntArray) -> IntArray:
        """The face of each of these sides, which lie on the polytopes' boundaries."""
        return self.of_cells.values[self.side_slots.ravel()[sides]]

    def outflow(self, face_flux: FloatArray) -> FloatArray:
        """The flow out of each cell through each of its faces, by slot."""
        outflow = face_flux.take(self.of_cells.values).astype(np.float64, copy=False)
        outflow *= self.signs
        return outflow

    def divergence(self, face_flux: FloatArray) -> FloatArray:
        """The net flow out of each local cell."""
        # `REMOTE` and `OUTSIDE` count from the end.
        net = np.zeros(len(self.of_cells) + 2)
        _add_flows(self.cells, as_kernel_array(face_flux), net)
        return net[:-2]

    def slot_sums(self, values: FloatArray) -> FloatArray:
        """Sum values given by slot over the one or two slots of each face. Complete on the owned cells' faces."""
        return sum_by(self.of_cells.values, values, len(self))


def find_faces(fragment: Fragment, submesh: Submesh, simplex_offsets: IntArray) -> Faces:
    """Group the sides on the polytopes' boundaries into faces, in the order of their first sides. Collective."""
    d, facing, ids = submesh.dimension, submesh.neighbours, fragment.cell_ids
    beyond_ghosts = submesh.layout.from_owners(
        lambda rows: np.where(facing[rows] < 0, OUTSIDE, ids[facing[rows] // (d + 1)])
    )
    side_slots, side_shares = submesh.corner_table(), np.zeros(facing.shape)
    # Pages that are never written take no memory.
    slot_faces, signs = np.empty(facing.size, np.int64), np.empty(facing.size)
    cells, label_rows = np.empty((facing.size, 2), np.int64), np.empty(facing.size, np.int64)
    offsets, count = _group_sides(
        simplex_offsets,
        (facing, ids, beyond_ghosts),
        (fragment.side_labels, fragment.labels.ids),
        (side_slots, slot_faces, signs, cells, label_rows),
    )
    of_cells, signs = Ragged(slot_faces[: offsets[-1]].copy(), offsets), signs[: offsets[-1]].copy()
    cells, label_rows = cells[:count].copy(), label_rows[:count].copy()
    del slot_faces

    normals, areas, centroids = np.zeros((count, d)), np.zeros(count), np.zeros((count, d))
    _measure_faces(
        (submesh.points, submesh.simplices, submesh.signed_volumes, facing),
        (side_slots, of_cells.values, signs),
        (normals, areas, centroids, side_shares),
    )
    if submesh.comm.size == 1:
        layout = Layout.of_owned(submesh.comm, count)
    else:
        layout = submesh.layout.derive(np.append(of_cells.values, -1).astype(side_slots.dtype)[side_slots], count)
    return Faces(cells, of_cells, signs, side_slots, side_shares, label_rows, normals, areas, centroids, layout)


@njit_cached
def _add_flows(cells: IntArray, flux: FloatArray, net: FloatArray) -> None:
    assert len(flux) == len(cells)
    for face in range(len(cells)):
        net[cells[face, 0]] += flux[face]
        net[cells[face, 1]] -= flux[face]


@njit_cached
def _group_sides(
    simplex_offsets: IntArray,
    adjacency: tuple[CornerTable, IntArray, IntArray],
    labels: tuple[IntArray, IntArray],
    found: tuple[CornerTable, IntArray, FloatArray, IntArray, IntArray],
) -> tuple[IntArray, int]:
    """Fill `found`. Returns the offsets of the cells' slots, and the number of faces.

    A side that faces an earlier one joins its face. Any other looks for its own among the cell's faces with its
    label, which are chained.
    """
    (facing, ids, beyond_ghosts), (side_labels, label_ids) = adjacency, labels
    side_slots, slot_faces, signs, cells, label_rows = found
    corners, owned, count, most = facing.shape[1], len(facing) - len(beyond_ghosts), 0, 0
    for cell in range(len(simplex_offsets) - 1):
        most = max(most, corners * (simplex_offsets[cell + 1] - simplex_offsets[cell]))
    offsets, flat_slots = np.zeros(len(simplex_offsets), np.int64), side_slots.reshape(-1)
    latest, chain, others = np.full(len(label_ids), -1), np.empty(most, np.int64), np.empty(most, np.int64)
    label, row = UNLABELLED, -1
    for cell in range(len(simplex_offsets) - 1):
        start, end, first = simplex_offsets[cell], simplex_offsets[cell + 1], offsets[cell]
        slots = first
        for s in range(start, end):
            for i in range(corners):
                twin = facing[s, i]
                if start * corners <= twin < end * corners:
                    side_slots[s, i] = -1
                    continue
                if twin >= 0:
                    other = ids[twin // 4 if corners == 4 else twin // 3]
                else:
                    other = OUTSIDE if s < owned else beyond_ghosts[s - owned, i]
                face = slot_faces[flat_slots[twin]] if 0 <= twin < start * corners else -1
                if side_labels[s, i] != label:
                    label = side_labels[s, i]
                    row = -1 if label == UNLABELLED else label_rows[face] if face >= 0 else place_of(label_ids, label)
                slot = latest[row] if row >= 0 else -1
                while slot >= first and others[slot - first] != other:
                    slot = chain[slot - first]
                if slot < first:
                    slot, inward = slots, other != OUTSIDE and other < ids[s]
                    slots += 1
                    if row >= 0:
                        chain[slot - first], others[slot - first], latest[row] = latest[row], other, slot
                    if face < 0:
                        face, label_rows[count] = count, row
                        cells[face, 0], cells[face, 1] = REMOTE, OUTSIDE if other == OUTSIDE else REMOTE
                        count += 1
                    slot_faces[slot], signs[slot], cells[face, int(inward)] = face, -1.0 if inward else 1.0, cell
                side_slots[s, i] = slot
        offsets[cell + 1] = slots
    return offsets, count


@njit_cached
def _measure_faces(
    submesh: tuple[FloatArray, IntArray, FloatArray, CornerTable],
    slots: tuple[CornerTable, IntArray, FloatArray],
    found: tuple[FloatArray, FloatArray, FloatArray, FloatArray],
) -> None:
    """Each face is measured once, from the first cell that has it."""
    (points, simplices, volumes, facing), (side_slots, slot_faces, signs) = submesh, slots
    normals, areas, centroids, shares = found
    d, flat_shares = points.shape[1], shares.reshape(-1)
    bases = np.full(len(areas), -1)
    for s in range(len(simplices)):
        for i in range(d + 1):
            slot = side_slots[s, i]
            if slot < 0:
                continue
            if 0 <= facing[s, i] < s * (d + 1):
                shares[s, i] = flat_shares[facing[s, i]]
                continue
            face, (u, v, w) = slot_faces[slot], side_corners(simplices, s, i)
            if bases[face] < 0:
                bases[face] = u
            a, b, c, base = point(points, u), point(points, v), point(points, w), point(points, bases[face])
            normal = cross(minus(b, a), minus(c, a) if d == 3 else (0.0, 0.0, 1.0))
            turn = signs[slot] * np.sign(volumes[s]) * (1 - 2 * (i & 1)) / (d - 1)
            area = np.sqrt(dot(normal, normal)) / (d - 1)
            arms = moved(moved(minus(a, base), 1.0, minus(b, base)), d - 2.0, minus(c, base))
            shares[s, i] = area
            areas[face] += area
            for k in range(d):
                normals[face, k] += turn * normal[k]
                centroids[face, k] += area * arms[k]
    for face in range(len(areas)):
        for k in range(d):
            centroids[face, k] = points[bases[face], k] + centroids[face, k] / (d * areas[face])
    for s in range(len(simplices)):
        for i in range(d + 1):
            if side_slots[s, i] >= 0:
                shares[s, i] /= areas[slot_faces[side_slots[s, i]]]
