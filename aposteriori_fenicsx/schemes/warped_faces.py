"""Share the flow through another program's face among the planar faces that we cut it into.

How it is shared is our choice, and so its error must not be charged to that program.
"""

from dataclasses import dataclass

import numpy as np

from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray, IntArray
from ..mesh.mesh import Mesh
from ..parallel.exchange import anywhere
from ..problems.cell_data import CellData
from ..problems.data import Data
from .cell_shapes import cell_shapes


@dataclass(frozen=True, eq=False)
class WholeFaces:
    """For each local face, the other program's face that it is part of.

    Attributes:
        numbers: Shape (faces,): equal for the parts of one whole.
        normals: Shape (faces, d): the sum of the parts' normals.
        areas: Shape (faces,): the length of that.
        shares: Shape (faces,): the part's share of that area, seen along that normal.
    """

    numbers: IntArray
    normals: FloatArray
    areas: FloatArray
    shares: FloatArray

    def sums(self, values: FloatArray) -> FloatArray:
        """For each face, the sum of the values over all parts of its whole."""
        return sum_by(self.numbers, values, len(self.numbers))[self.numbers]


def whole_faces(mesh: Mesh) -> WholeFaces:
    """Group the local faces by the face of the input that they came from. Not collective."""
    faces = mesh.faces
    origins, numbers = np.unique(mesh.fragment.labels.origins[faces.label_rows], return_inverse=True)
    normals = sum_by(numbers, faces.normals, len(origins))[numbers]
    areas = np.linalg.norm(normals, axis=1)
    shares = np.einsum("ni,ni->n", faces.normals, normals / areas[:, None]) / areas
    return WholeFaces(numbers, normals, areas, shares)


def shared_flux(mesh: Mesh, data: Data, given: CellData, wholes: WholeFaces, flow: FloatArray) -> FloatArray:
    """The flux through each face, from the flow through its whole. Collective.

    Each part first gets what is expected of it: the flux of the two cells' mean velocity, or else what a wall or a
    flux condition prescribes. Only the rest of the flow is shared by area. That is exact for a uniform flow, and the
    parts always add up to `flow`.
    """
    faces = mesh.faces
    if not anywhere(mesh.comm, np.bincount(wholes.numbers) > 1):
        return flow
    expected = np.einsum("ni,ni->n", _face_velocities(mesh, data, wholes, flow), faces.normals)
    expected = np.where(given.is_neumann, given.neumann_flux, expected)
    # Where a pressure condition covers a part of a face, the rest goes through that part alone.
    free = np.where(given.is_neumann, 0.0, wholes.shares)
    free_total = wholes.sums(free)
    shares = np.divide(free, free_total, out=wholes.shares.copy(), where=free_total > 0)
    return faces.layout.update(expected + shares * (flow - wholes.sums(expected)))


def _face_velocities(mesh: Mesh, data: Data, wholes: WholeFaces, flow: FloatArray) -> FloatArray:
    """Shape (faces, d): the mean of the velocities on a face's two sides.

    A cell's velocity is the uniform one that fits the flows through its whole faces best. The mean is weighted by
    resistance, so that the fast flow along a tight layer is not pushed through the bumps of that layer.
    """
    faces, d = mesh.faces, mesh.dimension
    cells, of_slots = faces.of_cells.rows, faces.of_cells.values
    weighted = (wholes.shares / wholes.areas)[:, None] * wholes.normals
    products = (weighted[:, :, None] * wholes.normals[:, None, :]).reshape(-1, d * d)
    matrices = sum_by(cells, products[of_slots], mesh.local_count).reshape(-1, d, d)
    loads = sum_by(cells, (weighted * flow[:, None])[of_slots], mesh.local_count)
    velocities = np.einsum("nij,nj->ni", np.linalg.pinv(matrices, hermitian=True), loads)
    resistances = 1 / cell_shapes(mesh, data.permeability).normal_permeabilities
    return faces.slot_sums(resistances[:, None] * velocities[cells]) / faces.slot_sums(resistances)[:, None]
