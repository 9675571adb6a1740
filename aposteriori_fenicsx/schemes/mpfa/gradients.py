"""The pressure's gradient in each corner, from its differences Δ between the points of continuity and the centroid."""

from dataclasses import dataclass

import numpy as np

from ...arrays.types import FloatArray
from ...mesh.mesh import Mesh
from ..cell_shapes import CellShapes
from .regions import SPANNING, Regions, outer_sums


@dataclass(frozen=True, eq=False)
class Gradients:
    """A corner's gradient is g = Σ a Δ + B ḡ, where ḡ is a mean over the corners of its region that have B = 0.

    Attributes:
        slopes: a, of shape (contacts, d).
        borrowed: B, of shape (corners, d, d).
        weights: Each corner's weight in ḡ, before division by their sum.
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
    count = len(regions.cells)
    corners = np.repeat(np.arange(count), np.diff(regions.contact_offsets))
    # In the coordinates L⁻¹x a cell is round, and a gradient or a normal is Lᵀg.
    factors = np.linalg.cholesky(outer_sums(mesh.faces.of_cells.rows, shapes.arms, mesh.local_count))
    inverses, factors = np.linalg.inv(factors)[regions.cells], factors[regions.cells]
    arms = np.einsum("nij,nj->ni", inverses[corners], regions.arms)
    lengths = np.maximum(np.linalg.norm(arms, axis=1, keepdims=True), 1e-8)
    normals = np.einsum("nji,nj->ni", factors[corners], shapes.normals[regions.slots])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)

    spans, tangents = outer_sums(corners, arms / lengths, count), _unspanned(outer_sums(corners, normals, count))
    places = np.repeat(np.arange(len(regions.vertices)), np.diff(regions.corner_offsets))
    whole = ~(tangents + _unspanned(spans)).any(axis=(1, 2))
    tangents[(np.bincount(places, whole) == 0)[places]] = 0.0
    lent = tangents + _unspanned(spans + tangents)
    solved = inverses.transpose(0, 2, 1) @ np.linalg.inv(spans + lent)
    return Gradients(
        slopes=np.einsum("nij,nj->ni", solved[corners], arms / lengths**2),
        borrowed=solved @ lent @ factors.transpose(0, 2, 1),
        weights=np.where(lent.any(axis=(1, 2)), 0.0, np.einsum("nii->n", shapes.tensors)[regions.cells]),
    )


def _unspanned(spans: FloatArray) -> FloatArray:
    """For sums of v vᵀ over unit vectors, the projections onto the directions that those do not span."""
    # The determinant is a cheap way to rule out most.
    flat = np.flatnonzero(np.linalg.det(spans) <= SPANNING * np.einsum("nii->n", spans) ** (spans.shape[1] - 1))
    (squares, directions), projections = np.linalg.eigh(spans[flat]), np.zeros(spans.shape)
    projections[flat] = (directions * (squares <= SPANNING)[:, None]) @ directions.transpose(0, 2, 1)
    return projections
