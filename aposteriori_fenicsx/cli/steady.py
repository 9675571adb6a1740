"""What the commands on a case file share. It is slow to import, so they import it when they run."""

from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..adaptivity.history import Level, level_of
from ..adaptivity.refining import adapt, relative_bound
from ..errors import ComputationError
from ..estimators.bound import Bound
from ..io.cases.reading import Case, read_case
from ..io.parsing.text import naming
from ..linalg.options import PetscOptions
from ..reporting.quantities import goal_width, limits, quantity_rows
from ..reporting.wording import counted, nearest, rounded_down, rounded_up, verdict, with_assumptions
from ..runs.steady import steady_result, write_folder
from ..solvers.estimate import estimate
from ..solvers.solve import solve
from .command import Outcome, columns
from .console import Console
from .ending import deferring_signals

# An adaptive run saves its result after so many seconds of work, in case it is then killed.
_SAVE_EVERY = 10.0
# More wells than this share one line, so that a well field does not push the verdict off the screen.
_MOST_WELLS = 8


def only(options: Mapping[str, Any], *keys: str) -> dict[str, Any]:
    """Those of these keys that are among the options."""
    return {key: options[key] for key in keys if key in options}


def load_case(path: Path, arguments: Namespace, console: Console) -> Case:
    """Read the case, with those of --solution, --backend, --flow-rate and --goal that the command was given."""
    flags = {name: value for name, value in vars(arguments).items() if value is not None}
    console.start_seconds = console.seconds
    console.progress(f"reading {path} and making its mesh")
    case = read_case(path, solution=flags.get("solution"))
    backend = only(flags, "backend")
    estimate_options = {**case.estimate, **backend}
    if "flow_rate" in flags:
        estimate_options["flow_rate"] = [*case.estimate.get("flow_rate", ()), *flags["flow_rate"]]
    return replace(
        case, solver={**case.solver, **backend}, estimate=estimate_options, adapt={**case.adapt, **only(flags, "goal")}
    )


def solve_case(case: Case, folder: Path | None, console: Console) -> Outcome:
    """Solve once, unless the case comes with a solution, and bound the error."""
    cells = counted(case.mesh.cell_count, "cell")
    # One scope for both steps, so that an option counts as used if either uses it.
    solver = dict(case.solver)
    petsc_options = PetscOptions(solver.pop("petsc", ""))
    with naming(case.path), petsc_options.applied():
        console.progress(f"solving on {cells}")
        solution = case.solution or solve(case.mesh, case.problem, **solver)
        console.progress(f"bounding the error on {cells}")
        bound = estimate(solution, **case.estimate)
    return _concluded(case, petsc_options.with_warnings(bound), (), folder, console)


def adapt_case(case: Case, tolerance: float, folder: Path | None, console: Console) -> Outcome:
    """Adapt until the tolerance is proven. Whatever ends the run before that, its last bound is the result."""
    comm = case.mesh.comm
    goal = case.adapt.get("goal")
    saved_at = console.seconds
    options = {**case.solver, **case.estimate, **case.adapt, "tolerance": tolerance}
    levels: list[Level] = []
    reason = None
    console.progress(f"solving on {counted(case.mesh.cell_count, 'cell')}")
    with deferring_signals(console, comm, "mesh") as interrupted:
        try:
            for bound in _bounds(case, options):
                levels.append(level_of(bound))
                standing = _standing(bound, goal, tolerance)
                if interrupted():
                    reason = "the run was interrupted"
                    break
                if folder and standing and comm.bcast(console.seconds > saved_at + _SAVE_EVERY):
                    _concluded(case, bound, levels, folder, console, f"The run had not ended yet. {standing}")
                    saved_at = console.seconds
                console.progress(f"mesh {len(levels)}, {levels[-1].cells:,} cells. {standing or 'Done.'}")
        except ComputationError as error:
            if not levels:
                raise
            reason = f"the next mesh failed ({error})"
        missed = standing and f"The tolerance was not reached: {reason or _limit(bound, goal)}. {standing}"
        failure = bound.stalled or missed
        return _concluded(case, bound, levels, folder, console, failure)


def _bounds(case: Case, options: Mapping[str, Any]) -> Iterator[Bound]:
    with naming(case.path):
        yield from adapt(case.mesh, case.problem, **options)


def _standing(bound: Bound, goal: str | None, tolerance: float) -> str | None:
    """How far the bound is from the tolerance, or None if it is within it."""
    reached = relative_bound(bound, goal)
    subject = "bound" if goal is None else f"bracket for {goal}"
    if reached is None:
        return f"There is no guaranteed {subject}."
    if reached <= tolerance:
        return None
    if goal is not None:
        subject += f", {limits(level_of(bound).quantity(goal))},"
    return f"The {subject} is at {rounded_up(100 * reached)} %, for a tolerance of {100 * tolerance:g} %."


def _limit(bound: Bound, goal: str | None) -> str:
    if bound.solution.failed:
        return "the solver did not converge"
    if relative_bound(bound, goal) is None:
        return "it cannot be proven in this case"
    return "the next mesh would be past [adapt] max_cells, or too fine for its coordinates"


def _concluded(
    case: Case, bound: Bound, levels: Sequence[Level], folder: Path | None, console: Console, failure: str | None = None
) -> Outcome:
    """Write the results, if there is a folder for them, and put them into words."""
    result = steady_result(bound, levels, case, console.seconds, console.start_seconds)
    result["warnings"] += [failure] if failure and failure not in bound.warnings else []
    if folder:
        console.progress(f"writing {folder}")
        write_folder(folder, bound, levels, case, result)
    goal = case.adapt.get("goal") if levels else None
    return Outcome(result, _lines(bound, goal, len(levels), console.seconds), folder, failure or solver_failure(bound))


def solver_failure(bound: Bound) -> str | None:
    """Why the run counts as failed, if its solver did."""
    return "The solver did not converge. The result is for where it stopped." if bound.solution.failed else None


def _lines(bound: Bound, goal: str | None, meshes: int, seconds: float) -> list[str]:
    solution = bound.solution
    mesh = bound.solution.mesh
    sizes = [
        f"estimated at {nearest(bound.estimates[bound.method])}" if bound.upper is None else None,
        None if bound.upper is None else f"at most {rounded_up(bound.upper, 4)}",
        None if bound.lower is None else f"at least {rounded_down(bound.lower, 4)}",
        None if bound.error is None else f"truly {nearest(bound.error, 4)}",
    ]
    error = ", ".join(filter(None, sizes))
    if bound.guarantee == "conditional":
        error = f"under the assumptions, {error}"
    run = f"{counted(mesh.cell_count, 'cell')} in {mesh.dimension}D"
    run += f" (the last of {meshes} meshes)" * (meshes > 1) + f", scheme {solution.scheme}"
    run += f", backend {bound.backend}" * (bound.backend != "compiled")
    run += f", {mesh.comm.size} ranks" * (mesh.comm.size > 1) + f", {seconds:.1f} s"
    rows = [
        ("error (energy norm)", f"{error}; the flux's norm is {nearest(bound.flux_norm, 4)}"),
        *([("what to do", bound.diagnosis.advice)] if bound.diagnosis else []),
        *quantity_rows(bound, _MOST_WELLS),
        *([("goal", goal_width(bound, goal))] if goal else []),
        ("run", run),
    ]
    return [with_assumptions(verdict(bound), bound.assumes), *columns(rows)]
