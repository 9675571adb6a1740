"""aposteriori demo"""

from argparse import ArgumentParser, Namespace
from dataclasses import replace

from ...errors import one_of
from ...io.cases.examples import examples
from ..command import Command, Outcome, columns
from ..console import Console
from .simulate import simulate_deck
from .solve import add_tolerance, run_case

_DEFAULT = "lens"


def _add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", default=_DEFAULT, metavar="NAME", help=f"the example (default: {_DEFAULT})")
    parser.add_argument("--list", action="store_true", help="name the examples, and run none")
    parser.add_argument(
        "--show", action="store_true", help="print the example's case file or deck, to start your own from"
    )
    add_tolerance(parser)


def _run(arguments: Namespace, console: Console) -> Outcome:
    from ...io.results.folders import FORMAT

    known = examples()
    if arguments.list:
        summaries = {name: example.summary for name, example in known.items()}
        return Outcome({"format": FORMAT, "demos": summaries}, [row[2:] for row in columns(list(summaries.items()))])
    example = known[one_of(arguments.name, known, "demo")]
    if arguments.show:
        return Outcome({"format": FORMAT, "case": example.text}, example.text.splitlines())
    outcome = (run_case if example.path.suffix == ".toml" else simulate_deck)(example.path, arguments, console)
    return replace(outcome, lines=[example.summary, *outcome.lines])


COMMAND = Command("run a built-in example", "l-shape -o results", _add_arguments, _run)
