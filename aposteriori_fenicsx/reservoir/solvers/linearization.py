"""One Newton iteration, and the cheap estimators by which the solvers stop.

These are the linearization and algebraic estimators of the paper's theorem (Section 7.10), as means over the time
step, but with lumped element matrices. `estimators/` evaluates them with the full matrices, once a step.
"""

from dataclasses import dataclass, field

import numpy as np

from ...kernels.compiled import Size, njit_inline
from ...kernels.types import FloatArray
from ...parallel.exchange import reduced
from ..discretisation.time_step import BalanceTerms, StepIterate, TimeStep


@dataclass(eq=False)
class Linearization:
    """Newton's iteration k, and the linear solver's latest two iterates within it, i and i + j.

    Attributes:
        step: Whose equations are solved.
        start: Iterate k - 1, at which they are linearized.
    """

    step: TimeStep
    start: StepIterate
    _changes: list[FloatArray] = field(default_factory=list)
    _since_start: BalanceTerms | None = None
    _since_iterate: BalanceTerms | None = None

    def add(self, change: FloatArray) -> None:
        """Take in a later iterate of the linear solver, as a change of the unknowns from the start."""
        if not self._changes or not np.array_equal(change, self._changes[-1]):
            self._changes = [*self._changes[-1:], change]
            self._since_start = self._since_iterate = None

    def since_start(self) -> BalanceTerms:
        """The linearized terms at iterate i + j, less the terms at the start."""
        if self._since_start is None:
            change = self._changes[-1] if self._changes else np.zeros_like(self.step.amounts)
            self._since_start = self.step.tangent(self.start, change)
        return self._since_start

    def since_iterate(self) -> BalanceTerms:
        """The linearized terms at iterate i + j, less those at iterate i. Its flows are Θ_alg (Section 7.8)."""
        if len(self._changes) < 2:
            return self.since_start()
        if self._since_iterate is None:
            self._since_iterate = self.step.tangent(self.start, self._changes[1] - self._changes[0])
        return self._since_iterate

    def level_pressures(self) -> FloatArray:
        """Raise all pressures of both iterates alike, so that the reservoir's volume balances. Collective.

        That is the error that linear solvers are slowest to remove, and the one that shows most in the wells' rates.

        Returns:
            Iterate i + j.
        """
        step = self.step
        sums = reduced(step.network.layout.comm, step.total_sinks(self.start, self._changes[-1]))
        defect, slope = sums * step.scales
        if slope.sum() > 0:
            for change in self._changes:
                change[:, 0] -= defect.sum() / slope.sum()
            self._since_start = None
        return self._changes[-1]

    def algebraic(self) -> float:
        """η_alg of iterate i. Collective."""
        return self._norm(self.since_iterate(), None)

    def linearization(self, end: StepIterate) -> float:
        """η_lin of the iterate that the iteration ended in: the linearized terms less the true ones. Collective."""
        return self._norm(self.since_start(), end.terms)

    def _norm(self, change: BalanceTerms, end: BalanceTerms | None) -> float:
        """The norm of a change of the terms; if there is an `end`, less their true change from the start to there."""
        network = self.step.network
        size = self.step.size
        scales = self.step.scales
        start = self.start.terms
        subtract = end is not None
        end = end or start
        cell_weights = network.weights[: network.owned_count] ** 2
        flows = _weighted_square(size, scales, subtract, network.resistances, change.flows, start.flows, end.flows)
        sinks = _weighted_square(size, scales, subtract, cell_weights, change.sinks, start.sinks, end.sinks)
        return float(np.sqrt(reduced(network.layout.comm, [flows, sinks])).sum())


@njit_inline
def _weighted_square(
    size: Size,
    scales: FloatArray,
    subtract: bool,
    weights: FloatArray,
    change: FloatArray,
    start: FloatArray,
    end: FloatArray,
) -> float:
    """Σ weights (scales x)², with x = change - (end - start) if asked to subtract, and else x = change."""
    square = 0.0
    for i in range(len(weights)):
        row = 0.0
        for c in range(len(size)):
            row += (scales[c] * (change[i, c] + start[i, c] - end[i, c] if subtract else change[i, c])) ** 2
        square += weights[i] * row
    return square
