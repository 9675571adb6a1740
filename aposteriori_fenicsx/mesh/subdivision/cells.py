"""Build the simplicial submesh of a polytopal mesh, which the paper only assumes to exist (Section 3.6.1).

A simplex stays as it is. A star-shaped cell is coned from an apex (`apexes.py`). Any other is triangulated, or filled
with tetrahedra. Faces are cut first (`facets.py`), so that the two cells of a face agree and the submesh is conforming.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.compiled import njit_cached
from ...kernels.graphs import components
from ...kernels.numbering import number_rows, pair_up
from ...kernels.ragged import Ragged, offsets_of, ranges
from ...kernels.types import BoolArray, FloatArray, IntArray
from ..fragment import UNLABELLED, Catalogue, Fragment
from ..polytopes import Polytopes
from ..submesh import SIDE_VERTICES, vertex_averages
from .apexes import ROUNDING, SOUND_MARGIN, find_apexes
from .checks import MOST_EDGES, checked, refuse
from .facets import cut_faces
from .orientation import orient
from .polygons import triangulate
from .polyhedra import tetrahedralise
from .rays import winding_numbers
from .shares import with_global_ids
from .walls import check_sides, walls_of

# A thin kernel is the lesser evil in 3D, where a cell's surface may admit no good tetrahedra at all.
_LEAST_MARGIN = {2: SOUND_MARGIN, 3: 1e-3}


class _Part(NamedTuple):
    """The simplices of some cells and the labels of their sides, both of shape (n, d + 1), and the cell of each."""

    simplices: IntArray
    side_labels: IntArray
    cells: IntArray


def subdivide(polytopes: Polytopes) -> Fragment:
    """The submesh of a whole mesh, or of one rank's share. Not collective.

    Raises:
        InputError: If the cells are not closed polytopes with a volume that lie side by side.
    """
    if polytopes.ids and len(polytopes.ids.cells) == 0:
        return Fragment.empty(polytopes.points.shape[1], Catalogue(polytopes.ids.cell_count))
    polytopes = checked(polytopes)
    count = polytopes.cell_count
    dimension = polytopes.points.shape[1]
    cell_zones, cell_groups = _zones(polytopes.cell_groups, count)
    face_zones, face_groups = _zones(polytopes.face_groups, len(polytopes.faces))
    facets = cut_faces(polytopes, face_zones)
    walls, labels, starts = walls_of(facets, polytopes.face_cells, count)
    faces = np.flatnonzero((starts[:, 0] < 0) != (starts[:, 1] < 0))
    outer = ranges(starts[faces].max(axis=1), facets.offsets[faces + 1] - facets.offsets[faces])
    points = facets.points
    face_labels = facets.labels
    fanned = facets.fanned
    # The facets and the walls are each dropped as early as can be: together they are half as large as the submesh.
    del facets
    turned, centroids = orient(points, walls)
    boundary_walls = walls.values[outer]
    boundary_labels = labels[outer]

    is_simplex = walls.sizes == dimension + 1
    apexes, margins, windings = find_apexes(points, walls, centroids)
    coned = ~is_simplex & (margins >= _LEAST_MARGIN[dimension])
    refuse(np.flatnonzero(coned & (np.abs(windings - 1) > 0.5)), "crosses itself")
    parts = [_whole(*_chosen(walls, labels, is_simplex))]
    first_apex = len(points)
    points = np.concatenate([points, apexes[coned]])
    if not np.all(is_simplex | coned):
        points, part = _triangulated(*_chosen(walls, labels, ~is_simplex & ~coned), points)
        parts.append(part)
    check_sides(polytopes.face_cells, starts, turned)
    cells, walls, labels = _chosen(walls, labels, coned)
    cones = np.empty((len(labels), dimension + 1), np.int64)
    sizes = walls.sizes
    _write_cones(walls.values, walls.offsets, first_apex, cones)
    del walls
    side_labels = np.full(cones.shape, UNLABELLED)
    side_labels[:, -1] = labels
    del labels

    parts.append(_Part(cones, side_labels, np.repeat(cells, sizes)))
    parts = [part for part in parts if len(part.simplices)]
    simplices, side_labels, cells = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    _check_overlap(points, _Part(simplices, side_labels, cells), boundary_walls, boundary_labels)

    fragment = Fragment(
        points=points,
        vertex_ids=np.arange(len(points)),
        simplices=simplices,
        cell_ids=cells,
        side_labels=side_labels,
        labels=face_labels,
        origins=cells,
        zones=cell_zones[cells] if cell_groups else np.zeros(len(cells), np.int64),
        data={name: np.asarray(values)[cells] for name, values in polytopes.cell_data.items()},
        catalogue=Catalogue(count, cell_groups, face_groups, polytopes.warnings, polytopes.assumes),
    )
    if polytopes.ids:
        return with_global_ids(fragment, polytopes.ids, fanned, np.flatnonzero(coned)).without_unused_points()
    return fragment


def _zones(groups: dict[str, IntArray], count: int) -> tuple[IntArray, dict[str, IntArray]]:
    """A zone for each item, equal where the items are in the same groups, and the zones of each group."""
    zones = np.zeros(count, np.int64)
    unused = 1
    groups = {name: np.asarray(members, np.int64) for name, members in groups.items()}
    for members in groups.values():
        met, places = np.unique(zones[members], return_inverse=True)
        zones[members] = unused + places
        unused += len(met)
    zones = (np.cumsum(np.bincount(zones) > 0) - 1)[zones]
    return zones, {name: np.unique(zones[members]) for name, members in groups.items()}


def _check_overlap(points: FloatArray, part: _Part, boundary: IntArray, labels: IntArray) -> None:
    """Refuse cells that overlap.

    As many cells cover a point as the boundary winds around it. Any overlap reaches the boundary, so only the simplices
    there are tested.
    """
    simplices, side_labels, cells = part
    outer = np.zeros(side_labels.max() + 2, bool)
    outer[labels] = True
    rows = np.flatnonzero(outer[side_labels.ravel()]) // simplices.shape[1]
    windings = winding_numbers(points, boundary, vertex_averages(points, simplices[rows]))
    refuse(cells[rows[windings > 1]], "overlaps another cell")


def _chosen(walls: Ragged, labels: IntArray, chosen: BoolArray) -> tuple[IntArray, Ragged, IntArray]:
    """The chosen cells, their walls and the walls' labels."""
    cells = np.flatnonzero(chosen)
    if len(cells) == len(chosen):
        return cells, walls, labels
    rows = ranges(walls.offsets[cells], walls.sizes[cells])
    return cells, Ragged(walls.values.take(rows, axis=0), offsets_of(walls.sizes[cells])), labels[rows]


def _whole(cells: IntArray, walls: Ragged, labels: IntArray) -> _Part:
    """The cells that are simplices themselves, each put together from its d + 1 walls."""
    dimension = walls.values.shape[1]
    # Each vertex is in all walls but the one opposite it.
    sums = np.einsum("ij->i", walls.values).reshape(-1, dimension + 1)
    return _Part(sums.sum(axis=1, keepdims=True) // dimension - sums, labels.reshape(sums.shape), cells)


@njit_cached
def _write_cones(walls: IntArray, offsets: IntArray, first_apex: int, simplices: IntArray) -> None:
    """Fill `simplices` with the cone from each wall to its cell's apex.

    The vertices of each simplex increase, as the submesh will want them, and so its wall is its last side.
    """
    d = walls.shape[1]
    for cell in range(len(offsets) - 1):
        for w in range(offsets[cell], offsets[cell + 1]):
            a = walls[w, 0]
            b = walls[w, 1]
            c = walls[w, d - 1]
            low, high = min(a, b, c), max(a, b, c)
            simplices[w, 0] = low
            simplices[w, 1] = a + b + c - low - high
            simplices[w, d - 1] = high
            simplices[w, d] = first_apex + cell


def _triangulated(cells: IntArray, walls: Ragged, labels: IntArray, points: FloatArray) -> tuple[FloatArray, _Part]:
    """Subdivide the cells that are not star-shaped. Returns the points with any new ones, and the simplices."""
    dimension = points.shape[1]
    if dimension == 2:
        refuse(cells[walls.sizes > MOST_EDGES], f"is not star-shaped and has more than {MOST_EDGES} edges, the limit")
        noise = ROUNDING * np.maximum.reduceat(np.abs(points[walls.values[:, 0]]).max(axis=1), walls.offsets[:-1])
        simplices = triangulate(points, walls, noise)
        refuse(cells[simplices.sizes == 0], "crosses itself")
    else:
        points, simplices = tetrahedralise(points, walls)
        refuse(cells[len(simplices) :][:1], "crosses itself, or is too twisted to be filled with tetrahedra")

    sides = simplices.values[:, SIDE_VERTICES[dimension]].reshape(-1, dimension)
    owners = np.concatenate([walls.rows, np.repeat(simplices.rows, dimension + 1)])
    numbers, first = number_rows(np.column_stack([owners, np.sort(np.concatenate([walls.values, sides]), axis=1)]))
    side_labels = np.append(labels, UNLABELLED)[np.minimum(first[numbers[len(labels) :]], len(labels))]
    # A flux cannot be lifted into a cell whose parts share no facet.
    inner = (pair_up(numbers, first)[first >= len(labels)] - len(labels)) // (dimension + 1)
    pieces = components(inner, len(simplices.values))
    apart = pieces != pieces[simplices.offsets[simplices.rows]]
    refuse(cells[simplices.rows[apart]], "crosses itself, or is in several pieces")
    return points, _Part(simplices.values, side_labels.reshape(-1, dimension + 1), cells[simplices.rows])
