"""When the linear solver and Newton's method stop: by fixed tolerances, or earlier by the estimators. Collective."""

import math
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..adaptivity.stopping import Criteria
from ..arrays.compiled import Size, tight
from ..arrays.types import FloatArray
from .clock import Clock
from .imbalance import Imbalance
from .linearization import Linearization
from .options import Options
from .step import Iterate, Step

# The whole reservoir must balance this much better than its worst cell.
_WHOLE = 1e-4
# η_rem belongs to a later iterate than η_alg, so it is held to this share of that one's limit.
_REMAINDER = 0.3
# What an early stop leaves of each component in the whole reservoir, as a share of the wells' flows. It is about the
# error of their rates, and so about the most by which those depend on the ranks. Merged cells err more by themselves.
_LOST, _LOST_IF_MERGED = 7e-4, 1e-2
# An imbalance that is harmless however little a step changes, and one that no early stop leaves in any cell.
_SMALL_DEBT, _MOST_DEBT = 0.005, 0.5
# After so many iterations the yardstick grows by this factor with each. Newton then cycles across the kinks of a few
# cells, and to leave them a debt is cheaper than to fail.
_BRISK, _PATIENCE = 4, 1.3
# On so few cells, to test an iterate of CPR takes longer than the iterations that it could save.
_FEW_CELLS = 500


class Yardsticks(NamedTuple):
    """What the time steps so far tell the solvers.

    Attributes:
        discretisation: The error that theirs are held against, or zero to stop by the fixed tolerances alone.
        nonlinearity: The linearization error to expect of the first iteration.
        flow: The mean volume a second through all wells.
    """

    discretisation: float = 0.0
    nonlinearity: float = 0.0
    flow: float = 0.0


class Stopping:
    """The tests of both solvers during one time step. In each, what costs nothing is asked first.

    Attributes:
        inexact: Whether the linear solver may stop by the estimators.
        nonlinearities: The norm of the residual that each iteration's linearization has left.
    """

    def __init__(self, step: Step, start: Iterate, options: Options, yardsticks: Yardsticks, clock: Clock) -> None:
        self._step, self._options, self._clock = step, options, clock
        self._criteria = Criteria(options.gamma_alg, options.gamma_lin)
        self._yardstick, self._nonlinearity, self._flow = yardsticks
        self._most_remainder, self._early = math.inf, self._yardstick > 0
        self.inexact = self._early and (options.linear_solver != "cpr" or step.network.layout.size > _FEW_CELLS)
        self._before = start.properties.values[:, : len(step.scales) * self._early].copy()
        self.nonlinearities: list[float] = []

    def linear_done(self, made: Linearization, change: FloatArray, remainder: float) -> bool:
        """Given the linear solver's iterate i + j, and its η_rem."""
        made.add(change)
        criteria, against = self._criteria, (self._yardstick, self._nonlinearity)
        if not self.inexact or not criteria.linear_done(remainder / _REMAINDER, *against):
            return False
        if not criteria.newton_done(self._nonlinearity, self._yardstick):
            return True
        if remainder > self._most_remainder:
            return False
        with self._clock.on("estimate"):
            return criteria.linear_done(made.algebraic(), *against)

    def record(self, sizes: Imbalance, remainder: float) -> None:
        """The end of a Newton iteration, and the η_rem of its linear solve."""
        self._nonlinearity = math.sqrt(max(sizes.norm**2 - remainder**2, 0.0))
        self.nonlinearities.append(self._nonlinearity)
        if len(self.nonlinearities) > _BRISK and self._step.newton:
            self._yardstick *= _PATIENCE

    def newton_done(self, made: Linearization, end: Iterate, sizes: Imbalance) -> bool:
        """The norm of the residual is the next step's η_rem, so it is held to the same share as η_lin."""
        options, self._most_remainder = self._options, math.inf
        if max(sizes.worst, sizes.whole / _WHOLE) <= options.newton_tolerance:
            return True
        if not self._early or not self._criteria.newton_done(sizes.norm, self._yardstick) or sizes.worst > _MOST_DEBT:
            return False
        flow = max(np.abs(end.wells.net @ self._step.scales).sum(), self._flow)
        tolerated = flow * (_LOST_IF_MERGED if "mesh" in options.adapted else _LOST)
        if sizes.lost > tolerated:
            # The estimators would let the next linear solve be as inexact as this one.
            self._most_remainder = _REMAINDER * sizes.norm * tolerated / sizes.lost
            return False
        # A norm can hide one cell that has the wrong phases, and its debt would upset the next step.
        if sizes.flushed > _SMALL_DEBT and sizes.flushed > options.imbalance * self._largest_change(end):
            return False
        with self._clock.on("estimate"):
            return self._criteria.newton_done(made.linearization(end), self._yardstick)

    def _largest_change(self, end: Iterate) -> float:
        """The most by which a component has changed in a cell, as a share of its pore volume."""
        step, after = self._step, end.properties.values[: self._step.network.owned_count]
        own = _farthest(step.fluid.mixture.sizes[0], step.scales, after, self._before)
        return step.network.layout.comm.allreduce(own, MPI.MAX)


@tight
def _farthest(size: Size, scales: FloatArray, before: FloatArray, after: FloatArray) -> float:
    most = 0.0
    for cell in range(len(before)):
        for c in range(len(size)):
            most = max(most, scales[c] * abs(after[cell, c] - before[cell, c]))
    return most
