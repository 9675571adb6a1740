"""Go through the stress periods of a run, and bound each as well as its kind allows."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ...errors import InputError
from ...io.modflow.connections import RUN_AGAIN
from ...io.modflow.output import SAME_TIME, Step
from ...io.modflow.result import GRID_CAUSES, ModflowBound, PeriodBound
from ...io.modflow.run import Run, State
from ...io.modflow.statement import MeshedCells, hidden_walls, meshed_cells, state_problem
from ...kernels.types import FloatArray
from ...parallel.failure import failing_together
from ...schemes.stacked_foreign import stacked_solution
from ...solvers.estimate import estimate
from ...transient.stacked_steps import stacked_evolution
from .budget import Quantities, as_computed, bracketed
from .spans import Span, check_storage, has_water_table, obstacle, step_assumptions

# Each well's bracket takes a solve. By default they may together take as long as one on so many cells,
_CELLS_FOR_WELLS = 200_000
# but are at least and at most so many.
_FEWEST_WELLS = 3
_MOST_WELLS = 25

_RESTARTED = (
    "Where a transient period follows a steady one, or a change of conductances or of the CHD cells, it starts from "
    "MODFLOW's heads, whose error is not carried on."
)


class _Part(NamedTuple):
    """A term of the whole run's bound: the factor of its squares, its last period, and its values by cell."""

    weight: float
    bound: PeriodBound
    cells: FloatArray
    grid_cells: FloatArray


def estimate_modflow(
    simulation: Any,
    *,
    tolerance: float | None = None,
    brackets: bool = True,
    wells: int | None = None,
    comm: MPI.Comm | None = None,
) -> ModflowBound:
    """Bound the error of a finished MODFLOW 6 run. Collective; every rank reads the files.

    Args:
        simulation: The path of mfsim.nam or of its folder, or FloPy's `MFSimulation`.
        tolerance: If given, the brackets are narrowed to this relative width, on finer meshes of our own.
        brackets: Whether to bracket the packages' net flows and the heads in the wells' cells, in steady periods.
        wells: The most cells whose heads are bracketed, from the largest rate down. By default 25, and fewer on grids
            of more than 8,000 cells.
        comm: The ranks that share the work; all by default.

    Raises:
        InputError: If the model has a part that is not supported, or if the results are not those of the input.
    """
    return Estimation(simulation, tolerance=tolerance, brackets=brackets, wells=wells, comm=comm).result()


class Estimation:
    """One pass through a run, with the arguments of `estimate_modflow`. Collective, also in failure."""

    def __init__(
        self,
        simulation: Any,
        *,
        tolerance: float | None,
        brackets: bool,
        wells: int | None,
        comm: MPI.Comm | None = None,
        progress: Callable[[str], None] = lambda stage: None,
    ) -> None:
        if tolerance is not None and not 0 < tolerance < math.inf:
            raise InputError(f"the tolerance must be a positive number, but is {tolerance}")
        if tolerance is not None and not brackets:
            raise InputError("a tolerance narrows the brackets, so it does not go with leaving them out")
        if wells is not None and wells < 0:
            raise InputError(f"the number of wells cannot be negative, but is {wells}")
        self._comm = MPI.COMM_WORLD if comm is None else comm
        self._tolerance = tolerance
        self._brackets = brackets
        self._progress = progress
        self._seconds = {"read": 0.0, "estimate": 0.0, "brackets": 0.0}
        with self._timing("read"), failing_together(self._comm):
            self._run = run = Run(simulation)
            self._warnings = [*run.output.warnings, *(hidden_walls(run.grid) if run.simulation.single("DISV") else ())]
        affordable = _CELLS_FOR_WELLS // max(int((run.grid.idomain > 0).sum()), 1)
        self._most_wells = min(max(affordable, _FEWEST_WELLS), _MOST_WELLS) if wells is None else wells
        self._cells: MeshedCells | None = None
        self._periods: list[PeriodBound] = []
        self._unreached: str | None = None
        self._step_count = 0

    @contextmanager
    def _timing(self, stage: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self._seconds[stage] += time.perf_counter() - started

    def _state(self, step: Step) -> State:
        with self._timing("read"), failing_together(self._comm):
            return self._run.state(step)

    def _cells_of(self, state: State) -> MeshedCells:
        if self._cells is None or not np.array_equal(self._cells.is_meshed, state.is_meshed):
            with self._timing("read"):
                self._cells = meshed_cells(self._comm, self._run.grid, state.is_meshed)
        return self._cells

    def result(self) -> ModflowBound:
        """Bound every period that has saved results, and sum up."""
        run = self._run
        try:
            return self._summed(self._parts())
        finally:
            run.output.close()

    def _parts(self) -> Iterator[_Part]:
        run = self._run
        span = None
        for period, saved in groupby(run.output.steps, lambda step: step.period):
            steps = list(saved)
            self._progress(f"period {period + 1} of {len(run.output.period_ends)}")
            own = self._span_of(steps) if run.aquifer.is_transient(period) else None
            if span and isinstance(own, Span) and span.admits(own.cells, *own.changes[0]):
                del own.assumes[_RESTARTED]
                span.extend(own)
                continue
            if span:
                yield self._in_time(span)
            span = own if isinstance(own, Span) else None
            if span is None:
                yield self._at_one_step(steps[-1], own if isinstance(own, str) else None)
        if span:
            yield self._in_time(span)

    def _span_of(self, steps: list[Step]) -> Span | str:
        """The saved steps of a transient period as a span; or why they make none, as the end of a sentence."""
        run = self._run
        period = steps[0].period
        if [step.number for step in steps] != list(range(len(steps))) or not self._ends_period(steps[-1]):
            return "not every step was saved (SAVE HEAD ALL, SAVE BUDGET ALL)"
        earlier = run.aquifer.starting_heads if period == 0 else self._last_heads(period - 1)
        if earlier is None:
            return "the last step of the period before was not saved"
        span = None
        for step in steps:
            state = self._state(step)
            if reason := obstacle(run, state):
                return reason
            if has_water_table(run, earlier, state) or np.isnan(earlier[state.is_free]).any():
                return "a water table moves"
            check_storage(run, state, earlier)
            cells = self._cells_of(state)
            statement = state_problem(run, cells, state)
            if span and not span.admits(cells, step, statement.problem):
                return "transmissivities or conductances change from step to step"
            span = span or Span(
                cells,
                np.nan_to_num(earlier),
                run.aquifer.storativity * state.is_free,
                assumes={_RESTARTED: None} if period else {},
            )
            span.add(step, statement.problem)
            span.assumes |= dict.fromkeys(step_assumptions(run, state, statement))
            earlier = state.heads
        assert span is not None
        return span

    def _ends_period(self, step: Step) -> bool:
        output = self._run.output
        if count := output.step_counts[step.period]:
            return step.number + 1 == count
        return step.end >= output.period_ends[step.period] * (1 - SAME_TIME)

    def _last_heads(self, period: int) -> FloatArray | None:
        saved = [step for step in self._run.output.steps if step.period == period]
        return self._run.heads(period, saved[-1].number) if saved and self._ends_period(saved[-1]) else None

    def _at_one_step(self, step: Step, reason: str | None) -> _Part:
        """Bound a steady step; or, with the reason for it, a transient one whose flows of storage are given."""
        run = self._run
        state = self._state(step)
        if reason and state.released is None:
            raise InputError(
                f"the budget file has no flows of storage in {step.label}, which are needed since {reason}: add "
                f"`SAVE_FLOWS` to the OPTIONS of {run.simulation.name_file}, and {RUN_AGAIN}"
            )
        cells = self._cells_of(state)
        with self._timing("estimate"):
            statement = state_problem(run, cells, state, state.released)
            bound = estimate(stacked_solution(cells.mesh, statement.problem, **cells.flows(state)))
        assumes = [*statement.assumes, *bound.assumes]
        if reason:
            assumes.append(
                f"The flows of storage are taken as MODFLOW computed them, since {reason}: the last saved step "
                "stands for its period, and the error of the time steps is not counted."
            )
        elif state.stresses.with_series and run.output.step_counts[step.period] != 1:
            assumes.append("The last saved step stands for a steady period, although time series change its data.")
        self._warnings += bound.warnings
        self._step_count += 1
        by_cell = cells.by_cell(bound.cells.array_r)
        grid_cells = _of_grid(cells, {cause: vector.array_r for cause, vector in bound.component_cells.items()})
        norms = _norms(bound, by_cell)
        del bound

        quantities = as_computed(run, state, statement, self._most_wells)
        if self._brackets and not reason:
            self._progress(f"bracketing the flows and heads of period {step.period + 1}")
            with self._timing("brackets"):
                quantities = bracketed(
                    run, cells, state, statement, most_wells=self._most_wells, tolerance=self._tolerance
                )
        self._add_period(
            step,
            "snapshot" if reason else "steady",
            quantities,
            first_period=step.period + 1,
            assumes=tuple(assumes),
            **norms,
        )
        length = np.diff(run.output.period_ends, prepend=0.0)[step.period]
        return _Part(float(length), self._periods[-1], by_cell, grid_cells)

    def _in_time(self, span: Span) -> _Part:
        run = self._run
        cells = span.cells
        state = None

        def flows(number: int) -> Mapping[str, FloatArray]:
            nonlocal state
            self._progress(f"bounding {span.steps[number].label}")
            with failing_together(self._comm):
                state = run.state(span.steps[number])
            return cells.flows(state)

        with self._timing("estimate"):
            bounds = stacked_evolution(cells.mesh, span.problem(), span.ends(), flows)
            for step, following, bound in zip(span.steps, [*span.steps[1:], None], bounds, strict=True):
                if following and following.period == step.period:
                    continue
                assert state is not None and bound.method is not None
                by_cell = cells.by_cell(bound.estimate_cells[bound.method])
                self._add_period(
                    step,
                    "transient",
                    as_computed(run, state, state_problem(run, cells, state), self._most_wells),
                    first_period=span.steps[0].period + 1,
                    assumes=(*span.assumes, *bound.assumes),
                    **_norms(bound, by_cell),
                )
        self._warnings += bound.warnings
        self._step_count += len(span.steps)
        return _Part(1.0, self._periods[-1], by_cell, _of_grid(cells, bound.component_cells))

    def _add_period(self, step: Step, kind: str, quantities: Quantities, **bound: Any) -> None:
        self._warnings += quantities.warnings
        self._unreached = self._unreached or quantities.unreached
        self._periods.append(
            PeriodBound(
                period=step.period + 1,
                step=step.number + 1,
                time=step.end,
                kind=kind,
                boundary_flux=quantities.boundary_flux,
                probes=quantities.probes,
                **bound,
            )
        )

    def _summed(self, parts: Iterator[_Part]) -> ModflowBound:
        """The squares add up, each times the length of its period unless it is an integral in time already."""
        run = self._run
        last = self._run.output.steps[-1]
        saved = {step.period for step in run.output.steps}
        is_steady = not any(map(run.aquifer.is_transient, saved))
        is_timeless = is_steady and (
            len(saved) == 1 or not np.diff(run.output.period_ends, prepend=0.0)[list(saved)].all()
        )
        squares: dict[str, Any] = defaultdict(float)
        components: dict[str, float] = defaultdict(float)
        for part in parts:
            weight = 1.0 if is_timeless else part.weight
            squares["estimate"] += weight * part.bound.estimate**2
            squares["flux_norm"] += weight * part.bound.flux_norm**2
            squares["cells"] += weight * part.cells**2
            squares["grid_cells"] += weight * part.grid_cells**2
            for cause, size in part.bound.components.items():
                components[cause] += weight * size**2

        if unsaved := len(run.output.period_ends) - len(saved):
            self._warnings.append(f"No step was saved in {unsaved} of the periods, and the bound leaves those out.")
        if self._tolerance is not None and all(period.kind != "steady" for period in self._periods):
            self._warnings.append("The tolerance has no effect, since only steady periods have brackets.")
        whole = math.sqrt(squares["estimate"])
        heads = run.heads(last.period, last.number)
        assert heads is not None
        return ModflowBound(
            name=str(run.simulation.model.name),
            grid=run.grid,
            periods=tuple(self._periods),
            upper=None if any(period.upper is None for period in self._periods) else whole,
            estimate=whole,
            flux_norm=math.sqrt(squares["flux_norm"]),
            components={cause: math.sqrt(square) for cause, square in components.items()},
            cells=np.sqrt(squares["cells"]).reshape(run.grid.shape),
            grid_cells=np.sqrt(squares["grid_cells"]).reshape(run.grid.shape),
            heads=heads.reshape(run.grid.shape),
            steps=self._step_count,
            assumes=tuple(dict.fromkeys(sentence for period in self._periods for sentence in period.assumes)),
            warnings=tuple(dict.fromkeys([*self._warnings, *filter(None, [self._unreached])])),
            unreached=self._unreached,
            seconds=self._seconds,
        )


def _norms(bound: Any, by_cell: FloatArray) -> dict[str, Any]:
    """What a `PeriodBound` takes from a `Bound` or a `TimeStep`."""
    return {
        "upper": bound.upper,
        "estimate": bound.estimates[bound.method],
        "flux_norm": bound.flux_norm,
        "components": bound.components,
        "layers": tuple(np.linalg.norm(by_cell, axis=1).tolist()),
    }


def _of_grid(cells: MeshedCells, components: Mapping[str, FloatArray]) -> FloatArray:
    return cells.by_cell(np.sqrt(sum(components[cause] ** 2 for cause in GRID_CAUSES if cause in components)))
