"""The faces of the polytopes: planar sets of the submesh's facets.

They are the set F_H of the paper's "Mesh faces and mesh vertices" (Section 3.6.2), each with its fixed normal. A scheme
has one flux for each. `Submesh` defines the words *facet* and *side*.
"""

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

# In place of a cell that exists, but is neither owned by this rank nor one of its ghosts.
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
        layout: Each face's owner and global number.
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
        """The flow out of each cell through each of its faces, the paper's vectors U_K. Not collective.

        Args:
            face_flux: Shape (local faces,): the flow through each face, along its normal.

        Returns:
            Shape (slots,).
        """
        outflow = face_flux.take(self.of_cells.values).astype(np.float64, copy=False)
        outflow *= self.signs
        return outflow

    def divergence(self, face_flux: FloatArray) -> FloatArray:
        """The net flow out of each local cell: the integral of the divergence, of shape (local cells,)."""
        # `REMOTE` and `OUTSIDE` count from the end.
        net = np.zeros(len(self.of_cells) + 2)
        _add_flows(self.cells, as_kernel_array(face_flux), net)
        return net[:-2]

    def slot_sums(self, values: FloatArray) -> FloatArray:
        """Sum values given by slot over the one or two slots of each face. Complete on the owned cells' faces."""
        return sum_by(self.of_cells.values, values, len(self))


def find_faces(fragment: Fragment, submesh: Submesh, simplex_offsets: IntArray) -> Faces:
    """Group the sides on the polytopes' boundaries into faces, in the order of their first sides. Collective."""
    d = submesh.dimension
    facing = submesh.neighbours
    ids = fragment.cell_ids
    beyond_ghosts = submesh.layout.from_owners(
        lambda rows: np.where(facing[rows] < 0, OUTSIDE, ids[facing[rows] // (d + 1)])
    )
    side_slots = submesh.corner_table()
    side_shares = np.zeros(facing.shape)
    # Pages that are never written take no memory.
    slot_faces = np.empty(facing.size, np.int64)
    signs = np.empty(facing.size)
    cells = np.empty((facing.size, 2), np.int64)
    label_rows = np.empty(facing.size, np.int64)
    offsets, count = _group_sides(
        simplex_offsets,
        facing,
        ids,
        beyond_ghosts,
        fragment.side_labels,
        fragment.labels.ids,
        side_slots,
        slot_faces,
        signs,
        cells,
        label_rows,
    )
    of_cells = Ragged(slot_faces[: offsets[-1]].copy(), offsets)
    signs = signs[: offsets[-1]].copy()
    cells = cells[:count].copy()
    label_rows = label_rows[:count].copy()
    del slot_faces

    normals = np.zeros((count, d))
    areas = np.zeros(count)
    centroids = np.zeros((count, d))
    _measure_faces(
        points=submesh.points,
        simplices=submesh.simplices,
        volumes=submesh.signed_volumes,
        facing=facing,
        side_slots=side_slots,
        slot_faces=of_cells.values,
        signs=signs,
        normals=normals,
        areas=areas,
        centroids=centroids,
        shares=side_shares,
    )
    if submesh.comm.size == 1:
        layout = Layout.of_owned(submesh.comm, count)
    else:
        layout = submesh.layout.derive(np.append(of_cells.values, -1).astype(side_slots.dtype)[side_slots], count)
    return Faces(cells, of_cells, signs, side_slots, side_shares, label_rows, normals, areas, centroids, layout)


@njit_cached
def _add_flows(cells: IntArray, flux: FloatArray, net: FloatArray) -> None:
    """Add each face's flux to the net outflow of its first cell, and take it from that of its second."""
    assert len(flux) == len(cells)
    for face in range(len(cells)):
        net[cells[face, 0]] += flux[face]
        net[cells[face, 1]] -= flux[face]


@njit_cached
def _group_sides(
    simplex_offsets: IntArray,
    facing: CornerTable,
    ids: IntArray,
    beyond_ghosts: IntArray,
    side_labels: IntArray,
    label_ids: IntArray,
    side_slots: CornerTable,
    slot_faces: IntArray,
    signs: FloatArray,
    cells: IntArray,
    label_rows: IntArray,
) -> tuple[IntArray, int]:
    """Fill `side_slots`, `slot_faces`, `signs`, `cells` and `label_rows`, which are as in `Faces`.

    A side that faces an earlier one joins its face. Any other looks for its own among the cell's faces with its label,
    which are kept in a linked list.

    Args:
        facing: The submesh's `neighbours`.
        ids: The global cell of each simplex.
        beyond_ghosts: For each side of each ghost simplex, the global cell across it, or `OUTSIDE`.

    Returns:
        The offsets of the cells' slots, and the number of faces.
    """
    corners = facing.shape[1]
    owned = len(facing) - len(beyond_ghosts)
    face_count = 0
    most_sides = 0
    for cell in range(len(simplex_offsets) - 1):
        most_sides = max(most_sides, corners * (simplex_offsets[cell + 1] - simplex_offsets[cell]))
    offsets = np.zeros(len(simplex_offsets), np.int64)
    flat_slots = side_slots.reshape(-1)
    latest = np.full(len(label_ids), -1)
    chain = np.empty(most_sides, np.int64)
    others = np.empty(most_sides, np.int64)
    label = UNLABELLED
    row = -1
    for cell in range(len(simplex_offsets) - 1):
        start = simplex_offsets[cell]
        end = simplex_offsets[cell + 1]
        first = offsets[cell]
        slot_count = first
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
                    slot = slot_count
                    inward = other != OUTSIDE and other < ids[s]
                    slot_count += 1
                    if row >= 0:
                        chain[slot - first] = latest[row]
                        others[slot - first] = other
                        latest[row] = slot
                    if face < 0:
                        face = face_count
                        label_rows[face_count] = row
                        cells[face, 0] = REMOTE
                        cells[face, 1] = OUTSIDE if other == OUTSIDE else REMOTE
                        face_count += 1
                    slot_faces[slot] = face
                    signs[slot] = -1.0 if inward else 1.0
                    cells[face, int(inward)] = cell
                side_slots[s, i] = slot
        offsets[cell + 1] = slot_count
    return offsets, face_count


@njit_cached
def _measure_faces(
    points: FloatArray,
    simplices: IntArray,
    volumes: FloatArray,
    facing: CornerTable,
    side_slots: CornerTable,
    slot_faces: IntArray,
    signs: FloatArray,
    normals: FloatArray,
    areas: FloatArray,
    centroids: FloatArray,
    shares: FloatArray,
) -> None:
    """Fill `normals`, `areas`, `centroids` and `shares`, which start at zero. `volumes` are signed.

    Each face is measured once, from the first cell that has it.
    """
    d = points.shape[1]
    flat_shares = shares.reshape(-1)
    bases = np.full(len(areas), -1)
    for s in range(len(simplices)):
        for i in range(d + 1):
            slot = side_slots[s, i]
            if slot < 0:
                continue
            if 0 <= facing[s, i] < s * (d + 1):
                shares[s, i] = flat_shares[facing[s, i]]
                continue
            face = slot_faces[slot]
            u, v, w = side_corners(simplices, s, i)
            if bases[face] < 0:
                bases[face] = u
            a = point(points, u)
            b = point(points, v)
            c = point(points, w)
            base = point(points, bases[face])
            normal = cross(minus(b, a), minus(c, a) if d == 3 else (0.0, 0.0, 1.0))
            orientation = signs[slot] * np.sign(volumes[s]) * (1 - 2 * (i & 1)) / (d - 1)
            area = np.sqrt(dot(normal, normal)) / (d - 1)
            arms = moved(moved(minus(a, base), 1.0, minus(b, base)), d - 2.0, minus(c, base))
            shares[s, i] = area
            areas[face] += area
            for k in range(d):
                normals[face, k] += orientation * normal[k]
                centroids[face, k] += area * arms[k]
    for face in range(len(areas)):
        for k in range(d):
            centroids[face, k] = points[bases[face], k] + centroids[face, k] / (d * areas[face])
    for s in range(len(simplices)):
        for i in range(d + 1):
            if side_slots[s, i] >= 0:
                shares[s, i] /= areas[slot_faces[side_slots[s, i]]]
