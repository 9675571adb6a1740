"""The pressure's gradient in each corner of a cell, from the pressures of the cell and of the corner's subfaces.

Δ is a subface's pressure, at its point of continuity, less the cell's. `Regions` defines the other terms.
"""

from dataclasses import dataclass

import numpy as np

from ...kernels.types import FloatArray
from ...mesh.mesh import Mesh
from ..cell_shapes import CellShapes
from .regions import SPANNING, Regions, outer_sums

# In coordinates in which a cell is round and of unit size, a shorter arm has no direction.
_SHORTEST_ARM = 1e-8


@dataclass(frozen=True, eq=False)
class Gradients:
    """A corner's gradient is g = Σ a Δ + B ḡ, where ḡ is a mean over the corners of its region that have B = 0.

    Attributes:
        slopes: a, of shape (contacts, d).
        borrowed: B, of shape (corners, d, d).
        weights: Shape (corners,): each corner's weight in ḡ, before division by their sum.
    """

    slopes: FloatArray
    borrowed: FloatArray
    weights: FloatArray


def corner_gradients(mesh: Mesh, shapes: CellShapes, regions: Regions) -> Gradients:
    """Fit by least squares, which with d faces in the corner is the O-method's interpolation. Not collective.

    A corner at a hanging node also fits the components of ḡ along its faces, which are continuous. Without that, its
    coplanar subfaces would carry equal velocities, and one tight neighbour would shut them all. Any component that is
    still missing is that of ḡ too.
    """
    corner_count = len(regions.cells)
    contact_corners = np.repeat(np.arange(corner_count), np.diff(regions.contact_offsets))
    corner_regions = np.repeat(np.arange(len(regions.vertices)), np.diff(regions.corner_offsets))

    # In the coordinates L⁻¹x a cell is round, and a gradient or a normal is Lᵀg.
    cell_factors = np.linalg.cholesky(outer_sums(mesh.faces.of_cells.rows, shapes.arms, mesh.local_count))
    factors = cell_factors[regions.cells]
    inverses = np.linalg.inv(cell_factors)[regions.cells]
    arms = np.einsum("nij,nj->ni", inverses[contact_corners], regions.arms)
    lengths = np.maximum(np.linalg.norm(arms, axis=1, keepdims=True), _SHORTEST_ARM)
    normals = np.einsum("nji,nj->ni", factors[contact_corners], shapes.normals[regions.slots])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)

    # The directions in which each corner borrows from ḡ. It can only if its region has a corner that borrows nothing.
    arm_spans = outer_sums(contact_corners, arms / lengths, corner_count)
    tangents = _unspanned(outer_sums(contact_corners, normals, corner_count))
    self_sufficient = ~(tangents + _unspanned(arm_spans)).any(axis=(1, 2))
    has_lender = np.bincount(corner_regions, self_sufficient) > 0
    tangents[~has_lender[corner_regions]] = 0.0
    borrowing = tangents + _unspanned(arm_spans + tangents)

    # Solve the normal equations, and return to the true coordinates.
    solver = inverses.transpose(0, 2, 1) @ np.linalg.inv(arm_spans + borrowing)
    return Gradients(
        slopes=np.einsum("nij,nj->ni", solver[contact_corners], arms / lengths**2),
        borrowed=solver @ borrowing @ factors.transpose(0, 2, 1),
        weights=np.where(borrowing.any(axis=(1, 2)), 0.0, np.einsum("nii->n", shapes.tensors)[regions.cells]),
    )


def _unspanned(spans: FloatArray) -> FloatArray:
    """For sums of v vᵀ over unit vectors, of shape (n, d, d): the projections onto the directions that those miss."""
    d = spans.shape[1]
    # The determinant is a cheap way to rule out most.
    flat = np.flatnonzero(np.linalg.det(spans) <= SPANNING * np.einsum("nii->n", spans) ** (d - 1))
    eigenvalues, eigenvectors = np.linalg.eigh(spans[flat])
    projections = np.zeros(spans.shape)
    projections[flat] = (eigenvectors * (eigenvalues <= SPANNING)[:, None]) @ eigenvectors.transpose(0, 2, 1)
    return projections
