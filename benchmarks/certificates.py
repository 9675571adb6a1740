"""Search for false certificates among drawn problems whose truth is known. Status 1 if one is found, or a run crashes.

Each problem depends on its seed alone: `--first SEED --count 1 --verbose` repeats it.
"""

import argparse
import itertools
import statistics
import sys
import time
import traceback
from collections import defaultdict
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))

from certificate_search import KINDS, STYLES, Outcome, draw, judge, kind_of

STATUSES = ("proven", "conditional", "no bound", "refused")


def row(name: str, outcomes: list[Outcome]) -> str:
    """A line of the table. The width is that of the proven brackets of flows, over the largest flow."""
    counts = [sum(outcome.status == status for outcome in outcomes) for status in STATUSES]
    errors = sum(outcome.knows_error for outcome in outcomes)
    false = sum(bool(outcome.falsehoods) for outcome in outcomes)
    widths = [outcome.width for outcome in outcomes if outcome.status == "proven"]
    cells = [name, len(outcomes), *counts, errors, false, f"{statistics.median(widths):.2g}" if widths else ""]
    return "| " + " | ".join(map(str, cells)) + " |"


def main() -> None:
    """Run the seeds, and print a Markdown table by kind and by the way in which the problem is stated."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000, help="how many problems to draw")
    parser.add_argument("--first", type=int, default=0, metavar="SEED", help="the first problem's seed")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS, metavar="KIND", help="skip all other kinds")
    parser.add_argument("--verbose", action="store_true", help="print each problem's outcome, with the reason")
    arguments = parser.parse_args()
    if arguments.count < 1 or arguments.first < 0:
        parser.error("the count must be positive, and the seed not negative")

    groups: dict[str, list[Outcome]] = defaultdict(list)
    failed = False
    seeds = (seed for seed in itertools.count(arguments.first) if kind_of(seed) in arguments.kinds)
    for seed in itertools.islice(seeds, arguments.count):
        drawn, started = draw(seed), time.process_time()
        try:
            outcome = judge(drawn)
        except Exception:
            print(f"CRASH: seed {seed} ({drawn})\n{traceback.format_exc()}", flush=True)
            failed = True
            continue
        if arguments.verbose:
            seconds = time.process_time() - started
            print(f"seed {seed} ({drawn}): {outcome.status} in {seconds:.1f} s. {outcome.reason}", flush=True)
        if outcome.falsehoods:
            print(f"FALSE: seed {seed} ({drawn}): {'; '.join(outcome.falsehoods)}", flush=True)
            failed = True
        for group in (drawn.kind, drawn.setting.style, "all"):
            groups[group].append(outcome)

    print("| Kind | Drawn | Proven | Conditional | No bracket | Refused | Error known | FALSE | Median width |")
    print("|---" * 9 + "|")
    for name in (*arguments.kinds, *STYLES, "all"):
        print(row(name, groups[name]))
    sys.exit(int(failed))


if __name__ == "__main__":
    main()
