"""Tetrahedralise polyhedra that have no kernel, keeping the triangles of their surface."""

from typing import Any

import numpy as np

from ...kernels.numbering import number_rows
from ...kernels.ragged import Ragged, offsets_of
from ...kernels.types import FloatArray, IntArray
from ..gmsh_session import gmsh_session
from ..submesh import signed_volumes, vertex_averages
from .rays import winding_numbers

_OPTIONS = {
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeMax": 1e22,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.Algorithm3D": 1,
    "Mesh.ElementOrder": 1,
    "Mesh.Renumber": 0,
    "Mesh.Optimize": 1,
    "Mesh.AngleToleranceFacetOverlap": 1e-4,
}
# The sides of a right-handed tetrahedron, each counter-clockwise from outside.
_OUTWARD_SIDES = np.array([[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]])
# Gmsh is given so many differently sheared copies of a cell before the cell is refused.
_ATTEMPTS = 6
# The least volume of a tetrahedron, over the product of its largest side and the cell's size.
_THINNEST = 1e-9


def tetrahedralise(points: FloatArray, walls: Ragged) -> tuple[FloatArray, Ragged]:
    """Fill polyhedra, given by their outward walls. It stops at the first that cannot be filled.

    Returns:
        The points with any new inner ones after them, and the tetrahedra of each polyhedron that was filled.
    """
    all_points = [points]
    count = len(points)
    filled = [np.empty((0, 4), np.int64)]
    with gmsh_session(_OPTIONS) as gmsh:
        for start, end in zip(walls.offsets[:-1], walls.offsets[1:], strict=True):
            vertices, triangles = np.unique(walls.values[start:end], return_inverse=True)
            filling = _fill(gmsh, points[vertices], triangles.reshape(-1, 3))
            if filling is None:
                break
            inner, tetrahedra = filling
            filled.append(np.concatenate([vertices, count + np.arange(len(inner))])[tetrahedra])
            all_points.append(inner)
            count += len(inner)
    return np.concatenate(all_points), Ragged(np.concatenate(filled), offsets_of([len(rows) for rows in filled[1:]]))


def _fill(gmsh: Any, corners: FloatArray, triangles: IntArray) -> tuple[FloatArray, IntArray] | None:
    """One polyhedron's new inner points and its tetrahedra, or None if Gmsh finds none.

    Gmsh sees the cell stretched to a round shape. After a failure it sees it sheared, and takes another path.
    """
    centre = corners.mean(axis=0)
    random = np.random.default_rng(0)
    _, extents, axes = np.linalg.svd(corners - centre, full_matrices=False)
    for attempt in range(_ATTEMPTS):
        stretch = axes.T / extents @ (np.eye(3) + min(attempt, 1) * random.uniform(-0.3, 0.3, (3, 3)))
        stretch[:, 0] *= np.sign(np.linalg.det(stretch))
        rounded = (corners - centre) @ stretch
        try:
            inner, tetrahedra = _mesh(gmsh, rounded, triangles)
        except Exception:  # Gmsh raises nothing more specific.
            continue
        inner = centre + inner @ np.linalg.inv(stretch)
        points = (np.concatenate([corners, inner]) - centre) @ stretch
        # Gmsh fills cavities too.
        tetrahedra = tetrahedra[winding_numbers(points, triangles, vertex_averages(points, tetrahedra)) == 1]
        if _fills(points, tetrahedra, triangles):
            return inner, tetrahedra
    return None


def _mesh(gmsh: Any, corners: FloatArray, triangles: IntArray) -> tuple[FloatArray, IntArray]:
    """Have Gmsh fill a closed surface of triangles. Returns the points that it added, and the tetrahedra."""
    model = gmsh.model
    model.remove()
    model.add("aposteriori")
    surface = model.addDiscreteEntity(2)
    model.mesh.addNodes(2, surface, np.arange(len(corners)) + 1, corners.ravel())
    model.mesh.addElementsByType(surface, 2, [], triangles.ravel() + 1)
    model.geo.addVolume([model.geo.addSurfaceLoop([surface])])
    model.geo.synchronize()
    model.mesh.generate(3)
    tags, coordinates, _ = model.mesh.getNodes()
    order = np.argsort(tags)
    tetrahedra = np.searchsorted(tags[order], model.mesh.getElementsByType(4)[1]).reshape(-1, 4)
    return coordinates.reshape(-1, 3)[order[len(corners) :]], tetrahedra


def _fills(points: FloatArray, tetrahedra: IntArray, walls: IntArray) -> bool:
    """Whether the tetrahedra are right-handed, and their sides cancel in pairs but for exactly the walls."""
    corners = points[tetrahedra[:, _OUTWARD_SIDES]]
    areas = np.linalg.norm(np.cross(corners[:, :, 1] - corners[:, :, 0], corners[:, :, 2] - corners[:, :, 0]), axis=2)
    if np.any(signed_volumes(points, tetrahedra) <= _THINNEST * areas.max(axis=1) * np.abs(points).max()):
        return False
    sides = np.concatenate([tetrahedra[:, _OUTWARD_SIDES].reshape(-1, 3), walls[:, ::-1]])
    numbers = number_rows(np.sort(sides, axis=1))[0]
    parities = np.sign(sides - np.roll(sides, 1, axis=1)).prod(axis=1)
    return bool(np.all(np.bincount(numbers) == 2) and not np.bincount(numbers, parities).any())
