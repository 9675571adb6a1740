"""Data that jump, or hide narrow features, inside cells. Flows are known from conservation or from resistances."""

import math

import numpy as np
import pytest
from known_problems import DOMAINS, DROP, GUARANTEED, assert_holds, mesh
from scipy.special import expn

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.problems import source, varying_permeability
from aposteriori_fenicsx.problems.formulas.affine import AffineEnclosure, switching_functions
from aposteriori_fenicsx.problems.formulas.parsing import parse
from aposteriori_fenicsx.problems.formulas.program import Program
from aposteriori_fenicsx.problems.quadrature import Accuracy
from aposteriori_fenicsx.problems.quadrature.convex import ConvexParts

OUTLET = [ap.Boundary(group="xmin", pressure=0.0)]
# Within the circle r = 1/4 of a medium with K = 1, K is 10. This pressure has a continuous normal flux across it.
R2 = "((x - 0.5)^2 + (y - 0.5)^2)"
INCLUSION = ap.Darcy(
    permeability=f"where({R2} < 1/16, 10, 1)", exact=f"(x - 0.5)*where({R2} < 1/16, 2/11, 1 - 9/11/16/{R2})", source=0
)


def bracket(cells, problem, name):
    bound = ap.estimate(ap.solve(cells, problem), flow_rate=[name], lower=True)
    assert bound.assumes == ()
    assert bound.lower <= bound.upper
    return bound.boundary_flux[name].lower, bound.boundary_flux[name].upper


@pytest.mark.parametrize("k", [1, 2, 3])
def test_cutting_by_planes_keeps_the_measure(k):
    """Planes through vertices, and planes that nearly repeat an earlier one, are the hard cases."""
    random, parts = np.random.default_rng(k), ConvexParts.whole(k, 50)
    wholes, planes = np.arange(50), random.integers(-2, 3, (50, k + 1)).astype(float)
    for turn in range(8):
        planes = planes + 1e-16 * random.normal(size=planes.shape) if turn % 2 else random.permuted(planes, axis=1)
        own, levels = planes[wholes] + 1e-300, np.zeros(len(wholes))
        parts = ConvexParts.joined([parts.below(own, levels), parts.below(-own, levels)])
        wholes = np.tile(wholes, 2)
    assert np.bincount(wholes, parts.shares) == pytest.approx(np.ones(50), abs=1e-13)


@pytest.mark.parametrize(
    "formula",
    [
        "hypot(x - 0.3, y - 0.4) - x*y/(1 + z^2)",
        "abs(x - y) + max(x^3, sin(7*y)) - min(z, 0.5)",
        "atan2(y - 0.5, x - 0.5) + floor(3*x)*exp(y)",
        "where(x < y^2, log(1 + x), tanh(5*z))*x^y + erf(x - z)*cosh(y)/tan(1 + x)",
    ],
)
def test_affine_forms_hold_their_steps(formula):
    random, program, count = np.random.default_rng(0), Program([parse(formula)]), 300
    corners = random.uniform(0, 0.5, (3, 1, count)) + random.uniform(0, 0.5, (3, 4, count)) * random.random(count) ** 2
    unknown = np.tile([-np.inf, np.inf], (count, len(switching_functions(program)), 1))
    affine = AffineEnclosure(program, corners, np.arange(count), ConvexParts.whole(3, count).span, unknown)
    coordinates = random.dirichlet(np.full(4, 0.3), 200)
    for form, values in zip(affine.forms, program.run(coordinates @ corners, np.arange(count)), strict=True):
        plane = coordinates @ np.broadcast_to(form.plane, (4, count))
        slack = 1e-13 * (1 + np.abs(values))
        assert np.all(np.abs(values - plane) <= form.radius + slack)
        assert np.all((form.interval[0] - slack <= values) & (values <= form.interval[1] + slack))


@pytest.mark.parametrize(
    ("d", "formula", "rate"),
    [
        (2, "where(x < 0.3, 0, where(x < 0.3 + 1e-8, 1e8, 0))", 1),
        (2, "5e7/cosh((x - 0.41)/1e-8)^2", 1),
        (2, "where(abs(x - 0.3137) < 1e-9, 1e9, 0)", 2),
        (2, "max(0, 1 - hypot(x - 0.43, y - 0.56)/1e-4)*3e8/pi", 1),
        (2, "where(hypot(x - 0.3, y - 0.3) < 0.2 or hypot(x - 0.8, y - 0.7) < 1e-2, 1, 0)", math.pi * 0.0401),
        (2, "1e-5/pi/(1e-10 + (x - 0.5)^2)", 2 / math.pi * math.atan(5e4)),
        (3, "where(hypot(x - 0.43 - 0.2*z, y - 0.56 + 0.1*z) < 1e-4 and z > 0.3, 1e8/pi, 0)", 0.7),
    ],
)
def test_all_of_a_thin_source_leaves_through_the_only_outlet(d, formula, rate):
    lower, upper = bracket(mesh("cartesian", 27, DOMAINS[d]), ap.Darcy(source=formula, boundaries=OUTLET), "xmin")
    assert 0.999 * rate < lower <= rate <= upper < 1.001 * rate


def test_a_well_in_a_large_aquifer_far_from_the_origin():
    aquifer = ap.generate_mesh("cartesian", (5, 5, 3), [[5e5, 6e6, 0], [5e5 + 1000, 6e6 + 1000, 50]])
    well = "where(hypot(x - 500756, y - 6000214) < 0.1, 1/(pi*0.1^2*50), 0)"
    lower, upper = bracket(aquifer, ap.Darcy(source=well, boundaries=OUTLET), "xmin")
    assert 0.999 < lower <= 1 <= upper < 1.001


def test_a_thin_inflow_is_bracketed_at_both_ends():
    sides = [*OUTLET, ap.Boundary(group="xmax", flux="where(hypot(y - 0.37, z - 0.61) < 1e-4, -1e8/pi, 0)")]
    bound = ap.estimate(
        ap.solve(mesh("cartesian", 8, "unit-cube"), ap.Darcy(boundaries=sides)), flow_rate=["xmin", "xmax"]
    )
    for name, rate in (("xmin", 1), ("xmax", -1)):
        assert rate - 1e-3 < bound.boundary_flux[name].lower <= rate <= bound.boundary_flux[name].upper < rate + 1e-3


@pytest.mark.parametrize("floats", [False, True])
def test_what_is_left_unresolved_is_charged_to_the_bound(monkeypatch, floats):
    """With no cuts at all, the strips are known by their ranges alone. The flux is 1 between them, or left of one."""
    for name in ("_FOR_INTEGRALS", "_FOR_OSCILLATION"):
        monkeypatch.setattr(source, name, Accuracy(tolerance=1.0, budget=0, budget_per_simplex=0))
    monkeypatch.setattr(source, "_FOLLOWED", {2: 0})
    strips = "where(abs(x - 0.71) < 0.005, 100, 0)" + " - where(abs(x - 0.21) < 0.005, 100, 0)" * floats
    sides = [ap.Boundary(group="xmin", flux=0.0)] if floats else OUTLET
    bound = ap.estimate(ap.solve(mesh("cartesian", 16), ap.Darcy(source=strips, boundaries=sides)), flow_rate=["xmin"])
    assert bound.solution.data.unresolved_source.sum() > 1
    assert bound.upper >= abs(bound.flux_norm - math.sqrt(0.5 - 0.01 / 3 if floats else 0.705 + 0.01 / 3))
    assert bound.boundary_flux["xmin"].lower <= (0 if floats else 1) <= bound.boundary_flux["xmin"].upper


@pytest.mark.parametrize(
    ("d", "permeability", "rate"),
    [
        (2, "where(y < 0.5, 10, 1)", 5.5),
        (3, "where(z < 0.41, 10, 1)", 4.69),
        (2, "where(x < 0.43, 1e11, 1)", 1 / (0.43e-11 + 0.57)),
        (2, "where(abs(x - 0.43) < 5e-6, 1e-6, 1)", 1 / (11 - 1e-5)),
        (2, "(abs(x - 0.43) < 0.01)*1e-2 + (abs(x - 0.43) >= 0.01)", 1 / 2.98),
        (2, "1/(1 + 1e7/cosh((x - 0.37)/1e-7)^2)", 1 / 3),
        (2, "1 + floor(7*y)", 4),
        (2, ["where(y < 0.3, 5, 1)", "where(x < 0.6, 1, 1e3)"], 2.2),
        (2, ["1", "1 + x"], 1),
        (2, ["1", "where(hypot(x - 0.1, y - 0.4) < 0.5, 20*exp(x), 1)"], 1),
    ],
)
def test_layers_that_ignore_the_mesh(d, permeability, rate):
    """With no source and a drop of 1, ‖u‖² is the rate, and the squared error is ‖u‖² - 2 (u_h's rate) + ‖u_h‖²."""
    solution = ap.solve(mesh("voronoi", 30, DOMAINS[d]), ap.Darcy(permeability=permeability, boundaries=DROP))
    bound = ap.estimate(solution, GUARANTEED, flow_rate=["xmax"], lower=True)
    flow = bound.boundary_flux["xmax"]
    assert bound.assumes == ()
    assert flow.lower <= rate <= flow.upper
    error = math.sqrt(max(rate - 2 * flow.value + bound.flux_norm**2, 0.0))
    assert bound.lower - 1e-5 <= error <= bound.upper + 1e-5


def test_a_jump_along_the_faces_costs_nothing():
    solution = ap.solve(mesh("cartesian", 16), ap.Darcy(permeability="where(x < 0.5, 100, 1)", boundaries=DROP))
    assert solution.data.permeability.degree == 0
    assert ap.estimate(solution).upper < 1e-8


def test_the_bound_for_a_circular_inclusion_is_sharp_and_falls():
    coarse, fine = (ap.estimate(ap.solve(mesh("voronoi", cells), INCLUSION), lower=True) for cells in (100, 1600))
    assert_holds(coarse)
    assert_holds(fine)
    assert fine.upper <= 1.5 * fine.error
    assert fine.upper < 0.6 * coarse.upper


@pytest.mark.parametrize("tensor", [1, np.array([[2.0, 1.0], [1.0, 3.0]])])
def test_a_rough_enclosure_of_an_inclusion_only_widens_the_bracket(monkeypatch, tensor):
    entries = [[f"{entry}*where({R2} < 1/16, 100, 1)" for entry in row] for row in np.dot(tensor, np.eye(2))]
    problem = ap.Darcy(permeability=entries, boundaries=DROP)
    close = bracket(mesh("voronoi", 400), problem, "xmax")
    monkeypatch.setattr(varying_permeability, "_SLIVER_TOLERANCE", 1e3)
    rough = bracket(mesh("voronoi", 400), problem, "xmax")
    assert rough[0] < close[0] < close[1] < rough[1]


def test_a_faint_inclusion_is_adapted_and_upscaled():
    """The effective permeability lies between the harmonic and the arithmetic mean."""
    share = math.pi / 16
    found = ap.effective_permeability(mesh("voronoi", 30), f"where({R2} < 1/16, 1.01, 1)", tolerance=6e-7)[0]
    assert found.cells > 30
    assert 1 / (1 - share + share / 1.01) < found.lower < found.upper < 1 + 0.01 * share
    assert found.upper - found.lower <= 6e-7 * found.lower


@pytest.mark.parametrize("field", ["source", "permeability"])
def test_a_function_that_can_only_be_sampled_keeps_its_numbers_and_is_conditional(field):
    layers = np.vectorize(lambda y: 10.0 if y < 0.43 else 1.0)
    problem = ap.Darcy(**{field: lambda x: layers(np.asarray(x[1].tolist()))}, boundaries=DROP)
    bound = ap.estimate(ap.solve(mesh("cartesian", 16), problem), flow_rate=["xmax"])
    rate = 4.87 if field == "permeability" else 1 + 4.87 / 2
    assert bound.boundary_flux["xmax"].lower <= rate <= bound.boundary_flux["xmax"].upper
    assert len(bound.assumes) == 1
    assert f"Samples of the {field}" in bound.assumes[0]


def test_the_enclosures_do_not_depend_on_the_ranks(mpirun):
    script = f"""
import aposteriori_fenicsx as ap
problem = ap.Darcy(
    permeability="where({R2} < 1/16, 10, 1)",
    source="where(hypot(x - 0.9, y - 0.1) < 1e-3, 1e6, 0)",
    boundaries=[ap.Boundary(group="xmin", pressure=0), ap.Boundary(group="ymax", flux="where(x*x < 0.3, 1, 0)")],
)
mesh = ap.generate_mesh("voronoi", 100)
bound = ap.estimate(ap.solve(mesh, problem), ["polygonal"], flow_rate=["xmin"])
if mesh.comm.rank == 0:
    print(bound.upper, bound.boundary_flux["xmin"].lower, bound.boundary_flux["xmin"].upper)
"""
    one, two = (np.array(mpirun(ranks, "-c", script, check=True).stdout.split(), float) for ranks in (1, 2))
    assert two == pytest.approx(one, rel=1e-4)
    assert two[1] <= math.pi - math.sqrt(0.3) <= two[2]


@pytest.mark.parametrize(
    ("permeability", "rate"),
    [
        ("2 + (-1)^floor(10*x)", 1.5),
        ("where(abs(x - 0.5) < 5e-12, 1e-12, 1)", 1 / 11),
        ("1/(1 + 1e12*exp(-((x - 0.5)/1e-12)^2))", 1 / (1 + math.sqrt(math.pi))),
    ],
)
def test_alternating_layers_and_walls_that_hug_the_faces(permeability, rate):
    lower, upper = bracket(mesh("cartesian", 16), ap.Darcy(permeability=permeability, boundaries=DROP), "xmax")
    assert lower <= rate <= upper


@pytest.mark.parametrize(
    ("data", "is_left_out"),
    [
        ({"permeability": "where(x < 1e-11, 1e-12, 1)"}, True),
        ({"source": "1e12*exp(-(1 - y)/1e-12)"}, True),
        ({"permeability": "where(x <= 0, 1e-12, 1)"}, False),
        ({"source": "where(y < 0.3, 1/sqrt(x), 0)"}, False),
    ],
)
def test_a_skin_that_is_too_thin_to_keep_is_named(data, is_left_out):
    bound = ap.estimate(ap.solve(mesh("cartesian", 16), ap.Darcy(**data, boundaries=DROP)))
    assert any("along the boundary" in sentence for sentence in bound.assumes) == is_left_out


def test_an_interface_that_the_mesh_misses_by_rounding_is_taken_to_follow_it():
    problem = ap.Darcy(permeability="where(abs(x - 0.5) < 0.25 + 1e-12, 1e6, 1)", boundaries=DROP)
    assert ap.solve(mesh("cartesian", 16), problem).data.permeability.degree == 0


# The integral of exp(-1/(1 - r²)) over the unit disc, which is π E₂(1).
MOLLIFIER = math.pi * expn(2, 1)


@pytest.mark.parametrize(
    ("formula", "rate"),
    [
        ("5e5*((x - 0.41)/abs(x - 0.41) - (x - 0.410001)/sqrt((x - 0.410001)^2))", 1),
        ("5e5*((x - 0.41)/sqrt((x - 0.41)^2 + 1e-300) - abs(x - 0.410001)/(x - 0.410001))", 1),
        ("5e4*1e-100/(1e-100 + (x - 0.41)^20)", math.pi / 20 / math.sin(math.pi / 20)),
        ("where((x > 2)/(y - 0.4) + abs(x - 0.3) < 0.1, 1, 0)", 0.2),
        (f"where(sqrt({R2}) < 1e-3, 1e6*exp(-1/(1 - {R2}/1e-3^2)), 0)", MOLLIFIER),
        (f"1e6*exp(-1/max(1e-300, 1 - {R2}/1e-6))", MOLLIFIER),
    ],
)
def test_bounded_sources_whose_denominators_vanish(formula, rate):
    lower, upper = bracket(mesh("cartesian", 16), ap.Darcy(source=formula, boundaries=OUTLET), "xmin")
    assert 0.999 * rate < lower <= rate <= upper < 1.001 * rate


def test_quadrature_stops_following_samples_that_are_not_numbers():
    """On the sliver that holds the jump, many samples are 0/0. The strips on either side give 2 (0.59 - 0.41)."""
    problem = ap.Darcy(source="(2*x - 0.82)/abs(x - 0.41)", boundaries=OUTLET)
    flow = ap.estimate(ap.solve(mesh("cartesian", 16), problem), flow_rate=["xmin"]).boundary_flux["xmin"]
    assert flow.lower is None or flow.lower <= 0.36 <= flow.upper


@pytest.mark.parametrize(
    "bump", ["max(0, 1 - abs(y - 0.37)/1e-9)", "exp(-((y - 0.37)/1e-11)^2)", "1/(1 + ((y - 0.37)/1e-9)^2)"]
)
def test_a_thin_bump_of_the_boundary_pressure_is_not_overlooked(bump):
    """In 2D a bump's energy does not depend on its width. It is 4 ln 2/π, 1 and π/4 for these three."""
    sides = [ap.Boundary(group="xmin", pressure=f"y/1000 + {bump}"), ap.Boundary(group="xmax", pressure=0.0)]
    bound = ap.estimate(ap.solve(mesh("cartesian", 16), ap.Darcy(boundaries=sides)))
    assert bound.upper is None or bound.upper > 0.88 - bound.flux_norm
