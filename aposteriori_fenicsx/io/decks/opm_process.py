"""Run as a script: parse records with the `opm` package, within limits, for `items`.

Arguments: the requests, the output, seconds of processor time, bytes of memory. A request is the text of a deck whose
last keyword holds the record, the record's index there, and the same text with the record defaulted.
It imports nothing from this package, so that it starts quickly and never initialises MPI.
"""

import functools
import json
import runpy
import sys
from pathlib import Path
from typing import Any


def _value(item: Any, index: int) -> Any:
    if item.is_uda():
        quantity = item.get_uda(index)
        return (
            quantity.get_double() if quantity.is_double() else quantity.get_string() if quantity.is_string() else None
        )
    return item.get_int(index) if item.is_int() else item.get_str(index) if item.is_string() else item.get_raw(index)


def main(requests: str, output: str, seconds: str, memory: str) -> None:
    """Writes a line for each request: its given items as [number, name, values, is the default], or an error."""
    from opm.io.parser import ParseContext, Parser, action

    parser = Parser()
    context = ParseContext([("*", action.throw), ("PARSE_MISSING_DIMS_KEYWORD", action.ignore)])
    context.update("PARSE_INVALID_KEYWORD_COMBINATION", action.ignore)
    limits = runpy.run_path(str(Path(__file__).parent.parent / "parsing" / "process_limits.py"))
    limits["limit_this_process"](int(seconds), int(memory))

    def parse(text: str, row: int, given: bool) -> list[tuple[str, list[Any]]]:
        deck = parser.parse_string(text, context)
        return [
            (
                item.name(),
                [
                    _value(item, k) if item.__has_value(k) and item.__defaulted(k) != given else None
                    for k in range(len(item))
                ],
            )
            for item in deck[len(deck) - 1][row]
        ]

    @functools.cache
    def defaults(text: str, row: int) -> dict[str, list[Any]]:
        return dict(parse(text, row, False))

    with open(requests, encoding="utf-8") as source, open(output, "w", encoding="utf-8", buffering=1) as answers:
        for text, row, blank in json.load(source):
            try:
                answer: Any = [
                    [
                        number,
                        name,
                        values,
                        values == defaults(blank, row).get(name)
                        or (values == [0] and defaults(blank, row).get(name) == [None]),
                    ]
                    for number, (name, values) in enumerate(parse(text, row, True), 1)
                    if any(value is not None for value in values)
                ]
            except Exception as error:
                print(json.dumps(str(error)), file=answers)
                return
            print(json.dumps(answer), file=answers)


if __name__ == "__main__":
    main(*sys.argv[1:])
