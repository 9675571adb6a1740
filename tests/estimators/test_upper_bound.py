from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known_problems import (
    CORNER,
    DOMAINS,
    GUARANTEED,
    KINDS,
    SINES,
    SPIKE,
    TENSORS,
    TORSION,
    assert_holds,
    mesh,
    torsion_error,
)

import aposteriori_fenicsx as ap


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("d", [2, 3])
def test_linear_pressure_gives_zero_estimate(kind, d):
    problem = ap.Darcy(permeability=TENSORS[d], exact="1 + 2*x - 3*y + z")
    bound = ap.estimate(ap.solve(mesh(kind, 60, DOMAINS[d]), problem), [*GUARANTEED, "polygonal-scheme"])
    assert max(bound.error, *bound.estimates.values()) < 1e-8 * bound.flux_norm


@pytest.mark.parametrize("d", [2, 3])
def test_exact_fluxes_give_an_estimate_of_the_size_of_rounding(d):
    cells, slope = mesh("voronoi", 60, DOMAINS[d]), np.array([2.0, -3.0, 1.0])[:d]
    solution = ap.solve(cells, ap.Darcy(permeability=TENSORS[d], exact="2*x - 3*y + z"))
    bound = ap.estimate(
        replace(solution, face_flux=-cells.faces.normals @ TENSORS[d] @ slope, pressure=cells.centroids @ slope)
    )
    assert max(bound.estimates.values()) < 1e-11 * bound.flux_norm


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("d", "sharp", "cheap", "pair"), [(2, 1.05, 2.0, 1.10), (3, 1.10, 2.5, 1.3)])
def test_estimates_are_sharp_on_smooth_problems(kind, d, sharp, cheap, pair):
    bound = ap.estimate(ap.solve(mesh(kind, 400, DOMAINS[d]), ap.Darcy(exact=SINES[d])), GUARANTEED, lower=True)
    assert_holds(bound)
    assert bound.estimates["sharp"] <= min(sharp * bound.error, pair * bound.lower)
    assert max(bound.estimates.values()) <= cheap * bound.error


@pytest.mark.parametrize("scheme", ["hfv", "tpfa", "mixed"])
@pytest.mark.parametrize("domain", TORSION)
def test_bounds_hold_on_the_torsion_problem(scheme, domain):
    bound = ap.estimate(
        ap.solve(mesh("voronoi", 50, domain), ap.Darcy(source=1), scheme), [*GUARANTEED, "polygonal-scheme"], lower=True
    )
    assert_holds(bound, torsion_error(bound, domain))
    assert bound.upper <= 1.15 * torsion_error(bound, domain)


@pytest.mark.parametrize("exact", [CORNER, CORNER.replace("pi/3", "3*pi/2")])
def test_sharp_is_sharp_at_a_reentrant_corner(exact):
    bound = ap.estimate(ap.solve(mesh("voronoi", 400, "l-shape"), ap.Darcy(exact=exact)), GUARANTEED, lower=True)
    assert_holds(bound)
    assert bound.upper <= 1.15 * bound.error


def test_the_true_error_is_integrated_at_a_singularity():
    """With no flux at all it is ‖∇p‖, which is (4/9) ∫ r^(-2/3), or 2 ∫ sec^(4/3) over an eighth of a turn."""
    solution = ap.solve(mesh("cartesian", 12, "l-shape"), ap.Darcy(exact=CORNER))
    bound = ap.estimate(replace(solution, face_flux=0 * solution.face_flux))
    nodes, weights = np.polynomial.legendre.leggauss(20)
    assert bound.error**2 == pytest.approx(np.pi / 4 * weights @ np.cos(np.pi / 8 * (1 + nodes)) ** (-4 / 3), 2e-5)


def test_only_the_corrected_point_values_converge():
    solutions = [ap.solve(mesh("voronoi", cells), ap.Darcy(exact=SINES[2])) for cells in (100, 1600)]
    for rule, grows in (("corrected", False), ("cell-average", True), ("face-average", True)):
        coarse, fine = (ap.estimate(solution, ["polygonal"], point_values=rule) for solution in solutions)
        assert_holds(coarse)
        assert_holds(fine)
        assert (fine.upper / fine.error > 1.5 * coarse.upper / coarse.error) == grows


@pytest.mark.parametrize("d", [2, 3])
def test_a_boundary_wave_that_vanishes_at_all_nodes_is_seen(d):
    """The flux of sin 8πx on y = 0, with zero on y = 1, has ‖u‖² = 4π coth 8π."""
    sides = [
        ap.Boundary(group="ymin", pressure="sin(8*pi*x)"),
        ap.Boundary(where="y > 0 and z % 1 > 0" if d == 3 else "y > 0", pressure=0),
    ]
    bound = ap.estimate(
        ap.solve(mesh("cartesian", (4, 4, 1)[:d], DOMAINS[d]), ap.Darcy(boundaries=sides)), GUARANTEED, lower=True
    )
    assert bound.flux_norm < 1e-10
    assert_holds(bound, np.sqrt(4 * np.pi))


@pytest.mark.parametrize("cells", [25, 100, 400])
def test_bound_holds_on_an_unresolved_spike(cells):
    bound = ap.estimate(ap.solve(mesh("voronoi", cells), ap.Darcy(exact=SPIKE)), GUARANTEED, lower=True)
    assert_holds(bound)
    assert bound.upper < 2.5 * bound.error


@pytest.mark.parametrize(
    ("domain", "problem"),
    [
        ("unit-square", ap.Darcy(exact="exp(-1e8*((x - 0.31)^2 + (y - 0.42)^2))")),
        ("unit-square", ap.Darcy(exact="sqrt(x^2 + y^2)")),
        ("l-shape", ap.Darcy(exact="(x^2 + y^2)^(1/3)")),
        ("unit-square", ap.Darcy(exact="(x^2 + y^2)^(1/4)*cos(atan2(y, x)/2)")),
        ("unit-square", ap.Darcy(exact="exp(-60*y)*sin(60*x)")),
        ("unit-square", ap.Darcy(exact=SINES[2], permeability="exp(4*sin(9*x)*y)")),
        ("unit-cube", ap.Darcy(exact="(x^2 + y^2 + z^2)^(1/4)")),
        ("unit-cube", ap.Darcy(exact="exp(-9*z)*sin(7*x + 1)*cos(5*y)", permeability=["1 + x", 2, "exp(y)"])),
    ],
    ids=lambda value: getattr(value, "exact", value),
)
def test_bound_holds_with_rough_data(domain, problem):
    bound = ap.estimate(ap.solve(mesh("cartesian", 12, domain), problem), lower=True)
    assert_holds(bound)
    assert bound.upper < 6 * bound.error


@pytest.mark.parametrize("d", [2, 3])
def test_a_flux_that_varies_within_a_face_is_accounted_for(d):
    """p = cos 8πx e^(-8πy) lets in no net flow through any face of y = 0."""
    exact, walls = "cos(8*pi*x)*exp(-8*pi*y)", ap.Boundary(group="ymin", flux="-8*pi*cos(8*pi*x)")
    problem = ap.Darcy(exact=exact, boundaries=[walls, ap.Boundary(group="ymax", pressure=exact)])
    bound = ap.estimate(ap.solve(mesh("cartesian", (4, 4, 1)[:d], DOMAINS[d]), problem), lower=True)
    assert bound.error == pytest.approx(np.sqrt(4 * np.pi), 1e-4)
    assert_holds(bound)


@pytest.mark.parametrize("scheme", ["hfv", "tpfa", "mixed"])
@pytest.mark.parametrize(("d", "axis", "sign"), [(2, 0, 1), (2, 1, -1), (3, 0, -1), (3, 1, 1), (3, 2, -1)])
def test_a_given_outflow_has_the_right_sign(scheme, d, axis, sign):
    out, held = ("xyz"[axis] + end for end in ("min", "max")[::sign])
    problem = ap.Darcy(boundaries=[ap.Boundary(group=out, flux=1.0), ap.Boundary(group=held, pressure=1.0)])
    cells = mesh("cartesian", 27, DOMAINS[d])
    bound = ap.estimate(solution := ap.solve(cells, problem, scheme))
    assert solution.pressure == pytest.approx(0.5 + sign * (cells.centroids[:, axis] - 0.5))
    assert [bound.boundary_flux[name].value for name in (out, held)] == pytest.approx([1, -1])
    assert bound.upper < 1e-8


@pytest.mark.parametrize("scheme", ["hfv", "tpfa", "mixed"])
def test_a_pure_flux_problem_has_mean_pressure_zero(scheme):
    cells, sides = mesh("voronoi", 200), [ap.Boundary(group="xmax", flux=-2.0)]
    solution = ap.solve(cells, ap.Darcy(exact="x^2 + cos(pi*x)*cos(pi*y)", boundaries=sides), scheme)
    bound = ap.estimate(solution, GUARANTEED, lower=True)
    assert solution.pressure @ cells.volumes == pytest.approx(0, abs=1e-12)
    assert_holds(bound)
    assert bound.upper < 1.05 * bound.lower


@pytest.mark.parametrize("d", [2, 3])
def test_units_and_offsets_do_not_change_the_relative_bound(d):
    def relative(origin, length, scale, offset):
        x, y = (f"(({axis} - {origin})/{length})" for axis in "xy")
        problem = ap.Darcy(permeability=scale * np.array(TENSORS[d]), exact=f"{offset} + exp({x})*sin(2*{y})")
        cells = ap.generate_mesh("cartesian", 64, [[origin] * d, [origin + length] * d])
        bound = ap.estimate(ap.solve(cells, problem), GUARANTEED, lower=True)
        return np.array([*bound.estimates.values(), bound.error, bound.lower]) / bound.flux_norm

    assert relative(6e6, 1000, 1e-15, 3e7) == pytest.approx(relative(0, 1, 1, 0), 1e-4)


@pytest.mark.parametrize("scheme", ["hfv", "tpfa", "mixed"])
@pytest.mark.parametrize("iterations", [1, 2, 3])
def test_bound_holds_when_solver_stops_early(scheme, iterations):
    cells, problem = mesh("cartesian", 6400), ap.Darcy(exact="exp(x)*sin(y)")
    solution = ap.solve(cells, problem, scheme, max_iterations=iterations)
    bound, solved = ap.estimate(solution), ap.estimate(ap.solve(cells, problem, scheme))
    assert_holds(bound)
    assert (solution.iterations, solution.failed) == (iterations, False)
    assert "linear solver stopped" in bound.warnings[0]
    assert bound.upper <= 5 * bound.error
    if bound.error > 3 * solved.error:
        assert max(bound.components, key=bound.components.get) == "algebraic"


def test_two_point_fluxes_do_not_converge_with_a_full_tensor():
    problem = ap.Darcy(permeability=TENSORS[2], exact=SINES[2])
    coarse, fine = (ap.estimate(ap.solve(mesh("cartesian", n), problem, "tpfa"), lower=True) for n in (400, 6400))
    assert_holds(fine)
    assert fine.lower > 0.9 * coarse.upper
    assert "hfv" in fine.warnings[0]


def test_values_by_cell_make_up_each_estimate():
    bound = ap.estimate(ap.solve(mesh("voronoi", 400), ap.Darcy(exact=SPIKE), "mixed"), GUARANTEED)
    for method, cells in bound.estimate_cells.items():
        assert cells.getSize() == 400
        assert np.linalg.norm(cells.array) == pytest.approx(bound.estimates[method])
        assert np.corrcoef(cells.array, bound.error_cells.array)[0, 1] > 0.95


@settings(max_examples=25)
@given(
    kind=st.sampled_from(KINDS),
    d=st.sampled_from([2, 2, 3]),
    cells=st.integers(1, 40),
    anisotropy=st.sampled_from([1.0, 10.0, 1000.0]),
    noise=st.sampled_from([0.0, 1e-3, 0.1, 10.0]),
    walls=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_error_lies_between_the_bounds_for_any_fluxes(kind, d, cells, anisotropy, noise, walls, seed):
    random = np.random.default_rng(seed)
    axes = np.linalg.qr(random.normal(size=(d, d)))[0]
    tensor, wave = axes * anisotropy ** random.uniform(0, 1, d) @ axes.T, random.uniform(-4, 4, d)
    phase = " + ".join(f"({k})*{axis}" for k, axis in zip(wave, "xyz", strict=False))
    sides = [
        ap.Boundary(where="x > 0", pressure=f"sin({phase})"),
        ap.Boundary(group="xmin", flux=f"({tensor[0] @ wave})*cos({phase})"),
    ]
    problem = ap.Darcy(permeability=tensor, exact=f"sin({phase})", boundaries=sides if walls else ())
    solution = ap.solve(ap.generate_mesh(kind, cells, DOMAINS[d]), problem)
    flux = solution.face_flux * (1 + noise * random.normal(size=len(solution.face_flux)))
    pressure = solution.pressure + noise * random.normal(size=len(solution.pressure))
    assert_holds(
        ap.estimate(
            replace(solution, face_flux=flux, pressure=pressure), ["polygonal", "polygonal-scheme", "sharp"], lower=True
        )
    )
