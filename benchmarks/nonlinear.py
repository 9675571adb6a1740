"""The saturating law: how sharp its bound is, and what adaptive stopping saves."""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from effectivity import CORNER
from tables import Row, at_most, main

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.estimators.polygonal import polygonal_squares
from aposteriori_fenicsx.reconstruction.operators import operators_of
from aposteriori_fenicsx.reconstruction.point_values import DiscreteSolution, point_values

BUBBLE = "16*x*(1 - x)*y*(1 - y)"


def sweep(what: str, mesh: ap.Mesh, cases: list[tuple[str, float]], limit: float) -> Row:
    """The effectivities for some exact pressures and values of C, with c = 1."""
    solutions = (ap.solve(mesh, ap.Darcy(exact=exact, law=ap.Saturating(1.0, stiffest))) for exact, stiffest in cases)
    ratios = [bound.upper / bound.error for bound in (ap.estimate(solution, ["sharp"]) for solution in solutions)]
    assert min(ratios) >= 1
    return Row(what, ", ".join(f"{ratio:.3f}" for ratio in ratios), f"≤ {limit}", max(ratios) <= limit)


def sharpness() -> Iterator[Row]:
    """On the paper's meshes."""
    squares, corner = ap.generate_mesh("cartesian", 10_000), ap.generate_mesh("cartesian", 10_800, "l-shape")
    yield sweep("upper ÷ error, smooth, C/c = 1, 10, 10³, 10⁶", squares, [(BUBBLE, C) for C in (1, 10, 1e3, 1e6)], 1.05)
    yield sweep(
        "the L-shape, C/c = 10, 100, 10³, 10⁶", corner, [(CORNER.format("pi/3"), C) for C in (10, 100, 1e3, 1e6)], 1.2
    )
    cases = [(f"{factor}*{BUBBLE}", 1e3) for factor in (200, 250, 500, 5000)]
    yield sweep("smooth, C/c = 10³, with greatest speeds 1.3, 8, 10³, 2·10⁴", squares, cases, 1.5)


def stopping() -> Iterator[Row]:
    """Adaptive over residual stopping on 10⁵ squares. The time is that of `solve`, with its estimators."""
    mesh = ap.generate_mesh("cartesian", 100_000)
    for name, problem in {
        "smooth, C/c = 10": ap.Darcy(exact=BUBBLE, law=ap.Saturating(1.0, 10.0)),
        "f = 30, C/c = 10³": ap.Darcy(source=30.0, law=ap.Saturating(1.0, 1e3)),
        "f = 30, Forchheimer with beta = 100": ap.Darcy(source=30.0, law=ap.Forchheimer(1.0, 100.0)),
    }.items():
        runs = []
        for stop in ("residual", "adaptive"):
            started = time.process_time()
            solution = ap.solve(mesh, problem, stop=stop)
            seconds, bound = time.process_time() - started, ap.estimate(solution, ["sharp"])
            runs.append((solution.iterations, len(solution.steps), bound.error or bound.upper, seconds))
        (iterations, steps, error, seconds), (close, early) = np.divide(runs[1], runs[0]), runs
        yield at_most(f"{name}: linear iterations", iterations, 0.3, ".0%", f" ({early[0]} of {close[0]})")
        yield at_most("Newton steps", steps, 0.5 if close[1] >= 6 else 1, ".0%", f" ({early[1]} of {close[1]})")
        yield at_most("the error" if problem.exact else "the bound", error, 1.05)
        yield at_most("time", seconds, 0.5, ".0%", f" ({early[3]:.1f} s of {close[3]:.1f} s)")


def printed() -> Iterator[Row]:
    """The paper's spatial estimator, C²/c ‖u_h‖² + 2 C/c (u_h, ∇ζ) + C/c² ‖∇ζ‖², for c = 1 and C = 10."""
    rows, law = [], ap.Saturating(1.0, 10.0)
    for side in (25, 50, 100):
        solution = ap.solve(ap.generate_mesh("cartesian", [side, side]), ap.Darcy(exact=BUBBLE, law=law))
        operators, bound = operators_of(solution), ap.estimate(solution, ["sharp"])
        given = DiscreteSolution(operators, solution.face_flux, solution.pressure)
        zeta = point_values(given, "cell-average")
        both, flux, _ = polygonal_squares(given, zeta).sum(axis=1)
        slope = polygonal_squares(replace(given, face_flux=0 * solution.face_flux), zeta)[0].sum()
        square = law.C**2 * flux + law.C * (both - flux - slope) + law.C * slope
        rows.append((np.sqrt(square) / bound.error, bound.upper / bound.error))
    for name, ratios in zip(("the printed estimator", "the duality gap"), np.transpose(rows), strict=True):
        yield Row(f"{name} ÷ error, on 25², 50², 100² squares", ", ".join(f"{ratio:.4g}" for ratio in ratios))


if __name__ == "__main__":
    main(__doc__, sharpness, stopping, printed)
