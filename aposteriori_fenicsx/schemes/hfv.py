"""Hybrid finite volumes (the SUSHI scheme of Eymard, Gallouët and Herbin), on any polytope."""

from ..mesh.mesh import Mesh
from ..problems.data import CellData, Data
from .cell_shapes import cell_shapes
from .hybrid import HybridSystem
from .stabilised import conductance


def discretise(mesh: Mesh, data: Data, given: CellData) -> HybridSystem:
    """D = |face| n·K n/height, which makes the scheme the two-point one on a box with a diagonal tensor."""
    shapes = cell_shapes(mesh, data.permeability)
    return HybridSystem(mesh, given, conductance(mesh, shapes, shapes.two_point_weights))
