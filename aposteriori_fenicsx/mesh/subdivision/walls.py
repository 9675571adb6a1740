"""Give each cell its facets as walls, and see that neighbours' walls face each other."""

import numpy as np

from ...errors import InputError
from ...kernels.compiled import njit_cached
from ...kernels.ragged import Ragged, offsets_of
from ...kernels.types import BoolArray, IntArray
from ..polytopes import OUTSIDE
from .facets import Facets


def walls_of(facets: Facets, face_cells: IntArray, count: int) -> tuple[Ragged, IntArray, IntArray]:
    """Each cell's facets, face after face; their labels; and for either side of each face, its first wall or -1."""
    sizes = np.bincount(face_cells.ravel() + 1, np.repeat(np.diff(facets.offsets), 2), count + 1)[1:]
    offsets = offsets_of(sizes.astype(np.int64))
    starts = np.full(face_cells.shape, -1)
    walls = np.empty((offsets[-1], facets.vertices.shape[1]), np.int64)
    labels = np.empty(offsets[-1], np.int64)
    _deal_facets(facets.vertices, facets.label_ids, facets.offsets, face_cells, offsets.copy(), walls, labels, starts)
    return Ragged(walls, offsets), labels, starts


@njit_cached
def _deal_facets(
    vertices: IntArray,
    label_ids: IntArray,
    offsets: IntArray,
    face_cells: IntArray,
    ends: IntArray,
    walls: IntArray,
    labels: IntArray,
    starts: IntArray,
) -> None:
    """Copy each face's facets to both its cells: fill `walls`, `labels` and `starts`.

    `ends` holds each cell's next free row, and is used up.
    """
    for face in range(len(face_cells)):
        for side in range(2):
            cell = face_cells[face, side]
            if cell != OUTSIDE:
                wall = starts[face, side] = ends[cell]
                for facet in range(offsets[face], offsets[face + 1]):
                    for k in range(walls.shape[1]):
                        walls[wall, k] = vertices[facet, k]
                    labels[wall] = label_ids[facet]
                    wall += 1
                ends[cell] = wall


def check_sides(face_cells: IntArray, starts: IntArray, turned: BoolArray) -> None:
    """Refuse two cells on the same side of their common face: just one of them must have turned its walls there."""
    first, second = starts.T
    folded = np.flatnonzero((turned[first] == turned[second]) & (first >= 0) & (second >= 0))
    if len(folded):
        first, second = sorted(face_cells[folded[0]])
        raise InputError(
            f"cell {first} and cell {second} lie on the same side of a face that they share, so they overlap "
            "(cells count from 0)"
        )
