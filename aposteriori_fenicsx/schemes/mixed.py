"""Mixed finite elements, RT0 and P0, on the submesh."""

from dataclasses import replace

import numpy as np

from ..arrays.blocks import Blocks
from ..mesh.mesh import Mesh
from ..problems.data import CellData, Data
from .hybrid import HybridSystem


def discretise(mesh: Mesh, data: Data, given: CellData) -> HybridSystem:
    """On a mesh of simplices: assemble in DOLFINx on the discontinuous RT0 space, and hybridise.

    That has the solution of the saddle point problem, and a positive definite matrix that multigrid can solve.
    """
    import basix.ufl
    import ufl

    from ..elements import forms
    from ..elements.assembled import Assembly, entries

    assembly, faces = Assembly(mesh.submesh, data.permeability), mesh.faces
    space = assembly.space(basix.ufl.element("RT", forms.CELL_TYPES[mesh.dimension], 1, discontinuous=True))
    mass = assembly.matrix(forms.flux_mass(assembly.medium, ufl.TrialFunction(space), ufl.TestFunction(space)))
    dofs, units = assembly.dofs(space), assembly.unit_outflows(space)
    by_side = mesh.submesh.layout.spread(entries(mass, dofs, dofs) / units[:, :, None] / units[:, None])
    # The slots of a simplex are its sides, in order.
    assert np.array_equal(faces.side_slots.ravel(), np.arange(faces.side_slots.size))
    blocks = replace(Blocks.zeros(faces.of_cells.offsets), values=by_side.ravel())
    return HybridSystem(mesh, given, blocks.inverse())
