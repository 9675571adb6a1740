"""Mimetic finite differences (Brezzi, Lipnikov and Simoncini), on any polytope."""

import numpy as np

from ..arrays.ragged import sum_by
from ..mesh.mesh import Mesh
from ..problems.data import CellData, Data
from .cell_shapes import cell_shapes
from .hybrid import HybridSystem
from .stabilised import conductance


def discretise(mesh: Mesh, data: Data, given: CellData) -> HybridSystem:
    """The stabilisation is γ A (I - Q Qᵀ) A, for the diagonal A of the areas and an orthonormal basis Q of A R.

    That is D = γ A² with a linear pressure fitted by least squares. γ = 6 tr K/(d |E|) is the factor of MRST's inner
    product `ip_simple`, which gives the mixed finite element on a square or a cube with a scalar K.
    """
    shapes, cells = cell_shapes(mesh, data.permeability), mesh.faces.of_cells.rows
    pulled = shapes.areas[:, None] ** 2 * shapes.arms
    spreads = sum_by(cells, pulled[:, :, None] * shapes.arms[:, None], mesh.local_count)
    fit = np.einsum("nij,nj->ni", np.linalg.inv(spreads)[cells], pulled) * mesh.volumes[cells, None]
    factors = 6 * np.einsum("nii->n", shapes.tensors) / (mesh.dimension * mesh.volumes)
    return HybridSystem(mesh, given, conductance(mesh, shapes, factors[cells] * shapes.areas**2, fit))
