"""Mimetic finite differences (Brezzi, Lipnikov and Simoncini), on any polytope."""

import numpy as np

from ..kernels.ragged import sum_by
from ..mesh.mesh import Mesh
from ..problems.cell_data import CellData
from ..problems.data import Data
from .cell_shapes import cell_shapes
from .hybrid import HybridSystem
from .stabilised import conductance

# That of MRST's inner product `ip_simple`. It gives the mixed finite element on a square or a cube with a scalar K.
_STABILISATION_FACTOR = 6


def discretise(mesh: Mesh, data: Data, cell_data: CellData) -> HybridSystem:
    """Stabilise with γ A (I - Q Qᵀ) A, for the diagonal A of the areas and an orthonormal basis Q of A R.

    In the notation of `stabilised`, that is D = γ A² with a linear pressure fitted by least squares, and
    γ = 6 tr K/(d |E|).
    """
    shapes = cell_shapes(mesh, data.permeability)
    cells = mesh.faces.of_cells.rows
    weighted_arms = shapes.areas[:, None] ** 2 * shapes.arms
    normal_matrices = sum_by(cells, weighted_arms[:, :, None] * shapes.arms[:, None], mesh.local_count)
    fit = np.einsum("nij,nj->ni", np.linalg.inv(normal_matrices)[cells], weighted_arms) * mesh.volumes[cells, None]
    gamma = _STABILISATION_FACTOR * np.einsum("nii->n", shapes.tensors) / (mesh.dimension * mesh.volumes)
    return HybridSystem(mesh, cell_data, conductance(mesh, shapes, gamma[cells] * shapes.areas**2, fit))
