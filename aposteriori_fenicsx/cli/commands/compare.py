"""aposteriori compare"""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..command import Command, Outcome, add_backend, add_flow_rate, columns, output_folder, positive
from ..console import Console

_DEFAULT_LEVELS = 3
_DEFAULT_CELLS = 10_000


def _add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("case", type=Path, metavar="CASE.toml", help="the case file; `exact` in it gives true errors")
    parser.add_argument(
        "--levels",
        type=positive(int),
        metavar="N",
        help="the number of uniform meshes, the case's own included; adaptive runs go up to as many cells "
        f"(default: up to {_DEFAULT_LEVELS}, refining to no more than {_DEFAULT_CELLS} cells)",
    )
    add_flow_rate(parser)
    add_backend(parser)


def _run(arguments: Namespace, console: Console) -> Outcome:
    from ...adaptivity.comparison import compare
    from ...io.parsing.text import naming
    from ...reporting.reports.comparison import (
        adaptive_rows,
        comparison_result,
        comparison_sections,
        explanation,
        uniform_rows,
    )
    from ...reporting.wording import verdict, with_assumptions
    from ...runs.steady import steady_result, write_folder
    from ..steady import load_case, only, solver_failure

    folder = output_folder(arguments, arguments.case.stem)
    case = load_case(arguments.case, arguments, console)
    options: dict[str, Any] = {} if arguments.levels else {"max_cells": _DEFAULT_CELLS}
    options |= only(case.adapt, "marking", "fraction", "max_cells")
    options |= only(case.estimate, "point_values", "lower", "flow_rate") | dict(case.solver)
    console.progress(f"trying each estimate on {case.mesh.cell_count:,} cells")
    with naming(case.path):
        found = compare(
            case.mesh, case.problem, arguments.levels or _DEFAULT_LEVELS, progress=console.progress, **options
        )

    bound = replace(found.bound, assumes=found.assumes)
    levels = [trial.level for trial in found.uniform]
    result = steady_result(bound, levels, case, console.seconds, console.start_seconds)
    result["comparison"] = comparison_result(found)
    result["warnings"] += found.warnings
    if len(levels) < (arguments.levels or 0):
        result["warnings"].append(
            f"Uniform refinement ended after {len(levels)} of {arguments.levels} meshes: at max_cells, at a failed "
            "solve, or with no bound to reduce."
        )
    if folder:
        console.progress(f"writing {folder}")
        write_folder(folder, bound, levels, case, result, *comparison_sections(found))
    lines = [with_assumptions(verdict(bound), bound.assumes), explanation(found)]
    lines += ["Uniform refinement:", *columns(uniform_rows(found))]
    lines += ["Adaptive refinement, on the last mesh:", *columns(adaptive_rows(found))] if found.adaptive else []
    return Outcome(result, lines, folder, solver_failure(bound))


COMMAND = Command(
    "set the four estimates side by side, in sharpness and in time", "case.toml --levels 3", _add_arguments, _run
)
