"""aposteriori solve"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..command import Command, Outcome, output_folder
from ..console import Console


def _add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("case", type=Path, metavar="CASE.toml", help="the case file")


def run_case(path: Path, arguments: Namespace, console: Console) -> Outcome:
    """Solve the case in this file."""
    from ..steady import load_case, solve_case

    folder = output_folder(arguments, path.stem)
    return solve_case(load_case(path, console), folder, console)


COMMAND = Command(
    "solve a case and bound the error",
    "aquifer.toml -o results",
    _add_arguments,
    lambda arguments, console: run_case(arguments.case, arguments, console),
)
