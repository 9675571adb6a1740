"""Newton's method for one time step, stopped by fixed tolerances or by the estimators. Collective."""

from dataclasses import dataclass, field

import numpy as np
from mpi4py import MPI

from ..adaptivity.stopping import Criteria
from ..arrays.types import FloatArray
from ..parallel.exchange import reduced
from .clock import Clock
from .kernels import Size, tight
from .linear import LinearSolver
from .options import Options
from .step import Iterate, Step, Terms

_MOST_ITERATIONS = {"newton": 20, "blended": 60}
# The whole reservoir must balance this much better than its worst cell.
_WHOLE = 1e-4
# Oscillations are damped from this iteration on.
_CALM = 3


@dataclass(eq=False)
class Linearization:
    """One Newton iteration: where it starts, and the linear solver's iterates i and i + j as changes from there."""

    step: Step
    start: Iterate
    _changes: list[FloatArray] = field(default_factory=list)
    _tangents: list[Terms | None] = field(default_factory=list)

    def add(self, change: FloatArray) -> None:
        """A later iterate of the linear solver."""
        if not self._changes or not np.array_equal(change, self._changes[-1]):
            self._changes, self._tangents = [*self._changes[-1:], change], [*self._tangents[-1:], None]

    def tangent(self, which: int) -> Terms:
        """The change of the linearized terms at iterate i + j (-1) or i (-2)."""
        if -which > len(self._changes):
            terms = self.start.terms
            return Terms(np.zeros_like(terms.flows), np.zeros_like(terms.sinks), np.zeros_like(terms.sinks))
        found = self._tangents[which] = self._tangents[which] or self.step.tangent(self.start, self._changes[which])
        return found

    def algebraic(self) -> float:
        """η_alg of iterate i, with lumped matrices."""
        return self._distance(self.tangent(-1), self.tangent(-2), None)

    def linearization(self, end: Iterate) -> float:
        """η_lin of the states that the iteration ended in, with lumped matrices."""
        return self._distance(self.tangent(-1), end.terms, self.start.terms)

    def _distance(self, first: Terms, second: Terms, offset: Terms | None) -> float:
        step, third = self.step, offset or first
        size, network, share = step.fluid.mixture.sizes[0], step.network, float(offset is not None)
        flows = _square(size, step.scales, network.resistances, first.flows, second.flows, share, third.flows)
        sinks = _square(
            size,
            step.scales,
            network.weights[: network.owned_count] ** 2,
            first.sinks,
            second.sinks,
            share,
            third.sinks,
        )
        return float(np.sqrt(reduced(network.layout.comm, [flows, sinks])).sum())


@dataclass(frozen=True, eq=False)
class Attempt:
    """The outcome of a time step's Newton loop. `end` is None where it failed."""

    end: Iterate | None
    last: Linearization
    nonlinear: int
    linear: int


def solve_step(
    step: Step, start: Iterate, solver: LinearSolver, options: Options, spatial: float, clock: Clock
) -> Attempt:
    """Iterate from `start`. `spatial` is η_sp a root of a second, or zero to stop by the fixed tolerances alone."""
    criteria, current, linear = Criteria(options.gamma_alg, options.gamma_lin), start, 0
    behind, nonlinearity = None, 0.0
    for count in range(1, _MOST_ITERATIONS[options.linearization] + 1):
        made = Linearization(step, current)

        def enough(
            change: FloatArray, remainder: float, made: Linearization = made, ahead: float = nonlinearity
        ) -> bool:
            made.add(change)
            # The remainder costs nothing, so it is asked first.
            if not spatial or not criteria.linear_done(remainder, spatial, ahead):
                return False
            with clock.on("estimate"):
                return criteria.linear_done(made.algebraic(), spatial, ahead)

        change, iterations = solver.solve(step, current, options.linear_tolerance, enough)
        linear += iterations
        if change is None:
            break
        made.add(change)
        if behind is not None and count >= _CALM:
            change = change.copy()
            _damp(
                step.fluid.mixture.sizes[0],
                step.scales,
                behind,
                current.properties.values,
                current.properties.slopes,
                change,
            )
        behind = current.properties.values
        current = step.evaluate(
            step.fluid.advance(current.states, change, step.medium), mixtures=current.wells.mixtures
        )
        worst, whole = imbalance(step, current)
        if not worst < 1e12:
            break
        if max(worst, whole / _WHOLE) <= options.newton_tolerance:
            return Attempt(current, made, count, linear)
        if spatial:
            with clock.on("estimate"):
                nonlinearity = made.linearization(current)
            if worst <= options.imbalance and criteria.newton_done(nonlinearity, spatial):
                return Attempt(current, made, count, linear)
    return Attempt(None, made, count, linear)


def imbalance(step: Step, at: Iterate) -> tuple[float, float]:
    """The largest residual of a cell, and that of the whole reservoir, as shares of their pore volumes."""
    network, sums = step.network, np.zeros(len(step.scales) + 1)
    volumes, comm = network.pore_volumes[: network.owned_count], network.layout.comm
    worst = _imbalance(step.fluid.mixture.sizes[0], step.scales * step.length, volumes, at.terms.residual, sums)
    sums = reduced(comm, sums)
    return comm.allreduce(worst, MPI.MAX) if np.isfinite(sums).all() else np.inf, np.abs(sums[:-1]).max() / sums[-1]


@tight
def _imbalance(size: Size, scales: FloatArray, volumes: FloatArray, residual: FloatArray, sums: FloatArray) -> float:
    worst = 0.0
    for cell in range(len(volumes)):
        sums[len(size)] += volumes[cell]
        for c in range(len(size)):
            sums[c] += scales[c] * residual[cell, c]
            worst = max(worst, abs(scales[c] * residual[cell, c]) / volumes[cell])
    return worst


@tight
def _square(
    size: Size, scales: FloatArray, weights: FloatArray, a: FloatArray, b: FloatArray, share: float, more: FloatArray
) -> float:
    total = 0.0
    for i in range(len(weights)):
        row = 0.0
        for c in range(len(size)):
            row += (scales[c] * (a[i, c] - b[i, c] + share * more[i, c])) ** 2
        total += weights[i] * row
    return total


@tight
def _damp(
    size: Size, scales: FloatArray, behind: FloatArray, values: FloatArray, slopes: FloatArray, change: FloatArray
) -> None:
    """A cell that would undo more than half of its last move undoes half, so that a cycle across a kink is bisected."""
    for cell in range(len(change)):
        back, last = 0.0, 0.0
        for c in range(len(size)):
            moved, ahead = scales[c] * (values[cell, c] - behind[cell, c]), 0.0
            for j in range(len(size)):
                ahead += scales[c] * slopes[cell, c, j] * change[cell, j]
            back -= moved * ahead
            last += moved * moved
        if 2 * back > last > 1e-6:
            for j in range(1, len(size)):
                change[cell, j] *= last / (2 * back)
