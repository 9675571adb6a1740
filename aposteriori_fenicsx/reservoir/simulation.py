"""The time loop, with its choice of steps and grids."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..errors import ComputationError, InputError
from .assumptions import WellSource, well_assumptions
from .checks import check_schedule
from .clock import TASKS, Clock
from .estimators import Estimate
from .ledger import Ledger, saved
from .model import DAY, Model, Period
from .options import Options
from .pacing import CUT, balance_of, most_factor, next_factor, step_length, yardsticks_for
from .report import CAUSES, Checkpoint, Report, StepRecord, WellResults
from .reservoir import Reservoir
from .wells import WellFlows, Wells

# How often in a row a step that fails is cut, and down to what share of the time so far.
_MOST_CUTS, _SHORTEST = 14, 1e-11
# How often a step is taken again for its temporal estimator, which does not fall where a well has just changed.
_MOST_SHORTENINGS = 2
# Where no front moves, a new grid is considered once in so many steps.
_CALM = 5


def simulate(model: Model, options: Options | None = None, start: Mapping[str, Any] | None = None) -> Iterator[Report]:
    """Run the model's schedule, and give a report at the end of each period. Collective, also in failure.

    The estimate bounds the dual norm of the residual and the nonconformity, not the error in oil rates.

    Args:
        model: The reservoir.
        options: How to run it.
        start: What `Report.checkpoint` gave, to go on from there.

    Raises:
        InputError: At once, if the model or the checkpoint is wrong.
        ComputationError: From the iterator, if Newton fails however short the step.
    """
    with np.errstate(all="ignore"):
        return _Run(model, options or Options(), start).reports()


class _Run:
    def __init__(self, model: Model, options: Options, start: Mapping[str, Any] | None) -> None:
        check_schedule(model)
        self._schedule, self._options, self._clock = model.schedule, options, Clock()
        with self._clock.on("solve"):
            self._reservoir = reservoir = Reservoir(model, options, self._clock)
            self._ledger = Ledger.opened(reservoir.in_place(), len(reservoir.well_names))
            self._wells, self._period_start = self._all_wells(), 0.0
            self._sources = np.zeros(len(reservoir.well_names), np.int64)
            if start is not None:
                self._ledger.restore(start)
                done = self._ledger.periods
                if (
                    not 0 < done <= len(model.schedule)
                    or model.schedule[done - 1].end != self._ledger.time
                    or self._ledger.proposal <= 0
                ):
                    raise InputError("the checkpoint does not fit this model: it is not at one of its report times")
                reservoir.restore(start, math.isfinite(model.schedule[done - 1].dissolution))
                if "well_sources" in start:
                    self._sources = saved(start, "well_sources", self._sources.shape).astype(np.int64)
                else:
                    # The checkpoint does not say, so any well that was open may have been at its pressure limit.
                    for wells in self._wells[:done]:
                        self._sources[wells.rows] = WellSource.PRESSURE_CONTROLLED
                self._clock.seconds.update(zip(TASKS, saved(start, "seconds", (len(TASKS),)).tolist(), strict=True))

    def _all_wells(self) -> list[Wells]:
        """By period. Where nothing changes, the object stays the same."""
        found: list[Wells] = []
        for number, period in enumerate(self._schedule):
            if number and tuple(period.wells) == tuple(self._schedule[number - 1].wells):
                found.append(found[-1])
                continue
            wells = self._reservoir.wells_of(period)
            found.append(found[-1] if number and wells.same_as(found[-1]) else wells)
        return found

    def reports(self) -> Iterator[Report]:
        ledger = self._ledger
        for number in range(ledger.periods, len(self._schedule)):
            period, wells = self._schedule[number], self._wells[number]
            history: list[StepRecord] = []
            changed = number == 0 or wells is not self._wells[number - 1]
            self._period_start = ledger.time
            # An iterate that overflows fails Newton's own tests, and the step is cut.
            with self._clock.on("solve"), np.errstate(all="ignore"):
                ledger.proposal = period.limits.first or ledger.proposal or DAY
                if changed:
                    # The last spatial estimator says nothing about the new flow.
                    ledger.proposal, ledger.spatial = min(ledger.proposal, period.limits.after_change), 0.0
                while ledger.time < period.end:
                    record, flows = self._take_step(period, wells, changed and not history)
                    history.append(record)
                ledger.periods += 1
                report = self._report(flows, tuple(history))
            yield report

    def _take_step(self, period: Period, wells: Wells, changed: bool) -> tuple[StepRecord, WellFlows]:
        """Try until a step is good enough, and book it."""
        ledger, reservoir, options = self._ledger, self._reservoir, self._options
        adapted, nonlinear, linear, cuts, shortenings, passes = options.adapted, 0, 0, 0, 0, 1
        if "mesh" in adapted and ledger.steps:
            with self._clock.on("adapt"):
                if ledger.steps < _CALM or ledger.steps % _CALM == 0 or reservoir.has_fronts():
                    reservoir.regrid(period, step_length(ledger, period))
        while True:
            length = step_length(ledger, period)
            yardsticks = yardsticks_for(length, ledger, reservoir.scales, options)
            attempt, estimate = reservoir.attempt(period, wells, length, yardsticks)
            nonlinear, linear = nonlinear + attempt.nonlinear, linear + attempt.linear
            if attempt.end is None or estimate is None:
                cuts, ledger.proposal = cuts + 1, length * CUT
                if cuts > _MOST_CUTS or length < _SHORTEST * period.end:
                    raise ComputationError(
                        f"Newton's method fails at day {ledger.time / DAY:.6g}, even with a step of {length:.3g} s; "
                        "check that the wells' limits can be met and that the tables cover the pressures"
                    )
                continue
            ledger.spatial, ledger.temporal = np.sqrt(estimate.causes[:2]).tolist()
            ledger.length, ledger.nonlinearity = length, attempt.nonlinearity
            balance = balance_of(estimate, length / (period.end - self._period_start), period, options)
            if "time" in adapted and balance > options.gamma_time_high and shortenings < _MOST_SHORTENINGS:
                shortenings += 1
                ledger.proposal = length * most_factor(balance, options)
                continue
            # The grid was made for the last step's flow, so after a well has changed it gets a second pass.
            if "mesh" in adapted and passes < max(options.passes, 1 + changed) and ledger.steps:
                with self._clock.on("adapt"):
                    passes += 1
                    if reservoir.regrid(period, length, (attempt, estimate)):
                        continue
            break

        flows, cells = attempt.end.wells, reservoir.merging.network.layout.size
        reservoir.accept(wells, attempt, estimate)
        self._book(flows, estimate, length)
        ledger.time = period.end if length == period.end - ledger.time else ledger.time + length
        factor = next_factor(attempt, balance, min(period.limits.growth, 1.25 if cuts else math.inf), options)
        # A step that a report time has cut short is no reason for a short one next.
        ledger.proposal = max(factor * length, min(ledger.proposal, period.limits.longest) if factor >= 1 else 0.0)
        ledger.nonlinear, ledger.linear = ledger.nonlinear + nonlinear, ledger.linear + linear
        ledger.cell_seconds += cells * length
        components = dict(zip(CAUSES, np.sqrt(length * estimate.causes).tolist(), strict=False))
        return StepRecord(ledger.time, length, cells, nonlinear, linear, components), flows

    def _book(self, flows: WellFlows, estimate: Estimate, length: float) -> None:
        ledger, rows = self._ledger, flows.wells.rows
        is_flowing = flows.resolved_net(self._reservoir.scales).any(axis=1)
        rates = self._rates(flows, flows.net * is_flowing[:, None])
        self._sources[rows] = np.maximum(self._sources[rows], self._reservoir.sources_of(flows))
        ledger.produced, ledger.injected = ledger.produced + length * rates[0], ledger.injected + length * rates[1]
        ledger.squares = ledger.squares + length * np.append(
            estimate.causes[: len(CAUSES)], [estimate.residual, estimate.nonconformity]
        )
        ledger.steps += 1

    def _rates(self, flows: WellFlows, net: np.ndarray) -> np.ndarray:
        """Shape (2, wells, components): of production and of injection."""
        rates, wells = np.zeros((2, *self._ledger.produced.shape)), flows.wells
        rates[(wells.directions < 0).astype(np.int64), wells.rows] = wells.directions[:, None] * net + 0.0
        return rates

    def _report(self, flows: WellFlows, history: tuple[StepRecord, ...]) -> Report:
        ledger, reservoir, mixture = self._ledger, self._reservoir, self._reservoir.fluid.mixture
        pressures, in_place, roots = np.zeros(len(reservoir.well_names)), reservoir.in_place(), np.sqrt(ledger.squares)
        pressures[flows.wells.rows] = flows.pressures
        production, injection = self._rates(flows, flows.resolved_net(reservoir.scales))
        seconds = dict(self._clock.seconds)
        return Report(
            index=ledger.periods - 1,
            time=ledger.time,
            phase_names=mixture.phases,
            component_names=mixture.components,
            wells=WellResults(reservoir.well_names, pressures, production, injection, ledger.produced, ledger.injected),
            mean_pressure=reservoir.mean_pressure(),
            in_place=in_place,
            cells=reservoir.results(),
            history=history,
            steps=ledger.steps,
            mean_cells=ledger.cell_seconds / ledger.time,
            iterations={"linear": ledger.linear, "nonlinear": ledger.nonlinear},
            components=dict(zip(CAUSES, roots.tolist(), strict=False)),
            estimate=float(roots[-2] + roots[-1]),
            guaranteed=not reservoir.doubts,
            mass_balance=ledger.mass_balance(in_place, reservoir.scales),
            seconds={**seconds, "total": sum(seconds.values())},
            warnings=reservoir.doubts,
            checkpoint=self._checkpoint,
            assumes=(*reservoir.assumes, *well_assumptions(reservoir.well_names, self._sources)),
        )

    def _checkpoint(self) -> Checkpoint:
        seconds = self._reservoir.cells.mesh.comm.bcast([self._clock.seconds[task] for task in TASKS])
        return {
            **self._reservoir.arrays(),
            **self._ledger.arrays(),
            "seconds": np.array(seconds),
            "well_sources": self._sources.copy(),
        }
