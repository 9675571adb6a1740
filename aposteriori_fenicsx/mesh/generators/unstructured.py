"""Unstructured simplicial meshes, by Gmsh."""

import numpy as np

from ...kernels.ragged import Ragged
from ..gmsh_session import gmsh_session
from ..polytopes import Polytopes, from_cell_faces
from ..submesh import SIDE_VERTICES
from .domains import Domain, grid_shape

# About how many simplices Gmsh puts in a cube whose side is the mesh size.
_DENSITY = {2: 2.3, 3: 4.7}
_OPTIONS = {
    "Mesh.MeshSizeMin": 0,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeExtendFromBoundary": 1,
    # Delaunay: the frontal algorithm would lay a regular pattern of triangles.
    "Mesh.Algorithm": 5,
    "Mesh.Algorithm3D": 1,
    "Mesh.ElementOrder": 1,
    "Mesh.RecombineAll": 0,
    "Mesh.RandomSeed": 1,
}
# Gmsh's points on the sides of the box and of the notch are off by rounding. Within this they are put back exactly.
_ON_SIDE = 1e-12


def unstructured(domain: Domain, simplices: int) -> Polytopes:
    """About so many triangles or tetrahedra, or the few that a coarse mesh of the domain needs."""
    dimension = domain.dimension
    boxes = simplices / _DENSITY[dimension] / (1 - domain.notched / 2**dimension)
    # Gmsh meshes a box measured in mesh sizes, so that a thin domain gets thin simplices, not countless ones.
    lengths = np.ones(dimension) if domain.notched else grid_shape(domain.lengths, boxes).astype(np.float64)
    size = (lengths.prod() / boxes) ** (1 / dimension)
    with gmsh_session(_OPTIONS | {"Mesh.MeshSizeMax": size}) as gmsh:
        shapes = gmsh.model.occ
        add = shapes.addRectangle if dimension == 2 else shapes.addBox
        box = add(0, 0, 0, *lengths)
        if domain.notched:
            shapes.cut([(dimension, box)], [(dimension, add(0, 0, 0, *lengths / 2))])
        shapes.synchronize()
        gmsh.model.mesh.generate(dimension)
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        corners = gmsh.model.mesh.getElementsByType(2 if dimension == 2 else 4)[1]
    order = np.argsort(tags)
    fractions = coordinates.reshape(-1, 3)[order, :dimension] / lengths
    halves = np.round(2 * fractions) / 2
    fractions = np.where(np.abs(fractions - halves) < _ON_SIDE, halves, fractions)
    cells = np.searchsorted(tags[order], corners).reshape(-1, dimension + 1)
    rows = np.floor(fractions[cells].mean(axis=1) * lengths / size)
    sides = Ragged.of_table(cells[np.lexsort(rows.T)][:, SIDE_VERTICES[dimension]].reshape(-1, dimension))
    return from_cell_faces(domain.place(fractions), sides, np.arange(len(sides)) // (dimension + 1))
