"""Point values on the flat simplices that are left where an inner surface was cut into the mesh.

Averaging gives each vertex a small error of its own. Across a simplex of thickness δ, those errors make a gradient of
the order 1/δ, and so an estimate that grows without limit as a cut comes near a vertex.
"""

import numpy as np
import scipy
from scipy.sparse import coo_array

from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray
from ..mesh.fragment import used_points
from ..mesh.inner_surfaces import in_zones, surfaces_of
from ..mesh.mesh import Mesh
from ..parallel.exchange import anywhere
from ..parallel.gathering import allgather_rows
from ..problems.moments import hat_gradients
from .operators import Operators

# A simplex is flat if it is this many times as long as it is thick.
_FLAT = 8.0
# This share of each diagonal entry ties a vertex to its given value, for a piece of the mesh that is flat throughout.
_TIE = 1e-12


def relax_flat_simplices(
    operators: Operators, values: FloatArray, face_flux: FloatArray, stiffness: FloatArray | None
) -> None:
    """Change the values at the vertices of flat simplices near inner surfaces, except on the Dirichlet boundary.

    The new ones minimise Σ ‖K^½(∇ζ - g)‖² over the simplices, where g is the cell's mean ∇p on a flat simplex, and the
    present ∇ζ on any other. A linear pressure stays exact. The vertices are few, so every rank solves for them all.
    Collective.

    Args:
        operators: Of the mesh and data.
        values: The point values at the local vertices of `Data.potential_submesh`, which are overwritten.
        face_flux: Shape (local faces,).
        stiffness: That of `DiscreteSolution`.
    """
    mesh = operators.mesh
    data = operators.data
    comm = mesh.comm
    submesh = data.potential_submesh
    corners = submesh.simplices[: submesh.owned_count]

    # A cut splits edges of the cells that it passes through, and so simplices of their neighbours too.
    sides = np.flatnonzero(in_zones(mesh, *(surface.zones for surface in surfaces_of(mesh))))
    is_beside = np.isin(mesh.simplex_cells, mesh.simplex_cells[sides // (mesh.dimension + 1)])
    touches = used_points(submesh.simplices[is_beside], len(values))[corners].any(axis=1)
    near = np.flatnonzero(np.isin(mesh.simplex_cells[: len(corners)], mesh.simplex_cells[: len(corners)][touches]))
    points = submesh.points[corners[near]]
    lengths = np.linalg.norm(points[:, :, None] - points[:, None], axis=3).max(axis=(1, 2))
    flat = near[lengths * np.linalg.norm(hat_gradients(submesh, near), axis=2).max(axis=1) > _FLAT]
    free = np.setdiff1d(corners[flat], data.dirichlet.vertices)
    if not anywhere(comm, len(free)):
        return
    vertex_ids = submesh.vertex_layout.numbers
    free_ids = np.unique(allgather_rows(comm, vertex_ids[free]))
    unknowns = np.where(np.isin(vertex_ids, free_ids), np.searchsorted(free_ids, vertex_ids), -1)

    simplices = np.flatnonzero((unknowns[corners] >= 0).any(axis=1))
    hats = hat_gradients(submesh, simplices)
    tensors = data.permeability.mean[data.permeability.rows[simplices]]
    weighted = submesh.volumes[simplices, None, None] * hats @ tensors
    nodal = values[corners[simplices]]
    velocities = _mean_velocities(mesh, face_flux) * (1.0 if stiffness is None else stiffness[:, None])
    gradients = -np.linalg.solve(tensors, velocities[mesh.simplex_cells[simplices], :, None])[:, :, 0]
    misses = gradients - np.einsum("ni,nik->nk", nodal - nodal[:, :1], hats)
    loads = np.einsum("nik,nk->ni", weighted, misses * np.isin(simplices, flat)[:, None])

    # The number -1 of a fixed vertex becomes a last row and column, which are dropped.
    count = len(free_ids)
    numbers = allgather_rows(comm, unknowns[corners[simplices]]) % (count + 1)
    entries = allgather_rows(comm, weighted @ hats.transpose(0, 2, 1))
    rows, columns = np.broadcast_arrays(numbers[:, :, None], numbers[:, None])
    matrix = coo_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape=(count + 1,) * 2).tocsc()[:-1, :-1]
    matrix.setdiag((1 + _TIE) * matrix.diagonal())
    right_side = sum_by(numbers.ravel(), allgather_rows(comm, loads).ravel(), count + 1)[:-1]
    factors = scipy.sparse.linalg.splu(
        matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
    )
    values += np.append(factors.solve(right_side), 0.0)[unknowns]


def _mean_velocities(mesh: Mesh, face_flux: FloatArray) -> FloatArray:
    """Shape (local cells, d): Σ U (x_face - x_cell) over the cell's volume."""
    faces = mesh.faces
    cells = faces.of_cells.rows
    arms = faces.centroids[faces.of_cells.values] - mesh.centroids[cells]
    return sum_by(cells, faces.outflow(face_flux)[:, None] * arms, mesh.local_count) / mesh.volumes[:, None]
