"""Rerun the paper's numerical experiments: figures into results/, and one table beside the paper's own numbers.

The reservoir rows need the public decks. Each case runs with this product's defaults, and over its first days with the
paper's method. With --quick, those days are fewer, the nonlinear meshes coarser, and the black oil deck the coarse one.
"""

import argparse
import runpy
import sys
from collections.abc import Iterator
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import reservoir
from tables import DATA

from aposteriori_fenicsx.reservoir import DAY, Options, Report, simulate

DEMOS = Path(__file__).resolve().parent.parent / "demos"

# Section 7.11: multi-point fluxes, the blended linearization, BiCGStab with ILU(0), and one level of merged cells.
PAPER_METHOD = {
    "scheme": "mpfa",
    "linearization": "blended",
    "linear_solver": "ilu",
    "linear_tolerance": 1e-6,
    "marking": "maximum",
    "levels": 1,
}
# What adapts in each of its two cases. It does not stop its linearization early, so γ_lin is next to nothing.
PAPER_ADAPTIVITY = {
    "Two-phase": {"adapt": "mesh"},
    "Black oil": {"adapt": "mesh,solvers", "gamma_alg": 1e-2, "gamma_lin": 1e-12},
}
# The blended linearization converges only for short steps, so the whole schedule would take hours.
PAPER_DAYS = 50
QUICK_DAYS = 2


def demo(name: str, *arguments: str) -> dict[str, Any]:
    """Run a demo, which draws its figures and checks its claims, and return its variables."""
    sys.argv[1:] = arguments
    with redirect_stdout(sys.stderr):
        return runpy.run_path(str(DEMOS / f"{name}.py"))


def span(values: Any) -> str:
    return f"{np.min(values):.2f} to {np.max(values):.2f}"


def steady(quick: bool) -> Iterator[tuple[str, str, str, str]]:
    """Rows: the experiment, the paper's figure, ours, and the reason for a difference."""
    poisson = demo("poisson")["effectivities"]
    fan = "the paper works on the rectangles themselves; here each is four triangles, and all data terms count"
    for name, printed in (("peak", "tends to 1"), ("L-shape", "1.25 to 1.45, its plot's range")):
        ours = f"{span(poisson[name]['triangular'])}; `sharp` {span(poisson[name]['sharp'])}"
        yield f"Poisson, {name}: effectivity", printed, ours, fan

    comparison = demo("spike")["comparison"]
    for name, printed, runs in (
        ("uniform", "1.5 to 2, its plot's range", dict.fromkeys(comparison.adaptive, comparison.uniform)),
        ("adaptive", "1 to 2, its plot's range", comparison.adaptive),
    ):
        ours = "; ".join(f"`{m}` {span([t.scores[m].effectivity for t in trials])}" for m, trials in runs.items())
        yield (
            f"Spike, {name}: effectivity",
            printed,
            ours,
            "other polygons, corrected point values, and the source's terms",
        )

    nonlinear = demo("nonlinear", "1200" if quick else "10000")
    gap = "the duality gap, in the place of an estimator that does not converge"
    yield "Nonlinear, smooth: effectivity", "1.16 to 1.20", span(nonlinear["effectivities"]["smooth"]), gap
    why = "the same; at C/c = 10 the singular source's term, which the paper leaves out, is large"
    yield "Nonlinear, L-shape: effectivity", "1.3 to 1.4", span(nonlinear["effectivities"]["L-shape"]), why
    close, early = np.transpose(nonlinear["iterations"]["smooth"])
    why = "Newton's method needs at most 3 steps here, so the saving is in the linear solver"
    yield (
        "Nonlinear: work left by adaptive stopping",
        "at most half the Newton steps",
        f"{span(early / close)} of the linear iterations",
        why,
    )


def paper_method(name: str, case: str, printed: str, quick: bool) -> tuple[str, str, str, str]:
    """The row of a reservoir case that is discretised, solved and adapted as in the paper."""
    model = reservoir.model_of(reservoir.CASES[case], DATA / "reservoir")

    def last_report(days: float, **adaptivity: Any) -> Report:
        schedule = [replace(model.schedule[0], end=days * DAY)]
        *_, report = simulate(replace(model, schedule=schedule), Options(**PAPER_METHOD, **adaptivity))
        return report

    # A few steps beforehand compile the kernels.
    last_report(0.01, **PAPER_ADAPTIVITY[name])
    days = QUICK_DAYS if quick else PAPER_DAYS
    fixed = last_report(days, adapt="none")
    adaptive = last_report(days, **PAPER_ADAPTIVITY[name])
    gain = fixed.seconds["total"] / adaptive.seconds["total"]
    left = adaptive.iterations["linear"] / fixed.iterations["linear"]
    ours = f"{gain:.1f} over {fixed.time / DAY:g} days of `{case}`, with {100 * left:.0f} % of the linear iterations"
    why = "our own deck; cells are marked by the upwinding estimator, and the estimators see all fine cells"
    return f"{name}, the paper's method: gain in time", printed, ours, why


def reservoirs(quick: bool) -> Iterator[tuple[str, str, str, str]]:
    """As `steady`."""
    if not quick:
        demo("reservoir")
    data, black_oil = DATA / "reservoir", "BLACKOIL_3D_COARSE" if quick else "BLACKOIL_3D"
    if not data.is_dir():
        print(f"The reservoir rows are left out: {data} is absent. Set APOSTERIORI_DATA.", file=sys.stderr)
        return
    why = "our own deck, with CPR in both runs; Newton and the time step adapt too"
    for name, case, printed in (("Two-phase", "SPE10_L85", "1.9"), ("Black oil", black_oil, "3.8")):
        fixed, adaptive = (reservoir.run(reservoir.CASES[case], data, adapt=adapt) for adapt in ("none", "all"))
        yield f"{name}: gain in time", printed, f"{fixed.seconds / adaptive.seconds:.1f} on `{case}`", why
        yield paper_method(name, case, printed, quick)
    case = reservoir.CASES["BLACKOIL_3D_COARSE"]
    runs = (reservoir.run(case, data, adapt=adapt, linear_solver="ilu") for adapt in ("none", "solvers"))
    fixed, early = (run.last.iterations["linear"] for run in runs)
    yield "Black oil: ILU(0) iterations left", "30 %", f"{100 * early / fixed:.0f} % on the coarse deck", "our own deck"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    rows = [("Experiment", "The paper", "Here", "Why they differ"), ("---",) * 4, *steady(quick), *reservoirs(quick)]
    table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    Path("results/paper.md").write_text(table)
    print(table, end="")
