"""Print the bounds over the true error for leaks, Robin conditions and barriers, with solutions in one variable."""

import argparse
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))

from exchange_problems import KNOWN, with_middle

import aposteriori_fenicsx as ap

# These lie on the faces at x = 1/2.
ON_FACES = ("barrier", "line_leak")


def main() -> None:
    """A row of a Markdown table for each problem."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=32, help="the root of the number of cells; even")
    side = parser.parse_args().side
    print("| Problem | `sharp` ÷ error | `polygonal` ÷ error | lower ÷ error | Widest bracket of a flow |")
    print("|---" * 5 + "|")
    for name, make in KNOWN.items():
        known = make()
        mesh = with_middle((side, side)) if name in ON_FACES else ap.generate_mesh("voronoi", side**2)
        solution = ap.solve(mesh, known.problem)
        bound = ap.estimate(solution, ["polygonal", "sharp"], lower=True, flow_rate=list(known.flows))
        ratios = [value / bound.error for value in (bound.upper, bound.estimates["polygonal"], bound.lower)]
        width = max(bound.boundary_flux[flow].upper - bound.boundary_flux[flow].lower for flow in known.flows)
        print(f"| {name.replace('_', ' ')} | " + " | ".join(f"{ratio:.3f}" for ratio in ratios) + f" | {width:.0e} |")


if __name__ == "__main__":
    main()
