"""Consecutive transient steps that share one medium, and so have one bound in space and time."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...io.modflow.output import SAME_TIME, Step
from ...io.modflow.run import Run, State
from ...io.modflow.statement import MeshedCells, Statement
from ...io.modflow.stresses import HEAD_ROUNDING, differing, stale
from ...kernels.types import FloatArray
from ...problems.problem import Darcy, FaceArray, Periods


@dataclass(eq=False)
class Span:
    """The steps so far.

    Attributes:
        cells: Their mesh.
        initial: The heads at the start, by layer and column.
        storativity: S, likewise; zero in CHD cells.
        steps: In order.
        changes: Each step in which the data change, with its problem.
        assumes: What the steps' problems do, as the keys.
    """

    cells: MeshedCells
    initial: FloatArray
    storativity: FloatArray
    steps: list[Step] = field(default_factory=list)
    changes: list[tuple[Step, Darcy]] = field(default_factory=list)
    assumes: dict[str, None] = field(default_factory=dict)

    def admits(self, cells: MeshedCells, step: Step, problem: Darcy) -> bool:
        """Whether the step follows the last one, with the same medium."""
        is_next = abs(step.end - step.length - self.steps[-1].end) <= SAME_TIME * step.length + 1e-14 * step.end
        return is_next and cells is self.cells and _are_equal(_medium(problem), _medium(self.changes[0][1]))

    def add(self, step: Step, problem: Darcy) -> None:
        """Append a step that it admits."""
        self.steps.append(step)
        if not self.changes or not _are_equal(_loads(problem), _loads(self.changes[-1][1])):
            self.changes.append((step, problem))

    def extend(self, later: "Span") -> None:
        """Append a span whose first step it admits."""
        problems = dict(later.changes)
        for step in later.steps:
            self.add(step, problems.get(step, self.changes[-1][1]))
        self.assumes |= later.assumes

    def ends(self) -> FloatArray:
        """Of the steps, from the start."""
        return np.cumsum([step.length for step in self.steps])

    def problem(self) -> Darcy:
        """The transient problem, whose time counts from the start."""
        starts = dict(zip(self.steps, [0.0, *self.ends().tolist()], strict=False))
        first = self.changes[0][1]

        def in_time(values: tuple[Any, ...]) -> Any:
            if _are_equal(values[:1] * len(values), values):
                return values[0]
            return Periods([(starts[step], value) for (step, _), value in zip(self.changes, values, strict=True)])

        loads = map(in_time, zip(*(_loads(problem) for _, problem in self.changes), strict=True))
        return replace(
            first,
            source=next(loads),
            boundaries=[replace(boundary, pressure=next(loads)) for boundary in first.boundaries],
            leaks=[replace(leak, pressure=next(loads), floor=next(loads)) for leak in first.leaks],
            storage=self.cells.field(self.storativity),
            initial=self.cells.field(self.initial),
        )


def obstacle(run: Run, state: State) -> str | None:
    """Why a transient step has no bound in time whatever the other steps are, as the end of a sentence."""
    if run.simulation.required("STO").option("tvs_filerecord") is not None:
        return "TVS changes the storage in time"
    if has_water_table(run, state.heads, state):
        return "a water table moves"
    if not run.aquifer.storativity[state.is_free].any():
        return "SS is zero"
    return None


def has_water_table(run: Run, heads: FloatArray, state: State) -> bool:
    """Whether a free cell whose storage converts is below its top at these heads."""
    return bool((run.aquifer.has_specific_yield & state.is_free & ~(heads >= run.grid.top)).any())


def step_assumptions(run: Run, state: State, statement: Statement) -> Iterator[str]:
    """Those of a step that is followed in time."""
    yield from statement.assumes
    for package in state.stresses.with_series:
        yield f"The time series of {package.file} are taken as constant over each step, as MODFLOW takes them."
    if (run.aquifer.has_specific_yield & state.is_free).any():
        yield "The cells with an ICONVERT are taken to stay confined, as they do in MODFLOW's steps."


def check_storage(run: Run, state: State, earlier: FloatArray) -> None:
    """Refuse flows of storage that SS and the heads before do not give."""
    if state.released is None:
        return
    capacities = run.aquifer.storativity * run.grid.areas * state.is_free / state.step.length
    expected = np.nan_to_num(capacities * (earlier - state.heads))
    is_wrong = differing(state.released, expected, np.nan_to_num(HEAD_ROUNDING * capacities * np.abs(earlier)))
    if is_wrong.any():
        node = np.argmax(is_wrong)
        files = " and ".join(package.file for package in run.simulation.of_kind("STO", "IC"))
        flows = f"{state.released.take(node):g}, and the input gives {expected.take(node):g}"
        raise stale(files, state.step, f"the storage of {run.grid.label(node)} releases {flows}")


def _loads(problem: Darcy) -> list[Any]:
    """The fields that may change in time: the source, each condition's head, and each leak's head and floor."""
    of_leaks = [value for leak in problem.leaks for value in (leak.pressure, leak.floor)]
    return [problem.source, *(boundary.pressure for boundary in problem.boundaries), *of_leaks]


def _medium(problem: Darcy) -> list[Any]:
    """Those that may not."""
    parts: list[Any] = [*problem.boundaries, *problem.leaks]
    exchanges = [value for part in parts for value in (part.name, part.conductance)]
    return [problem.permeability, problem.leakance, *exchanges, *(barrier.resistance for barrier in problem.barriers)]


def _are_equal(first: Any, second: Any) -> bool:
    def bare(value: Any) -> Any:
        return value.values if isinstance(value, FaceArray) else value

    return len(first) == len(second) and all(
        np.array_equal(bare(a), bare(b)) for a, b in zip(first, second, strict=True)
    )
