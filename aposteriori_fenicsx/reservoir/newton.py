"""Newton's method for one time step, stopped by fixed tolerances or by the estimators. Collective."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from mpi4py import MPI

from ..adaptivity.stopping import Criteria
from ..arrays.compiled import Size, tight
from ..arrays.types import FloatArray
from ..parallel.exchange import reduced
from .clock import Clock
from .linear import LinearSolver
from .options import Options
from .relaxation import relax
from .step import Iterate, Step, Terms

_MOST_ITERATIONS = {"newton": 25, "blended": 60}
# The whole reservoir must balance this much better than its worst cell.
_WHOLE = 1e-4
# An imbalance from which Newton converges quickly.
_NEAR = 0.1
_HALVINGS = 4
# η_rem belongs to a later iterate than η_alg, so it is held to this share of that one's limit.
_REMAINDER = 0.3
# What an early stop leaves of each component in the whole reservoir, as a share of the wells' flows. It is about the
# error of their rates, and so about the most by which those depend on the ranks. Merged cells err more by themselves.
_LOST, _LOST_IF_MERGED = 7e-4, 1e-2
# An imbalance that is harmless however little a step changes, and one that no early stop leaves in any cell.
_SMALL_DEBT, _MOST_DEBT = 0.005, 0.5


@dataclass(eq=False)
class Linearization:
    """One Newton iteration: where it starts, and the linear solver's iterates i and i + j as changes from there."""

    step: Step
    start: Iterate
    _changes: list[FloatArray] = field(default_factory=list)
    _tangents: dict[str, Terms] = field(default_factory=dict)

    def add(self, change: FloatArray) -> None:
        """A later iterate of the linear solver."""
        if not self._changes or not np.array_equal(change, self._changes[-1]):
            self._changes, self._tangents = [*self._changes[-1:], change], {}

    def tangent(self, since: Literal["start", "iterate"]) -> Terms:
        """The change of the linearized terms up to iterate i + j: from the start, or from iterate i."""
        changes, since = self._changes or [np.zeros_like(self.step.amounts)], since if self._changes[1:] else "start"
        if since not in self._tangents:
            change = changes[-1] if since == "start" else changes[1] - changes[0]
            self._tangents[since] = self.step.tangent(self.start, change)
        return self._tangents[since]

    def levelled(self) -> FloatArray:
        """Iterate i + j, after all pressures have been raised alike so that the reservoir's volume balances.

        That is the error that linear solvers are slowest to remove, and the one that shows most in the wells' rates.
        """
        step = self.step
        lost, response = reduced(step.network.layout.comm, step.totals(self.start, self._changes[-1])) * step.scales
        if response.sum() > 0:
            for change in self._changes:
                change[:, 0] -= lost.sum() / response.sum()
            self._tangents.pop("start", None)
        return self._changes[-1]

    def algebraic(self) -> float:
        """η_alg of iterate i, with lumped matrices."""
        return self._distance(self.tangent("iterate"))

    def linearization(self, end: Iterate) -> float:
        """η_lin of the states that the iteration ended in, with lumped matrices."""
        return self._distance(self.tangent("start"), self.start.terms, end.terms)

    def _distance(self, change: Terms, *ends: Terms) -> float:
        """The size of a change, less that from the first of two ends to the second."""
        network, known = self.step.network, (self.step.fluid.mixture.sizes[0], self.step.scales, bool(ends))
        start, end = ends or (change, change)
        flows = _square(*known, network.resistances, change.flows, start.flows, end.flows)
        sinks = _square(*known, network.weights[: network.owned_count] ** 2, change.sinks, start.sinks, end.sinks)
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


class Yardsticks(NamedTuple):
    """What the last time step tells the solvers.

    Attributes:
        discretisation: The error that theirs are held against, or zero to stop by the fixed tolerances alone.
        nonlinearity: The linearization error to expect of the first iteration.
    """

    discretisation: float = 0.0
    nonlinearity: float = 0.0


def solve_step(
    step: Step, start: Iterate, solver: LinearSolver, options: Options, yardsticks: Yardsticks, clock: Clock
) -> Attempt:
    """Iterate from `start`, whose arrays are overwritten unless the fixed tolerances alone decide."""
    stopping = _Stopping(step, start, options, yardsticks, clock)
    current, chain = _relaxed(step, start) if stopping.early else (start, 0)
    norm, linear, rough, first = np.inf, 0, 1, 0.0
    for count in range(1, _MOST_ITERATIONS[options.linearization] + 1):
        made = Linearization(step, current)
        change, iterations, remainder = solver.solve(
            step, current, options.linear_tolerance, partial(stopping.linear_done, made)
        )
        linear += iterations
        if change is None:
            break
        made.add(change)
        current, sizes = _search(step, current, made.levelled() if stopping.early else change, norm)
        if not sizes.worst < 1e12:
            break
        norm, stopping.nonlinearity = sizes.norm, math.sqrt(max(sizes.norm**2 - remainder**2, 0.0))
        first, done = first or stopping.nonlinearity, stopping.newton_done(made, current, sizes)
        if stopping.early and not done:
            current, more = _relaxed(step, current)
            chain, sizes = chain + more, _measure(step, current)
            norm, done = max(norm, sizes.norm), stopping.newton_done(made, current, sizes)
        if done:
            return Attempt(current, made, count, linear, rough, chain, first)
        rough += sizes.bulky > _NEAR
    return Attempt(None, made, count, linear, rough, chain, first)


class _Stopping:
    """The tests of both solvers. In each, what costs nothing is asked first."""

    def __init__(self, step: Step, start: Iterate, options: Options, yardsticks: Yardsticks, clock: Clock) -> None:
        self._step, self._options, self._clock = step, options, clock
        self._criteria = Criteria(options.gamma_alg, options.gamma_lin)
        self._yardstick, self.nonlinearity = yardsticks
        self.early = self._yardstick > 0
        self._before = start.properties.values[:, : len(step.scales) * self.early].copy()

    def linear_done(self, made: Linearization, change: FloatArray, remainder: float) -> bool:
        """Given the linear solver's iterate i + j, and its η_rem."""
        made.add(change)
        criteria, against = self._criteria, (self._yardstick, self.nonlinearity)
        if not self.early or not criteria.linear_done(remainder / _REMAINDER, *against):
            return False
        if not criteria.newton_done(self.nonlinearity, self._yardstick):
            return True
        with self._clock.on("estimate"):
            return criteria.linear_done(made.algebraic(), *against)

    def _tolerated(self, at: Iterate) -> float:
        """The most `Imbalance.lost`. Without flowing wells there are no rates to keep."""
        share = _LOST_IF_MERGED if "mesh" in self._options.adapted else _LOST
        return share * np.abs(at.wells.net @ self._step.scales).sum() or np.inf

    def newton_done(self, made: Linearization, end: Iterate, sizes: "Imbalance") -> bool:
        """The norm of the residual is the next step's η_rem, so it is held to the same share as η_lin."""
        if max(sizes.worst, sizes.whole / _WHOLE) <= self._options.newton_tolerance:
            return True
        if not self.early or not self._criteria.newton_done(sizes.norm, self._yardstick) or sizes.worst > _MOST_DEBT:
            return False
        if sizes.lost > self._tolerated(end):
            return False
        # A norm can hide one cell that has the wrong phases, and its debt would upset the next step.
        if sizes.flushed > max(self._options.imbalance * _largest_change(self._step, self._before, end), _SMALL_DEBT):
            return False
        with self._clock.on("estimate"):
            return self._criteria.newton_done(made.linearization(end), self._yardstick)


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


def _largest_change(step: Step, before: FloatArray, end: Iterate) -> float:
    """The most by which a component has changed in a cell, as a share of its pore volume."""
    after = end.properties.values[: step.network.owned_count]
    return step.network.layout.comm.allreduce(
        _farthest(step.fluid.mixture.sizes[0], step.scales, after, before), MPI.MAX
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
        flushed: The same again, with what flows through a cell in the step added to its pore volume.
        whole: That of the whole reservoir.
        lost: The same as a volume a second.
        norm: In the unit of the estimators.
    """

    worst: float
    bulky: float
    flushed: float
    whole: float
    lost: float
    norm: float


def _measure(step: Step, at: Iterate) -> Imbalance:
    network, sums = step.network, np.zeros(len(step.scales) + 2)
    volumes, comm = network.pore_volumes[: network.owned_count], network.layout.comm
    size = step.fluid.mixture.sizes[0]
    limits = (step.length, step.typical_volume, step.low_pressure)
    cells = (volumes, network.weights, at.states, at.terms.residual)
    own = _imbalance(size, step.scales, limits, cells, (*network.incidence, at.terms.flows), sums)
    largest, sums = reduced(comm, own, MPI.MAX), reduced(comm, sums)
    if not np.isfinite(sums).all():
        return Imbalance(*[np.inf] * 6)
    lost = np.abs(sums[:-2]).max()
    return Imbalance._make([*largest, step.length * lost / sums[-2], lost, np.sqrt(sums[-1])])


@tight
def _imbalance(
    size: Size,
    scales: FloatArray,
    limits: tuple[float, float, float],
    cells: tuple[FloatArray, FloatArray, FloatArray, FloatArray],
    connections: tuple[np.ndarray, np.ndarray, FloatArray],
    sums: FloatArray,
) -> tuple[float, float, float]:
    (length, typical, low_pressure), (volumes, weights, states, residual) = limits, cells
    offsets, links, flows = connections
    worst, bulky, flushed, volume, square = 0.0, 0.0, 0.0, 0.0, 0.0
    for cell in range(len(volumes)):
        most, room = 0.0, max(volumes[cell], typical)
        for c in range(len(size)):
            own = scales[c] * residual[cell, c]
            sums[c] += own
            most, square = max(most, abs(own)), square + (weights[cell] * own) ** 2
        # Far below the pressure of the scales, the same amount of gas fills more of a cell.
        most *= length * max(low_pressure / states[cell, 0], 1.0)
        worst, bulky, volume = max(worst, most / volumes[cell]), max(bulky, most / room), volume + volumes[cell]
        if most > flushed * room:
            for k in range(offsets[cell], offsets[cell + 1]):
                for c in range(len(size)):
                    room += 0.5 * length * scales[c] * abs(flows[links[k], c])
            flushed = max(flushed, most / room)
    sums[len(size)], sums[len(size) + 1] = volume, square
    return worst, bulky, flushed


@tight
def _square(
    size: Size,
    scales: FloatArray,
    less: bool,
    weights: FloatArray,
    change: FloatArray,
    start: FloatArray,
    end: FloatArray,
) -> float:
    total = 0.0
    for i in range(len(weights)):
        row = 0.0
        for c in range(len(size)):
            row += (scales[c] * (change[i, c] + start[i, c] - end[i, c] if less else change[i, c])) ** 2
        total += weights[i] * row
    return total


@tight
def _farthest(size: Size, scales: FloatArray, before: FloatArray, after: FloatArray) -> float:
    most = 0.0
    for cell in range(len(before)):
        for c in range(len(size)):
            most = max(most, scales[c] * abs(after[cell, c] - before[cell, c]))
    return most
