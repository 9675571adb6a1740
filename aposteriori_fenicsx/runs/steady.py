"""The results of a steady run: its JSON, its VTU file and its folder."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..adaptivity.history import Level, level_of
from ..estimators.bound import Bound
from ..io.cases.reading import Case
from ..io.markup import Markup
from ..io.meshes.vtu_writer import write_vtu
from ..io.parsing.text import FilePath
from ..io.results.folders import mesh_result, results_folder, write_summary
from ..parallel.exchange import anywhere
from ..reconstruction.operators import release_operators
from ..reporting.plots.steady import cell_permeability
from ..reporting.reports.steady import steady_report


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
    bound: Bound, history: Sequence[Level] = (), case: Case | None = None, seconds: float | None = None
) -> dict[str, Any]:
    """The JSON of a run that took so many seconds in all. Counts and times are summed over its meshes. Collective."""
    levels = history or [level_of(bound)]
    methods = {method: sum(level.estimate_seconds.get(method, 0.0) for level in levels) for method in bound.estimates}
    stages = {
        "mesh": case.seconds if case else 0.0,
        "solve": sum(level.solve_seconds for level in levels),
        "matrices": sum(level.matrix_seconds for level in levels),
    }
    whole = sum([*stages.values(), *methods.values()]) if seconds is None else seconds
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
        "iterations": {
            "linear": sum(level.linear_iterations for level in levels),
            "nonlinear": sum(level.nonlinear_iterations for level in levels),
        },
        "history": [{key: getattr(level, key) for key in ("cells", "upper", "lower", "error")} for level in levels],
        "seconds": stages | {"estimate": methods, "total": whole},
        "diagnosis": bound.diagnosis and asdict(bound.diagnosis),
        "guarantee": bound.guarantee,
        "assumes": list(bound.assumes),
        "warnings": list(bound.warnings),
    }


def cell_arrays(bound: Bound) -> dict[str, NDArray[Any]]:
    """What solution.vtu holds, by owned cell. The permeability is a scalar if it is one everywhere. Collective."""
    solution, tensors = bound.solution, cell_permeability(bound.solution)
    scalars = tensors[:, 0, 0]
    anisotropic = anywhere(solution.mesh.comm, tensors != scalars[:, None, None] * np.eye(solution.mesh.dimension))
    errors = {} if bound.error_cells is None else {"error": bound.error_cells}
    vectors = bound.estimate_cells | bound.component_cells | errors
    return {
        "pressure": solution.pressure,
        "velocity": bound.velocity,
        "permeability": tensors if anisotropic else scalars,
        **{name: vector.array_r for name, vector in vectors.items()},
    }
