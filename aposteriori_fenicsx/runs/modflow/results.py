"""The JSON of a MODFLOW run's bound, and its folder."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from mpi4py import MPI

from ...io.atomic import write_whole
from ...io.modflow.geojson import refinement_features
from ...io.modflow.result import ModflowBound
from ...io.parsing.text import FilePath
from ...io.results.folders import FORMAT, results_folder, write_summary
from ...parallel.failure import failing_together
from ...reporting.modflow import main_cause
from ...reporting.reports.modflow import modflow_report


def write_modflow_results(folder: FilePath, bound: ModflowBound, *, comm: MPI.Comm | None = None) -> None:
    """Write result.json, report.html and refine.geojson: all three, or none. Collective, by default on all ranks."""
    comm = MPI.COMM_WORLD if comm is None else comm
    write_folder(comm, folder, bound, modflow_result(bound, comm.size))


def write_folder(comm: MPI.Comm, folder: FilePath, bound: ModflowBound, result: Mapping[str, Any]) -> None:
    """As `write_modflow_results`, with this JSON."""
    with results_folder(comm, folder) as draft:
        report = ""
        with failing_together(comm):
            if comm.rank == 0:
                report = modflow_report(bound)
                write_whole(draft / "refine.geojson", json.dumps(refinement_features(bound)) + "\n")
        write_summary(comm, draft, result, report)


def modflow_result(bound: ModflowBound, ranks: int, seconds: float | None = None, start: float = 0.0) -> dict[str, Any]:
    """The JSON of a run that took so many `seconds` in all, and `start` of them to load the libraries."""
    periods = [asdict(period) | {"cause": main_cause(period)} for period in bound.periods]
    return {
        "format": FORMAT,
        "program": "MODFLOW 6",
        "model": bound.name,
        "dimension": 2,
        "shape": bound.grid.shape,
        "cells": int((bound.grid.idomain > 0).sum()),
        "ranks": ranks,
        "scheme": "foreign",
        "steps": bound.steps,
        "flux_norm": bound.flux_norm,
        "estimate": bound.estimate,
        "upper": bound.upper,
        "lower": None,
        "error": None,
        "components": bound.components,
        "cause": main_cause(bound),
        "layers": bound.layers,
        "boundary_flux": periods[-1]["boundary_flux"],
        "probes": periods[-1]["probes"],
        "periods": periods,
        "refine": bound.to_refine,
        "seconds": {
            "start": start,
            **bound.seconds,
            "lower": 0.0,
            "total": sum(bound.seconds.values()) if seconds is None else seconds,
        },
        "guarantee": bound.guarantee,
        "assumes": list(bound.assumes),
        "warnings": list(bound.warnings),
    }
