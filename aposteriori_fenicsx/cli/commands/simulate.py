"""aposteriori simulate"""

import re
from argparse import SUPPRESS, ArgumentParser, Namespace
from dataclasses import fields, replace
from pathlib import Path

from ...reservoir.options import Options
from ..command import Command, Outcome, columns, output_folder
from ..console import Console
from ..ending import deferring_signals

_MAIN_OPTIONS = ("adapt", "scheme", "linear_solver", "linearization", "petsc")


def _add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("deck", type=Path, metavar="DECK.DATA", help="the deck, in the ECLIPSE format")
    parser.add_argument("--resume", action="store_true", help="go on from the checkpoint in the results folder")
    tuning = parser.add_argument_group("parameters of the solvers and of the adaptive algorithm")
    meanings = dict(re.findall(r"^ +(\w+): (.*(?:\n +(?!\w+: )\S.*)*)", Options.__doc__ or "", re.MULTILINE))
    for option in fields(Options):
        kind = type(option.default)
        (parser if option.name in _MAIN_OPTIONS else tuning).add_argument(
            f"--{option.name.replace('_', '-')}",
            type=kind,
            default=SUPPRESS,
            metavar={int: "N", float: "X"}.get(kind, "NAME" if option.default else "TEXT"),
            help=f"{meanings.get(option.name, '').rstrip('.')} (default: {str(option.default) or 'none'})".replace(
                "%", "%%"
            ),
        )


def simulate_deck(path: Path, arguments: Namespace, console: Console) -> Outcome:
    """Run the deck in this file."""
    given = vars(arguments)
    options = Options(**{option.name: given[option.name] for option in fields(Options) if option.name in given})
    folder = output_folder(arguments, path.stem)
    console.progress(f"reading {path}")

    from ...io.decks import read_deck
    from ...reporting.reports.reservoir import run_verdict
    from ...reporting.wording import counted, nearest
    from ...reservoir.model import DAY
    from ...reservoir.report import MEANING, Report
    from ...runs.reservoir import run_deck

    deck = replace(read_deck(path), seconds=console.seconds)
    end = deck.schedule[-1].end
    cells = counted(deck.grid.mesh.cell_count, "cell")
    console.progress(f"simulating {end / DAY:g} days on {cells}")
    with deferring_signals(console, deck.grid.mesh.comm, "report step") as interrupted:

        def watch(report: Report) -> bool:
            console.advance(report.time / end, f"day {report.time / DAY:g} of {end / DAY:g}, step {report.steps}")
            return interrupted()

        run = run_deck(deck, options, folder, resume=given.get("resume", False), watch=watch)

    result = run.result
    counts = run.result["iterations"]
    sizes = ", ".join(f"{cause} {nearest(size or 0.0, 2)}" for cause, size in result["components"].items())
    cells += f" ({result['mean_cells']:,.0f} in use on average)" * ("mesh" in options.adapted)
    rows = [
        ("error components" if result.get("guaranteed") else "indicative components", sizes or "none yet"),
        ("iterations", f"{counts['nonlinear']:,} Newton, {counts['linear']:,} linear"),
        ("mass balance", nearest(result["mass_balance"], 2)),
        ("run", f"{cells}, adapt {options.adapt}, {counted(result['ranks'], 'rank')}, {console.seconds:.1f} s"),
    ]
    assumes = [f"Assumes: {sentence}" for sentence in run.assumes if sentence not in result["warnings"]]
    return Outcome(result, [run_verdict(deck, result), *columns(rows), MEANING, *assumes], folder, run.failure)


COMMAND = Command(
    "run a reservoir deck, and estimate its error by cause",
    "CASE.DATA --adapt all -o results",
    _add_arguments,
    lambda arguments, console: simulate_deck(arguments.deck, arguments, console),
)
