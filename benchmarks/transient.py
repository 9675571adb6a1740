"""The bound in space and time: its effectivity, the orders of its components, its cost, and a search for false ones."""

import math
import sys
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from tables import Row, at_most, main

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.estimators.true_error import squared_error_of_flux
from aposteriori_fenicsx.problems.formulas.parsing import parse
from aposteriori_fenicsx.problems.moments import barycentric_rule
from aposteriori_fenicsx.reconstruction.flux import lift_flux
from aposteriori_fenicsx.reconstruction.operators import operators_of

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from transient_problems import DECAY, DROP, FORCED, falsehoods, last

CELLS = 1000
SEEDS = 60


def _effectivity(what: str, step: ap.TimeStep, error: float | None, limit: float) -> Row:
    assert step.upper is not None and error is not None
    return at_most(what, step.upper / error, limit, ".2f", f"; `polygonal` {step.estimates['polygonal'] / error:.2f}")


def effectivities() -> Iterator[Row]:
    mesh = ap.generate_mesh("voronoi", CELLS)
    closed = ap.Darcy(storage=1.0, exact="sin(20*t)*cos(pi*x)", boundaries=[ap.Boundary(flux=0.0)])
    smooth = {
        "a mode decays": (DECAY, 0.1),
        "a source oscillates": (FORCED, 1.0),
        "a wave enters by the boundary": (ap.Darcy(storage=1.0, exact="sin(2*x + y - 4*t)"), 1.0),
        "a fast source in a closed domain": (closed, 0.2),
    }
    for name, (problem, end) in smooth.items():
        for steps in (4, 32):
            step = last(ap.evolve(mesh, problem, ap.Time(end=end, steps=steps)))
            yield _effectivity(f"{name}, {steps} steps", step, step.error, 1.3)
    for steps, growth in ((4, 1.0), (32, 1.2)):
        step, error = _well_that_starts(mesh, ap.Time(end=0.005, steps=steps, growth=growth))
        yield _effectivity(f"a well starts, {steps} steps of growth {growth:g}", step, error, 1.5)
    step = last(ap.evolve(mesh, DROP, ap.Time(end=0.1, steps=32, growth=1.2)))
    yield _effectivity("a boundary pressure drops at once, 32 steps of growth 1.2", step, step.error, 2.0)


def _well_that_starts(mesh: ap.Mesh, span: ap.Time) -> tuple[ap.TimeStep, float]:
    """The last step, and its true error by Theis's flux. The walls are too far to tell.

    A disc of radius a spreads as a point does that started a²/8 earlier, up to terms in a⁴/t².
    """
    radius = 1e-3
    well = ap.Well(at=[0.503, 0.497], radius=radius, rate=1.0)
    problem = ap.Darcy(storage=1.0, initial=0.0, wells=[well], boundaries=[ap.Boundary(flux=0.0)])
    operators = operators_of(ap.solve(mesh, ap.Darcy()))
    points, weights = barycentric_rule(1, 7)
    square, r2 = 0.0, "((x - 0.503)^2 + (y - 0.497)^2)"
    for step in ap.evolve(mesh, problem, span):
        outflows = lift_flux(operators, step.face_flux, step.pressure).outflows
        for share, weight in zip(points[:, 1], weights, strict=True):
            t = step.time - step.length * (1 - share**2)
            speed = f"(min({r2}/{radius**2}, 1) - 1 + exp(-{r2}/{4 * t + radius**2 / 2}))/(2*pi*{r2})"
            data = replace(operators.data, exact_flux=[parse(f"{speed}*(x - 0.503)"), parse(f"{speed}*(y - 0.497)")])
            squares = squared_error_of_flux(mesh.submesh, data, outflows, 1.0).values
            square += 2 * share * weight * step.length * mesh.comm.allreduce(squares.sum())
    return step, math.sqrt(square)


def orders() -> Iterator[Row]:
    problem = replace(DECAY, exact=None, initial="sin(pi*x)*sin(pi*y)")

    def components(cells: int, steps: int) -> dict[str, float]:
        return last(ap.evolve(ap.generate_mesh("voronoi", cells), problem, ap.Time(end=0.1, steps=steps))).components

    coarse = components(CELLS // 2, 16)
    finer = {"h": components(2 * CELLS, 16), "τ": components(CELLS // 2, 32)}
    for cause, own in (("spatial", "h"), ("temporal", "τ")):
        for size, found in finer.items():
            order, expected = math.log2(coarse[cause] / found[cause]), int(size == own)
            yield Row(
                f"order of `{cause}` in {size}", f"{order:.2f}", f"{expected} ± 0.15", abs(order - expected) <= 0.15
            )


def cost() -> Iterator[Row]:
    mesh = ap.generate_mesh("voronoi", 100_000)
    problem = ap.Darcy(storage=1.0, initial=0.0, source=1.0)

    def seconds(own: ap.Mesh, methods: list[str]) -> float:
        started = time.process_time()
        deque(ap.evolve(own, problem, ap.Time(end=0.1, steps=10), methods=methods), maxlen=0)
        return time.process_time() - started

    # The kernels are loaded, and the mesh's faces found, before either run is timed.
    seconds(ap.generate_mesh("voronoi", 2000), ["polygonal"])
    next(ap.evolve(mesh, problem, ap.Time(end=0.1, steps=1), methods=[]))
    plain, estimated = np.min([[seconds(mesh, methods) for methods in ([], ["polygonal"])] for _ in range(2)], axis=0)
    what = "CPU time of 10 steps on 10⁵ cells with `polygonal` ÷ without"
    yield at_most(what, estimated / plain, 2.0, ".2f", f" ({estimated:.1f} s and {plain:.1f} s)")


def search() -> Iterator[Row]:
    failed = [f"{description}: {wrong[0]}" for wrong, description in map(falsehoods, range(SEEDS)) if wrong]
    yield Row(f"false or missing bounds in {SEEDS} drawn problems", "; ".join(failed) or "0", "0", not failed)


if __name__ == "__main__":
    main(__doc__, effectivities, orders, cost, search)
