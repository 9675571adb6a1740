"""Give cells a new submesh: the cones from their centroids over the facets of their boundaries."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ..kernels.types import BoolArray
from .distribution import with_ghosts
from .fragment import UNLABELLED
from .mesh import Mesh

# A cell keeps its simplices if a cone would have less than this share of their mean height.
_LEAST_HEIGHT = 0.02


def with_cones(mesh: Mesh, is_wanted: BoolArray) -> Mesh:
    """The same cells and faces, with new simplices in the flagged owned cells. Collective.

    A cut that passes near a vertex inside a cell leaves flat simplices, through which a flux is lifted badly. Cones
    have no such vertex. A cell stays as it is if it is not star-shaped about its centroid, or if its simplices carry
    anything that cones would lose: a label between them, or different origins, zones or data.
    """
    fragment = mesh.fragment
    submesh = mesh.submesh
    d = mesh.dimension
    simplices = np.flatnonzero(is_wanted[mesh.simplex_cells[: submesh.owned_count]])
    cells = mesh.simplex_cells[simplices]
    is_kept = np.ones(mesh.local_count, bool)
    is_kept[cells] = np.diff(mesh.simplex_offsets)[cells] == 1
    for values in (fragment.origins, fragment.zones, *fragment.data.values()):
        own = values[simplices]
        first = values[mesh.simplex_offsets[cells]]
        differs = (own != first) & ((own == own) | (first == first))  # Two NaNs do not differ.
        is_kept[cells[differs.any(axis=tuple(range(1, values.ndim)))]] = True

    sides = (simplices[:, None] * (d + 1) + np.arange(d + 1)).ravel()
    cells = cells.repeat(d + 1)
    facing = submesh.neighbours.ravel()[sides]
    is_inside = (facing >= 0) & (mesh.simplex_cells[facing // (d + 1)] == cells)
    is_kept[cells[is_inside & (fragment.side_labels.ravel()[sides] != UNLABELLED)]] = True
    sides = sides[~is_inside]
    cells = cells[~is_inside]
    vertices = submesh.side_vertices(sides)
    normals = submesh.side_normals(sides)
    areas = np.linalg.norm(normals, axis=1)
    heights = np.einsum("ni,ni->n", submesh.points[vertices[:, 0]] - mesh.centroids[cells], normals) / areas
    mean_heights = d * mesh.volumes[cells] / np.bincount(cells, areas)[cells]
    is_kept[cells[heights < _LEAST_HEIGHT * mean_heights]] = True

    is_base = ~is_kept[cells]
    coned, apexes = np.unique(cells[is_base], return_inverse=True)
    kept = np.flatnonzero(is_kept[mesh.simplex_cells[: submesh.owned_count]])
    rebuilt = fragment.take(np.append(kept, sides[is_base] // (d + 1)))
    rebuilt.simplices[len(kept) :] = np.column_stack([vertices[is_base], len(fragment.points) + apexes])
    rebuilt.side_labels[len(kept) :, :d] = UNLABELLED
    rebuilt.side_labels[len(kept) :, d] = fragment.side_labels.ravel()[sides[is_base]]
    unused = mesh.comm.allreduce(int(fragment.vertex_ids.max(initial=-1)) + 1, MPI.MAX)
    points = np.concatenate([fragment.points, mesh.centroids[coned]])
    vertex_ids = np.append(fragment.vertex_ids, unused + mesh.cell_ids[coned])
    return with_ghosts(mesh.comm, replace(rebuilt, points=points, vertex_ids=vertex_ids).trimmed())
