"""One Newton iteration, and its estimators with lumped element matrices. Collective."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ..arrays.compiled import Size, tight
from ..arrays.types import FloatArray
from ..parallel.exchange import reduced
from .step import Iterate, Step, Terms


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
