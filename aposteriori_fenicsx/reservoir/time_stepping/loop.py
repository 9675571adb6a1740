"""The paper's algorithm "Adaptive stopping criteria and adaptive time and space mesh refinement" (Section 7)."""

from itertools import pairwise

import numpy as np

from ...errors import ComputationError
from ..checks import check_schedule
from ..clock import Clock
from ..model import DAY, Model, Period
from ..options import Options
from ..report import CAUSES, StepRecord
from ..solvers.newton import NewtonResult
from ..solvers.stopping import ReferenceErrors
from ..wells.flows import WellFlows
from ..wells.open_wells import OpenWells
from .estimating import RunEstimator, SolvedStep
from .regridding import Regridder
from .reservoir import Reservoir
from .step_control import CUT, StepControl, balance_of, balancing_factor
from .stepping import Stepper
from .totals import RunTotals

# How often in a row a step that fails is cut, and down to what share of the time so far.
_MOST_CUTS = 14
_SHORTEST = 1e-11
# How often a step is taken again for its temporal estimator, which does not fall where a well has just changed.
_MOST_SHORTENINGS = 2
# Where no front moves, a new grid is considered once in so many steps.
_CALM_STEPS = 5


class TimeLoop:
    """One run of a model. Making one checks the model. Collective, also in failure.

    Attributes:
        options: How it runs.
        clock: Where its time goes.
        reservoir: The grid and its contents.
        estimator: Estimates its steps.
        regridder: Changes its grid; None unless the mesh adapts.
        totals: What it has reached.
        control: Plans its next step.
        wells: The open wells of each period. Where nothing changes, the object stays the same.
    """

    def __init__(self, model: Model, options: Options) -> None:
        check_schedule(model)
        self.options = options
        self.clock = Clock()
        with self.clock.on("solve"):
            self.reservoir = Reservoir(model, options.scheme)
            self._stepper = Stepper(self.reservoir, options, self.clock)
            self.regridder: Regridder | None = None
            if "mesh" in options.adapted:
                with self.clock.on("adapt"):
                    self.regridder = Regridder(self.reservoir, options)
            self.estimator = RunEstimator(self.reservoir, self.clock)
            self.totals = RunTotals.at_start(self.reservoir.in_place(), len(self.reservoir.well_names))
            self.control = StepControl()
            self.wells = _wells_by_period(self.reservoir)

    def run_period(self) -> tuple[tuple[StepRecord, ...], WellFlows]:
        """The time loop, up to the next report time. Returns its steps, and the wells' flows in the last of them."""
        number = self.totals.periods
        period = self.reservoir.model.schedule[number]
        wells_changed = number == 0 or self.wells[number] is not self.wells[number - 1]
        self.control.begin_period(period, wells_changed)
        period_length = period.end - self.totals.time
        history: list[StepRecord] = []
        while self.totals.time < period.end:
            record, flows = self.take_step(
                period, self.wells[number], period_length=period_length, wells_changed=wells_changed and not history
            )
            history.append(record)
        self.totals.periods += 1
        return tuple(history), flows

    def take_step(
        self, period: Period, wells: OpenWells, *, period_length: float, wells_changed: bool
    ) -> tuple[StepRecord, WellFlows]:
        """One time step: the paper's loop that balances the spatial and temporal errors.

        The paper adapts the grid inside that loop, until every cell meets its criterion. Here the grid is made
        beforehand from the last step's estimators, and the step is taken again on a finer one only a few times.

        Raises:
            ComputationError: If Newton's method fails however short the step.
        """
        options = self.options
        control = self.control
        totals = self.totals
        self._prepare_grid(period)
        # The grid was made for the last step's flow, so after a well has changed it gets a second pass.
        refinements_left = max(options.passes - 1, int(wells_changed)) if totals.steps else 0
        shortenings_left = _MOST_SHORTENINGS if "time" in options.adapted else 0
        nonlinear = linear = cuts = 0
        while True:
            length = control.next_length(totals.time, period)
            reference = control.reference_errors(length, totals, self.reservoir.scales, options)
            newton, solved = self.attempt(period, wells, length, reference)
            nonlinear += newton.iterations
            linear += newton.linear_iterations
            if solved is None:
                cuts += 1
                if cuts > _MOST_CUTS or length < _SHORTEST * period.end:
                    raise ComputationError(
                        f"Newton's method fails at day {totals.time / DAY:.6g}, even with a step of {length:.3g} s; "
                        "check that the wells' limits can be met and that the tables cover the pressures"
                    )
                control.proposal = length * CUT
                continue

            control.record(solved, newton)
            balance = balance_of(solved.estimate, length / period_length, period, options)
            if shortenings_left and balance > options.gamma_time_high:
                shortenings_left -= 1
                control.proposal = length * balancing_factor(balance, options)
                continue
            if self.regridder and refinements_left:
                refinements_left -= 1
                with self.clock.on("adapt"):
                    if self.regridder.refine(period, solved):
                        continue
            break

        record = StepRecord(
            time=period.end if length == period.end - totals.time else totals.time + length,
            length=length,
            cells=solved.step.network.layout.size,
            nonlinear=nonlinear,
            linear=linear,
            components=dict(zip(CAUSES, np.sqrt(length * solved.estimate.causes).tolist(), strict=True)),
        )
        self.accept(solved, wells)
        totals.add(solved, record)
        control.propose_next(newton, balance, period=period, was_cut=cuts > 0, options=options)
        return record, solved.end.wells

    def attempt(
        self, period: Period, wells: OpenWells, length: float, reference: ReferenceErrors
    ) -> tuple[NewtonResult, SolvedStep | None]:
        """Solve a step of this length, and estimate it if Newton converges. The reservoir stays as it is."""
        step, start = self._stepper.set_up(period, wells, length)
        self.estimator.begin(step, start)
        newton = self._stepper.solve(step, start, wells, reference)
        if newton.end is None:
            return newton, None
        return newton, SolvedStep(step, start.wells, newton.end, self.estimator.estimate(newton.last, newton.end))

    def accept(self, solved: SolvedStep, wells: OpenWells) -> None:
        """Move on to the end of an attempt: the paper's "update data"."""
        if self.regridder:
            with self.clock.on("adapt"):
                self.regridder.fronts = self.regridder.fronts_of(solved.end)
        self._stepper.accept(solved.step, solved.end, wells)
        self.estimator.accept(solved)

    def _prepare_grid(self, period: Period) -> None:
        """Split and merge cells for the coming step, if a new grid is worth considering."""
        steps = self.totals.steps
        if self.regridder is None or not steps:
            return
        with self.clock.on("adapt"):
            if steps < _CALM_STEPS or steps % _CALM_STEPS == 0 or self.regridder.has_fronts():
                length = self.control.next_length(self.totals.time, period)
                self.regridder.regrid(period, length, self.estimator.cell_squares)


def _wells_by_period(reservoir: Reservoir) -> list[OpenWells]:
    schedule = reservoir.model.schedule
    by_period = [reservoir.wells_of(schedule[0])]
    for before, period in pairwise(schedule):
        if tuple(period.wells) == tuple(before.wells):
            by_period.append(by_period[-1])
        else:
            wells = reservoir.wells_of(period)
            by_period.append(by_period[-1] if wells.same_as(by_period[-1]) else wells)
    return by_period
