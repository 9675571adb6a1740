"""Mixed finite elements on the submesh: the flux in the Raviart–Thomas space RT0, and the pressure in P0."""

import numpy as np

from ..elements.kernels import SimplexForms, batches
from ..kernels.block_diagonal import BlockDiagonal
from ..mesh.mesh import Mesh
from ..problems.cell_data import CellData
from ..problems.data import Data
from .hybrid import HybridSystem


def discretise(mesh: Mesh, data: Data, cell_data: CellData) -> HybridSystem:
    """On a mesh of simplices: the hybrid scheme whose element matrices are the RT0 mass matrices (K⁻¹u, v).

    That has the solution of the saddle point problem, and a positive definite matrix that multigrid can solve.
    """
    faces = mesh.faces
    kernels = SimplexForms(mesh.submesh, data.permeability)
    side_count = mesh.dimension + 1
    # The slots of a simplex are its sides, in order.
    assert np.array_equal(faces.side_slots.ravel(), np.arange(faces.side_slots.size))
    masses = BlockDiagonal.zeros(faces.of_cells.offsets)
    for rows in batches(mesh.local_count):
        masses.values.reshape(-1, side_count, side_count)[rows] = kernels.flux_mass(rows)
    return HybridSystem(mesh, cell_data, masses.inverse())
