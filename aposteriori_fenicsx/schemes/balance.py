"""Solve a scheme's system, until its fluxes balance."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays.types import FloatArray
from ..parallel import krylov
from ..parallel.assembly import to_vector
from ..parallel.exchange import total
from .system import State, System

LINEAR_SOLVERS = ("auto", "multigrid", "direct")
DEFAULT_ITERATIONS = 1000

_PATIENCE = 100
_LARGEST_DIRECT = {2: 3_000_000, 3: 400_000}
# Where rounding keeps the residual above the tolerance, this much still counts as solved.
_ROUNDING_FLOOR = 1e-7


@dataclass(frozen=True, eq=False)
class Balance:
    """Where the solver stopped.

    Attributes:
        face_flux: By local face, with the given values on flux boundaries.
        pressure: By local cell.
        iterations: All of them; a direct solve counts as one.
        converged: Whether the tolerance was met.
    """

    face_flux: FloatArray
    pressure: FloatArray
    iterations: int
    converged: bool


def balance(
    system: System, tolerance: float = 1e-10, limit: int = DEFAULT_ITERATIONS, linear_solver: str = "auto"
) -> Balance:
    """Iterate until the estimated error of the fluxes, relative to their energy norm, is below the tolerance.

    The residual is taken from the fluxes, not from the matrix, and the Krylov solver is started again on it if need
    be. At high contrast that recovers the digits which the matrix has lost. With "auto", a system on which multigrid
    is slow goes to the direct solver. Collective.
    """
    matrix, state, iterations, converged = system.matrix(), system.start(), 0, False
    stages = [(krylov.MULTIGRID, limit)]
    if linear_solver == "direct":
        stages = [(krylov.direct(system.symmetric), limit)]
    elif linear_solver == "auto" and limit > _PATIENCE and system.layout.size <= _LARGEST_DIRECT[system.mesh.dimension]:
        stages = [(krylov.MULTIGRID, _PATIENCE), (krylov.direct(system.symmetric), min(limit, _PATIENCE + 50))]
    for options, stop in stages:
        if not converged:
            solver = krylov.set_up(krylov.new_solver(matrix, system.symmetric), options)
            state, taken, converged = _iterate(system, solver, state, tolerance, stop - iterations)
            iterations += taken
    flux = system.mesh.faces.layout.update(np.where(system.given.has_flux, system.given.flux, system.face_flux(state)))
    return Balance(flux, system.mesh.layout.update(state.pressure + system.given.reference), iterations, converged)


def _iterate(system: System, solver: Any, state: State, tolerance: float, limit: int) -> tuple[State, int, bool]:
    mesh, iterations, previous = system.mesh, 0, math.inf
    owned = slice(mesh.faces.of_cells.offsets[mesh.owned_count])
    while True:
        residual = to_vector(system.layout, system.residual(state))
        correction = residual.duplicate()
        solver.getPC().apply(residual, correction)
        error = math.sqrt(abs(residual.dot(correction)))
        norm = math.sqrt(total(mesh.comm, state.outflow[owned] ** 2 / system.transmissibilities[owned]))
        if error <= tolerance * norm or (iterations < limit and previous / 2 < error <= _ROUNDING_FLOOR * norm):
            return state, iterations, True
        if iterations >= limit or not error <= previous / 2:
            return state, iterations, False
        solver.setTolerances(
            rtol=min(0.3 * tolerance * max(norm / error, 1), 0.01), atol=0.0, max_it=limit - iterations
        )
        solver.solve(residual, correction)
        iterations, previous = iterations + max(solver.getIterationNumber(), 1), error
        if not math.isfinite(correction.norm()):
            return state, iterations, False
        state += system.response(system.layout.spread(correction.array))
