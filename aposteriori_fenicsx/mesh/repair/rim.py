"""The cells around some faces, and how near two things must be there to count as touching."""

from dataclasses import dataclass, replace

import numpy as np

from ...kernels.graphs import components
from ...kernels.numbering import number_sets
from ...kernels.ragged import Ragged, sum_by
from ...kernels.types import BoolArray, FloatArray, IntArray
from ..loops import next_in_loop, without_repeats
from ..polytopes import OUTSIDE, Polytopes, from_cell_faces, require_faces

# As a share of a cell's thickness. It covers coordinates of six digits on a thousand cells across.
TOUCHING = 1e-3
# The relative error that a coordinate may have gathered on its way here.
ROUNDING = 16 * float(np.finfo(float).eps)
# The face group of the slits during a repair. No file can have this name.
SLIT = "\0slit"


@dataclass(frozen=True, eq=False)
class Rim:
    """Some faces, by default those on the boundary, and their cells.

    Attributes:
        polytopes: The whole mesh.
        rows: These faces.
        members: `cell * points + point` for each vertex of their cells, increasing.
        thickness: For each cell of the mesh, about its least width; 0 for cells that have none of the faces.
        tolerances: For each cell, the distance within which things touch it.
        point_tolerances: For each point, the least tolerance of its cells.
        shortest: For each point, its shortest edge that is longer than rounding.
    """

    polytopes: Polytopes
    rows: IntArray
    members: IntArray
    thickness: FloatArray
    tolerances: FloatArray
    point_tolerances: FloatArray
    shortest: FloatArray

    def has_vertex(self, cells: IntArray, points: IntArray) -> BoolArray:
        """Whether each point is a vertex of its cell."""
        keys = cells * len(self.polytopes.points) + points
        return self.members[np.minimum(np.searchsorted(self.members, keys), len(self.members) - 1)] == keys


def boundary_faces(polytopes: Polytopes) -> IntArray:
    """The faces with a cell on one side only."""
    outside = polytopes.face_cells == OUTSIDE
    return np.flatnonzero(outside[:, 0] != outside[:, 1])


def slit_faces(polytopes: Polytopes) -> IntArray:
    """The faces that have been set aside as slits."""
    return polytopes.face_groups.get(SLIT, np.arange(0))


def slit_vertices(polytopes: Polytopes) -> BoolArray:
    """Whether each point is a vertex of a slit."""
    on_slit = np.zeros(len(polytopes.points), bool)
    on_slit[polytopes.faces.take(slit_faces(polytopes)).values] = True
    return on_slit


def pieces_of(polytopes: Polytopes) -> IntArray:
    """For each cell, the piece of the mesh that it is connected to through faces."""
    links = polytopes.face_cells
    return components(links[(links[:, 0] != OUTSIDE) & (links[:, 1] != OUTSIDE)], polytopes.cell_count)


def place(point: FloatArray) -> str:
    """A point, for a message."""
    return "(" + ", ".join(f"{x:g}" for x in point) + ")"


def distinct(values: IntArray) -> IntArray:
    """The distinct values, increasing."""
    values = np.sort(values)
    return values[np.diff(values, prepend=values[:1] - 1) != 0]


def rim_of(polytopes: Polytopes, rows: IntArray | None = None) -> Rim:
    """Measure the cells of these faces, or of the boundary."""
    points = polytopes.points
    face_cells = polytopes.face_cells
    count = polytopes.cell_count
    rows = boundary_faces(polytopes) if rows is None else rows
    near = np.zeros(count + 1, bool)
    near[face_cells[rows]] = True
    near[OUTSIDE] = False
    slots = np.flatnonzero(near[face_cells.ravel()])
    loops = polytopes.faces.take(slots // 2)
    members = distinct(face_cells.ravel()[slots][loops.rows] * len(points) + loops.values)
    owners, vertices = np.divmod(members, max(len(points), 1))

    cells, first, places, sizes = np.unique(owners, return_index=True, return_inverse=True, return_counts=True)
    arms = points[vertices] - points[vertices[first]][places]
    arms -= (sum_by(places, arms, len(cells)) / sizes[:, None])[places]
    spreads = sum_by(places, arms[:, :, None] * arms[:, None, :], len(cells)) / sizes[:, None, None]
    thickness = np.zeros(count)
    tolerances = np.zeros(count)
    thickness[cells] = 2 * np.sqrt(np.maximum(np.linalg.eigvalsh(spreads)[:, 0], 0))
    noise = ROUNDING * np.abs(points[vertices]).max(initial=0)
    tolerances[cells] = TOUCHING * thickness[cells] + noise

    point_tolerances, shortest = np.full((2, len(points)), np.inf)
    np.minimum.at(point_tolerances, vertices, tolerances[owners])
    heads = loops.values[next_in_loop(loops)]
    lengths = np.linalg.norm(points[heads] - points[loops.values], axis=1)
    for ends in (loops.values, heads):
        np.minimum.at(shortest, ends, np.where(lengths > noise, lengths, np.inf))
    return Rim(polytopes, rows, members, thickness, tolerances, point_tolerances, shortest)


def rejoined(polytopes: Polytopes, faces: Ragged, parents: IntArray, warning: str) -> Polytopes:
    """The mesh with new faces, each in the cells and groups of its parent. Those with the same points become one."""
    faces, kept = without_repeats(faces, polytopes.points.shape[1])
    parents = parents[kept]
    cells = polytopes.face_cells[parents].ravel()
    slots = np.flatnonzero(cells != OUTSIDE)
    joined = from_cell_faces(polytopes.points, faces.take(slots // 2), cells[slots])
    require_faces(joined, polytopes.cell_count)
    groups = {}
    if polytopes.face_groups:
        children = Ragged.grouped(parents, number_sets(faces)[0], len(polytopes.faces))
        groups = {name: distinct(children.take(rows).values) for name, rows in polytopes.face_groups.items()}
    warnings = (*polytopes.warnings, warning)
    return replace(polytopes, faces=joined.faces, face_cells=joined.face_cells, face_groups=groups, warnings=warnings)
