"""aposteriori upscale"""

from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from pathlib import Path

from ...errors import InputError
from ..command import Command, Outcome, columns, output_folder, positive
from ..console import Console

_ROCK_ALONE = "an effective permeability is that of the rock alone, under a pressure drop that upscale sets itself"
# By the attribute of the problem that has no meaning here.
_REFUSALS = {
    "law": "[nonlinear]: an effective permeability is defined for Darcy's law only",
    "leaks": f"[[leak]]: {_ROCK_ALONE}; leave the leaks out",
    "wells": f"[[well]]: {_ROCK_ALONE}; leave the wells out",
    "probes": f"[[probe]]: {_ROCK_ALONE}; leave the probes out",
    "gravity": f"[problem] gravity: {_ROCK_ALONE}; leave gravity out",
    "barriers": f"[[barrier]]: {_ROCK_ALONE}; state a barrier as a thin layer of the permeability",
}


def _add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("case", type=Path, metavar="CASE.toml", help="the block: its mesh and its permeability")
    parser.add_argument("--tol", type=positive(float), metavar="T", help="adapt until upper - lower <= T * lower")


def _run(arguments: Namespace, console: Console) -> Outcome:
    from ...adaptivity.upscaling import effective_permeability
    from ...io.parsing.text import naming
    from ...io.results.folders import mesh_result, results_folder, write_summary
    from ...reporting.reports.upscaling import (
        upscaling_assumptions,
        upscaling_guarantee,
        upscaling_report,
        upscaling_rows,
        upscaling_verdict,
    )
    from ...reporting.wording import with_assumptions
    from ..steady import load_case, only

    folder = output_folder(arguments, f"{arguments.case.stem}-upscale")
    case = load_case(arguments.case, arguments, console)
    tolerance = arguments.tol or case.adapt.get("tolerance")
    console.progress(f"solving along each axis, from {case.mesh.cell_count:,} cells")
    with naming(case.path):
        for part, refusal in _REFUSALS.items():
            if getattr(case.problem, part):
                raise InputError(refusal)
        options = only(case.adapt, "max_cells") | only(case.solver, "scheme", "petsc")
        axes = effective_permeability(case.mesh, case.problem.permeability, tolerance=tolerance, **options)

    missed = [
        axis.axis
        for axis in axes
        if tolerance and (axis.lower is None or axis.upper is None or axis.upper > (1 + tolerance) * axis.lower)
    ]
    failure = f"The tolerance was not reached along {' and '.join(missed)}." if missed else None
    warnings = list(dict.fromkeys([*(text for axis in axes for text in axis.warnings), *filter(None, [failure])]))
    result = mesh_result(case.mesh) | {
        "effective_permeability": {axis.axis: only(asdict(axis), "value", "lower", "upper", "cells") for axis in axes},
        "seconds": {"mesh": case.seconds, "total": console.seconds},
        "guarantee": upscaling_guarantee(axes),
        "assumes": upscaling_assumptions(axes),
        "warnings": warnings,
    }
    if folder:
        with results_folder(case.mesh.comm, folder) as draft:
            write_summary(case.mesh.comm, draft, result, upscaling_report(axes, case, warnings))
    first = with_assumptions(upscaling_verdict(axes), upscaling_assumptions(axes))
    return Outcome(result, [first, *columns(upscaling_rows(axes))], folder, failure)


COMMAND = Command(
    "bracket the effective permeability of a block along each axis",
    "block.toml --tol 0.01",
    _add_arguments,
    _run,
    output=("FOLDER", "where results go (default: NAME-upscale-results, or nowhere with --json)"),
)
