"""Newton's method for one time step. Collective."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from mpi4py import MPI

from ..arrays.types import FloatArray
from .clock import Clock
from .imbalance import Imbalance, measure
from .linear import LinearSolver
from .linearization import Linearization
from .options import Options
from .relaxation import SETTLED, relax
from .step import Iterate, Step
from .stopping import Stopping, Yardsticks

_MOST_ITERATIONS = {"newton": 25, "blended": 60}
# An imbalance from which Newton converges quickly.
_NEAR = 0.1
_HALVINGS = 4


@dataclass(frozen=True, eq=False)
class Attempt:
    """The outcome of a time step's Newton loop.

    Attributes:
        end: None where it failed.
        last: Its last iteration.
        nonlinear: Iterations.
        linear: Likewise.
        rough: The iterations until it was near the solution: how hard the step was, whenever the solvers stop.
        chain: The sum of the chains of `relax`, which tells how many iterations that has saved.
        nonlinearity: The norm of the residual that the first iteration's linearization left.
    """

    end: Iterate | None
    last: Linearization
    nonlinear: int
    linear: int
    rough: int
    chain: int
    nonlinearity: float


def solve_step(
    step: Step, start: Iterate, solver: LinearSolver, options: Options, yardsticks: Yardsticks, clock: Clock
) -> Attempt:
    """Iterate from `start`, whose arrays are overwritten where the solvers adapt."""
    stopping, relaxing = Stopping(step, start, options, yardsticks, clock), "solvers" in options.adapted
    current, chain = _relaxed(step, start) if relaxing else (start, 0)
    norm, linear, rough = np.inf, 0, 1
    for count in range(1, _MOST_ITERATIONS[options.linearization] + 1):
        made = Linearization(step, current)
        change, iterations, remainder = solver.solve(
            step, current, options.linear_tolerance, partial(stopping.linear_done, made)
        )
        linear += iterations
        if change is None:
            break
        made.add(change)
        current, sizes = _search(step, current, made.levelled() if stopping.inexact else change, norm)
        if not sizes.worst < 1e12:
            break
        stopping.record(sizes, remainder)
        norm, done = sizes.norm, stopping.newton_done(made, current, sizes)
        if relaxing and not done and sizes.worst > SETTLED:
            current, more = _relaxed(step, current)
            chain, sizes = chain + more, measure(step, current)
            norm, done = max(norm, sizes.norm), stopping.newton_done(made, current, sizes)
        if done:
            return Attempt(current, made, count, linear, rough, chain, stopping.nonlinearities[0])
        rough += sizes.bulky > _NEAR
    return Attempt(None, made, count, linear, rough, chain, 0.0)


def _relaxed(step: Step, at: Iterate) -> tuple[Iterate, int]:
    """After `relax` on all ranks, and the longest chain."""
    layout, fluid = step.network.layout, step.fluid
    chain = layout.comm.allreduce(relax(step, at), MPI.MAX)
    if chain < 0:
        return at, 0
    if layout.comm.size > 1:
        ghosts = np.arange(step.network.owned_count, len(at.states))
        at.properties.put(ghosts, fluid.properties(layout.update(at.states)[ghosts], step.medium.take(ghosts)))
    return step.with_wells(at.states, at.properties, at.wells), chain


def _search(step: Step, start: Iterate, change: FloatArray, norm: float) -> tuple[Iterate, Imbalance]:
    """Halve the change until the residual's norm falls. That breaks the cycles across kinks of tables and upwinding."""
    for halvings in range(_HALVINGS + 1):
        found = step.evaluate(
            step.fluid.advance(start.states, change / 2**halvings, step.medium), mixtures=start.wells.mixtures
        )
        sizes = measure(step, found)
        if sizes.norm < norm:
            break
    return found, sizes
