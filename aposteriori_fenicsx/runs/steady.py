"""The results of a steady run: its JSON, its VTU file and its folder."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..adaptivity.history import Level, level_of
from ..estimators.bound import Bound
from ..estimators.quantities import water_balance
from ..io.cases.reading import Case
from ..io.markup import Markup
from ..io.meshes.vtu_writer import write_vtu
from ..io.parsing.text import FilePath
from ..io.results.folders import mesh_result, results_folder, write_summary
from ..parallel.exchange import anywhere
from ..reconstruction.operators import release_operators
from ..reporting.plots.steady import cell_permeability
from ..reporting.reports.steady import steady_report

_LATER_STAGES = ("lower", "brackets", "error", "diagnosis", "refine")


def write_results(
    folder: FilePath, bound: Bound, *, history: Sequence[Bound | Level] = (), case: Case | None = None
) -> None:
    """Write result.json, solution.vtu and report.html: all three, or none. Collective.

    Args:
        history: The bounds of an adaptive run, of which `bound` is the last.
        case: What the run came from, for the report.
    """
    levels = [level_of(entry) for entry in history]
    write_folder(folder, bound, levels, case, steady_result(bound, levels, case))


def write_folder(
    folder: FilePath, bound: Bound, levels: Sequence[Level], case: Case | None, result: Mapping[str, Any], *more: Markup
) -> None:
    """As `write_results`, with this JSON and further sections of the report. Collective."""
    mesh = bound.solution.mesh
    release_operators(bound.solution)
    with results_folder(mesh.comm, folder) as draft:
        write_vtu(draft / "solution.vtu", mesh, cell_arrays(bound))
        write_summary(mesh.comm, draft, result, steady_report(bound, levels, case, result["warnings"], *more))


def steady_result(
    bound: Bound,
    history: Sequence[Level] = (),
    case: Case | None = None,
    seconds: float | None = None,
    start: float = 0.0,
) -> dict[str, Any]:
    """The JSON of a run, with counts and times summed over its meshes. Collective.

    It took so many `seconds` in all, and `start` of them to load the libraries.
    """
    levels = history or [level_of(bound)]
    goal = case.adapt.get("goal") if case else None
    return mesh_result(bound.solution.mesh) | {
        "scheme": bound.solution.scheme,
        "backend": bound.backend,
        "flux_norm": bound.flux_norm,
        "estimates": bound.estimates,
        "indicative": list(bound.indicative),
        "upper": bound.upper,
        "lower": bound.lower,
        "error": bound.error,
        "components": bound.components,
        "boundary_flux": {name: asdict(flux) for name, flux in bound.boundary_flux.items()},
        "probes": {name: asdict(pressure) for name, pressure in bound.probes.items()},
        "balance": water_balance(bound)._asdict(),
        "iterations": {
            "linear": sum(level.linear_iterations for level in levels),
            "nonlinear": sum(level.nonlinear_iterations for level in levels),
        },
        "history": [_history_entry(level, goal) for level in levels],
        "seconds": _seconds(levels, case, start, seconds),
        "diagnosis": bound.diagnosis and asdict(bound.diagnosis),
        "guarantee": bound.guarantee,
        "assumes": list(bound.assumes),
        "warnings": list(bound.warnings),
    }


def _history_entry(level: Level, goal: str | None) -> dict[str, Any]:
    entry = {key: getattr(level, key) for key in ("cells", "upper", "lower", "error")}
    if goal in level.boundary_flux or goal in level.probes:
        entry["goal"] = asdict(level.quantity(goal))
    return entry


def _seconds(levels: Sequence[Level], case: Case | None, start: float, whole: float | None) -> dict[str, Any]:
    """The time of each stage, summed over the meshes. With no measured `whole`, the total is their sum."""
    methods = levels[-1].estimates
    reading = case.seconds if case else 0.0
    if case and case.solution:
        # Integrating the data for another program's solution stands for the solve.
        reading -= case.solution.seconds
    estimates = {method: sum(level.estimate_seconds.get(method, 0.0) for level in levels) for method in methods}
    stages = {
        "start": start,
        "mesh": reading,
        "solve": sum(level.solve_seconds for level in levels),
        "matrices": sum(level.matrix_seconds for level in levels),
        **{stage: sum(level.stage_seconds.get(stage, 0.0) for level in levels) for stage in _LATER_STAGES},
    }
    total = sum([*stages.values(), *estimates.values()]) if whole is None else whole
    return stages | {"estimate": estimates, "total": total}


def cell_arrays(bound: Bound) -> dict[str, NDArray[Any]]:
    """What solution.vtu holds, by owned cell. The permeability is a scalar if it is one everywhere. Collective."""
    solution = bound.solution
    tensors = cell_permeability(bound.solution)
    scalars = tensors[:, 0, 0]
    anisotropic = anywhere(solution.mesh.comm, tensors != scalars[:, None, None] * np.eye(solution.mesh.dimension))
    errors = {} if bound.error_cells is None else {"error": bound.error_cells}
    vectors = bound.estimate_cells | bound.component_cells | errors
    return {
        "pressure": solution.pressure,
        "velocity": bound.velocity,
        "permeability": tensors if anisotropic else scalars,
        **({} if bound.leak_flow is None else {"leak_flow": bound.leak_flow}),
        **({} if solution.vertical_flow is None else {"vertical_flow": solution.vertical_flow}),
        **{name: vector.array_r for name, vector in vectors.items()},
    }
