"""Newton's method for one time step: the linearization loop of the paper's adaptive algorithm (Section 7)."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from mpi4py import MPI

from ...kernels.types import FloatArray
from ..clock import Clock
from ..discretisation.time_step import StepIterate, TimeStep
from ..options import Options
from .imbalance import Imbalance, imbalance_of
from .linear import LinearSolver
from .linearization import Linearization
from .relaxation import SETTLED, relax
from .stopping import ReferenceErrors, StoppingTests

_MOST_ITERATIONS = {"newton": 25, "blended": 60}
# As shares of a cell's pore volume: the imbalance from which Newton converges quickly, and that at which it gives up.
_NEAR = 0.1
_HOPELESS = 1e12
_MOST_HALVINGS = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class NewtonResult:
    """The outcome of one time step's Newton loop.

    Attributes:
        end: The iterate at which it stopped; None if it failed.
        last: Its last iteration.
        iterations: Its own.
        linear_iterations: Those of the linear solver, in all.
        rough_iterations: Those until it was near the solution: how hard the step was, whenever the solvers stop.
        relaxed_chain: The sum of the chains of `relax`, which tells how many iterations that has saved.
        nonlinearity: The norm of the residual that the first iteration's linearization left.
    """

    end: StepIterate | None
    last: Linearization
    iterations: int
    linear_iterations: int
    rough_iterations: int
    relaxed_chain: int
    nonlinearity: float


def solve_step(
    step: TimeStep,
    start: StepIterate,
    solver: LinearSolver,
    *,
    options: Options,
    reference: ReferenceErrors,
    clock: Clock,
) -> NewtonResult:
    """Iterate from `start` until `StoppingTests` are met (Section 7.6). Collective.

    Beyond the paper, each update is shortened until the residual falls. Where the solvers adapt, cells that are out of
    balance are also relaxed one by one, which overwrites the arrays of `start`.
    """
    tests = StoppingTests(step, start, options=options, reference=reference, clock=clock)
    relaxing = "solvers" in options.adapted
    current, chain = _relaxed(step, start) if relaxing else (start, 0)
    norm = np.inf
    iterations = linear_iterations = 0
    rough_iterations = 1
    done = False
    while not done and iterations < _MOST_ITERATIONS[options.linearization]:
        iterations += 1
        linearization = Linearization(step, current)
        linear = solver.solve(step, current, options.linear_tolerance, partial(tests.linear_done, linearization))
        linear_iterations += linear.iterations
        if linear.change is None:
            break
        linearization.add(linear.change)
        change = linearization.level_pressures() if tests.inexact else linear.change
        current, imbalance = _line_search(step, current, change, norm)
        if not imbalance.worst < _HOPELESS:
            break
        tests.record(imbalance, linear.remainder)
        norm = imbalance.norm
        done = tests.newton_done(linearization, current, imbalance)
        if relaxing and not done and imbalance.worst > SETTLED:
            current, longest = _relaxed(step, current)
            chain += longest
            imbalance = imbalance_of(step, current)
            norm = max(norm, imbalance.norm)
            done = tests.newton_done(linearization, current, imbalance)
        if not done and imbalance.worst_of_typical > _NEAR:
            rough_iterations += 1
    return NewtonResult(
        end=current if done else None,
        last=linearization,
        iterations=iterations,
        linear_iterations=linear_iterations,
        rough_iterations=rough_iterations,
        relaxed_chain=chain,
        nonlinearity=tests.nonlinearities[0] if done else 0.0,
    )


def _relaxed(step: TimeStep, iterate: StepIterate) -> tuple[StepIterate, int]:
    """The iterate after `relax` on all ranks, and the longest chain."""
    layout = step.network.layout
    chain = layout.comm.allreduce(relax(step, iterate), MPI.MAX)
    if chain < 0:
        return iterate, 0
    if layout.comm.size > 1:
        ghosts = np.arange(step.network.owned_count, len(iterate.states))
        states = layout.update(iterate.states)[ghosts]
        iterate.properties.put(ghosts, step.fluid.properties(states, step.conditions.take(ghosts)))
    return step.with_wells(iterate.states, iterate.properties, iterate.wells), chain


def _line_search(step: TimeStep, start: StepIterate, change: FloatArray, norm: float) -> tuple[StepIterate, Imbalance]:
    """Halve the change until the residual's norm falls. That breaks the cycles across kinks of tables and upwinding."""
    for halvings in range(_MOST_HALVINGS + 1):
        states = step.fluid.advance(start.states, change / 2**halvings, step.conditions)
        trial = step.evaluate(states, mixtures=start.wells.mixtures)
        imbalance = imbalance_of(step, trial)
        if imbalance.norm < norm:
            break
    return trial, imbalance
