"""Mixed finite elements, RT0 and P0, on the submesh."""

import numpy as np

from ..arrays.blocks import Blocks
from ..elements.kernels import Kernels, batches
from ..mesh.mesh import Mesh
from ..problems.data import CellData, Data
from .hybrid import HybridSystem


def discretise(mesh: Mesh, data: Data, given: CellData) -> HybridSystem:
    """On a mesh of simplices: hybridise with the RT0 mass matrix of each.

    That has the solution of the saddle point problem, and a positive definite matrix that multigrid can solve.
    """
    faces, kernels, sides = mesh.faces, Kernels(mesh.submesh, data.permeability), mesh.dimension + 1
    # The slots of a simplex are its sides, in order.
    assert np.array_equal(faces.side_slots.ravel(), np.arange(faces.side_slots.size))
    masses = Blocks.zeros(faces.of_cells.offsets)
    for rows in batches(mesh.local_count):
        masses.values.reshape(-1, sides, sides)[rows] = kernels.flux_mass(rows)
    return HybridSystem(mesh, given, masses.inverse())
