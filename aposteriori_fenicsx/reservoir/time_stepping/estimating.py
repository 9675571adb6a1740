"""Estimate one time step after another."""

from typing import NamedTuple

import numpy as np

from ..clock import Clock
from ..discretisation.time_step import StepIterate, TimeStep
from ..estimators.assumptions import grid_assumptions, well_assumptions, well_sources
from ..estimators.estimator import UPWINDING, StepEstimate, StepEstimator
from ..estimators.norms import Snapshot
from ..solvers.linearization import Linearization
from ..wells.flows import WellFlows
from .reservoir import Reservoir


class SolvedStep(NamedTuple):
    """A time step whose solvers have stopped, before it is accepted or taken again.

    Attributes:
        step: Its equations.
        starting_flows: Those of the wells at its start.
        end: The iterate at which the solvers stopped.
        estimate: Its errors.
    """

    step: TimeStep
    starting_flows: WellFlows
    end: StepIterate
    estimate: StepEstimate


class RunEstimator:
    """Carries from step to step what the estimate needs, and what it has assumed. Collective.

    Attributes:
        unproven_reasons: Sentences that say why the estimate is only indicative, if it is.
        cell_squares: The `StepEstimate.cells` of the last accepted step.
        last_length: The length of that step.
        well_sources: The `WellSource` of each well of the schedule, over all steps so far.
    """

    def __init__(self, reservoir: Reservoir, clock: Clock) -> None:
        self._reservoir = reservoir
        self._clock = clock
        model = reservoir.model
        with clock.on("estimate"):
            self._estimator = StepEstimator(reservoir.fine, reservoir.fluid.mixture, reservoir.scales, model.gravity)
            self._grid_assumptions = grid_assumptions(reservoir.fine, model.gravity)
        self._before: Snapshot | None = None
        self.unproven_reasons = self._estimator.unproven_reasons
        self.cell_squares = np.zeros((reservoir.fine.network.owned_count, UPWINDING + 1))
        self.last_length = 0.0
        self.well_sources = np.zeros(len(reservoir.well_names), np.int64)

    @property
    def assumes(self) -> tuple[str, ...]:
        """See `Report.assumes`. Not collective."""
        of_wells = well_assumptions(self._reservoir.well_names, self.well_sources)
        return (*self.unproven_reasons, *self._reservoir.model.assumes, *self._grid_assumptions, *of_wells)

    def begin(self, step: TimeStep, start: StepIterate) -> None:
        """Before a step is solved. The first one has no step before it, so its start is evaluated here."""
        if self._before is None:
            self._before = self.estimate(Linearization(step, start), start).end

    def estimate(self, linearization: Linearization, end: StepIterate) -> StepEstimate:
        """The estimate of a step that ends in `end`, after this Newton iteration."""
        reservoir = self._reservoir
        with self._clock.on("estimate"):
            return self._estimator.estimate(
                reservoir.merging,
                linearization,
                end,
                before=self._before,
                mass_defect=reservoir.mass_defect,
                moved=reservoir.moved,
            )

    def accept(self, solved: SolvedStep) -> None:
        """Make the end of this step the start of the next."""
        self._before = solved.estimate.end
        self.cell_squares = solved.estimate.cells
        self.last_length = solved.step.length
        rows = solved.step.wells.rows
        sources = well_sources(solved.starting_flows, solved.end.wells, solved.step.scales)
        self.well_sources[rows] = np.maximum(self.well_sources[rows], sources)
