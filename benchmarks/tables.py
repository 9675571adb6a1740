"""What the benchmarks share: their arguments, the public data's folder, and a table of figures against targets."""

import argparse
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

DATA = Path(os.environ.get("APOSTERIORI_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


class Row(NamedTuple):
    """A measurement. `met` is None where there is no target."""

    what: str
    measured: str
    target: str = ""
    met: bool | None = None


def at_most(what: str, value: float, limit: float, form: str = ".3f", more: str = "") -> Row:
    """A figure with an upper target."""
    return Row(what, f"{value:{form}}{more}", f"≤ {limit:.0%}" if "%" in form else f"≤ {limit:g}", value <= limit)


def at_least(what: str, value: float, limit: float, form: str = ".2f", more: str = "") -> Row:
    """A figure with a lower target."""
    return Row(what, f"{value:{form}}{more}", f"≥ {limit:.0%}" if "%" in form else f"≥ {limit:g}", value >= limit)


def main(description: str | None, *parts: Callable[[], Iterator[Row]]) -> None:
    """Run the parts named on the command line, or all, and print a Markdown table. Status 1 if a target is missed."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", choices=list(by_name), help="by default all")
    chosen, missed = parser.parse_args().parts or by_name, False

    def show(line: str) -> None:
        if MPI.COMM_WORLD.rank == 0:
            print(line, flush=True)

    show("| What | Measured | Target |\n|---|---|---|")
    for row in (row for name in chosen for row in by_name[name]()):
        short = row.met is not None and not row.met
        show(f"| {row.what} | {row.measured} | {row.target}{' **missed**' * short} |")
        missed |= short
    sys.exit(int(missed))
