"""Mixed virtual elements of the lowest order (Brezzi, Falk and Marini), on any polytope."""

import numpy as np

from ..mesh.mesh import Mesh
from ..problems.data import CellData, Data
from .cell_shapes import cell_shapes
from .hybrid import HybridSystem
from .stabilised import stabilised


def discretise(mesh: Mesh, data: Data, given: CellData) -> HybridSystem:
    """W inverts the mass matrix R K⁻¹Rᵀ/|E| + Pᵀ D P, where P = I - N Rᵀ/|E| takes the mean velocity off a flux.

    The stabilisation is the usual sum of squares of the degrees of freedom, which are the mean normal velocities,
    times |E| tr K⁻¹/d.
    """
    shapes, cells = cell_shapes(mesh, data.permeability), mesh.faces.of_cells.rows
    inverses, arms = np.linalg.inv(shapes.tensors), shapes.arms
    weights = (mesh.volumes * np.einsum("nii->n", inverses) / mesh.dimension)[cells] / shapes.areas**2
    drops = np.einsum("nij,nj->ni", inverses[cells], arms)
    mass = stabilised(mesh, exact=shapes.normals, images=drops, duals=arms, fit=arms, weights=weights)
    return HybridSystem(mesh, given, mass.inverse())
