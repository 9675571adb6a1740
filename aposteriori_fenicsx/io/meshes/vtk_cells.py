"""VTK's cell types and structured grids, which its XML and legacy formats share."""

import math
from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from ...kernels.ragged import Ragged
from ...kernels.types import FloatArray, IntArray
from ...mesh.curved import by_corners, first_of_rows
from ...mesh.element_lists import Elements, Shape, groups_by_number
from ...mesh.polytopes import LARGEST_COORDINATE
from ..parsing.limits import GRID_CELLS, checked_count

TRIANGLE = 5
STRIP = 6
POLYGON = 7
PIXEL = 8
TETRAHEDRON = 10
VOXEL = 11
POLYHEDRON = 42
POLYDATA_TYPES = {"verts": 2, "lines": 4, "polys": POLYGON, "strips": STRIP}
# The arrays in which meshers and converters put the number of each element's group.
GROUP_ARRAYS = ("gmsh:physical", "CellEntityIds", "MaterialIDs", "medit:ref", "tetgen:ref")
GHOSTS = "The file is one piece of a mesh, and without its ghost cells it is taken as the whole domain."
# By their flags in vtkGhostType.
_LEFT_OUT = {1: GHOSTS, 32: "The cells that the file marks as hidden are taken to be outside the domain."}
_QUADRATIC_POLYGON = 36
# For each shape and number of corners (0: all its points), the types of first order and those of higher order.
_TYPES = {
    (Shape.POINT, 0): ((0, 1, 2, 4), ()),
    (Shape.LINE, 2): ((3,), (21, 35, 68, 75)),
    (Shape.POLYGON, 0): ((POLYGON,), (_QUADRATIC_POLYGON,)),
    (Shape.POLYGON, 3): ((TRIANGLE,), (22, 34, 69, 76)),
    (Shape.POLYGON, 4): ((PIXEL, 9), (23, 28, 30, 70, 77)),
    (Shape.TETRAHEDRON, 4): ((TETRAHEDRON,), (24, 71, 78)),
    (Shape.PYRAMID, 5): ((14,), (27, 37, 74, 81)),
    (Shape.PRISM, 6): ((13,), (26, 31, 32, 73, 80)),
    (Shape.HEXAHEDRON, 8): ((VOXEL, 12), (25, 29, 33, 72, 79)),
    (Shape.PENTAGONAL_PRISM, 10): ((15,), ()),
    (Shape.HEXAGONAL_PRISM, 12): ((16,), ()),
    (Shape.POLYHEDRON, 0): ((POLYHEDRON,), ()),
}
_SHAPES = np.full(83, -1)
_CORNERS = np.zeros(83, np.int64)
_CURVED = np.zeros(83, bool)
for (_shape, _corners), (_linear, _higher) in _TYPES.items():
    _SHAPES[[*_linear, *_higher]] = _shape
    _CORNERS[[*_linear, *_higher]] = _corners
    _CURVED[list(_higher)] = True


def vtk_elements(
    points: FloatArray,
    types: IntArray,
    nodes: Ragged,
    data: dict[str, FloatArray],
    polyhedra: tuple[Ragged, IntArray] | None = None,
) -> Elements:
    """Elements from VTK's types and nodes. Cells that VTK marks as ghosts or as hidden are left out."""
    if len(types) != len(nodes):
        raise InputError(f"it has {len(types):,} cell types for {len(nodes):,} cells")
    known = np.clip(types, -1, len(_SHAPES) - 1)
    shapes = _SHAPES[known]
    corners = _CORNERS[known]
    sizes = nodes.sizes
    if np.any(shapes < 0):
        cell = np.argmin(shapes)
        hint = ": cut the strips with ParaView's Triangulate filter" * bool(types[cell] == STRIP)
        raise InputError(f"cell {cell} has the VTK type {types[cell]}, which is not read{hint} (cells count from 0)")
    wrong = np.flatnonzero((sizes < corners) | ((sizes > corners) & (corners > 0) & ~_CURVED[types]))
    if len(wrong):
        cell = wrong[0]
        raise InputError(f"cell {cell} of VTK type {types[cell]} has {sizes[cell]} points (cells count from 0)")
    corners = np.where(corners > 0, corners, np.where(types == _QUADRATIC_POLYGON, sizes // 2, sizes))
    warnings, assumes = by_corners(points, nodes, corners, types)
    nodes = first_of_rows(nodes, corners)
    # Pixels and voxels list their corners row by row, and not around.
    starts = np.concatenate(
        [nodes.offsets[:-1][(types == PIXEL) | (types == VOXEL)], nodes.offsets[:-1][types == VOXEL] + 4]
    )
    if len(starts):
        nodes = Ragged(nodes.values.copy(), nodes.offsets)
        nodes.values[starts + 2], nodes.values[starts + 3] = nodes.values[starts + 3], nodes.values[starts + 2]

    data = dict(data)
    ghosts = data.pop("vtkGhostType", np.empty((0, 0)))
    if ghosts.ndim == 1:
        for flag, sentence in _LEFT_OUT.items():
            marked = np.isin(ghosts, [flags for flags in range(256) if flags & flag])
            assumes += (sentence,) * bool(marked.any())
            shapes[marked] = Shape.POINT
    if polyhedra:
        kept = np.flatnonzero(shapes[polyhedra[1]] == Shape.POLYHEDRON)
        polyhedra = polyhedra if len(kept) == len(polyhedra[1]) else (polyhedra[0].take(kept), polyhedra[1][kept])
    groups = next((groups_by_number(data[name]) for name in GROUP_ARRAYS if name in data), {})
    return Elements(points, shapes, nodes, groups, data, polyhedra, warnings=warnings, assumes=assumes)


def grid_cells(sizes: Sequence[int]) -> tuple[IntArray, Ragged]:
    """The types and nodes of the cells of a grid with so many points along x, y and z; x runs fastest."""
    if len(sizes) != 3 or min(sizes) < 1 or sorted(sizes)[1] < 2:
        raise InputError(f"a grid of {' × '.join(map(str, sizes[:4]))} points has no cells of two or three dimensions")
    count = checked_count(math.prod(max(size - 1, 1) for size in sizes), "cells of a structured grid", GRID_CELLS)
    numbers = np.arange(math.prod(sizes)).reshape(sizes[::-1]).squeeze()
    corners = numbers[(slice(2),) * numbers.ndim].ravel()
    firsts = numbers[(slice(-1),) * numbers.ndim].ravel()
    return np.full(count, VOXEL if numbers.ndim == 3 else PIXEL), Ragged.of_table(firsts[:, None] + corners)


def grid_points(axes: Sequence[FloatArray]) -> FloatArray:
    """The points of the grid with these x, y and z."""
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)


def image_points(sizes: Sequence[int], first: Sequence[int], frame: dict[str, FloatArray]) -> FloatArray:
    """The points of a uniform grid whose indices start at `first`, from its origin, spacing and direction."""
    defaults = {"origin": np.zeros(3), "spacing": np.ones(3), "direction": np.eye(3).ravel()}
    for name, values in frame.items():
        if len(values) != len(defaults[name]) or not np.all(np.abs(values) < LARGEST_COORDINATE):
            raise InputError(f"the {name} of the grid is not {len(defaults[name])} finite numbers")
    origin, spacing, direction = (defaults | frame).values()
    indices = grid_points([start + np.arange(size, dtype=float) for start, size in zip(first, sizes, strict=True)])
    return origin + (indices * spacing) @ direction.reshape(3, 3).T
