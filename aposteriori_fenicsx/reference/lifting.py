"""From one flux a face to an equilibrated flux u_h in H(div), by a local Neumann problem in each polytope.

On the submesh cut along the polytopes' faces, all those problems together are one mixed problem, whose whole boundary
is a Neumann boundary and whose matrix has one block for each polytope. So each rank solves its own.

Vectors of face fluxes have an entry for each *slot*: a face as one polytope sees it. A polytope's slots hold the
paper's U^ext, each with the sign of the outward normal.
"""

import numpy as np
from mpi4py import MPI

from ..kernels.types import FloatArray
from ..mesh.mesh import Mesh
from ..mesh.to_dolfinx import cut_domain
from ..problems.permeability import Permeability
from ..schemes.solution import Solution
from .mixed_problem import MixedFields, MixedSystem
from .spaces import Spaces

# A simplex's imbalance counts as rounding below this share of the flows in its polytope.
_BALANCED = 1e-13


def face_outflows(solution: Solution) -> FloatArray:
    """U: the flow out through each slot of the owned polytopes."""
    mesh = solution.mesh
    return mesh.faces.outflow(solution.face_flux)[: mesh.faces.of_cells.offsets[mesh.owned_count]]


class LocalNeumannProblems:
    """Construction "Matrix form of problem", Section 5.6, for all polytopes at once.

    Attributes:
        mesh: The polytopes.
        spaces: On the cut submesh.
        system: The mixed problem there.
        simplex_cells: The polytope of each simplex.
        slot_cells: The polytope of each slot.
        side_slots: Shape (simplices, d + 1): the slot of each side, or -1 inside a polytope.
        side_shares: The same shape: each side's share of its face's area, or 0.
    """

    def __init__(self, mesh: Mesh, permeability: Permeability) -> None:
        simplices = mesh.submesh.layout.owned
        self.mesh = mesh
        self.simplex_cells = mesh.simplex_cells[simplices]
        self.slot_cells = mesh.faces.of_cells.rows[: mesh.faces.of_cells.offsets[mesh.owned_count]]
        self.side_slots = mesh.faces.side_slots[simplices]
        self.side_shares = mesh.faces.side_shares[simplices]
        self.spaces = Spaces(cut_domain(mesh), permeability)
        is_first = simplices == mesh.simplex_offsets[self.simplex_cells]
        self.system = MixedSystem(
            self.spaces, self.side_slots >= 0, is_first, prefix="reference_lifting_", by_rank=True
        )

    def lift(self, outflows: FloatArray, pressure: FloatArray | float = 0.0) -> MixedFields:
        """Definition "Flux reconstruction on polytopal meshes", Section 5.6.

        In each polytope, u_h is the RT0 field of least energy with the given outflows and a constant divergence. That
        constant comes from the outflows themselves, not from f, so they need not balance.

        Args:
            outflows: U, by slot.
            pressure: The mean that p_h is to have in each polytope.

        Raises:
            ComputationError: If the problems were not solved to rounding, on which the bound rests.
        """
        mesh = self.mesh
        cells = self.simplex_cells
        volume_shares = mesh.submesh.volumes[: len(cells)] / mesh.volumes[cells]
        # Definition "Face normal fluxes", Section 5.5: a face's flux is shared among its sides by area.
        neumann = outflows[self.side_slots] * self.side_shares
        sources = np.bincount(self.slot_cells, outflows)[cells] * volume_shares
        fields = self.system.solve(neumann, sources)

        imbalances = np.abs(fields.outflows.sum(axis=1) - sources)
        flows = np.bincount(cells, np.abs(fields.outflows).sum(axis=1))[cells]
        solved = fields.solved and bool(np.all(imbalances <= _BALANCED * flows))
        if not mesh.comm.allreduce(solved, MPI.LAND):
            raise self.system.solver.failure("did not solve the local Neumann problems to rounding")
        means = np.bincount(cells, volume_shares * fields.pressure)
        return fields._replace(pressure=fields.pressure + (pressure - means)[cells])
