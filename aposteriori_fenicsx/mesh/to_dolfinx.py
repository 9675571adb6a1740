"""The submesh as a DOLFINx mesh: whole, or cut apart along the faces of the polytopes.

In both, a rank's cells are its owned simplices, with their vertices in order and no ghost cells. DOLFINx may
reorder them: `topology.original_cell_index` has the global number of each cell's simplex. Both are collective.
"""

from typing import Any

import numpy as np
from mpi4py import MPI  # noqa: F401 (MPI must be up before DOLFINx loads)

# isort: split
import basix.ufl
import dolfinx
import ufl

from ..parallel.exchange import rank_offsets
from .mesh import Mesh
from .submesh import Submesh


def whole_domain(submesh: Submesh) -> Any:
    """The conforming simplicial mesh of the whole domain."""
    vertices = submesh.vertex_layout
    cells = vertices.numbers[submesh.simplices[: submesh.owned_count]]

    def stay_on_this_rank(*_: Any) -> Any:
        ranks = np.full(len(cells), submesh.comm.rank, np.int32)
        return dolfinx.graph.adjacencylist(ranks, np.arange(len(cells) + 1, dtype=np.int32))._cpp_object

    element = _coordinate_element(submesh.dimension)
    return dolfinx.mesh.create_mesh(submesh.comm, cells, element, submesh.points[vertices.owned], stay_on_this_rank)


def cut_domain(mesh: Mesh) -> Any:
    """The same simplices, where each polytope has its own copy of its vertices, and so touches no other.

    It is put together from a topology and a geometry, because `create_mesh` reorders the cells in a time that grows
    with the square of the number of separate pieces.
    """
    comm = mesh.comm
    submesh = mesh.submesh
    vertices, corners = mesh.cell_vertices
    points = submesh.points[vertices.values[: vertices.offsets[mesh.owned_count]]]
    corners = corners[: submesh.owned_count].astype(np.int32)
    numbers = rank_offsets(comm, len(points))[comm.rank] + np.arange(len(points))

    element = _coordinate_element(mesh.dimension)
    mapping = dolfinx.fem.coordinate_element(element.basix_element)
    cell_type = dolfinx.mesh.to_type(element.cell_type.name)
    simplices = submesh.layout.numbers[: submesh.owned_count]
    # No cell is a ghost, no vertex is on another rank, and one thread works.
    topology = dolfinx.cpp.mesh.create_topology(comm, [cell_type], [numbers[corners].ravel()], [simplices], [[]], [], 1)
    nodes = dolfinx.common.IndexMap(comm, len(points))
    geometry = dolfinx.mesh.create_geometry(nodes, corners, mapping, points, numbers)
    return dolfinx.mesh.Mesh(dolfinx.cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object), ufl.Mesh(element))


def _coordinate_element(d: int) -> Any:
    """The affine geometry of triangles or tetrahedra."""
    return basix.ufl.element("Lagrange", "triangle" if d == 2 else "tetrahedron", 1, shape=(d,))
