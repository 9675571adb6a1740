"""The faces of the polytopes: planar sets of the submesh's facets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays.numbering import number_rows
from ..arrays.ragged import Ragged, sum_by
from ..arrays.types import BoolArray, FloatArray, IntArray
from ..parallel.layout import Layout
from .fragment import UNLABELLED, Fragment
from .polytopes import OUTSIDE
from .submesh import Submesh, vertex_averages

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
    side_slots: IntArray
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
        return self.signs * face_flux[self.of_cells.values]

    def divergence(self, face_flux: FloatArray) -> FloatArray:
        """The net flow out of each local cell."""
        return sum_by(self.of_cells.rows, self.outflow(face_flux), len(self.of_cells))

    def slot_sums(self, values: FloatArray) -> FloatArray:
        """Sum values given by slot over the one or two slots of each face. Complete on the owned cells' faces."""
        return sum_by(self.of_cells.values, values, len(self))


def find_faces(fragment: Fragment, submesh: Submesh, simplex_cells: IntArray, cell_count: int) -> Faces:
    """Group the sides on the polytopes' boundaries into faces. Collective."""
    corners, facing = submesh.dimension + 1, submesh.neighbours
    beyond = submesh.layout.update(np.where(facing < 0, OUTSIDE, fragment.cell_ids[facing // corners]))
    sides = np.flatnonzero(beyond != fragment.cell_ids[:, None])
    simplices = sides // corners
    own, other = fragment.cell_ids[simplices], beyond.ravel()[sides]
    labels = fragment.side_labels.ravel()[sides]
    surfaces = np.where(labels == UNLABELLED, -1 - submesh.facets.ravel()[sides], labels)
    side_faces, first = number_rows(np.stack([np.minimum(own, other), np.maximum(own, other), surfaces], axis=1))
    count, inward = len(first), (other != OUTSIDE) & (other < own)

    slots, slot_first = number_rows((2 * side_faces + inward)[:, None])
    slot_cells, slot_faces = simplex_cells[simplices[slot_first]], side_faces[slot_first]
    cells = np.full((count, 2), REMOTE)
    cells[other[first] == OUTSIDE, 1] = OUTSIDE
    cells[slot_faces, inward[slot_first].astype(np.int64)] = slot_cells

    # Each face is measured once, from the first cell that has it.
    measured = inward == inward[first][side_faces]
    faces, vertices = side_faces[measured], submesh.side_vertices(sides[measured])
    normals = submesh.side_normals(sides[measured]) * np.where(inward[measured], -1.0, 1.0)[:, None]
    side_areas = np.linalg.norm(normals, axis=1)
    areas = sum_by(faces, side_areas, count)
    shares = side_areas / areas[faces]
    base = submesh.points[submesh.side_vertices(sides[first])[:, 0]]
    centroids = base + sum_by(faces, shares[:, None] * (vertex_averages(submesh.points, vertices) - base[faces]), count)
    facet_shares = np.zeros(len(submesh.facet_sides))
    facet_shares[submesh.facets.ravel()[sides[measured]]] = shares

    side_slots = np.full(facing.shape, -1)
    side_slots.ravel()[sides] = slots
    return Faces(
        cells=cells,
        of_cells=Ragged(slot_faces, np.searchsorted(slot_cells, np.arange(cell_count + 1))),
        signs=np.where(inward[slot_first], -1.0, 1.0),
        side_slots=side_slots,
        side_shares=facet_shares[submesh.facets],
        label_rows=np.where(labels[first] == UNLABELLED, -1, np.searchsorted(fragment.labels.ids, labels[first])),
        normals=sum_by(faces, normals, count),
        areas=areas,
        centroids=centroids,
        layout=submesh.layout.derive(np.append(slot_faces, -1)[side_slots], count),
    )
