"""aposteriori estimate"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..command import Command, Outcome, add_backend, add_flow_rate, output_folder
from ..console import Console


def _add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("case", type=Path, metavar="CASE.toml", help="the problem; it needs no [mesh]")
    parser.add_argument(
        "--solution", type=Path, metavar="F.npz", required=True, help="the mesh, its face fluxes and its cell pressures"
    )
    add_flow_rate(parser)
    add_backend(parser)


def _run(arguments: Namespace, console: Console) -> Outcome:
    from ..steady import load_case, solve_case

    folder = output_folder(arguments, arguments.case.stem)
    case = load_case(arguments.case, arguments, console)
    if case.steps:
        from ..transient import run_transient

        return run_transient(case, None, folder, console)
    return solve_case(case, folder, console)


COMMAND = Command("bound the error of another program's solution", "case.toml --solution run.npz", _add_arguments, _run)
