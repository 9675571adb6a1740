"""aposteriori solve"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ...errors import InputError
from ..command import Command, Outcome, add_backend, add_flow_rate, output_folder, positive
from ..console import Console


def add_tolerance(parser: ArgumentParser) -> None:
    """The option that `run_case` needs."""
    parser.add_argument(
        "--tol", type=positive(float), metavar="T", help="adapt the mesh until upper <= T * flux_norm; 0.01 is 1 %%"
    )


def _add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("case", type=Path, metavar="CASE.toml", help="the case file")
    add_tolerance(parser)
    parser.add_argument(
        "--goal", metavar="NAME", help="a boundary, leak or probe: T is then for the relative width of its bracket"
    )
    add_flow_rate(parser)
    add_backend(parser)


def run_case(path: Path, arguments: Namespace, console: Console) -> Outcome:
    """Solve the case in this file, adaptively if it or the command gives a tolerance."""
    from ..steady import adapt_case, load_case, solve_case

    folder = output_folder(arguments, path.stem)
    case = load_case(path, arguments, console)
    if case.time:
        from ..transient import run_transient

        return run_transient(case, arguments.tol, folder, console)
    tolerance = arguments.tol or case.adapt.get("tolerance")
    if vars(arguments).get("goal") and not tolerance:
        raise InputError("--goal needs a tolerance: add --tol T")
    return adapt_case(case, tolerance, folder, console) if tolerance else solve_case(case, folder, console)


COMMAND = Command(
    "solve a case and bound the error",
    "aquifer.toml --tol 0.02 -o results",
    _add_arguments,
    lambda arguments, console: run_case(arguments.case, arguments, console),
)
