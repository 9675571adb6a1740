"""The geometry and the mean permeability of each cell, from which the polytopal schemes are built."""

from dataclasses import dataclass

import numpy as np

from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray
from ..mesh.mesh import Mesh
from ..problems.permeability import Permeability

# The least height of a face, as a share of its cell's mean height d |cell|/|boundary|. No convex cell has a lower one.
_LEAST_HEIGHT = 1 / 4


@dataclass(frozen=True, eq=False)
class CellShapes:
    """The measures of the local cells. A *slot* is a face as one of its cells sees it.

    Attributes:
        tensors: Shape (local cells, d, d): the mean of K.
        normals: Shape (slots, d): outward, each as long as its face's area.
        conormals: Shape (slots, d): K times those.
        areas: Shape (slots,): of the faces.
        arms: Shape (slots, d): from the cell's centroid to the face's.
        heights: Shape (slots,): the distance from the cell's centroid to the face's plane. In a non-convex cell that
            can vanish or be negative, so it is raised to at least a quarter of the cell's mean height.
    """

    tensors: FloatArray
    normals: FloatArray
    conormals: FloatArray
    areas: FloatArray
    arms: FloatArray
    heights: FloatArray

    @property
    def normal_permeabilities(self) -> FloatArray:
        """By slot, n·K n for the unit normal n."""
        return np.einsum("ni,ni->n", self.conormals, self.normals) / self.areas**2

    @property
    def half_transmissibilities(self) -> FloatArray:
        """By slot, the half transmissibility |face| n·K n/height.

        On a box with a diagonal tensor, it is the outflow for a unit drop of pressure from the cell to the face.
        """
        return self.areas * self.normal_permeabilities / self.heights


def cell_shapes(mesh: Mesh, permeability: Permeability) -> CellShapes:
    """Measure the local cells, and average K over each. Not collective."""
    d = mesh.dimension
    if len(permeability.mean) == 1:
        tensors = np.repeat(permeability.mean, mesh.local_count, axis=0)
    else:
        tensors = mesh.cell_means(permeability.mean.reshape(-1, d * d)[permeability.rows]).reshape(-1, d, d)
    return shapes_with(mesh, tensors)


def shapes_with(mesh: Mesh, tensors: FloatArray) -> CellShapes:
    """As `cell_shapes`, with K as an array of shape (local cells, d, d)."""
    faces = mesh.faces
    cells = faces.of_cells.rows
    slot_faces = faces.of_cells.values
    normals = faces.normals[slot_faces] * faces.signs[:, None]
    areas = faces.areas[slot_faces]
    arms = faces.centroids[slot_faces] - mesh.centroids[cells]
    mean_heights = mesh.dimension * mesh.volumes / sum_by(cells, areas, mesh.local_count)
    heights = np.maximum(np.abs(np.einsum("ni,ni->n", arms, normals)) / areas, _LEAST_HEIGHT * mean_heights[cells])
    return CellShapes(
        tensors=tensors,
        normals=normals,
        conormals=np.einsum("nij,nj->ni", tensors[cells], normals),
        areas=areas,
        arms=arms,
        heights=heights,
    )
