"""What a command is."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .console import Console


@dataclass(frozen=True)
class Outcome:
    """What a command has to say.

    Attributes:
        result: What --json prints. Its `warnings` are printed under the lines too.
        lines: What is printed otherwise.
        written: Where files were written, if any were.
        failure: Why the exit status is 1, if it is.
    """

    result: Mapping[str, Any]
    lines: Sequence[str]
    written: Path | None = None
    failure: str | None = None


@dataclass(frozen=True)
class Command:
    """One row of the table in `main`. Its module imports nothing slow until `run`, so that --help is quick.

    Attributes:
        summary: One line.
        example: Its arguments in a typical call.
        add_arguments: Adds those beside -o, --json, --quiet and --debug.
        run: Does the work, on all ranks.
        output: The name and the help of -o.
    """

    summary: str
    example: str
    add_arguments: Callable[[ArgumentParser], None]
    run: Callable[[Namespace, Console], Outcome]
    output: tuple[str, str] = ("FOLDER", "where results go (default: NAME-results, or nowhere with --json)")


def output_folder(arguments: Namespace, name: str) -> Path | None:
    """Where the results of the input with this name go, if anywhere, once it is known to be writable. Collective."""
    from mpi4py import MPI

    from ..io.results.folders import check_writable

    folder = arguments.output or (None if arguments.json else Path(f"{name}-results"))
    if folder:
        check_writable(MPI.COMM_WORLD, folder)
    return folder


def add_backend(parser: ArgumentParser) -> None:
    """The option that `load_case` takes."""
    parser.add_argument(
        "--backend",
        choices=("compiled", "dolfinx"),
        help="dolfinx follows the paper step by step in DOLFINx and PETSc, for Darcy's law (default: compiled)",
    )


def add_flow_rate(parser: ArgumentParser) -> None:
    """Another option that `load_case` takes."""
    parser.add_argument(
        "--flow-rate",
        action="append",
        metavar="NAME",
        help="bracket the true flow through this boundary or into this leak too; may be repeated",
    )


def positive[T: (int, float)](kind: type[T]) -> Callable[[str], T]:
    """The type of an option that takes a positive number of this kind."""

    def parse(text: str) -> T:
        try:
            if 0 < kind(text) < float("inf"):
                return kind(text)
        except ValueError:
            pass
        raise ArgumentTypeError(f"must be a positive {'whole ' * (kind is int)}number, not {text[:40]!r}")

    return parse


def columns(rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
