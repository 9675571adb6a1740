"""The `aposteriori` command."""

import argparse
import gc
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from .command import Command, Outcome
from .commands import compare, demo, doctor, estimate, mesh, simulate, solve, upscale
from .console import Console, launched_first, printable
from .ending import end_with, raise_on_signals

COMMANDS: dict[str, Command] = {
    "demo": demo.COMMAND,
    "solve": solve.COMMAND,
    "estimate": estimate.COMMAND,
    "compare": compare.COMMAND,
    "upscale": upscale.COMMAND,
    "mesh": mesh.COMMAND,
    "simulate": simulate.COMMAND,
    "doctor": doctor.COMMAND,
}
_STATUSES = "exit status: 0 done; 1 failed or missed its tolerance, and what it reached is written; 2 bad input"


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. It takes over the process's standard output and signals."""
    arguments = _parser().parse_args(argv)
    # Ranks use the cores. These libraries read their settings as they load, and the others follow the first.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, os.environ.get("OMP_NUM_THREADS", "1"))
    # MPICH's ranks spin while they wait, which stalls the others where there are more ranks than cores.
    if int(os.environ.get("MPI_LOCALNRANKS", 1)) > (os.cpu_count() or 1):
        os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
    # Collecting among the objects that imports make, now and at exit, would take a quarter of a small run's time.
    gc.set_threshold(100_000)
    console = Console(arguments.quiet)
    world = None
    try:
        raise_on_signals()
        from mpi4py import MPI

        world = MPI.COMM_WORLD.Dup()
        console.speaks = world.rank == 0
        _check_installation(arguments, console)
        outcome = COMMANDS[arguments.command].run(arguments, console)
        console.answer(_answer(outcome, arguments))
    except BaseException as error:
        return end_with(error, console, world, arguments.debug)
    if outcome.failure:
        console.note(f"aposteriori: failed: {outcome.failure}")
    # A compiled form leaves cycles that hold Basix's elements, and Basix complains of them if they are not collected.
    if "ufl" not in sys.modules:
        gc.freeze()
    return 1 if outcome.failure else 0


def _check_installation(arguments: argparse.Namespace, console: Console) -> None:
    """Refuse versions that cannot work, and name those that are untested. The doctor reports both itself."""
    from ..installation.versions import require_versions

    if arguments.command != "doctor":
        warn = (lambda text: None) if arguments.quiet else (lambda text: console.note(f"aposteriori: warning: {text}"))
        require_versions(decks=arguments.command == "simulate", warn=warn)


def _answer(outcome: Outcome, arguments: argparse.Namespace) -> str:
    from ..io.results.folders import to_json

    if arguments.json:
        return to_json(outcome.result)
    warnings = [f"Warning: {text}" for text in outcome.result.get("warnings", ()) if text != outcome.failure]
    written = [f"Written: {outcome.written}"] if outcome.written else []
    return "" if arguments.quiet else printable("\n".join([*outcome.lines, *warnings, *written, ""]))


class _Parser(argparse.ArgumentParser):
    """Prints on one rank only, and an error as one line."""

    def _print_message(self, message: str, file: Any = None) -> None:
        if launched_first():
            super()._print_message(message, file)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)} (see {self.prog} --help)\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        parser._print_message(f"aposteriori {__version__}\n", sys.stdout)
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    parser = _Parser(
        prog="aposteriori",
        description="Darcy flow on polygons and polyhedra, with a guaranteed bound on its error.",
        epilog=f"example:\n  aposteriori demo\n  mpirun -n 4 aposteriori solve case.toml\n\n{_STATUSES}",
        formatter_class=layout,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    parser.add_argument("--debug", action="store_true", help="show the traceback of an error")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, command in COMMANDS.items():
        own = commands.add_parser(
            name,
            help=command.summary,
            description=f"{command.summary[0].upper()}{command.summary[1:]}.",
            epilog=f"example:\n  aposteriori {name} {command.example}\n\n{_STATUSES}",
            formatter_class=layout,
        )
        command.add_arguments(own)
        own.add_argument("-o", "--output", type=Path, metavar=command.output[0], help=command.output[1])
        own.add_argument("--json", action="store_true", help="print the result as one JSON object, and nothing else")
        own.add_argument("-q", "--quiet", action="store_true", help="print no summary and no progress")
        own.add_argument("--debug", action="store_true", default=argparse.SUPPRESS, help="show an error's traceback")
    return parser
