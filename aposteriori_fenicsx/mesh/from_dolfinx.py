"""A user's DOLFINx mesh as a mesh of polytopes, and the way back from our simplices to its cells."""

from typing import Any

import basix
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..errors import InputError
from ..kernels.graphs import components
from ..kernels.types import BoolArray, FloatArray, IntArray
from ..parallel.exchange import Route, anywhere, fetch, rank_offsets
from ..parallel.failure import failing_together
from ..parallel.global_order import GlobalOrder
from .distribution import distribute
from .fragment import UNLABELLED, Catalogue, FaceLabels, Fragment
from .mesh import Mesh
from .sending import send_simplices
from .subdivision.checks import refuse
from .submesh import signed_volumes, vertex_averages
from .tensor_cells import CutCells, cut_cells, is_affine, spanning_edges

# The cell array that holds each simplex's cell, by its global index in DOLFINx. Refining and merging keep it.
SOURCE = "dolfinx_cell"
# In reference coordinates. A vertex made by refinement leaves its DOLFINx cell only by rounding, far less than this.
_OUTSIDE_CELL = 1e-6
_KINDS = ("triangle", "tetrahedron", "quadrilateral", "hexahedron")

_NOT_AFFINE = {
    2: "A DOLFINx Function is no polynomial on the {} cells that are not parallelograms. There any Function of the "
    "solution or the data is replaced by a polynomial that interpolates it on each triangle.",
    3: "A DOLFINx Function is no polynomial on the {} cells that are not parallelepipeds. There any Function of the "
    "solution or the data is replaced by a polynomial that interpolates it on each tetrahedron, and a warped face by "
    "two triangles.",
}


def from_dolfinx(domain: Any, polytopes: Any = None, *, cell_tags: Any = None, facet_tags: Any = None) -> Mesh:
    """The mesh with the cells of this DOLFINx mesh, which must be straight. Collective.

    Triangles and tetrahedra are its submesh. A quadrilateral is cut into two triangles, and a hexahedron into six
    tetrahedra. If some are not affine, `assumes` says what is not exact on them.

    Args:
        domain: The DOLFINx mesh, with any partition and ghosts.
        polytopes: An integer for each of this rank's cells, with or without its ghosts. The cells that share one, on
            any ranks, make a polytope, and polytopes are in the order of these integers. By default each cell is a
            polytope, in the order of DOLFINx's global indices.
        cell_tags: `MeshTags` of cells. The value 3 gives the group "3".
        facet_tags: `MeshTags` of facets, likewise.
    """
    _check_kind(domain)
    comm = domain.comm
    topology = domain.topology
    geometry = domain.geometry
    d = topology.dim
    count = topology.index_map(d).size_local
    sources = global_indices(topology.index_map(d), np.arange(count))
    cell_ids = sources if polytopes is None else GlobalOrder(comm, _polytope_numbers(domain, polytopes)).places
    total = comm.allreduce(int(cell_ids.max(initial=-1)), MPI.MAX) + 1

    nodes = geometry.dofmaps[0][:count]
    vertex_ids, first, vertices = np.unique(
        global_indices(geometry.index_map(), nodes), return_index=True, return_inverse=True
    )
    points = geometry.x[nodes.ravel()[first], :d]
    vertices = vertices.reshape(nodes.shape)
    # The input's numbers do not depend on the partition, so neither do the diagonals.
    cut = _cut(points, vertices, np.asarray(geometry.input_global_indices, np.int64)[nodes])
    with failing_together(comm):
        fault = "has no volume" if nodes.shape[1] == d + 1 else "has no volume, or is too far from convex"
        refuse(sources[~cut.is_valid], f"of the DOLFINx mesh {fault}")
    each = cut.corners.shape[1]
    cells = np.arange(count)[:, None, None]
    simplices = vertices[cells, cut.corners].reshape(-1, d + 1)

    topology.create_entities(d - 1)
    topology.create_connectivity(d, d - 1)
    of_facets = np.array(basix.topology(domain.basix_cell())[d - 1])
    facets = topology.connectivity(d, d - 1).array.reshape(-1, len(of_facets))[:count]
    facets = global_indices(topology.index_map(d - 1), facets)
    # Each triangle of a warped facet is a plane surface, with a label of its own.
    parts = 2 if of_facets.shape[1] == 4 else 1
    side_labels = np.where(cut.facets < 0, UNLABELLED, parts * facets[cells, cut.facets] + cut.halves).ravel()
    labelled = np.flatnonzero(side_labels != UNLABELLED)
    ids, first = np.unique(side_labels[labelled], return_index=True)
    sides = labelled[first]
    of_labels = vertices[sides[:, None] // (each * (d + 1)), of_facets[cut.facets.ravel()[sides]]]
    anchors = vertex_averages(points, np.sort(of_labels, axis=1))
    origins = ids // parts
    cell_zones, cell_groups = _zones(domain=domain, tags=cell_tags, dimension=d, wanted=sources, name="cell_tags")
    face_zones, face_groups = _zones(domain=domain, tags=facet_tags, dimension=d - 1, wanted=origins, name="facet_tags")
    distorted = comm.allreduce(int(np.count_nonzero(~is_affine(points[vertices]))))
    assumes = (_NOT_AFFINE[d].format(distorted),) if distorted else ()
    cell_ids = cell_ids.repeat(each)
    fragment = Fragment(
        points=points,
        vertex_ids=vertex_ids,
        simplices=simplices,
        cell_ids=cell_ids,
        side_labels=side_labels.reshape(simplices.shape),
        labels=FaceLabels(ids, origins, face_zones, anchors),
        origins=cell_ids,
        zones=cell_zones.repeat(each),
        data={SOURCE: sources.repeat(each)},
        catalogue=Catalogue(total, cell_groups, face_groups, assumes=assumes),
    )
    if polytopes is None:
        return distribute(comm, fragment)
    mesh = distribute(comm, send_simplices(comm, fragment, np.arange(len(cell_ids)), cell_ids * comm.size // total))
    _check_connected(mesh)
    return mesh


def _cut(points: FloatArray, vertices: IntArray, priorities: IntArray) -> CutCells:
    """As `cut_cells`, for simplices too."""
    if vertices.shape[1] > points.shape[1] + 1:
        return cut_cells(points[vertices], priorities)
    own = np.broadcast_to(np.arange(vertices.shape[1]), (len(vertices), 1, vertices.shape[1]))
    return CutCells(own, own, np.broadcast_to(0, own.shape), np.abs(signed_volumes(points, vertices)) > 0)


def global_indices(index_map: Any, local: NDArray[Any]) -> IntArray:
    """The global indices of these local ones, in their shape."""
    return index_map.local_to_global(np.ascontiguousarray(local, np.int32).ravel()).reshape(local.shape)


def source_cells(mesh: Mesh, domain: Any) -> tuple[IntArray, FloatArray]:
    """For each local simplex, the cell of the DOLFINx mesh that it lies in. Collective.

    Returns:
        The cells' global indices, and their corners of shape (simplices, d + 1 or 2^d, d), in DOLFINx's order.

    Raises:
        InputError: If the mesh was not made from this one.
    """
    _check_kind(domain)
    d = mesh.dimension
    cells = domain.topology.index_map(domain.topology.dim)
    error = InputError("the mesh was not made by from_dolfinx from this DOLFINx mesh, or that has moved since")
    if SOURCE not in mesh.fragment.data or domain.topology.dim != d or domain.comm.size != mesh.comm.size:
        raise error
    sources = mesh.fragment.data[SOURCE].astype(np.int64)
    if anywhere(mesh.comm, (sources < 0) | (sources >= cells.size_global)):
        raise error
    corners = fetch(mesh.comm, domain.geometry.x[domain.geometry.dofmaps[0][: cells.size_local], :d], sources)
    if anywhere(mesh.comm, _is_outside(mesh.submesh.points[mesh.submesh.simplices], corners)):
        raise error
    return sources, corners


def _is_outside(points: FloatArray, corners: FloatArray) -> BoolArray:
    """Whether points of shape (cells, n, d) leave their simplices; or, of other cells, the boxes around them."""
    inverses = np.linalg.inv(spanning_edges(corners))
    reference = (points - corners[:, :1]) @ inverses
    if corners.shape[1] == corners.shape[2] + 1:
        return (reference.min(axis=2) < -_OUTSIDE_CELL) | (reference.sum(axis=2) > 1 + _OUTSIDE_CELL)
    box = (corners - corners[:, :1]) @ inverses
    beyond = np.maximum(box.min(axis=1, keepdims=True) - reference, reference - box.max(axis=1, keepdims=True))
    return beyond.max(axis=2) > _OUTSIDE_CELL


def _check_kind(domain: Any) -> None:
    """Refuse anything but a DOLFINx mesh of straight cells in double precision, of full dimension."""
    if not hasattr(domain, "topology") or not hasattr(domain, "geometry"):
        raise InputError(f"a DOLFINx mesh is needed, not a {type(domain).__name__}")
    kind = domain.topology.cell_name()
    geometry = domain.geometry
    if kind not in _KINDS:
        raise InputError(f"the DOLFINx mesh has {kind} cells; the kinds that can be taken are {', '.join(_KINDS)}")
    if geometry.cmaps[0].degree != 1:
        raise InputError(
            f"the DOLFINx mesh is curved (of degree {geometry.cmaps[0].degree}), and the bound needs straight cells"
        )
    if geometry.dim != domain.topology.dim:
        raise InputError("the DOLFINx mesh is a surface in 3D; make a plane mesh with two coordinates (gdim=2)")
    if geometry.x.dtype != np.float64:
        raise InputError("the DOLFINx mesh is in single precision, and the bound needs double (dtype=numpy.float64)")


def _polytope_numbers(domain: Any, polytopes: Any) -> IntArray:
    """The user's polytope numbers, checked, for this rank's owned DOLFINx cells. Collective."""
    cells = domain.topology.index_map(domain.topology.dim)
    with failing_together(domain.comm):
        numbers = np.asarray(polytopes)
        if numbers.shape not in ((cells.size_local,), (cells.size_local + cells.num_ghosts,)):
            raise InputError(
                f"polytopes must have one integer for each of this rank's {cells.size_local} cells, but has the "
                f"shape {numbers.shape}"
            )
        numbers = numbers[: cells.size_local]
        if numbers.dtype.kind not in "biuf" or not np.all((numbers >= 0) & (numbers < 2.0**62) & (numbers % 1 == 0)):
            raise InputError("polytopes must hold whole numbers from 0 up")
    return numbers.astype(np.int64)


def _zones(domain: Any, tags: Any, dimension: int, wanted: IntArray, name: str) -> tuple[IntArray, dict[str, IntArray]]:
    """The zone of each entity with these global indices, and the groups. A tag on any rank counts for all."""
    if tags is None:
        return np.zeros(len(wanted), np.int64), {}
    comm = domain.comm
    entities = domain.topology.index_map(dimension)
    with failing_together(comm):
        local = entities.size_local + entities.num_ghosts
        if getattr(tags, "dim", None) != dimension or tags.indices.max(initial=-1) >= local:
            raise InputError(f"{name} must be MeshTags of this mesh, of dimension {dimension}")
    values = np.unique(np.concatenate(comm.allgather(np.unique(tags.values))))
    tagged = global_indices(entities, tags.indices)
    offsets = rank_offsets(comm, entities.size_local)
    route = Route(comm, np.searchsorted(offsets, tagged, side="right") - 1)
    zones = np.zeros(entities.size_local, int)
    np.maximum.at(zones, route.send(tagged) - offsets[comm.rank], route.send(np.searchsorted(values, tags.values) + 1))
    return fetch(comm, zones, wanted), {str(value): np.array([zone]) for zone, value in enumerate(values, 1)}


def _check_connected(mesh: Mesh) -> None:
    """Refuse a polytope whose simplices are not joined by facets, as no flux can be lifted into it. Collective."""
    cells = mesh.simplex_cells
    pairs = mesh.submesh.facet_sides
    pairs = pairs[pairs[:, 1] >= 0] // (mesh.dimension + 1)
    pieces = components(pairs[cells[pairs[:, 0]] == cells[pairs[:, 1]]], len(cells))
    apart = pieces != pieces[mesh.simplex_offsets[cells]]
    with failing_together(mesh.comm):
        if apart.any():
            simplex = int(np.argmax(apart))
            place = ", ".join(f"{x:g}" for x in mesh.submesh.centroids[simplex])
            raise InputError(
                f"the polytope at ({place}) is in several pieces that share no facet; the integers in polytopes are "
                "global, so give each connected polytope its own on all ranks"
            )
