"""The submesh rule: a simplex stays, a cell with a kernel is coned, and any other is triangulated."""

from dataclasses import replace

import numpy as np

from ...arrays.compiled import compiled
from ...arrays.graphs import components
from ...arrays.numbering import number_rows, pair_up
from ...arrays.ragged import Ragged, offsets_of, ranges
from ...arrays.types import BoolArray, FloatArray, IntArray
from ...errors import InputError
from ..fragment import UNLABELLED, Catalogue, FaceLabels, Fragment, used_points
from ..polytopes import OUTSIDE, Polytopes
from ..submesh import SIDE_VERTICES, vertex_averages
from .apexes import ROUNDING, SOUND_MARGIN, find_apexes
from .checks import MOST_EDGES, checked, refuse
from .facets import Facets, cut_faces
from .orientation import orient
from .polygons import triangulate
from .polyhedra import tetrahedralise
from .rays import winding_numbers

# A thin kernel is the lesser evil in 3D, where a cell's surface may admit no good tetrahedra at all.
_LEAST_MARGIN = {2: SOUND_MARGIN, 3: 1e-3}
# In a share, the ids of the faces' centres and of the cells' apexes start here, above those of all other points.
_CENTRES, _APEXES = 1 << 60, 1 << 61
_LABELS_A_FACE = 128

# Some simplices, the labels of their sides, and their cells.
type _Part = tuple[IntArray, IntArray, IntArray]


def subdivide(polytopes: Polytopes) -> Fragment:
    """The submesh of a whole mesh, or of one rank's share. Not collective.

    Raises:
        InputError: If the cells are not closed polytopes with a volume that lie side by side.
    """
    if polytopes.ids and len(polytopes.ids.cells) == 0:
        return Fragment.empty(polytopes.points.shape[1], Catalogue(polytopes.ids.cell_count))
    polytopes = checked(polytopes)
    count, dimension = polytopes.cell_count, polytopes.points.shape[1]
    cell_zones, cell_groups = _zones(polytopes.cell_groups, count)
    face_zones, face_groups = _zones(polytopes.face_groups, len(polytopes.faces))
    facets = cut_faces(polytopes, face_zones)
    points, ids = facets.points, polytopes.ids

    walls, labels, starts = _walls(facets, polytopes.face_cells, count)
    turned, centroids = orient(points, walls)

    simple = walls.sizes == dimension + 1
    apexes, margins, windings = find_apexes(points, walls, centroids)
    coned = ~simple & (margins >= _LEAST_MARGIN[dimension])
    refuse(np.flatnonzero(coned & (np.abs(windings - 1) > 0.5)), "crosses itself")
    parts = [_whole(*_chosen(walls, labels, simple)), _cones(*_chosen(walls, labels, coned), len(points))]
    points = np.concatenate([points, apexes[coned]])
    if not np.all(simple | coned):
        points, part = _triangulated(*_chosen(walls, labels, ~simple & ~coned), points)
        parts.append(part)
    _check_sides(polytopes.face_cells, starts, turned)

    parts = [part for part in parts if len(part[0])]
    simplices, side_labels, cells = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    faces = np.flatnonzero((starts[:, 0] < 0) != (starts[:, 1] < 0))
    outer = ranges(starts[faces].max(axis=1), np.diff(facets.offsets)[faces])
    _check_overlap(points, (simplices, side_labels, cells), walls.values[outer], labels[outer])

    used = used_points(simplices, len(points))
    vertex_ids, zones = np.arange(used.sum()), cell_zones[cells] if cell_groups else np.zeros(len(cells), np.int64)
    data = {name: np.asarray(values)[cells] for name, values in polytopes.cell_data.items()}
    if ids:
        vertex_ids = np.concatenate([ids.points, _CENTRES + ids.faces[facets.fanned], _APEXES + ids.cells[coned]])[used]
        cells, count = ids.cells[cells], ids.cell_count
        facets = replace(facets, labels=_global_labels(facets.labels, ids.faces))
        np.append(facets.labels.ids, UNLABELLED).take(side_labels, out=side_labels, mode="wrap")
    if not used.all():
        points, simplices = points[used], (np.cumsum(used) - 1).take(simplices)
    return Fragment(
        points=points,
        vertex_ids=vertex_ids,
        simplices=simplices,
        cell_ids=cells,
        side_labels=side_labels,
        labels=facets.labels,
        origins=cells,
        zones=zones,
        data=data,
        catalogue=Catalogue(count, cell_groups, face_groups, polytopes.warnings),
    )


def _global_labels(labels: FaceLabels, face_ids: IntArray) -> FaceLabels:
    """A label's id comes from its face's, and from its place among the labels of that face."""
    origins = labels.origins
    ids = _LABELS_A_FACE * face_ids[origins]
    if np.any(origins[1:] == origins[:-1]):
        ids += np.arange(len(origins)) - np.searchsorted(origins, origins)
    return replace(labels, ids=ids, origins=face_ids[origins])


def _zones(groups: dict[str, IntArray], count: int) -> tuple[IntArray, dict[str, IntArray]]:
    """A zone for each item, equal where the items are in the same groups, and the zones of each group."""
    zones, unused = np.zeros(count, np.int64), 1
    groups = {name: np.asarray(members, np.int64) for name, members in groups.items()}
    for members in groups.values():
        met, places = np.unique(zones[members], return_inverse=True)
        zones[members] = unused + places
        unused += len(met)
    zones = (np.cumsum(np.bincount(zones) > 0) - 1)[zones]
    return zones, {name: np.unique(zones[members]) for name, members in groups.items()}


def _walls(facets: Facets, face_cells: IntArray, count: int) -> tuple[Ragged, IntArray, IntArray]:
    """Each cell's facets, face after face; their labels; and for either side of each face, its first wall or -1."""
    sizes = np.bincount(face_cells.ravel() + 1, np.repeat(np.diff(facets.offsets), 2), count + 1)[1:]
    offsets, starts = offsets_of(sizes.astype(np.int64)), np.full(face_cells.shape, -1)
    walls, labels = np.empty((offsets[-1], facets.vertices.shape[1]), np.int64), np.empty(offsets[-1], np.int64)
    _deal_facets((facets.vertices, facets.label_ids, facets.offsets), face_cells, offsets.copy(), walls, labels, starts)
    return Ragged(walls, offsets), labels, starts


@compiled
def _deal_facets(
    facets: tuple[IntArray, IntArray, IntArray],
    face_cells: IntArray,
    ends: IntArray,
    walls: IntArray,
    labels: IntArray,
    starts: IntArray,
) -> None:
    vertices, label_ids, offsets = facets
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


def _check_sides(face_cells: IntArray, starts: IntArray, turned: BoolArray) -> None:
    """Each of a face's two cells must see it the other way round."""
    first, second = starts.T
    folded = np.flatnonzero((turned[first] == turned[second]) & (first >= 0) & (second >= 0))
    if len(folded):
        first, second = sorted(face_cells[folded[0]])
        raise InputError(
            f"cell {first} and cell {second} lie on the same side of a face that they share, so they overlap "
            "(cells count from 0)"
        )


def _check_overlap(points: FloatArray, part: _Part, boundary: IntArray, labels: IntArray) -> None:
    """As many cells cover a point as the boundary winds around it. Any overlap reaches the boundary: look there."""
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
    dimension = walls.values.shape[1]
    # Each vertex is in all walls but the one opposite it.
    sums = np.einsum("ij->i", walls.values).reshape(-1, dimension + 1)
    return sums.sum(axis=1, keepdims=True) // dimension - sums, labels.reshape(sums.shape), cells


def _cones(cells: IntArray, walls: Ragged, labels: IntArray, first_apex: int) -> _Part:
    shape = len(labels), walls.values.shape[1] + 1
    simplices, side_labels = np.empty(shape, np.int64), np.empty(shape, np.int64)
    _write_cones(walls.values, walls.offsets, labels, first_apex, simplices, side_labels)
    return simplices, side_labels, np.repeat(cells, walls.sizes)


@compiled
def _write_cones(
    walls: IntArray, offsets: IntArray, labels: IntArray, first_apex: int, simplices: IntArray, side_labels: IntArray
) -> None:
    """The vertices of each simplex increase, as the submesh will want them."""
    d = walls.shape[1]
    for cell in range(len(offsets) - 1):
        for w in range(offsets[cell], offsets[cell + 1]):
            a, b, c = walls[w, 0], walls[w, 1], walls[w, d - 1]
            low, high = min(a, b, c), max(a, b, c)
            simplices[w, 0], simplices[w, 1] = low, a + b + c - low - high
            simplices[w, d - 1], simplices[w, d] = high, first_apex + cell
            side_labels[w, 0] = side_labels[w, 1] = side_labels[w, d - 1] = UNLABELLED
            side_labels[w, d] = labels[w]


def _triangulated(cells: IntArray, walls: Ragged, labels: IntArray, points: FloatArray) -> tuple[FloatArray, _Part]:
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
    return points, (simplices.values, side_labels.reshape(-1, dimension + 1), cells[simplices.rows])
