"""Solve a scheme's system, until its fluxes balance."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..kernels.types import FloatArray
from ..linalg import krylov
from ..linalg.distributed_csr import DistributedCSR
from ..linalg.petsc_arrays import to_vector
from ..parallel.exchange import total
from .system import SchemeState, System

LINEAR_SOLVERS = ("auto", "multigrid", "direct")
DEFAULT_ITERATIONS = 1000

_PATIENCE = 100
_LARGEST_DIRECT = {2: 3_000_000, 3: 500_000}
# Where rounding keeps the residual above the tolerance, this much still counts as solved.
_ROUNDING_FLOOR = 1e-7


@dataclass(frozen=True, eq=False)
class LinearSolveResult:
    """Where the solver stopped, and after how many iterations; a direct solve counts as one."""

    system: System
    state: SchemeState
    iterations: int
    converged: bool

    @property
    def face_flux(self) -> FloatArray:
        """See `single_flux`."""
        return single_flux(self.system, self.system.face_flux(self.state))

    @property
    def pressure(self) -> FloatArray:
        """By local cell."""
        return self.state.pressure + self.system.cell_data.reference_pressure


def single_flux(system: System, face_flux: FloatArray) -> FloatArray:
    """The owners' fluxes on all local faces, with the given values on the flux boundary. Collective."""
    return system.mesh.faces.layout.update(
        np.where(system.cell_data.is_neumann, system.cell_data.neumann_flux, face_flux)
    )


def stages(system: System, limit: int, linear_solver: str) -> list[tuple[Callable[[DistributedCSR, bool], Any], int]]:
    """The solvers to try in turn, each with the total of iterations at which it is given up."""
    if linear_solver == "direct":
        return [(krylov.with_factors, limit)]
    if linear_solver == "auto" and limit > _PATIENCE and system.layout.size <= _LARGEST_DIRECT[system.mesh.dimension]:
        return [(krylov.with_multigrid, _PATIENCE), (krylov.with_factors, min(limit, _PATIENCE + 50))]
    return [(krylov.with_multigrid, limit)]


def solve_system(
    system: System,
    start: SchemeState | None = None,
    *,
    tolerance: float = 1e-10,
    reduction: float = 0.0,
    limit: int = DEFAULT_ITERATIONS,
    linear_solver: str = "auto",
) -> LinearSolveResult:
    """Iterate until the fluxes' estimated error is below `tolerance` times their norm, or `reduction` times the first.

    The residual is taken from the fluxes, not from the matrix, and the Krylov solver is started again on it if need
    be. At high contrast that recovers the digits which the matrix has lost. Collective.
    """
    matrix, found = system.matrix(), LinearSolveResult(system, start or system.start(), 0, False)
    for build, stop in stages(system, limit, linear_solver):
        if not found.converged:
            solver = build(matrix, system.symmetric)
            found = _iterate(solver, found, tolerance, reduction, stop)
    return found


def _iterate(
    solver: Any, found: LinearSolveResult, tolerance: float, reduction: float, limit: int
) -> LinearSolveResult:
    system, state, iterations = found.system, found.state, found.iterations
    owned, errors = slice(system.mesh.faces.of_cells.offsets[system.mesh.owned_count]), [math.inf]
    while True:
        residual = to_vector(system.layout, system.residual(state))
        correction = residual.duplicate()
        solver.getPC().apply(residual, correction)
        errors.append(error := math.sqrt(abs(residual.dot(correction))))
        norm = math.sqrt(total(system.mesh.comm, state.outflow[owned] ** 2 / system.transmissibilities[owned]))
        # The first error may be far above the norm, which at high contrast is no reason to accept a large one.
        goal, stalled = max(tolerance * norm, reduction * min(errors[1], norm)), not error <= errors[-2] / 2
        if not error > goal or stalled or iterations >= limit:
            converged = error <= goal or (iterations < limit and error <= _ROUNDING_FLOOR * norm)
            return LinearSolveResult(system, state, iterations, converged)
        rtol = min(max(0.3 * max(goal / error, tolerance), reduction), 0.01)
        solver.setTolerances(rtol=rtol, atol=0.0, max_it=limit - iterations)
        solver.solve(residual, correction)
        iterations += max(solver.getIterationNumber(), 1)
        if not math.isfinite(correction.norm()):
            return LinearSolveResult(system, state, iterations, False)
        state += system.response(system.layout.spread(correction.array))
