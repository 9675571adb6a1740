"""Hybrid finite volumes (the SUSHI scheme of Eymard, Gallouët and Herbin), on any polytope."""

from dataclasses import replace

import numpy as np

from ..arrays.ragged import sum_by
from ..elements.flux_matrices import condense_flux
from ..elements.kernels import Kernels
from ..elements.lifting import check_cell_sizes
from ..mesh.mesh import Mesh
from ..problems.data import CellData, Data
from .cell_shapes import cell_shapes
from .hybrid import HybridSystem
from .stabilised import conductance

# How many times its height a face's centroid may be from the cell's.
_MOST_OBLIQUE = 8.0


def discretise(mesh: Mesh, data: Data, given: CellData) -> HybridSystem:
    """The weights |face| n·K n/height make it the two-point scheme on a box with a diagonal tensor.

    In a thin cell whose broad side is several faces, those weights let flow pass from one to the next as if through
    the cell's thickness, not along its length. Such cells take A_MFE, which is a matrix of the same family.
    """
    shapes = cell_shapes(mesh, data.permeability)
    blocks = conductance(mesh, shapes, shapes.two_point_weights)
    far = np.linalg.norm(shapes.arms, axis=1) > _MOST_OBLIQUE * shapes.heights
    oblique = sum_by(mesh.faces.of_cells.rows, far, mesh.local_count) > 0
    if mesh.comm.allreduce(int(oblique.sum())):
        check_cell_sizes(mesh)
        mixed = condense_flux(mesh, Kernels(mesh.submesh, data.permeability)).inverse()
        blocks = replace(
            blocks, values=np.where(np.repeat(oblique, np.diff(blocks.offsets)), mixed.values, blocks.values)
        )
    return HybridSystem(mesh, given, blocks)
