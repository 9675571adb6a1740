"""Equilibration: correct face fluxes so that they balance every cell's source and meet the Neumann data, to rounding.

The Prager–Synge inequality needs an equilibrated flux, and an iterative solver or another program leaves a residual.
The paper's theorem "A guaranteed a posteriori error estimate distinguishing the error components ..." (Section 6.7)
bounds that by a Friedrichs constant. Here it is lifted to a flux, whose norm is added to the bound. That also holds
with a Neumann boundary, and is far smaller at high contrast.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..kernels.types import FloatArray
from ..parallel.exchange import total
from ..problems.cell_data import CellData
from ..schemes.hybrid import HybridSystem
from ..schemes.linear_solve import LinearSolveResult, solve_system
from ..schemes.linked import with_links
from .operators import Operators

# The solve for a correction aims so many times below what is negligible, since the forest magnifies what it leaves.
_SAFETY_FACTOR = 100
# Its relative tolerance stays between these. No bound depends on it, since the forest carries the rest.
_TIGHTEST_TOLERANCE = 1e-10
_LOOSEST_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Equilibration:
    """Face fluxes that equilibrate some others when added to them, in two parts.

    Attributes:
        carried: Shape (local faces,): the part that runs along the spanning forest of `tree`.
        energies: Shape (owned cells,): the squared energy norm of the whole correction's lifting.
        solved: Shape (local faces,): the part from a mixed solve, or None if there is no such part.
        iterations: Of that solve, even if its result was not used.
    """

    carried: FloatArray
    energies: FloatArray
    solved: FloatArray | None = None
    iterations: int = 0

    @property
    def flux(self) -> FloatArray:
        """The whole correction."""
        return self.carried if self.solved is None else self.solved + self.carried


def equilibrate_along_forest(operators: Operators, cell_data: CellData, face_flux: FloatArray) -> FloatArray:
    """The face fluxes along the spanning forest that equilibrate `face_flux` with these data. Collective."""
    neumann_faces = np.flatnonzero(cell_data.is_neumann)
    neumann_defect = cell_data.neumann_flux[neumann_faces] - face_flux[neumann_faces]
    return operators.forest().carry(cell_data.source, face_flux, neumann_faces, neumann_defect)


def solve_mixed(operators: Operators, cell_data: CellData, tolerance: float) -> LinearSolveResult:
    """Solve by mixed finite elements on the polytopes: the scheme whose element matrices are A_MFE. Collective.

    Of all face fluxes that are equilibrated with these data, its own have the lifting with the least error.
    """
    return solve_system(
        with_links(HybridSystem(operators.mesh, cell_data, operators.conductance())), tolerance=tolerance
    )


def correction_tolerance(negligible: float, norm: float) -> float:
    """The relative tolerance of the solve for a correction, if the forest's correction has this norm."""
    return float(np.clip(negligible / norm / _SAFETY_FACTOR, _TIGHTEST_TOLERANCE, _LOOSEST_TOLERANCE))


def equilibrate(
    operators: Operators, face_flux: FloatArray, negligible: float, forest: Equilibration | None = None
) -> Equilibration:
    """Equilibrate face fluxes: along the forest if that costs little energy, or else with the least energy. Collective.

    Args:
        operators: Of the mesh and the data.
        face_flux: Shape (local faces,).
        negligible: The energy norm up to which the forest's correction will do, and to which another is solved for.
        forest: The forest's correction, if the caller has it already.
    """
    comm = operators.mesh.comm
    cell_data = operators.cell_data
    if forest is None:
        carried = equilibrate_along_forest(operators, cell_data, face_flux)
        forest = Equilibration(carried, operators.energies(carried))
    norm = math.sqrt(total(comm, forest.energies))
    if norm <= negligible:
        return forest

    # The correction of least energy solves the problem whose data are the defects, with zero Dirichlet data.
    defects = replace(
        cell_data,
        source=cell_data.source - operators.mesh.faces.divergence(face_flux),
        neumann_flux=np.where(cell_data.is_neumann, cell_data.neumann_flux - face_flux, 0.0),
        dirichlet_pressure=np.zeros(len(face_flux)),
        reference_pressure=0.0,
    )
    mixed = solve_mixed(operators, defects, correction_tolerance(negligible, norm))
    carried = equilibrate_along_forest(operators, defects, mixed.face_flux)
    energies = operators.energies(mixed.face_flux + carried)
    if total(comm, energies) < norm**2:
        return Equilibration(carried, energies, solved=mixed.face_flux, iterations=mixed.iterations)
    return replace(forest, iterations=mixed.iterations)
