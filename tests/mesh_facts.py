"""Small meshes, and checks that rest on geometry alone, for the tests of the mesh package."""

import itertools

import numpy as np
from mpi4py import MPI
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from aposteriori_fenicsx.kernels.ragged import Ragged, offsets_of
from aposteriori_fenicsx.mesh.distribution import distribute
from aposteriori_fenicsx.mesh.polytopes import from_cell_faces, from_polygons
from aposteriori_fenicsx.mesh.subdivision import subdivide

KINDS = ["voronoi", "cartesian", "simplex", "agglomerated"]
# Volume and area of the boundary.
MEASURES = {"unit-square": (1, 4), "l-shape": (3, 8), "unit-cube": (1, 6), "fichera": (7, 24)}
CUBE = np.array(list(itertools.product((0.0, 1.0), repeat=3)))
CUBE_FACES = [[0, 1, 3, 2], [4, 5, 7, 6], [0, 1, 5, 4], [2, 3, 7, 6], [0, 2, 6, 4], [1, 3, 7, 5]]


def ragged(rows):
    return Ragged(np.concatenate(rows).astype(np.int64), offsets_of([len(row) for row in rows]))


def rows_of(table):
    return np.split(table.values, table.offsets[1:-1])


def polygons(points, loops):
    return from_polygons(np.array(points, float), ragged(loops))


def polyhedra(points, cells):
    owners = np.repeat(np.arange(len(cells)), [len(faces) for faces in cells])
    return from_cell_faces(np.array(points, float), ragged([face for faces in cells for face in faces]), owners)


def prism(base):
    """The cell of height 1 over a polygon."""
    n = len(base)
    points = [(*corner, z) for z in (0, 1) for corner in base]
    sides = [[i, (i + 1) % n, n + (i + 1) % n, n + i] for i in range(n)]
    return polyhedra(points, [[list(range(n)), list(range(n, 2 * n)), *sides]])


def mesh_of(polytopes):
    return distribute(MPI.COMM_SELF, subdivide(polytopes))


def shoelace(corners):
    x, y = (corners - corners[0]).T
    return np.sum(x * np.roll(y, -1) - y * np.roll(x, -1)) / 2


def diameters(mesh):
    cells = (mesh.submesh.points[row] for row in rows_of(mesh.cell_vertices[0]))
    return np.array([np.linalg.norm(corners[:, None] - corners, axis=2).max() for corners in cells])


def assert_sound(mesh, volume, area=None, tolerance=1e-10):
    """The submesh of a serial mesh is conforming and fills this volume; cells are connected and faces planar."""
    submesh, faces, corners = mesh.submesh, mesh.faces, mesh.dimension + 1
    assert submesh.volumes.min() > 0
    np.testing.assert_allclose(mesh.volume, volume, rtol=tolerance)
    if area is not None:
        np.testing.assert_allclose(faces.areas[faces.on_boundary].sum(), area, rtol=tolerance)
    assert np.bincount(submesh.facets.ravel()).max() <= 2
    pairs, labels = submesh.facet_sides[submesh.facet_sides[:, 1] >= 0], mesh.fragment.side_labels.ravel()
    assert np.all(np.sum(submesh.side_normals(pairs[:, 0]) * submesh.side_normals(pairs[:, 1]), axis=1) < 0)
    assert np.array_equal(labels[pairs[:, 0]], labels[pairs[:, 1]])
    assert np.isin(labels[submesh.neighbours.ravel() < 0], mesh.fragment.labels.ids).all()
    np.testing.assert_allclose(np.linalg.norm(faces.normals, axis=1), faces.areas, rtol=tolerance)

    links = pairs // corners
    links = links[mesh.simplex_cells[links[:, 0]] == mesh.simplex_cells[links[:, 1]]]
    graph = coo_array((np.ones(len(links)), links.T), shape=(mesh.simplex_count,) * 2)
    assert connected_components(graph, directed=False)[0] == mesh.cell_count
    assert np.array_equal(mesh.cell_ids, np.arange(mesh.cell_count))
