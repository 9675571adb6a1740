import math
from dataclasses import replace

import numpy as np
import pytest
from known_problems import (
    DOMAINS,
    DROP,
    assert_holds,
    checkerboard,
    mesh,
)
from mesh_facts import mesh_of, polygons

import aposteriori_fenicsx as ap


def bracket(cells, problem, name="xmax", scheme="hfv"):
    return ap.estimate(ap.solve(cells, problem, scheme), ["polygonal"], flow_rate=[name]).boundary_flux[name]


@pytest.mark.parametrize("scheme", ["hfv", "tpfa", "mixed"])
@pytest.mark.parametrize("contrast", [1, 10, 1e4, 1e11])
@pytest.mark.parametrize("d", [2, 3])
def test_checkerboard_rate_lies_in_its_bracket(d, contrast, scheme):
    problem = ap.Darcy(permeability=checkerboard(contrast * 1e-15, 1e-15), boundaries=DROP)
    flow = bracket(mesh("cartesian", (8, 8, 1)[:d], DOMAINS[d]), problem, scheme=scheme)
    assert 1e-16 < flow.lower <= math.sqrt(contrast) * 1e-15 <= flow.upper


def test_layers_in_series_have_the_harmonic_rate():
    flow = bracket(mesh("cartesian", 16), ap.Darcy(permeability="where(x < 0.5, 100, 1)", boundaries=DROP))
    assert flow.lower <= 200 / 101 <= flow.upper < flow.lower + 1e-9
    assert flow.value == pytest.approx(1.98019802)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("kind", ["voronoi", "simplex"])
def test_bracket_holds_with_sources_and_varying_boundary_data(kind, d):
    """p = eˣ sin 2y sends -e (1 - cos 2)/2 through x = 1."""
    exact = "exp(x)*sin(2*y)"
    sides = [ap.Boundary(group=name, pressure=exact) for name in ("xmin", "xmax")]
    sides += [ap.Boundary(group="ymin", flux="2*exp(x)"), ap.Boundary(group="ymax", flux="-2*exp(x)*cos(2)")]
    problem = ap.Darcy(permeability=1, exact=exact, boundaries=sides)
    bound = ap.estimate(ap.solve(mesh(kind, 64, DOMAINS[d]), problem, "tpfa"), flow_rate=["xmax", "ymin"])
    for name, rate in (("xmax", -math.e * (1 - math.cos(2)) / 2), ("ymin", 2 * (math.e - 1))):
        flow = bound.boundary_flux[name]
        assert flow.lower <= rate <= flow.upper < flow.lower + 0.05 * abs(rate)


def test_bracket_holds_with_a_varying_permeability_and_a_source():
    """For K = 1 + x and f = 1 the flux is x + c, where ∫ (x + c)/K is the pressure drop 1."""
    flow = bracket(mesh("voronoi", 30), ap.Darcy(permeability="1 + x", source=1, boundaries=DROP))
    assert flow.lower <= 2.0 <= flow.upper < flow.lower + 1e-3


def test_a_part_that_touches_another_pressure_has_no_bracket():
    sides = [ap.Boundary(group="xmin", pressure="y"), ap.Boundary(group="ymin", pressure=0)]
    bound = ap.estimate(ap.solve(mesh("cartesian", 16), ap.Darcy(boundaries=sides)), flow_rate=["xmin"])
    assert bound.upper is not None
    assert bound.boundary_flux["xmin"].lower is None
    assert "touches another" in bound.warnings[0]
    with pytest.raises(ap.InputError, match="did you mean 'xmin'"):
        ap.estimate(bound.solution, flow_rate=["xmn"])


def test_lower_bound_sees_flows_that_are_no_curls():
    """A ring with no flow at all, where p = log r drives one from the hole; and too much flow between two ends."""
    points = [[x, y] for y in np.linspace(-3, 3, 13) for x in np.linspace(-3, 3, 13)]
    loops = [
        [k, k + 1, k + 14, k + 13]
        for j in range(12)
        for i in range(12)
        if (k := 13 * j + i) >= 0 and not (4 <= i < 8 and 4 <= j < 8)
    ]
    ring = ap.solve(mesh_of(polygons(points, loops)), ap.Darcy(exact="log(x^2 + y^2)"))
    channel = ap.solve(mesh("voronoi", 30, "unit-cube"), ap.Darcy(exact="1 - x", boundaries=DROP))
    for solution, factor in ((ring, 0.0), (channel, 1.1)):
        bound = ap.estimate(replace(solution, face_flux=factor * solution.face_flux), lower=True)
        assert_holds(bound)
        assert bound.lower > 0.99 * bound.error


@pytest.mark.parametrize("d", [2, 3])
def test_effective_permeability_of_layers(d):
    block = ap.generate_mesh("cartesian", (4, 3, 2)[:d], [[0] * d, [2, 3, 5][:d]])
    found = ap.effective_permeability(block, "where(x < 1, 9, 1)")
    for axis, expected in zip(found, [1.8, 5, 5][:d], strict=True):
        assert axis.lower <= expected <= axis.upper < axis.lower + 1e-8


def test_effective_permeability_of_a_checkerboard_to_a_tolerance():
    for axis in ap.effective_permeability(mesh("cartesian", 16), checkerboard(9, 1), tolerance=0.01):
        assert axis.lower <= 3 <= axis.upper <= 1.01 * axis.lower


@pytest.mark.parametrize("scheme", ["hfv", "mixed"])
@pytest.mark.parametrize(
    ("permeability", "rate"), [("sqrt(x)", 0.5), ("x^0.25", 0.75), ("exp(5*x)", 5 / (1 - math.exp(-5)))]
)
def test_bracket_allows_for_the_quadrature_of_the_permeability(permeability, rate, scheme):
    """In layers the best flux is exact, so the lower limit is the true rate but for quadrature."""
    flow = bracket(mesh("cartesian", 16), ap.Darcy(permeability=permeability, boundaries=DROP), scheme=scheme)
    assert 0.95 * rate <= flow.lower <= rate <= flow.upper
