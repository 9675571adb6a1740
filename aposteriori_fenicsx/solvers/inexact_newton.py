"""Newton's method, or a fixed point, around a Krylov solver; either may stop by the estimators.

This is the paper's Section 6.4. At linearization step k and algebraic step i, with j further algebraic steps, Section
6.5 splits the face fluxes by the cause of their error. Here the pressures P are those of the later iterate, i + j:

| The paper | Is | Here |
|---|---|---|
| U(P) | the discretization fluxes, by the nonlinear law | `_Iterate.law_flux` |
| U^(k-1)(P) | the fluxes by the linearised law | `_Iterate.face_flux` |
| U_lin | their difference, whose norm is η_lin | `_Iterate.linearization` |
| U_alg | the change of U^(k-1)(P) from iterate i to i + j, whose norm is η_alg | `change` |
| R | the algebraic residual; η_rem is the norm of a flux that carries it | `_Iterate.remainder` |

A linear problem is the case of one step. The flux that comes out balances every cell to rounding.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..estimators.components import TangentNorm
from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray
from ..linalg.options import SCHEME
from ..linalg.petsc_arrays import to_vector
from ..parallel.exchange import total
from ..reconstruction.equilibration import Equilibration, equilibrate, equilibrate_along_forest
from ..reconstruction.operators import Operators
from ..schemes.cell_law import CellLaw
from ..schemes.face_law import FaceLaw
from ..schemes.linear_solve import LinearSolveResult, single_flux, solve_system, stages
from ..schemes.linearization import LinearisedLaw
from ..schemes.solution import FluxParts, LinearSolveRecord
from ..schemes.system import SchemeState, System
from .settings import Settings
from .stopping import solve_until

# With stop = "residual", each linear solve gains this factor, and Newton's method ends at this relative error.
_RESIDUAL = 1e-8
# Such a solve also ends at this `tolerance` of `solve_system`, where an iterate is already exact to rounding.
_LINEAR_TOLERANCE = 1e-12
# The polygonal estimate is up to so many times the error, and the criteria are meant against the error.
_EFFECTIVITY = 2.0
# After a solver was cut short, the imbalance is solved for until this share of the remainder is left.
_REMAINDER_LEFT = 0.01


@dataclass(frozen=True, eq=False)
class _Iterate:
    """A state of one step's system, with its estimators; `previous` is the last step's flux. Collective throughout."""

    operators: Operators
    system: System
    state: SchemeState
    scheme: CellLaw | FaceLaw | None
    tangent: LinearisedLaw | None
    previous: FloatArray

    @cached_property
    def face_flux(self) -> FloatArray:
        """U^(k-1)(P): the fluxes of the linearised scheme, by local face."""
        return single_flux(self.system, self.system.face_flux(self.state))

    @cached_property
    def drive(self) -> FloatArray:
        """The driving force that these pressures give at each place where the scheme applies the law."""
        assert self.scheme and self.tangent
        return self.scheme.drive(self.tangent, self.state)

    @cached_property
    def law_flux(self) -> FloatArray:
        """U(P): what the law itself, not its tangent, gives for these pressures."""
        if self.scheme is None:
            return self.face_flux
        return single_flux(self.system, self.scheme.face_flux(self.system, self.scheme.sites.flux(self.drive)))

    @cached_property
    def _norm(self) -> TangentNorm:
        return TangentNorm(self.operators, self.face_flux)

    def norm(self, face_flux: FloatArray) -> float:
        """The norm of the lifting of some face fluxes, in the energy of the law linearised at this iterate."""
        return math.sqrt(total(self.operators.mesh.comm, self._norm.squares(face_flux)))

    @cached_property
    def linearization(self) -> float:
        """η_lin = |U^(k-1)(P) - U(P)|. It is zero under Darcy's law."""
        return self.norm(self.face_flux - self.law_flux) if self.scheme else 0.0

    @cached_property
    def spatial(self) -> float:
        """η_sp over `_EFFECTIVITY`. It takes the lesser of the law's two slopes, to err towards more iterations."""
        across, along = self._norm.stiffnesses[:, : self.operators.mesh.owned_count]
        squares = self._norm.spatial_squares(self.state.pressure + self.system.cell_data.reference_pressure)
        return math.sqrt(total(self.operators.mesh.comm, squares * np.minimum(along / across, 1))) / _EFFECTIVITY

    @cached_property
    def remainder(self) -> FloatArray:
        """Face fluxes that carry the algebraic residual R along the spanning forest. Their norm is η_rem."""
        cell_data = self.system.cell_data
        faces = self.system.mesh.faces
        source = cell_data.source
        if leaks := cell_data.cell_leaks:
            source = source - leaks.flow(self.state.pressure)
        if (line_flow := self.system.line_flow(self.state)) is not None:
            halves = faces.layout.update(line_flow)[faces.of_cells.values] / 2
            source = source - sum_by(faces.of_cells.rows, halves, len(source))
        return equilibrate_along_forest(self.operators, replace(cell_data, source=source), self.face_flux)


@dataclass(frozen=True, eq=False)
class Outcome:
    """Where the solvers ended.

    Attributes:
        last: The last linear solve.
        face_flux: Balanced, unless there are exchanges. The estimator then balances them, with the exchange fluxes.
        parts: The face fluxes of the error components.
        steps: One for each linear solve.
        iterations: Of the linear solver, in all.
        linear_converged: Whether the last linear solve met its criterion.
        newton_converged: Likewise for the nonlinear iteration.
    """

    last: LinearSolveResult
    face_flux: FloatArray
    parts: FluxParts
    steps: tuple[LinearSolveRecord, ...]
    iterations: int
    linear_converged: bool
    newton_converged: bool


def iterate(
    operators: Operators,
    linear: System,
    scheme: CellLaw | FaceLaw | None,
    guess: SchemeState | None,
    settings: Settings,
) -> Outcome:
    """Linearise and solve in turn, until η_lin is small or the limit of steps is reached. Collective.

    Args:
        operators: Of the mesh and the data.
        linear: The scheme's system under Darcy's law.
        scheme: The nonlinear law in that scheme; None for Darcy's law.
        guess: Where to start; None for zero.
        settings: The criteria and the limits.
    """
    newton = settings.linearization == "newton"
    adaptive = settings.stop == "adaptive"
    system = linear
    tangent = None
    unknowns = None if guess is None else guess.unknowns
    steps = []
    previous = np.zeros(len(linear.mesh.faces))
    if scheme:
        zero = np.zeros(len(scheme.sites.rows))
        tangent = scheme.sites.tangent(zero, zero, newton)
        if guess is not None:
            drive = scheme.linear_drive(guess)
            tangent = scheme.sites.tangent(scheme.sites.flux(drive), drive, newton)
    while True:
        system = scheme.system(tangent) if scheme and tangent else linear
        state = system.start() if unknowns is None else system.start() + system.response(unknowns)
        current = _Iterate(operators, system, state, scheme, tangent, previous)
        current, change, found = (_solve_adaptively if adaptive else _solve_closely)(current, settings)
        steps.append(LinearSolveRecord(found.iterations, current.spatial, current.linearization, current.norm(change)))
        done = current.linearization <= _RESIDUAL * current.norm(current.face_flux)
        done = done or (adaptive and settings.criteria.newton_done(current.linearization, current.spatial))
        if done or len(steps) >= settings.newton_limit or not math.isfinite(current.linearization):
            break
        assert scheme and tangent
        # From the second step on, both ends of the line balance the sources, and its least energy is a descent.
        step = tangent.flux(current.drive) - tangent.point
        length = scheme.sites.step_length(tangent.point, step, current.drive) if len(steps) > 1 else 1.0
        tangent = scheme.sites.tangent(tangent.point + length * step, current.drive, newton)
        unknowns = current.state.unknowns
        previous = current.face_flux

    # A solver that was cut short made no extra iterations, so those of the correction measure its error.
    negligible = math.inf if found.converged else _REMAINDER_LEFT * operators.norm(current.remainder)
    if operators.data.exchanges:
        correction = Equilibration(np.zeros(len(change)), np.zeros(operators.mesh.owned_count))
    else:
        correction = equilibrate(operators, current.face_flux, negligible)
    solved = np.zeros(len(change)) if correction.solved is None else correction.solved
    algebraic = change if found.converged else solved
    return Outcome(
        face_flux=current.face_flux + correction.flux,
        last=found,
        parts=FluxParts(current.law_flux, current.face_flux - current.law_flux, algebraic, correction.carried),
        steps=tuple(steps),
        iterations=sum(step.iterations for step in steps) + correction.iterations,
        linear_converged=found.converged,
        newton_converged=done,
    )


def _solve_closely(start: _Iterate, settings: Settings) -> tuple[_Iterate, FloatArray, LinearSolveResult]:
    """Solve one linearised system until its residual has fallen by `_RESIDUAL`.

    Returns:
        The last iterate; the algebraic error fluxes U_alg, which are zero here; and the solver's result.
    """
    options: dict[str, Any] = {"limit": settings.linear_limit, "linear_solver": settings.linear_solver}
    found = solve_system(
        start.system, start.state, tolerance=_LINEAR_TOLERANCE, reduction=_RESIDUAL, prefix=SCHEME, **options
    )
    return replace(start, state=found.state), np.zeros(len(start.operators.mesh.faces)), found


def _solve_adaptively(start: _Iterate, settings: Settings) -> tuple[_Iterate, FloatArray, LinearSolveResult]:
    """As `_solve_closely`, with the estimators as the Krylov solver's test of convergence."""
    system = start.system
    criteria = settings.criteria
    matrix = start.system.matrix()
    current, change, iterations, converged = start, np.zeros(len(system.mesh.faces)), 0, False
    spatial_and_linearization: list[tuple[float, float]] = []

    def at(x: Any) -> _Iterate:
        return replace(start, state=start.state + system.response(system.layout.spread(x.array_r)))

    def enough(_: Any, x: Any) -> bool:
        nonlocal current, change, converged
        earlier = current
        current = at(x)
        change = current.face_flux - earlier.face_flux
        algebraic = current.norm(change)
        # The other estimators change slowly, so their last values tell whether they are worth evaluating again.
        if spatial_and_linearization and not criteria.linear_done(algebraic / 2, *spatial_and_linearization[-1]):
            return False
        # Where the law is nearly flat, a small error of the pressures makes the linearization estimator huge. Newton's
        # method still needs its step to be accurate.
        spatial_and_linearization.append(
            (current.spatial, min(current.linearization, current.norm(current.face_flux - current.previous)))
        )
        converged = criteria.linear_done(algebraic, *spatial_and_linearization[-1])
        if converged and criteria.newton_done(current.linearization, current.spatial):
            converged = criteria.linear_done(current.norm(current.remainder), current.spatial)
        return converged

    for build, stop in stages(system, settings.linear_limit, settings.linear_solver, SCHEME):
        solver = build(matrix, system.symmetric)
        residual = to_vector(system.layout, system.residual(start.state))
        x = residual.duplicate()
        solved = solve_until(solver, residual, x, enough, stop - iterations)
        iterations += solver.getIterationNumber()
        if not converged:
            current, change = at(x) if math.isfinite(x.norm()) else start, 0 * change
        if solved:
            break
        start = current
    return current, change, LinearSolveResult(system, current.state, iterations, solved)
