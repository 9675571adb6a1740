"""What the polytopal schemes need to know of each cell."""

from dataclasses import dataclass

import numpy as np

from ..arrays.ragged import sum_by
from ..arrays.types import FloatArray
from ..mesh.mesh import Mesh
from ..problems.permeability import Permeability


@dataclass(frozen=True, eq=False)
class CellShapes:
    """By slot, but for the tensors.

    Attributes:
        tensors: Shape (local cells, d, d): the mean of K.
        normals: Outward, each as long as its face's area.
        conormals: K times those.
        areas: Of the faces.
        arms: From the cell's centroid to the face's.
        heights: The distance from the cell's centroid to the face's plane. In a non-convex cell that can vanish or
            be negative, so it is at least a quarter of the cell's mean height, as it always is in a convex one.
    """

    tensors: FloatArray
    normals: FloatArray
    conormals: FloatArray
    areas: FloatArray
    arms: FloatArray
    heights: FloatArray

    @property
    def normal_permeabilities(self) -> FloatArray:
        """n·K n, for the unit normal n."""
        return np.einsum("ni,ni->n", self.conormals, self.normals) / self.areas**2

    @property
    def two_point_weights(self) -> FloatArray:
        """|face| n·K n/height: on a box with a diagonal tensor, the outflow for a unit drop of pressure to the face."""
        return self.areas * self.normal_permeabilities / self.heights


def cell_shapes(mesh: Mesh, permeability: Permeability) -> CellShapes:
    """Measure the local cells. Not collective."""
    d = mesh.dimension
    if len(permeability.mean) == 1:
        tensors = np.repeat(permeability.mean, mesh.local_count, axis=0)
    else:
        tensors = mesh.cell_means(permeability.mean.reshape(-1, d * d)[permeability.rows]).reshape(-1, d, d)
    return shapes_with(mesh, tensors)


def shapes_with(mesh: Mesh, tensors: FloatArray) -> CellShapes:
    """As `cell_shapes`, with K given by local cell."""
    faces, d = mesh.faces, mesh.dimension
    cells, of_slots = faces.of_cells.rows, faces.of_cells.values
    normals, areas = faces.normals[of_slots] * faces.signs[:, None], faces.areas[of_slots]
    arms = faces.centroids[of_slots] - mesh.centroids[cells]
    mean_heights = d * mesh.volumes / sum_by(cells, areas, mesh.local_count)
    heights = np.maximum(np.abs(np.einsum("ni,ni->n", arms, normals)) / areas, mean_heights[cells] / 4)
    return CellShapes(tensors, normals, np.einsum("nij,nj->ni", tensors[cells], normals), areas, arms, heights)
