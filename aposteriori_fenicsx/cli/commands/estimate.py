"""aposteriori estimate"""

import os
from argparse import ArgumentParser, Namespace
from pathlib import Path

from ...errors import InputError
from ..command import Command, Outcome, add_backend, add_flow_rate, output_folder, positive
from ..console import Console


def _add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "case",
        type=Path,
        metavar="CASE.toml",
        help="the problem, which needs no [mesh]; or the mfsim.nam of a MODFLOW 6 run, or its folder",
    )
    parser.add_argument(
        "--solution", type=Path, metavar="PATH", help="a .npz archive, an OpenFOAM case folder or MRST's .mat"
    )
    add_flow_rate(parser)
    add_backend(parser)
    modflow = parser.add_argument_group("for a MODFLOW 6 run")
    modflow.add_argument("--tol", type=positive(float), metavar="T", help="narrow the brackets to this relative width")
    modflow.add_argument(
        "--wells", type=int, metavar="N", help="bracket the heads at the N strongest wells (default: up to 25)"
    )
    modflow.add_argument("--no-brackets", action="store_true", default=None, help="bound the flows' error only")


def _refuse_flags(arguments: Namespace, flags: tuple[str, ...], reason: str) -> None:
    for flag in flags:
        if getattr(arguments, flag) is not None:
            raise InputError(f"--{flag.replace('_', '-')} {reason}")


def _run(arguments: Namespace, console: Console) -> Outcome:
    if os.path.isdir(arguments.case) or arguments.case.suffix.lower() == ".nam":
        _refuse_flags(arguments, ("solution", "flow_rate", "backend"), "goes with a case file, not with a MODFLOW run")
        from ..modflow import estimate_run

        return estimate_run(arguments, console)
    _refuse_flags(arguments, ("tol", "wells", "no_brackets"), "goes with a MODFLOW run, not with a case file")
    if arguments.solution is None:
        raise InputError("--solution is required with a case file; for a MODFLOW 6 run, give its mfsim.nam instead")
    from ..steady import load_case, solve_case

    folder = output_folder(arguments, arguments.case.stem)
    case = load_case(arguments.case, arguments, console)
    if case.steps:
        from ..transient import run_transient

        return run_transient(case, None, folder, console)
    return solve_case(case, folder, console)


COMMAND = Command("bound the error of another program's solution", "case.toml --solution run.npz", _add_arguments, _run)
