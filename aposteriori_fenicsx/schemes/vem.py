"""Mixed virtual elements of the lowest order (Brezzi, Falk and Marini), on any polytope."""

import numpy as np

from ..mesh.mesh import Mesh
from ..problems.cell_data import CellData
from ..problems.data import Data
from .cell_shapes import cell_shapes
from .hybrid import HybridSystem
from .stabilised import stabilised


def discretise(mesh: Mesh, data: Data, cell_data: CellData) -> HybridSystem:
    """The element matrix is Â = R K⁻¹Rᵀ/|E| + Pᵀ D P, in the notation of `stabilised`.

    P = I - N Rᵀ/|E| takes the mean velocity off a flux. The stabilisation D is the usual sum of squares of the degrees
    of freedom, which are the mean normal velocities, times |E| tr K⁻¹/d.
    """
    shapes = cell_shapes(mesh, data.permeability)
    cells = mesh.faces.of_cells.rows
    inverses = np.linalg.inv(shapes.tensors)
    weights = (mesh.volumes * np.einsum("nii->n", inverses) / mesh.dimension)[cells] / shapes.areas**2
    pressure_drops = np.einsum("nij,nj->ni", inverses[cells], shapes.arms)
    mass = stabilised(
        mesh, exact=shapes.normals, images=pressure_drops, duals=shapes.arms, fit=shapes.arms, weights=weights
    )
    return HybridSystem(mesh, cell_data, mass.inverse())
