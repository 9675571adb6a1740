"""A pressure outside H¹, or a flux outside H(div), is noticed; rough solutions of the problem are not suspected."""

import math

import numpy as np
import pytest
from known_problems import CORNER, SINES, mesh

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.problems.exact import check_exact
from aposteriori_fenicsx.problems.fields import scalar_field
from aposteriori_fenicsx.problems.formulas.calculus import gradient

SQUARES = ("cartesian", 16)
POLYGONS = ("voronoi", 20)
CUBES = ("cartesian", 8, "unit-cube")
CENTRED = ("cartesian", 16, ((-1, -1), (1, 1)))
FAR_OFF = ("voronoi", 20, ((5e5, 4e6), (5.01e5, 4.001e6)))
LEFT_HALF = np.tile([1.0, 1.0, 0.0, 0.0], 4)


def verdict(grid, exact, permeability=1.0):
    grid = mesh(*grid)
    pressure, k = scalar_field(grid, exact, "p"), scalar_field(grid, permeability, "K")
    flux = [-k * slope for slope in gradient(pressure, grid.dimension, 0.0)]
    return " ".join(check_exact(grid, pressure, flux, derives_source=True, exempt=np.arange(0)).unproven_reasons)


def kellogg(gamma):
    """The pressure r^γ μ(θ) and its checkerboard."""
    rho, sigma, pi = math.pi / 4, math.pi / 4 - math.pi / (2 * gamma), math.pi
    sizes = np.cos(gamma * np.array([pi / 2 - sigma, rho, sigma, pi / 2 - rho]))
    angles = ("atan2(y - x, x + y)", "atan2(-x - y, y - x)", "atan2(x - y, -x - y)", "atan2(x + y, x - y)")
    shifts = pi / 4 + pi / 2 * np.arange(4) - [pi / 2 - rho, pi - sigma, pi + rho, 3 * pi / 2 + sigma]
    a, b, c, d = (f"{k}*cos({gamma}*({angle} + {s}))" for k, angle, s in zip(sizes, angles, shifts, strict=True))
    exact = f"(x^2 + y^2)^{gamma / 2}*where(y > 0, where(x > 0, {a}, {b}), where(x > 0, {d}, {c}))"
    return exact, f"where(x*y > 0, {math.tan(pi * gamma / 4) ** -2}, 1)"


FAULTY = [
    ("singularity", POLYGONS, "log(hypot(x - 0.31, y - 0.42))"),
    ("singularity", POLYGONS, "x + 1e-8*log((x - 0.31)^2 + 900*(y - 0.42)^2)"),
    ("singularity", POLYGONS, lambda x: np.log(np.linalg.norm(x.T - [0.31, 0.42, 0], axis=1))),
    ("singularity", SQUARES, "log(hypot(x - 0.5, y - 0.42))"),
    ("singularity", SQUARES, "log(hypot(x - 0.5, y - 0.5))"),
    ("singularity", SQUARES, "log(hypot(x, y - 0.3))"),
    ("singularity", SQUARES, "log(hypot(x - 1, y - 1))"),
    ("singularity", SQUARES, "atan2(y, x - 0.3)"),
    ("singularity", SQUARES, "(x - 0.3)/((x - 0.3)^2 + (y - 0.4)^2)"),
    ("singularity", SQUARES, "sqrt(x)"),
    ("singularity", SQUARES, "hypot(x - 0.3, y - 0.4)", "1/hypot(x - 0.3, y - 0.4)"),
    ("singularity", FAR_OFF, "log(hypot(x - 500431.7, y - 4000562.3))"),
    ("singularity", CUBES, "1/hypot(x - 0.31, y - 0.42, z - 0.6)"),
    ("singularity", CUBES, "log(hypot(x - 0.31 - 0.2*z, y - 0.42))"),
    ("singularity", CUBES, "log(hypot(x - 0.5, y - 0.5))"),
    ("`exact` jumps", POLYGONS, "x + where(x + y < 0.7, 1e-5, 0)"),
    ("`exact` jumps", POLYGONS, "where(hypot(x - 0.31, y - 0.42) < 1e-6, 1, 0)"),
    ("`exact` jumps", POLYGONS, "0.31 < x < 0.31001 and 0.42 < y < 0.42001"),
    ("`exact` jumps", SQUARES, "floor(4*x)"),
    ("`exact` jumps", SQUARES, "x + (x > 0.50000001)"),
    ("`exact` jumps", SQUARES, "atan2(y - 0.4, x - 2)"),
    ("`exact` jumps", SQUARES, "atan(1/(x - 0.3))"),
    ("`exact` jumps", SQUARES, LEFT_HALF),
    ("normal flux", POLYGONS, "abs(x - 0.3)"),
    ("normal flux", POLYGONS, "sqrt((x - 0.3)^2)"),
    ("normal flux", POLYGONS, "log(max(hypot(x - 0.31, y - 0.42), 1e-4))"),
    ("normal flux", POLYGONS, lambda x: np.interp(x[1], [0, 0.4, 1], [0, 1, 0])),
    ("normal flux", SQUARES, "max(x, 0.5)"),
    ("normal flux", SQUARES, "x", "where(x < 0.5, 2, 1)"),
    ("normal flux", SQUARES, "x", 1 + LEFT_HALF),
    ("normal flux", FAR_OFF, "abs(x - 500431.7)"),
    ("normal flux", CUBES, "min(hypot(x - 0.4, y - 0.5, z - 0.6), 0.01)^2"),
]


@pytest.mark.parametrize("case", FAULTY, ids=range(len(FAULTY)))
def test_what_pointwise_derivatives_lose_is_named(case):
    assert case[0] in verdict(*case[1:])


SOUND = [
    (POLYGONS, SINES[2], "1/(1 + x*y)"),
    (POLYGONS, "log(hypot(x + 1e-6, y - 0.4))"),
    (POLYGONS, "log((x - 0.3)^2 + (y - 0.4)^2 + 1e-10)"),
    (POLYGONS, "abs(x) + abs(y - 1) + x^1.5"),
    (POLYGONS, "hypot(x - 0.3, y - 0.4)"),
    (POLYGONS, "abs(x - 0.3)^3 + max(y - 0.4, 0)^2 + abs(x + y - 0.7)^1.5"),
    (POLYGONS, "sin(hypot(x - 0.3, y - 0.4))/hypot(x - 0.3, y - 0.4) + sin(x - 0.6)/(x - 0.6)"),
    (
        POLYGONS,
        "where(hypot(x - .3, y - .4) < .01, ((x - .3)^2 + (y - .4)^2)/2e-4 - .5, log(hypot(x - .3, y - .4)/.01))",
    ),
    (POLYGONS, "where(x + y < 0.7, 10, 1)*(x + y - 0.7) + x - y", "where(x + y < 0.7, 1, 10)"),
    (SQUARES, "y + where(x < 0.5, 1e-8, 1)*(x - 0.5)", "where(x < 0.5, 1e8, 1)"),
    (SQUARES, "1e7 + where(x < 0.5, 0.5, 1)*(x - 0.5)", 1 + LEFT_HALF),
    (SQUARES, "y", 1 + LEFT_HALF),
    (FAR_OFF, "where(x < 500431.7, 3, 1)*(x - 500431.7)", "where(x < 500431.7, 1, 3)"),
    (("voronoi", 30, "l-shape"), "(x^2 + y^2)^(1/3)*sin(2/3*atan2(y - x, x + y) + pi/2)"),
    (("cartesian", 12, "l-shape"), CORNER),
    (CENTRED, *kellogg(0.5)),
    (CENTRED, *kellogg(0.1)),
    (CUBES, "hypot(x - 0.31, y - 0.42, z - 0.6)^-0.25"),
    (CUBES, "hypot(x, y)^(2/3)*sin(2/3*atan2(y, x))"),
]


@pytest.mark.parametrize("case", SOUND, ids=range(len(SOUND)))
def test_solutions_of_finite_energy_are_not_suspected(case):
    assert not verdict(*case)


def test_a_well_in_exact_gives_no_bound_and_with_a_given_source_no_error():
    thiem = "log(hypot(x - 0.31, y - 0.42))"
    derived = ap.estimate(ap.solve(mesh(*POLYGONS), ap.Darcy(exact=thiem)))
    assert derived.upper is None and derived.error is None
    assert "(0.31, 0.42)" in derived.warnings[0] and "not in H¹" in derived.warnings[0]
    given = ap.estimate(ap.solve(mesh(*POLYGONS), ap.Darcy(exact=thiem, source=0.0)))
    assert given.upper > 0 and given.error is None
    assert "no `error`" in given.solution.data.exact_check.warnings[0]
