"""Newton's method for one time step, stopped by fixed tolerances or by the estimators. Collective."""

from dataclasses import dataclass, field
from typing import NamedTuple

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

_MOST_ITERATIONS = {"newton": 25, "blended": 60}
# The whole reservoir must balance this much better than its worst cell.
_WHOLE = 1e-4
# An imbalance from which Newton converges quickly.
_NEAR = 0.1
_HALVINGS = 4
# An imbalance that is harmless however little a step changes, and one that no early stop leaves in any cell.
_SMALL_DEBT, _MOST_DEBT = 0.005, 0.5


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
    """The outcome of a time step's Newton loop.

    Attributes:
        end: None where it failed.
        last: Its last iteration.
        nonlinear: Iterations.
        linear: Likewise.
        rough: The iterations until it was near the solution: how hard the step was, whenever the solvers stop.
    """

    end: Iterate | None
    last: Linearization
    nonlinear: int
    linear: int
    rough: int


def solve_step(
    step: Step, start: Iterate, solver: LinearSolver, options: Options, spatial: float, clock: Clock
) -> Attempt:
    """Iterate from `start`. `spatial` is the error of discretisation, or zero to stop by the fixed tolerances alone."""
    criteria, current, linear = Criteria(options.gamma_alg, options.gamma_lin), start, 0
    norm, nonlinearity, rough = np.inf, 0.0, 1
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
        current, (worst, bulky, whole, norm) = _search(step, current, change, norm)
        rough += bulky > _NEAR
        if not worst < 1e12:
            break
        if max(worst, whole / _WHOLE) <= options.newton_tolerance:
            return Attempt(current, made, count, linear, rough)
        if spatial:
            with clock.on("estimate"):
                nonlinearity = made.linearization(current)
            # A norm can hide one cell that has the wrong phases, and its debt would upset the next step.
            done = criteria.newton_done(nonlinearity, spatial) and worst <= _MOST_DEBT
            if done and bulky <= max(options.imbalance * _largest_change(step, start, current), _SMALL_DEBT):
                return Attempt(current, made, count, linear, rough)
    return Attempt(None, made, count, linear, rough)


def _largest_change(step: Step, start: Iterate, end: Iterate) -> float:
    """The most by which a component has changed in a cell, as a share of its pore volume."""
    before, after = (at.properties.values[: step.network.owned_count] for at in (start, end))
    return step.network.layout.comm.allreduce(
        _farthest(step.fluid.mixture.sizes[0], step.scales, before, after), MPI.MAX
    )


def _search(step: Step, start: Iterate, change: FloatArray, norm: float) -> tuple[Iterate, "Imbalance"]:
    """Halve the change until the residual's norm falls. That breaks the cycles across kinks of tables and upwinding."""
    for halvings in range(_HALVINGS + 1):
        found = step.evaluate(
            step.fluid.advance(start.states, change / 2**halvings, step.medium), mixtures=start.wells.mixtures
        )
        sizes = _measure(step, found)
        if sizes.norm < norm:
            break
    return found, sizes


class Imbalance(NamedTuple):
    """The size of a residual.

    Attributes:
        worst: The largest of a cell, as a share of its pore volume.
        bulky: The same, with small cells counted as typical ones.
        whole: That of the whole reservoir.
        norm: In the unit of the estimators.
    """

    worst: float
    bulky: float
    whole: float
    norm: float


def _measure(step: Step, at: Iterate) -> Imbalance:
    network, sums = step.network, np.zeros(len(step.scales) + 2)
    volumes, comm = network.pore_volumes[: network.owned_count], network.layout.comm
    size = step.fluid.mixture.sizes[0]
    # Far below the pressure of the scales, the same amount of gas fills more of a cell.
    swelling = np.maximum(step.low_pressure / at.states[: len(volumes), 0], 1.0)
    largest = _imbalance(
        size, step.scales, volumes, step.typical_volume, swelling, network.weights, at.terms.residual, sums
    )
    (worst, bulky), sums = step.length * reduced(comm, largest, MPI.MAX), reduced(comm, sums)
    if not np.isfinite(sums).all():
        return Imbalance(np.inf, np.inf, np.inf, np.inf)
    return Imbalance(worst, bulky, step.length * np.abs(sums[:-2]).max() / sums[-2], np.sqrt(sums[-1]))


@tight
def _imbalance(
    size: Size,
    scales: FloatArray,
    volumes: FloatArray,
    typical: float,
    swelling: FloatArray,
    weights: FloatArray,
    residual: FloatArray,
    sums: FloatArray,
) -> tuple[float, float]:
    worst, bulky, volume, square = 0.0, 0.0, 0.0, 0.0
    for cell in range(len(volumes)):
        most = 0.0
        for c in range(len(size)):
            own = scales[c] * residual[cell, c]
            sums[c] += own
            most, square = max(most, swelling[cell] * abs(own)), square + (weights[cell] * own) ** 2
        worst, bulky = max(worst, most / volumes[cell]), max(bulky, most / max(volumes[cell], typical))
        volume += volumes[cell]
    sums[len(size)], sums[len(size) + 1] = volume, square
    return worst, bulky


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
def _farthest(size: Size, scales: FloatArray, before: FloatArray, after: FloatArray) -> float:
    most = 0.0
    for cell in range(len(before)):
        for c in range(len(size)):
            most = max(most, scales[c] * abs(after[cell, c] - before[cell, c]))
    return most
