"""The time loop, with its choice of steps and grids."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..errors import ComputationError, InputError
from .clock import TASKS, Clock
from .estimators import Estimate
from .ledger import Ledger, saved
from .model import DAY, Model, Period
from .newton import Attempt, Yardsticks
from .options import Options
from .report import CAUSES, Checkpoint, Report, StepRecord, WellResults
from .reservoir import Reservoir
from .wells import WellFlows, Wells

# A step that fails is cut by this factor, at most so often in a row.
_CUT, _MOST_CUTS = 1 / 3, 14
# As shares of the time so far and of the period: the shortest step at all, and the shortest that balancing asks for.
_SHORTEST, _SHORTEST_BALANCED = 1e-11, 1 / 64
# Steps grow where Newton needs fewer iterations than this to come near the solution, and shrink from two more.
_EASY = 4
# The iterations that each link in a chain of relaxed cells saves.
_CHAIN = 0.35
# How often a step is taken again for its temporal estimator, which does not fall where a well has just changed.
_MOST_SHORTENINGS = 2
# A step aims no nearer than this to the highest balance allowed.
_SAFE = 0.8
_MOST_STEPS = 10**7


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
    return _Run(model, options or Options(), start).reports()


def _check_schedule(model: Model) -> None:
    if not len(model.schedule) or not math.isfinite(model.gravity):
        raise InputError("the model needs a schedule with at least one period, and a finite gravity")
    before, steps = 0.0, 0.0
    for number, period in enumerate(model.schedule):
        limits = period.limits
        if not before < period.end < math.inf:
            raise InputError(f"period {number} must end later than it starts, and at a finite time")
        first = DAY if limits.first is None else limits.first
        if not (
            first > 0
            and limits.longest > 0
            and limits.after_change > 0
            and limits.growth >= 1
            and period.dissolution >= 0
        ):
            raise InputError(
                f"period {number} needs positive limits of its steps, a growth from 1 up, and no negative dissolution"
            )
        before, steps = period.end, steps + (period.end - before) / limits.longest
    if steps > _MOST_STEPS:
        raise InputError(f"the longest time step allowed makes {steps:.3g} steps, and the limit is {_MOST_STEPS}")


class _Run:
    def __init__(self, model: Model, options: Options, start: Mapping[str, Any] | None) -> None:
        _check_schedule(model)
        self._schedule, self._options, self._clock = model.schedule, options, Clock()
        with self._clock.on("solve"):
            self._reservoir = reservoir = Reservoir(model, options, self._clock)
            self._ledger = Ledger.opened(reservoir.in_place(), len(reservoir.well_names))
            self._wells, self._period_start = self._all_wells(), 0.0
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
            with self._clock.on("solve"):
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
                reservoir.regrid(period, self._length(period))
        while True:
            length = self._length(period)
            attempt, estimate = reservoir.attempt(period, wells, length, self._yardsticks(length))
            nonlinear, linear = nonlinear + attempt.nonlinear, linear + attempt.linear
            if attempt.end is None or estimate is None:
                cuts, ledger.proposal = cuts + 1, length * _CUT
                if cuts > _MOST_CUTS or length < _SHORTEST * period.end:
                    raise ComputationError(
                        f"Newton's method fails at day {ledger.time / DAY:.6g}, even with a step of {length:.3g} s; "
                        "check that the wells' limits can be met and that the tables cover the pressures"
                    )
                continue
            balance = math.sqrt(estimate.causes[1] / estimate.causes[0]) if estimate.causes[0] > 0 else 0.0
            # Where all has come to rest, the balance is one of rounding errors, which no short step mends.
            if length <= _SHORTEST_BALANCED * (period.end - self._period_start):
                balance = min(balance, _SAFE * options.gamma_time_high / period.limits.growth)
            if "time" in adapted and balance > options.gamma_time_high and shortenings < _MOST_SHORTENINGS:
                shortenings += 1
                ledger.proposal = length * max(_SAFE * options.gamma_time_high / balance, _CUT)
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
        ledger.proposal = self._next_length(period, attempt, length, balance, cuts)
        ledger.nonlinear, ledger.linear = ledger.nonlinear + nonlinear, ledger.linear + linear
        ledger.nonlinearity = attempt.nonlinearity
        ledger.cell_seconds += cells * length
        components = dict(zip(CAUSES, np.sqrt(length * estimate.causes).tolist(), strict=False))
        return StepRecord(ledger.time, length, cells, nonlinear, linear, components), flows

    def _yardsticks(self, length: float) -> Yardsticks:
        """On a coarse grid the spatial estimator dwarfs all that changes in a step, so the temporal one counts too."""
        ledger = self._ledger
        if "solvers" not in self._options.adapted or not ledger.spatial:
            return Yardsticks()
        share = min(length / ledger.length, 1.0)
        return Yardsticks(min(ledger.spatial, share * ledger.temporal), share * ledger.nonlinearity)

    def _length(self, period: Period) -> float:
        """The proposed step, made to meet the report time with no sliver left."""
        left, length = period.end - self._ledger.time, min(self._ledger.proposal, period.limits.longest)
        return left if left <= length * (1 + 1e-9) else left / 2 if left < 1.5 * length else length

    def _next_length(self, period: Period, attempt: Attempt, length: float, balance: float, cuts: int) -> float:
        options, growth = self._options, period.limits.growth
        # Unless the temporal estimator watches over the steps, they stay about as long as without relaxation.
        effort = attempt.rough + (0.0 if "time" in options.adapted else _CHAIN * attempt.chain)
        factor = min(max(1 + 3 * (1 - effort / _EASY), 1.0), growth)
        if effort > _EASY:
            factor = max((_EASY + 1) / effort, 0.5)
        if "time" in options.adapted:
            # The balance grows as the step. Within its range, Newton's effort decides.
            least, most = (
                gamma / max(balance, 1e-30) for gamma in (options.gamma_time_low, _SAFE * options.gamma_time_high)
            )
            factor = min(max(factor, least if attempt.rough <= 2 * _EASY else 0.0), max(most, _CUT), growth)
        if cuts:
            factor = min(factor, 1.25)
        # A step that a report time has cut short is no reason for a short one next.
        return max(factor * length, min(self._ledger.proposal, period.limits.longest) if factor >= 1 else 0.0)

    def _book(self, flows: WellFlows, estimate: Estimate, length: float) -> None:
        ledger, rates = self._ledger, self._rates(flows)
        ledger.produced, ledger.injected = ledger.produced + length * rates[0], ledger.injected + length * rates[1]
        ledger.squares = ledger.squares + length * np.append(
            estimate.causes[: len(CAUSES)], [estimate.residual, estimate.nonconformity]
        )
        ledger.spatial, ledger.temporal = np.sqrt(estimate.causes[:2]).tolist()
        ledger.length, ledger.steps = length, ledger.steps + 1

    def _rates(self, flows: WellFlows) -> np.ndarray:
        """Shape (2, wells, components): of production and of injection."""
        rates, wells = np.zeros((2, *self._ledger.produced.shape)), flows.wells
        rates[(wells.directions < 0).astype(np.int64), wells.rows] = wells.directions[:, None] * flows.net + 0.0
        return rates

    def _report(self, flows: WellFlows, history: tuple[StepRecord, ...]) -> Report:
        ledger, reservoir, mixture = self._ledger, self._reservoir, self._reservoir.fluid.mixture
        pressures, in_place, roots = np.zeros(len(reservoir.well_names)), reservoir.in_place(), np.sqrt(ledger.squares)
        pressures[flows.wells.rows] = flows.pressures
        (production, injection), seconds = self._rates(flows), dict(self._clock.seconds)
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
            guaranteed=not reservoir.cells.doubts,
            mass_balance=ledger.mass_balance(in_place, reservoir.scales),
            seconds={**seconds, "total": sum(seconds.values())},
            warnings=reservoir.cells.doubts,
            checkpoint=self._checkpoint,
        )

    def _checkpoint(self) -> Checkpoint:
        seconds = self._reservoir.cells.mesh.comm.bcast([self._clock.seconds[task] for task in TASKS])
        return {**self._reservoir.arrays(), **self._ledger.arrays(), "seconds": np.array(seconds)}
