"""`solve` and `estimate` on a case that has a time. It is slow to import, so they import it when they run."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from ..errors import InputError
from ..io.cases.reading import Case
from ..io.parsing.text import naming
from ..reporting.reports.transient import transient_verdict
from ..reporting.wording import counted, nearest, rounded_up, with_assumptions
from ..runs.transient import TransientRecord
from ..transient.evolution import evolve, foreign_evolution
from ..transient.time_step import TimeStep
from .command import Outcome, columns
from .console import Console
from .ending import deferring_signals

_SOLVER_KEYS = ("scheme", "max_iterations", "linear_solver", "petsc")
_ESTIMATE_KEYS = ("methods", "point_values")
_ADAPT_KEYS = ("max_cells", "marking", "fraction")
_DEFAULTS = {"backend": "compiled", "stop": "residual", "lower": False}


def run_transient(case: Case, tolerance: float | None, folder: Path | None, console: Console) -> Outcome:
    """Take the steps, and write each as it comes. Whatever ends the run, its last step is the result."""
    if tolerance is None and case.time:
        tolerance = case.time.tolerance
    record = TransientRecord(folder, case)
    reason = None
    console.progress(f"integrating the data on {counted(case.mesh.cell_count, 'cell')}")
    with deferring_signals(console, case.mesh.comm, "step") as interrupted:
        for step in _steps(case, tolerance):
            record.add(step)
            sweep = f"sweep {step.sweep}, {counted(step.mesh.cell_count, 'cell')}, " * bool(tolerance)
            console.advance(step.time / step.end, f"{sweep}step {step.number}, t = {step.time:.4g}")
            if interrupted():
                reason = f"The run was interrupted at t = {step.time:g} of {step.end:g}. The result is up to there."
                break
        failure = reason or _failure(step, tolerance)
        result = record.result(step, console.seconds)
        result["warnings"] += _unused(case) + ([failure] if failure and failure not in step.warnings else [])
        record.conclude(step, result)
    return Outcome(result, _lines(step, console.seconds), folder, failure)


def _steps(case: Case, tolerance: float | None) -> Iterator[TimeStep]:
    options = {**case.solver, **case.estimate, **case.adapt}
    with naming(case.path):
        if "goal" in options:
            raise InputError("[adapt] goal: a transient run has no brackets, so it adapts to its bound alone")
        if options.get("methods") == []:
            raise InputError("[estimate] methods: no method is given; the choices are polygonal, sharp")
        if case.steps:
            yield from foreign_evolution(case.steps, **{key: options[key] for key in _ESTIMATE_KEYS if key in options})
        else:
            assert case.time is not None
            used = {key: options[key] for key in (*_SOLVER_KEYS, *_ESTIMATE_KEYS, *_ADAPT_KEYS) if key in options}
            yield from evolve(case.mesh, case.problem, replace(case.time, tolerance=tolerance), **used)


def _unused(case: Case) -> list[str]:
    """A warning that names the options which only a steady run has."""
    options = {**case.solver, **case.estimate, **case.adapt}
    known = (*_SOLVER_KEYS, *_ESTIMATE_KEYS, *_ADAPT_KEYS, "tolerance")
    unused = [key for key, value in options.items() if key not in known and value != _DEFAULTS.get(key)]
    return [f"These options are for steady runs, and had no effect: {', '.join(unused)}."] if unused else []


def _failure(last: TimeStep, tolerance: float | None) -> str | None:
    if last.failed:
        return "The solver did not converge in every step. The result is for where it stopped."
    reached = last.relative_bound
    # The last warning of such a run says why it ended.
    return last.warnings[-1] if tolerance and (reached is None or reached > tolerance) else None


def _lines(last: TimeStep, seconds: float) -> list[str]:
    assert last.method is not None
    mesh = last.mesh
    size = last.estimates[last.method]
    error = f"estimated at {nearest(size)}" if last.upper is None else f"at most {rounded_up(size, 4)}"
    error = "under the assumptions, " * (last.guarantee == "conditional") + error
    error += "" if last.error is None else f", truly {nearest(last.error, 4)}"
    run = f"{counted(last.number, 'step')} on {counted(mesh.cell_count, 'cell')} in {mesh.dimension}D"
    run += f" (the last of {last.sweep} sweeps)" * (last.sweep > 1) + f", scheme {last.scheme}"
    run += f", {mesh.comm.size} ranks" * (mesh.comm.size > 1) + f", {seconds:.1f} s"
    rows = [
        ("error in space and time", f"{error}; the flux's norm is {nearest(last.flux_norm or 0.0, 4)}"),
        ("components", ", ".join(f"{cause} {nearest(size, 2)}" for cause, size in last.components.items())),
        *((f"last flow out through {name}", nearest(flux.value, 5)) for name, flux in last.boundary_flux.items()),
        *((f"last pressure at {name}", nearest(probe.value, 6)) for name, probe in last.probes.items()),
        ("run", run),
    ]
    return [with_assumptions(transient_verdict(last), last.assumes), *columns(rows)]
