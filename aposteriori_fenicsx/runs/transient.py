"""The results of a transient run: its series, its table, its JSON and its report."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ..errors import InputError
from ..io.cases.reading import Case
from ..io.meshes.vtu_writer import write_vtu
from ..io.parsing.text import FilePath
from ..io.results.folders import mesh_result, results_folder, write_summary
from ..io.results.step_files import read_table, write_step
from ..parallel.failure import failing_together
from ..reporting.reports.transient import FLOW_COLUMN, PROBE_COLUMN, transient_report
from ..transient.time_step import TimeStep


class TransientRecord:
    """Takes the steps of a run as they come, and writes them if it has a folder. Its methods are collective."""

    def __init__(self, folder: FilePath | None, case: Case | None = None) -> None:
        self._folder = None if folder is None else Path(folder)
        self._case = case
        # For each sweep, the figures of its latest step.
        self._sweeps: dict[int, dict[str, Any]] = {}

    def add(self, step: TimeStep) -> None:
        """Write the step's frame and row."""
        self._sweeps[step.sweep] = {
            "cells": step.mesh.cell_count,
            "steps": step.number,
            "upper": step.upper,
            "lower": None,
            "error": step.error,
        }
        if self._folder:
            arrays = {"pressure": step.pressure, "velocity": step.velocity, **step.step_component_cells}
            write_step(self._folder, step.mesh, step.number, arrays, _row(step))

    def result(self, last: TimeStep, seconds: float | None = None) -> dict[str, Any]:
        """The JSON of a run that took so many seconds in all."""
        stages = {"mesh": self._case.seconds if self._case else 0.0, **last.seconds}
        return mesh_result(last.mesh) | {
            "scheme": last.scheme,
            "steps": last.number,
            "time": last.time,
            "flux_norm": last.flux_norm,
            "estimates": last.estimates,
            "indicative": list(last.estimates) if last.upper is None else [],
            "upper": last.upper,
            "lower": None,
            "error": last.error,
            "components": last.components,
            "boundary_flux": {name: asdict(flux) for name, flux in last.boundary_flux.items()},
            "probes": {name: asdict(probe) for name, probe in last.probes.items()},
            "iterations": {"linear": last.iterations, "nonlinear": 0},
            "history": list(self._sweeps.values()),
            "seconds": stages | {"total": sum(stages.values()) if seconds is None else seconds},
            "guarantee": last.guarantee,
            "assumes": list(last.assumes),
            "warnings": list(last.warnings),
        }

    def conclude(self, last: TimeStep, result: Mapping[str, Any]) -> None:
        """Write result.json, solution.vtu and report.html: all three, or none."""
        if self._folder is None:
            return
        comm = last.mesh.comm
        with failing_together(comm):
            columns = read_table(self._folder) if comm.rank == 0 else None
        report = transient_report(last, comm.bcast(columns), result, self._case)
        with results_folder(comm, self._folder) as draft:
            write_vtu(draft / "solution.vtu", last.mesh, _totals(last))
            write_summary(comm, draft, result, report)


def write_steps(folder: FilePath, steps: Iterable[TimeStep], *, case: Case | None = None) -> TimeStep:
    """Run through the steps, write series.pvd and steps.csv as they come, and then the summary. Collective.

    Args:
        folder: Where the files go. Those of an earlier run are replaced once the first step is there.
        steps: From `evolve` or `estimate_steps`, and from the first on.
        case: What the run came from, for the report.

    Returns:
        The last step, which has the bound of the whole run.
    """
    record = TransientRecord(folder, case)
    last = None
    for step in steps:
        if step.number not in (1, last and last.number + 1):
            raise InputError(f"the steps must come in their order from the first, but step {step.number} does not")
        record.add(last := step)
    if last is None:
        raise InputError("there are no steps to write; an iterator over them can be used only once")
    record.conclude(last, record.result(last))
    return last


def _row(step: TimeStep) -> dict[str, float | None]:
    return {
        "time": step.time,
        **{FLOW_COLUMN + name: flux.value for name, flux in step.boundary_flux.items()},
        **{PROBE_COLUMN + name: probe.value for name, probe in step.probes.items()},
        **step.step_components,
        "upper": step.upper,
        "error": step.error,
        "flux_norm": step.flux_norm,
    }


def _totals(last: TimeStep) -> dict[str, NDArray[Any]]:
    errors = {} if last.error_cells is None else {"error": last.error_cells}
    return {"pressure": last.pressure, "velocity": last.velocity} | last.estimate_cells | last.component_cells | errors
