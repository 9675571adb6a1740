"""From a list of elements to polytopes."""

from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..kernels.numbering import number_sets
from ..kernels.ragged import Ragged, offsets_of
from ..kernels.types import FloatArray, IntArray
from .element_lists import Elements, Shape
from .loops import without_repeats
from .polytopes import LARGEST_COORDINATE, Polytopes, from_cell_faces, from_polygons, require_faces


def _cone(sides: int) -> list[list[int]]:
    """The faces, as loops of corners, of a pyramid over a polygon with so many sides."""
    return [list(range(sides))[::-1]] + [[k, (k + 1) % sides, sides] for k in range(sides)]


def _prism(sides: int) -> list[list[int]]:
    """The faces, as loops of corners, of a prism over a polygon with so many sides."""
    walls = [[k, (k + 1) % sides, (k + 1) % sides + sides, k + sides] for k in range(sides)]
    return [list(range(sides))[::-1], list(range(sides, 2 * sides)), *walls]


_FACES = {
    Shape.TETRAHEDRON: _cone(3),
    Shape.PYRAMID: _cone(4),
    Shape.PRISM: _prism(3),
    Shape.HEXAHEDRON: _prism(4),
    Shape.PENTAGONAL_PRISM: _prism(5),
    Shape.HEXAGONAL_PRISM: _prism(6),
}
# The pairs of axes in a symmetric tensor of six components, in the order of VTK.
_SYMMETRIC = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2]])
# A mesh is plane if its least extent is below this share of the next, which allows for single precision in a file.
_FLAT = 1e-6


def from_elements(elements: Elements) -> Polytopes:
    """Join the elements of the highest dimension, in their order. A cell with repeated corners has fewer faces."""
    dimensions = np.minimum(elements.shapes, Shape.TETRAHEDRON)
    dimension = int(dimensions.max(initial=0))
    if dimension < 2:
        raise InputError("it has no cells of two or three dimensions")
    is_cell = dimensions == dimension
    cells = np.flatnonzero(is_cell)
    cell_of = np.cumsum(is_cell) - 1
    data = {name: values[cells] for name, values in elements.data.items()}
    if dimension == 2:
        polygons = elements.corners if is_cell.all() else elements.corners.take(cells)
        points = checked_points(elements.points, polygons, "cell")
        if len(short := np.flatnonzero(polygons.sizes < 3)):
            raise InputError(
                f"cell {short[0]} has only {polygons.sizes[short[0]]} vertices, and so no area (cells count from 0)"
            )
        polytopes = _in_plane(replace(from_polygons(points, polygons), cell_data=data))
    else:
        if elements.points.shape[1] != 3:
            raise InputError("it has cells of three dimensions, but points with two coordinates")
        faces, owners = _solid_faces(elements, cell_of)
        points = checked_points(elements.points, faces, "cell", owners)
        faces, kept = without_repeats(faces, 3)
        polytopes = replace(from_cell_faces(points, faces, owners[kept]), cell_data=data)
    require_faces(polytopes, len(cells))

    cell_groups = {name: cell_of[rows[is_cell[rows]]] for name, rows in elements.groups.items()}
    sides = {name: rows[dimensions[rows] == dimension - 1] for name, rows in elements.groups.items()}
    face_groups, warnings = faces_of_groups(polytopes, elements.corners, {k: v for k, v in sides.items() if len(v)})
    return replace(
        polytopes,
        cell_groups={name: np.unique(rows) for name, rows in cell_groups.items() if len(rows)},
        face_groups=face_groups,
        warnings=elements.warnings + polytopes.warnings + warnings,
        assumes=elements.assumes,
    )


def from_polyhedra(points: FloatArray, faces: Ragged, cells: IntArray, count: int) -> Polytopes:
    """Join `count` cells that each list their own faces, as yet unchecked: face i belongs to the cell `cells[i]`."""
    no_corners = Ragged.of_table(np.empty((count, 0), np.int64))
    return from_elements(Elements(points, np.full(count, Shape.POLYHEDRON), no_corners, polyhedra=(faces, cells)))


def checked_points(points: FloatArray, rows: Ragged, what: str, owners: IntArray | None = None) -> FloatArray:
    """The points, once each row is seen to list existing, finite ones. Row i is the `what` numbered `owners[i]`."""
    usable = np.abs(points) < LARGEST_COORDINATE
    wrong = (rows.values < 0) | (rows.values >= len(points))
    cause = f"that is not among the {len(points):,} points"
    if not wrong.any() and not usable.all():
        wrong = ~usable.all(axis=1)[rows.values]
        cause = "whose coordinates are not finite or are beyond 1e40"
        points = np.where(usable, points, 0.0)
    if wrong.any():
        row = rows.rows[np.argmax(wrong)]
        raise InputError(f"{what} {row if owners is None else owners[row]} has a point {cause} ({what}s count from 0)")
    return np.require(points, np.float64, ["C", "A", "W"])


def _solid_faces(elements: Elements, cell_of: IntArray) -> tuple[Ragged, IntArray]:
    """The faces of all cells, cell after cell, and the cell of each."""
    parts = []
    owners = []
    for shape, loops in _FACES.items():
        rows = np.flatnonzero(elements.shapes == shape)
        corners = np.concatenate(loops)
        if len(rows) == 0:
            continue
        short = rows[elements.corners.sizes[rows] <= corners.max()]
        if len(short):
            raise InputError(f"cell {cell_of[short[0]]} has too few points for its shape (cells count from 0)")
        table = elements.corners.values[elements.corners.offsets[rows, None] + np.arange(corners.max() + 1)]
        sizes = np.tile([len(loop) for loop in loops], len(rows))
        parts.append(Ragged(np.take(table, corners, axis=1).ravel(), offsets_of(sizes)))
        owners.append(np.repeat(cell_of[rows], len(loops)))
    if elements.polyhedra and len(elements.polyhedra[0]):
        parts.append(elements.polyhedra[0])
        owners.append(cell_of[elements.polyhedra[1]])
    if not parts:
        raise InputError("its polyhedra have no faces")
    if len(parts) == 1:
        return parts[0], owners[0]
    order = np.argsort(np.concatenate(owners), kind="stable")
    return Ragged.joined(parts).take(order), np.concatenate(owners)[order]


def _in_plane(polytopes: Polytopes) -> Polytopes:
    """Drop the coordinate that is constant, and put the components of the two that stay first in cell arrays."""
    if polytopes.points.shape[1] == 2 or len(polytopes.faces) == 0:
        return polytopes
    used = np.zeros(len(polytopes.points), bool)
    used[polytopes.faces.values] = True
    extents = np.ptp(polytopes.points[used], axis=0)
    normal = 2 - int(np.argmin(extents[::-1]))
    if extents[normal] > _FLAT * np.median(extents):
        raise InputError(
            "its cells are a surface that is not parallel to a coordinate plane. If it bounds a volume, mesh and "
            "save the volume too (Gmsh saves only the physical groups, if there are any)"
        )
    axes = np.array([*np.delete(np.arange(3), normal), normal])
    flat = replace(polytopes, points=np.ascontiguousarray(polytopes.points[:, axes[:2]]))
    if normal == 2:
        return flat
    orders = {
        (3,): axes,
        (6,): _SYMMETRIC[axes[[0, 1, 2, 0, 1, 0]], axes[[0, 1, 2, 1, 2, 2]]],
        (9,): (3 * axes[:, None] + axes).ravel(),
    }
    data = {name: v[:, orders[v.shape[1:]]] if v.shape[1:] in orders else v for name, v in flat.cell_data.items()}
    first, second = ("xyz"[axis] for axis in axes[:2])
    warning = f"The mesh lies in the {first}-{second} plane; its {first} and {second} are called x and y from here on."
    return replace(flat, cell_data=data, warnings=(warning,))


def faces_of_groups(
    polytopes: Polytopes, corners: Ragged, sides: dict[str, IntArray]
) -> tuple[dict[str, IntArray], tuple[str, ...]]:
    """The faces that the elements of each group are, and warnings about elements that are none."""
    if not sides:
        return {}, ()
    faces = polytopes.faces
    loops, kept = without_repeats(corners.take(np.concatenate(list(sides.values()))), polytopes.points.shape[1])
    touched = np.zeros(len(polytopes.points), bool)
    touched[loops.values[(loops.values >= 0) & (loops.values < len(touched))]] = True
    near = np.flatnonzero(touched[faces.values[faces.offsets[:-1]]])
    numbers = number_sets(Ragged.joined([faces.take(near), loops]))[0][len(near) :]
    offsets = offsets_of([len(rows) for rows in sides.values()])
    groups = {}
    warnings = []
    for name, matches in zip(sides, np.split(numbers, np.searchsorted(kept, offsets[1:-1])), strict=True):
        if np.any(matches < len(near)):
            groups[name] = np.unique(near[matches[matches < len(near)]])
        if stray := np.count_nonzero(matches >= len(near)):
            warnings.append(f"{stray:,} elements of the group {name!r} are not faces of any cell, and are left out.")
    return groups, tuple(warnings)
