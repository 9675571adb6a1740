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

    Where the arms lie in a plane, as at a node that hangs on a cell's edge, the missing component is that of ḡ.
    """
    count, d = len(regions.cells), mesh.dimension
    corners = np.repeat(np.arange(count), np.diff(regions.contact_offsets))
    # In the coordinates L⁻¹x a cell is round, and a gradient is Lᵀg.
    factors = np.linalg.cholesky(outer_sums(mesh.faces.of_cells.rows, shapes.arms, mesh.local_count))
    inverses = np.linalg.inv(factors)[regions.cells]
    arms = np.einsum("nij,nj->ni", inverses[corners], regions.arms)
    lengths = np.maximum(np.linalg.norm(arms, axis=1, keepdims=True), 1e-8)
    spans = outer_sums(corners, arms / lengths, count)

    # The determinant is a cheap way to rule out most corners.
    flat = np.flatnonzero(np.linalg.det(spans) <= SPANNING * np.diff(regions.contact_offsets) ** (d - 1))
    squares, directions = np.linalg.eigh(spans[flat])
    missing = (directions * (squares <= SPANNING)[:, None]) @ directions.transpose(0, 2, 1)
    spans[flat] += missing
    solved = inverses.transpose(0, 2, 1) @ np.linalg.inv(spans)
    borrowed, weights = np.zeros(spans.shape), np.einsum("nii->n", shapes.tensors)[regions.cells]
    borrowed[flat] = solved[flat] @ missing @ factors[regions.cells[flat]].transpose(0, 2, 1)
    weights[flat[squares[:, 0] <= SPANNING]] = 0.0
    return Gradients(np.einsum("nij,nj->ni", solved[corners], arms / lengths**2), borrowed, weights)
