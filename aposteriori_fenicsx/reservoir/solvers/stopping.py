"""When the linear solver and Newton's method stop: by fixed tolerances, or earlier by the estimators.

The paper's adaptive algorithm (Section 7) stops them at η_alg ≤ γ_alg η_sp and η_lin ≤ γ_lin η_sp. Here η_sp gives way
to `ReferenceErrors.discretisation`, which comes from the last time step, so that no spatial estimator is evaluated
inside the loops. Further tests keep an early stop from leaving much mass out of place.
"""

import math
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ...kernels.compiled import Size, njit_inline
from ...kernels.types import FloatArray
from ...solvers.stopping import Criteria
from ..clock import Clock
from ..discretisation.time_step import StepIterate, TimeStep
from ..options import Options
from .imbalance import Imbalance
from .linearization import Linearization

# The whole reservoir must balance this much better than its worst cell.
_RESERVOIR_TOLERANCE = 1e-4
# η_rem belongs to a later iterate than η_alg, so it is held to this share of that one's limit.
_REMAINDER = 0.3
# What an early stop leaves of each component in the whole reservoir, as a share of the wells' flows. It is about the
# error of their rates, and so about the most by which those depend on the ranks. Merged cells err more by themselves.
_RESERVOIR_DEFECT = 7e-4
_RESERVOIR_DEFECT_IF_MERGED = 1e-2
# As shares of a cell's pore volume: a mass defect that is harmless however little a step changes, and one that no
# early stop leaves.
_HARMLESS_DEFECT = 0.005
_MOST_DEFECT = 0.5
# After so many iterations the reference error grows by this factor with each. Newton then cycles across the kinks of a
# few cells, and to leave them a mass defect is cheaper than to fail.
_STRICT_ITERATIONS = 4
_LOOSENING = 1.3
# On so few cells, to test an iterate of CPR takes longer than the iterations that it could save.
_FEW_CELLS = 500


class ReferenceErrors(NamedTuple):
    """What the time steps so far tell the solvers.

    Attributes:
        discretisation: The error that theirs are held against, or zero to stop by the fixed tolerances alone.
        nonlinearity: The linearization error to expect of the first iteration.
        well_flow: The mean volume a second through all wells.
    """

    discretisation: float = 0.0
    nonlinearity: float = 0.0
    well_flow: float = 0.0


class StoppingTests:
    """The tests of both solvers during one time step. In each, what costs nothing is asked first. Collective.

    Attributes:
        inexact: Whether the linear solver may stop by the estimators.
        nonlinearities: The norm of the residual that each iteration's linearization has left.
    """

    def __init__(
        self, step: TimeStep, start: StepIterate, *, options: Options, reference: ReferenceErrors, clock: Clock
    ) -> None:
        self._step = step
        self._options = options
        self._clock = clock
        self._criteria = Criteria(options.gamma_alg, options.gamma_lin)
        self._discretisation, self._nonlinearity, self._well_flow = reference
        self._most_remainder = math.inf
        self._stops_early = reference.discretisation > 0
        self._first_amounts = start.properties.amounts.copy() if self._stops_early else np.empty((0, 0))
        self.inexact = self._stops_early and (options.linear_solver != "cpr" or step.network.layout.size > _FEW_CELLS)
        self.nonlinearities: list[float] = []

    def linear_done(self, linearization: Linearization, change: FloatArray, remainder: float) -> bool:
        """Whether η_alg ≤ γ_alg η_sp, given the linear solver's iterate i + j and its η_rem."""
        linearization.add(change)
        if not self.inexact or not self._small_for_linear_solver(remainder / _REMAINDER):
            return False
        # While Newton will go on anyway, the remainder alone decides.
        if not self._small_for_newton(self._nonlinearity):
            return True
        if remainder > self._most_remainder:
            return False
        with self._clock.on("estimate"):
            return self._small_for_linear_solver(linearization.algebraic())

    def record(self, imbalance: Imbalance, remainder: float) -> None:
        """Take in the end of a Newton iteration, and the η_rem of its linear solve."""
        self._nonlinearity = math.sqrt(max(imbalance.norm**2 - remainder**2, 0.0))
        self.nonlinearities.append(self._nonlinearity)
        if len(self.nonlinearities) > _STRICT_ITERATIONS and not self._step.blended:
            self._discretisation *= _LOOSENING

    def newton_done(self, linearization: Linearization, end: StepIterate, imbalance: Imbalance) -> bool:
        """Whether the fixed tolerance is met, or η_lin ≤ γ_lin η_sp and little mass is out of place."""
        options = self._options
        self._most_remainder = math.inf
        if max(imbalance.worst, imbalance.reservoir / _RESERVOIR_TOLERANCE) <= options.newton_tolerance:
            return True
        # The norm of the residual is the next step's η_rem, so it is held to the same share as η_lin.
        if not self._stops_early or not self._small_for_newton(imbalance.norm) or imbalance.worst > _MOST_DEFECT:
            return False
        well_flow = max(np.abs(end.wells.net @ self._step.scales).sum(), self._well_flow)
        tolerated = well_flow * (_RESERVOIR_DEFECT_IF_MERGED if "mesh" in options.adapted else _RESERVOIR_DEFECT)
        if imbalance.reservoir_rate > tolerated:
            # The estimators would let the next linear solve be as inexact as this one.
            self._most_remainder = _REMAINDER * imbalance.norm * tolerated / imbalance.reservoir_rate
            return False
        # A norm can hide one cell that has the wrong phases, and its mass defect would upset the next step.
        defect = imbalance.worst_of_throughput
        if defect > _HARMLESS_DEFECT and defect > options.imbalance * self._largest_change(end):
            return False
        with self._clock.on("estimate"):
            return self._small_for_newton(linearization.linearization(end))

    def _small_for_linear_solver(self, error: float) -> bool:
        return self._criteria.linear_done(error, self._discretisation, self._nonlinearity)

    def _small_for_newton(self, error: float) -> bool:
        return self._criteria.newton_done(error, self._discretisation)

    def _largest_change(self, end: StepIterate) -> float:
        """The most by which a component has changed in a cell, as a share of its pore volume."""
        step = self._step
        values = end.properties.values[: step.network.owned_count]
        change = _largest_difference(step.size, step.scales, values, self._first_amounts)
        return step.network.layout.comm.allreduce(change, MPI.MAX)


@njit_inline
def _largest_difference(size: Size, scales: FloatArray, first: FloatArray, second: FloatArray) -> float:
    """max |scales (first - second)| over the rows of the first, and the first m columns."""
    most = 0.0
    for cell in range(len(first)):
        for c in range(len(size)):
            most = max(most, scales[c] * abs(second[cell, c] - first[cell, c]))
    return most
