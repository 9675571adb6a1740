"""Hybrid finite volumes (the SUSHI scheme of Eymard, Gallouët and Herbin), on any polytope.

It is the scheme of the paper's experiments in Section 5.10.
"""

from dataclasses import replace

import numpy as np

from ..elements.flux_matrices import build_a_mfe
from ..elements.kernels import SimplexForms
from ..elements.lifting import check_cell_sizes
from ..kernels.ragged import sum_by
from ..mesh.mesh import Mesh
from ..problems.cell_data import CellData
from ..problems.data import Data
from .cell_shapes import cell_shapes
from .hybrid import HybridSystem
from .stabilised import conductance

# A cell is *oblique* if a face's centroid is more than so many times that face's height from the cell's centroid.
_MOST_OBLIQUE = 8.0


def discretise(mesh: Mesh, data: Data, cell_data: CellData) -> HybridSystem:
    """Stabilise with the half transmissibilities D = |face| n·K n/height; see `stabilised`. Collective.

    On a box with a diagonal tensor, that is the two-point scheme.

    In an oblique cell, a thin one whose broad side is several faces, those weights let flow pass from one to the next
    as if through the cell's thickness, not along its length. Such cells take A_MFE, a matrix of the same family.
    """
    shapes = cell_shapes(mesh, data.permeability)
    blocks = conductance(mesh, shapes, shapes.half_transmissibilities)
    far = np.linalg.norm(shapes.arms, axis=1) > _MOST_OBLIQUE * shapes.heights
    oblique = sum_by(mesh.faces.of_cells.rows, far, mesh.local_count) > 0
    if mesh.comm.allreduce(int(oblique.sum())):
        check_cell_sizes(mesh)
        mixed = build_a_mfe(mesh, SimplexForms(mesh.submesh, data.permeability)).inverse()
        in_oblique_cell = np.repeat(oblique, np.diff(blocks.offsets))
        blocks = replace(blocks, values=np.where(in_oblique_cell, mixed.values, blocks.values))
    return HybridSystem(mesh, cell_data, blocks)
