"""A polytopal mesh as files and generators give it: points, faces and the cells on either side."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..errors import InputError
from ..kernels.numbering import number_sets, pair_up
from ..kernels.ragged import Ragged
from ..kernels.types import FloatArray, IntArray
from .loops import next_in_loop

# In place of the cell beyond a face on the boundary.
OUTSIDE = -1
# Products of six lengths must not overflow.
LARGEST_COORDINATE = 1e40


@dataclass(frozen=True, eq=False)
class GlobalIds:
    """Where one rank's share lies in the whole mesh. All ids increase, and those of points and faces may have gaps.

    Ranks that have the same point give it the same coordinates, and list a common face's points in the same order.

    Attributes:
        points: Of each point.
        faces: Of each face. One between two shares has `OUTSIDE` for the other rank's cell.
        cells: Of each cell; these are convex.
        cell_count: Of the whole mesh.
    """

    points: IntArray
    faces: IntArray
    cells: IntArray
    cell_count: int


@dataclass(frozen=True, eq=False)
class Polytopes:
    """A whole mesh on one rank, or one rank's share of it, not yet checked or cut into simplices.

    Attributes:
        points: Shape (points, d).
        faces: The points of each face, in order around it, in either direction. Two points in 2D.
        face_cells: Shape (faces, 2): the cells on either side, with `OUTSIDE` in either column.
        cell_groups: Name → cells. A cell may be in several groups.
        face_groups: Name → faces, likewise.
        cell_data: Name → array with one row a cell.
        warnings: Sentences about what was repaired or left out.
        ids: None for a whole mesh.
        assumes: Sentences about how the domain differs from the file's, or was guessed.
        has_seams: Whether the format has to repeat vertices where a mesh closes on itself, as a structured grid does.
    """

    points: FloatArray
    faces: Ragged
    face_cells: IntArray
    cell_groups: dict[str, IntArray] = field(default_factory=dict)
    face_groups: dict[str, IntArray] = field(default_factory=dict)
    cell_data: dict[str, FloatArray] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    ids: GlobalIds | None = None
    assumes: tuple[str, ...] = ()
    has_seams: bool = False

    @cached_property
    def cell_count(self) -> int:
        """The number of cells."""
        return int(self.face_cells.max(initial=OUTSIDE)) + 1


def from_cell_faces(points: FloatArray, faces: Ragged, cells: IntArray) -> Polytopes:
    """Join cells that each list their own faces: face i belongs to the cell `cells[i]`."""
    numbers, first = number_sets(faces)
    crowded = np.flatnonzero(np.bincount(numbers) > 2)
    if len(crowded):
        sharing = ", ".join(map(str, cells[numbers == crowded[0]][:5]))
        raise InputError(f"cells {sharing} share one face, so they overlap (cells count from 0)")
    pairs = pair_up(numbers, first)
    return Polytopes(points, faces.take(first), np.where(pairs < 0, OUTSIDE, cells[pairs]))


def from_polygons(points: FloatArray, polygons: Ragged) -> Polytopes:
    """Join polygons given by their points, in order around them, in either direction."""
    edges = np.stack([polygons.values, polygons.values[next_in_loop(polygons)]], axis=1).astype(np.int64)
    proper = edges[:, 0] != edges[:, 1]
    return from_cell_faces(points, Ragged.of_table(edges[proper]), polygons.rows[proper])


def require_faces(polytopes: Polytopes, cell_count: int) -> None:
    """Refuse a mesh in which one of so many cells is left without a face."""
    counts = np.bincount(polytopes.face_cells.ravel() + 1, minlength=cell_count + 1)[1:]
    if not counts.all():
        raise InputError(f"cell {np.argmin(counts)} has no faces, and so no volume (cells count from 0)")
