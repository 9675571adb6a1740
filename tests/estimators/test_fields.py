"""Fluxes that are any field are bounded as they are, from both sides."""

import json
import math
from dataclasses import replace

import dolfinx_runs as runs
import exchange_problems as exchanges
import field_runs
import numpy as np
import pytest
import ufl
from dolfinx.mesh import CellType, meshtags
from known_problems import CORNER, DOMAINS, DROP, SINES, TENSORS, mesh

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.estimators.field_norms import squared_norms
from aposteriori_fenicsx.reconstruction.curls import VectorField
from aposteriori_fenicsx.reconstruction.field_formulas import SimplexFormulas

SINE_FLUX = ["-pi*cos(pi*x)*sin(pi*y)", "-pi*sin(pi*x)*cos(pi*y)"]


def assert_encloses(bound, error, within=1.15):
    assert bound.lower <= error <= bound.upper <= within * error
    assert min(bound.estimates.values()) == bound.upper


def coarse(d):
    return mesh("voronoi", 12) if d == 2 else mesh("cartesian", 8, DOMAINS[3])


@pytest.mark.parametrize("d", [2, 3])
def test_formulas_of_the_pair_have_the_energies_that_its_forms_give(d):
    solution = ap.field_solution(coarse(d), ap.Darcy(permeability=TENSORS[d], exact="x"), [0.0] * d)
    curls = solution.circle.higher_order.curls
    pair = solution.circle.higher_order.primal
    random = np.random.default_rng(0)
    bubbles = random.normal(size=curls.potentials.unknowns.shape)
    parts = (random.normal(size=part.shape) for part in (pair.flux.outflows, pair.flux.stream, pair.flux.potential))
    field = VectorField(*parts)
    formulas = SimplexFormulas(solution.mesh.submesh)
    tensor = solution.data.permeability.expressions
    downhill = formulas.potential_flux(tensor, field.potential[curls.potentials.unknowns])
    whole = [a - b for a, b in zip(formulas.flux(curls, field), downhill, strict=True)]
    bubbled = replace(field, potential=0 * field.potential, bubbles=bubbles)
    squares = squared_norms(solution.mesh, tensor, [whole, formulas.flux(curls, bubbled)]).values
    assert np.allclose(squares, [curls.energies(field), curls.energies(bubbled)], rtol=1e-9)


@pytest.mark.parametrize("d", [2, 3])
def test_velocities_at_the_centres_of_boxes_have_the_error_of_the_midpoint_rule(d):
    # u = (-3x², 0) differs from its value at c by 3 (2c t + t²), for t within h/2.
    grid = mesh("cartesian", 4**d, DOMAINS[d])
    centres = grid.centroids[:, 0]
    velocity = -3 * centres[:, None] ** 2 * np.eye(d)[0]
    error = 3 * math.sqrt(np.mean(centres**2) / 3 / 4**2 + 1 / 80 / 4**4)
    bound = ap.estimate(ap.field_solution(grid, ap.Darcy(exact="x^3"), velocity))
    assert_encloses(bound, error)
    assert bound.error == pytest.approx(error) and np.allclose(bound.velocity, velocity)
    assert bound.guarantee == "proven" and bound.diagnosis is None and not bound.warnings


@pytest.mark.parametrize(
    ("d", "kind", "element", "within"),
    [
        (2, CellType.triangle, ("DG", 1), 1.15),
        (2, CellType.triangle, ("Lagrange", 2), 1.3),
        (3, CellType.hexahedron, ("Lagrange", 1), 1.15),
    ],
)
def test_gradient_of_a_pressure_is_bounded_closely(d, kind, element, within):
    domain = runs.box(d, 6 - d, cell_type=kind)
    problem, pressure = field_runs.interpolant(domain, element)
    if element[0] == "DG":
        pressure.x.array[:] += 0.01 * np.cos(np.arange(len(pressure.x.array)))
    bound = field_runs.bound_of(domain, problem, pressure)
    assert_encloses(bound, bound.error, within)
    assert bound.guarantee == "proven" and "conforming" in bound.estimates
    field_runs.check_cells(bound, domain)


def test_flux_of_higher_order_is_bounded_as_it_is():
    # BDM1 holds the affine fields. This one is off by (y - 1/2, 0)/100, of which RT0 would keep only a part.
    domain = runs.box(2, 4)
    flux = runs.interpolated(domain, ("BDM", 1), lambda x: np.stack([(x[1] - 0.5) / 100 - x[1], -x[0]]))
    bound = ap.estimate(ap.dolfinx_solution(ap.from_dolfinx(domain), ap.Darcy(exact="x*y"), flux))
    assert_encloses(bound, math.sqrt(1 / 12) / 100)


def test_on_distorted_quadrilaterals_the_bound_is_conditional_and_dolfinx_confirms_it():
    domain = field_runs.distorted(runs.box(2, 4, cell_type=CellType.quadrilateral))
    problem, pressure = field_runs.interpolant(domain, ("Lagrange", 2))
    error = field_runs.error_by_dolfinx(domain, problem, -problem.permeability * ufl.grad(pressure))
    bound = field_runs.bound_of(domain, problem, pressure)
    assert_encloses(bound, error, 1.3)
    assert bound.error == pytest.approx(error, rel=0.01)
    assert "not parallelograms" in bound.assumes[0]


@pytest.mark.parametrize(("amount", "faces"), [(0.0, 36), (0.1, 48)])
def test_hexahedra_keep_their_faces_and_tags_and_a_warped_face_is_two(amount, faces):
    domain = field_runs.distorted(runs.box(3, 2, cell_type=CellType.hexahedron), amount)
    domain.topology.create_entities(2)
    top = np.flatnonzero(runs.midpoints(domain, 2)[:, 2] > 0.999).astype(np.int32)
    grid = ap.from_dolfinx(domain, facet_tags=meshtags(domain, 2, top, 7))
    assert grid.cell_count == 8 and len(grid.faces) == faces and grid.volume == pytest.approx(1)
    ends = [ap.Boundary(group="zmin", pressure=1), ap.Boundary(group="7", pressure=0)]
    assert ap.estimate(ap.solve(grid, ap.Darcy(boundaries=ends))).boundary_flux["7"].value == pytest.approx(1)


def test_quadrilateral_that_folds_over_is_refused():
    domain = runs.box(2, 2, cell_type=CellType.quadrilateral)
    x = domain.geometry.x
    x[np.isclose(x[:, :2], 0.5).all(axis=1), 0] = 1.2
    with pytest.raises(ap.InputError, match="too far from convex"):
        ap.from_dolfinx(domain)


def test_pair_is_refined_into_a_reentrant_corner():
    angle = "-1/3*atan2(y,x)+pi/3"
    flux = [f"-2/3*(x^2+y^2)^(-1/6)*{turn}({angle})" for turn in ("sin", "cos")]
    flux[0] += " + 0.05"
    solution = ap.field_solution(mesh("cartesian", 12, "l-shape"), ap.Darcy(exact=CORNER), flux)
    assert_encloses(ap.estimate(solution), 0.05 * math.sqrt(3))
    assert solution.circle.mesh.simplex_count > solution.mesh.simplex_count


def test_thin_wall_in_a_factor_of_the_flux_is_not_sampled_away():
    # Without its wall the flux would be the RT0 field (1, 0). The true one is the harmonic mean of K.
    domain = runs.box(2, 2)
    wall = ufl.conditional(abs(ufl.SpatialCoordinate(domain)[0] - 0.41) < 0.02, 0.5, 1.0)
    problem = ap.Darcy(permeability=wall, boundaries=DROP)
    solution = ap.dolfinx_solution(ap.from_dolfinx(domain), problem, ufl.as_vector([wall, 0]))
    rate = 1 / 1.04
    bound = ap.estimate(solution, flow_rate=["xmax"])
    assert_encloses(bound, math.sqrt(0.96 * (1 - rate) ** 2 + 0.08 * (rate - 0.5) ** 2))
    assert bound.boundary_flux["xmax"].lower <= rate <= bound.boundary_flux["xmax"].upper


@pytest.mark.parametrize(
    ("known", "flux"),
    [
        (exchanges.leaky_aquifer, "6*sinh(3*(1 - x))/cosh(3)"),
        (exchanges.robin, "2*x - 1"),
        (exchanges.barrier, "1 + 2*x"),
        (exchanges.line_leak, "2*x - 1 - sign(x - 0.5)"),
    ],
)
def test_with_exchanges_the_flux_alone_is_bounded_and_flows_are_bracketed(known, flux):
    problem, flows, probes = known()
    solution = ap.field_solution(exchanges.with_middle((4, 2)), problem, [flux, 0.1], problem.exact)
    bound = ap.estimate(solution, flow_rate=list(flows))
    assert_encloses(bound, 0.1 / math.sqrt(problem.permeability))
    for name, truth in (flows | probes).items():
        found = (bound.boundary_flux | bound.probes)[name]
        assert found.lower <= truth <= found.upper and found.value == pytest.approx(truth, rel=0.01, abs=1e-6)


def test_drain_that_is_dry_in_part():
    # Where p = x is above the floor 1/2, the drain takes what the source brings.
    drain = ap.Leak(conductance=4.0, pressure=0.5, floor=0.5)
    problem = ap.Darcy(exact="x", leaks=[drain])
    assert_encloses(ap.estimate(ap.field_solution(mesh("cartesian", 16), problem, [-1.0, 0.2])), 0.2)


def test_gravity_and_a_varying_permeability_enter_the_second_bound():
    problem = ap.Darcy(permeability="exp(x)", gravity=[0.0, -2.0], exact="x*y")
    bound = ap.estimate(ap.field_solution(coarse(2), problem, ["-exp(x)*y", "-exp(x)*(x + 1.9)"], "x*y - 0.1*y"))
    error = 0.1 * math.sqrt(math.e - 1)
    assert_encloses(bound, error)
    assert error <= bound.estimates["conforming"]


@pytest.mark.parametrize(
    ("flux", "kind", "value"),
    [
        ([f"1000*{part}" for part in SINE_FLUX], "factor", 1000),
        ([f"-1*{part}" for part in SINE_FLUX], "factor", -1),
        ([SINE_FLUX[0], f"{SINE_FLUX[1]} - 9.8"], "gravity", (0, -9.8)),
    ],
)
def test_a_factor_and_gravity_are_named(flux, kind, value):
    found = ap.estimate(ap.field_solution(coarse(2), ap.Darcy(exact=SINES[2]), flux)).diagnosis
    assert found.kind == kind and getattr(found, kind) == pytest.approx(value, rel=0.01)


def test_results_are_written_and_say_what_the_flux_is(tmp_path):
    grid = coarse(2)
    bound = ap.estimate(ap.field_solution(grid, exchanges.robin().problem, 2 * grid.centroids * [1, 0] - [1, 0]))
    ap.write_results(tmp_path / "out", bound)
    result = json.loads((tmp_path / "out" / "result.json").read_text())
    assert result["lower"] <= result["error"] <= result["upper"] == bound.upper
    assert "the very field" in (tmp_path / "out" / "report.html").read_text()


def test_what_has_no_meaning_for_a_field_is_refused():
    grid = coarse(2)
    problem = ap.Darcy(exact="x")
    for flux, cause in ((np.ones((5, 2)), "5 rows"), (np.ones(12), "must have 2"), (["log(x - 0.5)", 0], "number")):
        with pytest.raises(ap.InputError, match=cause):
            ap.field_solution(grid, problem, flux)
    with pytest.raises(ap.InputError, match="nonlinear law"):
        ap.field_solution(grid, replace(problem, law=ap.Forchheimer(1.0, 1.0)), [1, 0])
    with pytest.raises(ap.InputError, match="stack of layers"):
        ap.field_solution(ap.stack_layers(grid, 2), replace(problem, leakance=1.0), [1, 0])
    solution = ap.field_solution(grid, problem, [-1, 0])
    with pytest.raises(ap.InputError, match="only the method sharp"):
        ap.estimate(solution, ["polygonal"])
    with pytest.raises(ap.InputError, match="backend dolfinx"):
        ap.estimate(solution, backend="dolfinx")


def test_the_same_on_two_ranks(mpirun):
    finished = mpirun(2, "-m", "mpi4py", field_runs.__file__)
    assert finished.returncode == 0, finished.stderr
