import numpy as np
import pytest
from known_problems import (
    BUBBLE,
    DOMAINS,
    DROP,
    GUARANTEED,
    TENSORS,
    assert_holds,
    mesh,
)
from scipy.integrate import quad

import aposteriori_fenicsx as ap

LAWS = {
    "saturating": ap.Saturating(1, 1000),
    "forchheimer": ap.Forchheimer(1, 10),
    "own": ap.MonotoneLaw(lambda r: 1 + 9 * np.tanh(r), C=12),
}


def assert_balanced(solution):
    cells = solution.mesh
    imbalance = cells.faces.divergence(solution.face_flux) - cells.cell_sums(solution.data.source_integrals)
    assert np.abs(imbalance).max() <= 1e-13 * np.abs(solution.face_flux).max() * np.sqrt(cells.cell_count)


@pytest.mark.parametrize(
    "law", [*LAWS.values(), ap.MonotoneLaw("2 + tanh(100*(r - 1))"), ap.MonotoneLaw("max(1, r^4)")]
)
def test_laws_invert_and_integrate_their_drive(law):
    speeds = np.array([0.0, 1e-9, 0.3, 1.0, 7.0, 1e5])
    drives = law.coefficients(speeds)[0] * speeds
    assert law.speed(drives) == pytest.approx(speeds, 1e-12)
    for a, b in ((0.2, 5.0), (30.0, 0.0), (1.0, 1.01)):
        rise = quad(
            lambda r, b=b: np.diff(law.coefficients(np.array([b, r]))[0] * [b, r])[0],
            b,
            a,
            epsrel=1e-12,
            points=[1.0],
            limit=200,
        )[0]
        assert law.radial_distance(np.array([a]), np.array([b]))[0] == pytest.approx(rise, 1e-7)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: ap.Saturating(2, 1), "at least c"),
        (lambda: ap.Saturating(0, 1), "positive"),
        (lambda: ap.Forchheimer(1, -1), "not monotone"),
        (lambda: ap.MonotoneLaw("0.01 + 1/(1 + r^2)"), "not monotone"),
        (lambda: ap.MonotoneLaw("sqrt(r)"), "limit above zero"),
        (lambda: ap.MonotoneLaw("1 - r"), "not a positive number"),
        (lambda: ap.MonotoneLaw("where(r < 1, 1, 2)"), "not continuous"),
        (lambda: ap.MonotoneLaw("1 + r", C=10), "exceeds C"),
    ],
)
def test_bad_laws_are_refused(make, reason):
    with pytest.raises(ap.InputError, match=reason):
        make()


@pytest.mark.parametrize("scheme", ["hfv", "tpfa", "mixed"])
@pytest.mark.parametrize("d", [2, 3])
def test_a_uniform_flow_is_exact(d, scheme):
    """With K = 4 a flux 6 has the speed 3, so Forchheimer's law needs the gradient (1 + 10·3)·6/4."""
    sides = [ap.Boundary(group="xmin", flux=-6), ap.Boundary(group="xmax", pressure=0)]
    cells = mesh("cartesian", 27, DOMAINS[d])
    solution = ap.solve(cells, ap.Darcy(permeability=4, boundaries=sides, law=LAWS["forchheimer"]), scheme)
    bound = ap.estimate(solution, GUARANTEED)
    assert solution.pressure == pytest.approx(46.5 * (1 - cells.centroids[:, 0]), 1e-7)
    assert bound.flux_norm**2 == pytest.approx(2 * (3**2 / 2 + 10 * 3**3 / 3))
    assert bound.upper < 1e-7 * bound.flux_norm


@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
@pytest.mark.parametrize(("d", "cells", "effectivity"), [(2, 400, 1.05), (3, 27, 1.5)])
def test_bound_is_sharp_on_smooth_problems(law, d, cells, effectivity):
    problem = ap.Darcy(permeability=TENSORS[d], exact="exp(x)*sin(y + 0.2) + z^2", law=law)
    bound = ap.estimate(ap.solve(mesh("voronoi" if d == 2 else "cartesian", cells, DOMAINS[d]), problem), GUARANTEED)
    assert_holds(bound)
    assert bound.upper <= effectivity * bound.error


@pytest.mark.parametrize("law", [ap.Saturating(1, 1), ap.Forchheimer(1, 0), ap.Saturating(1, 1 + 1e-9)])
def test_a_linear_law_gives_the_linear_numbers(law):
    linear, general = (
        ap.estimate(ap.solve(mesh("voronoi", 100), ap.Darcy(exact=BUBBLE, law=given))) for given in (None, law)
    )
    assert general.estimates == pytest.approx(linear.estimates, 2e-4)
    assert (general.error, general.flux_norm) == pytest.approx((linear.error, linear.flux_norm), 1e-6)


@pytest.mark.parametrize("scheme", ["hfv", "tpfa"])
@pytest.mark.parametrize(("steps", "iterations"), [(1, None), (1, 1), (2, 2), (3, 1)])
def test_any_iterate_balances_and_is_bounded(scheme, steps, iterations):
    problem = ap.Darcy(exact="x + x^2 + sin(y)", law=ap.Saturating(0.1, 3))
    solution = ap.solve(
        mesh("cartesian", 900), problem, scheme, max_nonlinear_iterations=steps, max_iterations=iterations
    )
    bound = ap.estimate(solution)
    assert solution.failed
    assert_balanced(solution)
    assert_holds(bound)
    assert bound.upper < 1.5 * bound.error
    if steps == 1:
        assert max(bound.components, key=bound.components.get) in ("linearization", "algebraic")


@pytest.mark.parametrize("law", [ap.Saturating(1, 1e6), ap.Forchheimer(1, 1e6)], ids=["saturating", "forchheimer"])
@pytest.mark.parametrize("drive", [1.0, 1e6, 3e6])
def test_newton_converges_from_zero(law, drive):
    sides = [ap.Boundary(group="xmin", pressure=drive), DROP[1]]
    problem = ap.Darcy(permeability="exp(3*sin(7*x)*cos(5*y))", boundaries=sides, law=law)
    solution = ap.solve(mesh("cartesian", 400), problem)
    assert not solution.failed
    assert solution.nonlinear_iterations <= 30


def test_fixed_point_finds_newtons_solution():
    problem = ap.Darcy(source=20, law=ap.Saturating(1, 10))
    newton, fixed = (ap.solve(mesh("voronoi", 100), problem, linearization=name) for name in ("newton", "fixed-point"))
    assert fixed.pressure == pytest.approx(newton.pressure, 1e-6)
    assert newton.nonlinear_iterations < fixed.nonlinear_iterations


@pytest.mark.parametrize("law", [None, ap.Saturating(1, 10), ap.Forchheimer(1, 100)], ids=str)
@pytest.mark.parametrize("scheme", ["hfv", "tpfa"])
def test_adaptive_stopping_saves_iterations_and_no_accuracy(law, scheme):
    problem = ap.Darcy(exact="3*exp(x)*sin(y + 0.2)", law=law)
    close, early = (ap.solve(mesh("cartesian", 2500), problem, scheme, stop=stop) for stop in ("residual", "adaptive"))
    bound = ap.estimate(early)
    assert_balanced(early)
    assert_holds(bound)
    assert early.iterations <= 0.7 * close.iterations
    assert bound.error <= 1.05 * ap.estimate(close, ["polygonal"]).error
    assert (
        max(bound.components[cause] for cause in ("algebraic", "linearization", "remainder"))
        <= 0.1 * bound.components["spatial"]
    )


def test_a_law_with_no_limit_is_guaranteed_only_without_data_terms():
    law = ap.MonotoneLaw("1 + r^2")
    constant, varying = (ap.estimate(ap.solve(mesh("voronoi", 50), ap.Darcy(source=f, law=law))) for f in (10, "10*x"))
    assert constant.upper is not None
    assert varying.upper is None
    assert "give C" in varying.warnings[0]


def test_mesh_and_solvers_adapt_together():
    problem = ap.Darcy(source=1, law=ap.Saturating(0.1, 3))
    bounds = list(ap.adapt(mesh("cartesian", 48, "l-shape"), problem, 0.08, stop="adaptive"))
    for bound in bounds:
        assert_balanced(bound.solution)
    assert ap.relative_bound(bounds[-1]) <= 0.08 < ap.relative_bound(bounds[0])


def test_another_solvers_three_fluxes_give_the_components():
    """Two unit squares in series, with k = 1 + r and a pressure drop of 4: the flux is 1, and φ′ is 3 there."""
    arrays = {
        "points": [[x, y] for y in (0, 1) for x in (0, 1, 2)],
        "face_points": [0, 3, 1, 4, 2, 5, 0, 1, 1, 2, 3, 4, 4, 5],
        "face_offsets": 2 * np.arange(8),
        "face_cells": [[-1, 0], [0, 1], [1, -1], [0, -1], [1, -1], [0, -1], [1, -1]],
        "pressure": [3.0, 1.0],
    }
    through, sides = np.array([1.0, 1, 1, 0, 0, 0, 0]), [ap.Boundary(group="xmin", pressure=4), DROP[1]]
    problem = ap.Darcy(boundaries=sides, law=ap.Forchheimer(1, 1))
    parts = {"flux": 0.7 * through, "linearization_flux": 0.2 * through, "algebraic_flux": 0.1 * through}
    bound = ap.estimate(ap.foreign_solution(problem, **arrays, **parts))
    assert bound.upper < 1e-10
    assert bound.components["linearization"] == pytest.approx(0.2 * np.sqrt(3 * 2))
    assert bound.components["algebraic"] == pytest.approx(0.1 * np.sqrt(3 * 2))
