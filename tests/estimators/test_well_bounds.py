"""Bounds and brackets of problems with wells, against the solutions of Thiem and of the method of images."""

import json
from dataclasses import replace

import numpy as np
import pytest
from known_problems import mesh
from well_solutions import ONE_OUTLET, mean_pressure_in_well, thiem, true_error, well_problem

import aposteriori_fenicsx as ap

AT = (0.43, 0.56)
VORONOI = ("voronoi", 100)
SQUARES = ("cartesian", 100)
CUBES = ("cartesian", 125, "unit-cube")


def bound_of(kind, problem, scheme="hfv", **options):
    return ap.estimate(ap.solve(mesh(*kind), problem, scheme), **options)


def effectivity(bound, error):
    assert not bound.assumes
    assert not any("exact" in warning for warning in bound.warnings)
    assert (bound.lower or 0.0) <= error <= min(bound.estimates.values())
    return bound.upper / error


@pytest.mark.parametrize(
    ("kind", "at", "radius", "permeability", "limit"),
    [
        (VORONOI, AT, 1e-4, (1, 1), 1.05),
        (VORONOI, AT, 1e-8, (1, 1), 1.05),
        (VORONOI, AT, 0.03, (1, 1), 1.1),
        (VORONOI, AT, 1e-4, (10, 1), 1.2),
        (VORONOI, AT, 1e-4, (1, 100), 2.0),
        (SQUARES, (0.501, 0.5003), 1e-4, (1, 1), 1.05),
        (SQUARES, (0.43, 0.001), 1e-4, (1, 1), 1.3),
        (SQUARES, (0.999, 0.998), 1e-4, (1, 1), 1.4),
        (SQUARES, (0.001, 0.52), 1e-4, (1, 1), 1.2),
        (CUBES, AT, 1e-2, (1, 1), 1.05),
        (CUBES, AT, 1e-3, (1, 1), 1.05),
    ],
)
def test_the_bound_is_near_the_error(kind, at, radius, permeability, limit):
    bound = bound_of(kind, well_problem(mesh(*kind).dimension, at, radius, permeability), lower=True)
    assert effectivity(bound, true_error(bound, at, radius, permeability)) < limit


@pytest.mark.parametrize("scheme", ["tpfa", "mpfa", "mixed", "vem"])
def test_every_scheme_takes_the_whole_rate(scheme):
    bound = bound_of(VORONOI, well_problem(2, AT, 1e-4), scheme, flow_rate=["well", "xmin"])
    assert effectivity(bound, true_error(bound, AT, 1e-4)) < 1.1
    well, outlet = bound.boundary_flux["well"], bound.boundary_flux["xmin"]
    assert well.value == well.lower == well.upper == -1.0
    assert 1 - 1e-8 < outlet.lower <= 1.0 <= outlet.upper < 1 + 1e-8


def test_a_foreign_solution_that_lacks_the_well_is_wrong_by_the_whole_flow():
    grid = mesh(*VORONOI)
    solution = ap.solve(grid, well_problem(2, AT, 1e-4))
    at_rest = replace(solution, face_flux=0 * solution.face_flux, pressure=0 * solution.pressure, parts=None)
    assert effectivity(ap.estimate(at_rest), np.sqrt(mean_pressure_in_well(AT, 1e-4))) < 1.5


@pytest.mark.parametrize(("at", "share"), [((0.43, 0.0), 1 / 2), ((1.0, 0.0), 1 / 4)])
def test_the_rate_of_a_well_on_a_wall_or_a_corner_is_spread_over_its_part_inside(at, share):
    exact = thiem(at, 1e-3)
    sides = ["xmin", "ymax"] + ["xmax"] * (at[0] < 1)
    boundaries = [ap.Boundary(group=side, pressure=exact) for side in sides]
    problem = ap.Darcy(exact=exact, source=0, boundaries=boundaries, wells=[ap.Well(at=at, radius=1e-3, rate=share)])
    bound = bound_of(VORONOI, problem)
    assert effectivity(bound, bound.error) < 1.1


def test_a_source_that_is_derived_from_exact_counts_the_well_once():
    wells = well_problem(2, AT, 0.01).wells
    given, derived = (bound_of(VORONOI, ap.Darcy(exact=thiem(AT, 0.01), source=f, wells=wells)) for f in (0, None))
    assert derived.boundary_flux["boundary"].value == pytest.approx(1.0, abs=1e-3)
    assert derived.error == pytest.approx(given.error, rel=1e-3)
    assert effectivity(derived, derived.error) < 1.1


def test_wells_add_to_each_other_and_to_a_source():
    others = [((0.45, 0.57), 0.002, -2.0), ((0.8, 0.2), 0.05, 0.5)]
    wells = [ap.Well(at=at, radius=radius, rate=rate) for at, radius, rate in [(AT, 1e-3, 1.0), *others]]
    exact = " + ".join(f"{well.rate}*{thiem(well.at, well.radius)}" for well in wells) + " + sin(3*x)*sin(3*y)"
    bound = bound_of(VORONOI, ap.Darcy(exact=exact, source="18*sin(3*x)*sin(3*y)", wells=wells), lower=True)
    assert effectivity(bound, bound.error) < 1.5


def test_a_well_beside_a_jump_of_the_permeability():
    """The image of a well at a jump from 1 to k has the rate (1 - k)/(1 + k)."""
    k, at, radius = 1e-3, (0.499, 0.56), 1e-4
    own, image = thiem(at, radius), thiem((1 - at[0], at[1]), radius)
    exact = f"where(x < 0.5, {own} + {(1 - k) / (1 + k)}*{image}, {2 / (1 + k)}*{own})"
    wells = [ap.Well(at=at, radius=radius, rate=1.0)]
    bound = bound_of(SQUARES, ap.Darcy(permeability=f"where(x < 0.5, 1, {k})", exact=exact, source=0, wells=wells))
    assert effectivity(bound, bound.error) < 1.5


@pytest.mark.parametrize("resistance", [1e9, None])
def test_the_flux_of_a_well_does_not_cross_a_barrier(resistance):
    at, radius = (0.499, 0.56), 1e-4
    exact = f"where(x < 0.5, {thiem(at, radius)} + {thiem((1 - at[0], at[1]), radius)}, 0)"
    barrier = ap.Barrier(where="abs(x - 0.5) < 1e-9", resistance=resistance)
    bound = bound_of(
        SQUARES, ap.Darcy(exact=exact, source=0, wells=[ap.Well(at=at, radius=radius, rate=1)], barriers=[barrier])
    )
    assert bound.error <= bound.upper < 1.5 * bound.error


@pytest.mark.parametrize("drains", [[], [ap.Leak(where="x < 0.3", conductance=5.0, pressure=9.0, floor=9.0)]])
def test_a_well_between_a_robin_condition_and_a_barrier(drains):
    """The mean over y sees resistances in series: 1/3 + 0.47 before the well and 2.53 after it. The drain is dry."""
    problem = ap.Darcy(
        boundaries=[ap.Boundary(group="xmin", pressure=1.0, conductance=3.0), ap.Boundary(group="xmax", pressure=0.0)],
        barriers=[ap.Barrier(where="x == 0.5", resistance=2.0)],
        leaks=drains,
        wells=[ap.Well(at=[0.47, 0.4], radius=0.01, rate=1.0)],
        probes=[ap.Probe(name="strip", where="x > 0.6")],
    )
    bound = bound_of(VORONOI, problem, flow_rate=["xmax"])
    flow = (1 + 1 / 3 + 0.47) / (1 / 3 + 3)
    for bracket, truth in ((bound.boundary_flux["xmax"], flow), (bound.probes["strip"], 0.2 * flow)):
        assert 0 < bracket.lower <= truth <= bracket.upper < 2 * truth


def test_forchheimers_law_around_a_well():
    """The flux is Thiem's, and the pressure's slope is -(1 + beta |u|) u."""
    radius, beta = 0.01, 0.1
    s, extra = f"hypot(x - {AT[0]}, y - {AT[1]})", beta / (2 * np.pi) ** 2
    exact = f"{thiem(AT, radius)} + {extra}*where({s} < {radius}, (4 - ({s}/{radius})^3)/(3*{radius}), 1/{s})"
    problem = ap.Darcy(exact=exact, source=0, wells=well_problem(2, AT, radius).wells, law=ap.Forchheimer(1.0, beta))
    bound = bound_of(VORONOI, problem, methods=["sharp"])
    assert effectivity(bound, bound.error) < 10


def test_a_goal_brackets_the_pressure_in_the_well_to_a_hundredth():
    problem = well_problem(2, AT, 1e-4, probes=[ap.Probe(name="bore", at=AT, radius=1e-4)])
    bounds = list(ap.adapt(mesh(*VORONOI), problem, 0.01, goal="bore", max_cells=1000))
    pressure = mean_pressure_in_well(AT, 1e-4)
    assert all(bound.probes["bore"].lower <= pressure <= bound.probes["bore"].upper for bound in bounds)
    assert bounds[-1].probes["bore"].upper - bounds[-1].probes["bore"].lower <= 0.01 * pressure


def test_a_field_sized_well_far_from_the_origin_has_the_head_of_a_fourier_series():
    """For a square well of side 10 the series gives 8.72212.

    The geometric mean distance of that square from itself is 4.47049, and that of a disc is its radius over e^(1/4).
    """
    corner = np.array([5e5, 6e6])
    at = corner + np.array([700, 400])
    problem = ap.Darcy(
        permeability=200.0,
        boundaries=[ap.Boundary(group="xmin", pressure=12.0), ap.Boundary(group="xmax", pressure=10.0)],
        wells=[ap.Well(at=at, radius=0.1, rate=-500)],
        probes=[ap.Probe(name="bore", at=at, radius=0.1)],
    )
    grid = ap.generate_mesh("cartesian", (8, 4), [corner, corner + np.array([2000, 1000])])
    *_, bound = ap.adapt(grid, problem, 0.002, goal="bore", max_cells=3000)
    head = 8.72212 - 500 / (2 * np.pi * 200) * (np.log(4.47049 / 0.1) + 0.25)
    assert head - 0.01 < bound.probes["bore"].lower <= head <= bound.probes["bore"].upper < head + 0.01


def test_the_bound_stays_sharp_as_the_mesh_comes_to_resolve_the_well():
    problem = ap.Darcy(exact=thiem(AT, 0.02), source=0, wells=well_problem(2, AT, 0.02).wells)
    bounds = list(ap.adapt(mesh("voronoi", 30), problem, 0.08, driver="sharp"))
    assert all(effectivity(bound, bound.error) < 1.15 for bound in bounds)
    assert np.sqrt(bounds[-1].solution.mesh.volumes.min()) < 0.02 / 2


def test_wells_that_balance_need_no_pressure_condition():
    wells = [ap.Well(at=(0, 0), radius=1e-3, rate=1), ap.Well(at=(1, 1), radius=1e-3, rate="-2/2")]
    walls = [ap.Boundary(flux=0.0)]
    assert bound_of(VORONOI, ap.Darcy(boundaries=walls, wells=wells)).upper > 0
    with pytest.raises(ap.InputError, match="imbalance"):
        ap.solve(mesh(*VORONOI), ap.Darcy(boundaries=walls, wells=wells[:1]))


@pytest.mark.parametrize(
    ("kind", "changes", "message"),
    [
        (SQUARES, {"at": (1.2, 0.5)}, "'w' lies outside the mesh"),
        (SQUARES, {"at": (1.01, 0.5)}, "'w' lies outside the mesh"),
        (SQUARES, {"at": (1e308, -1e308)}, "'w' lies outside the mesh"),
        (("cartesian", 12, "l-shape"), {"at": (-0.5, -0.5)}, "'w' lies outside the mesh"),
        (SQUARES, {"radius": 0}, "radius of the well 'w' must be a positive"),
        (SQUARES, {"radius": float("nan")}, "radius of the well 'w' must be a positive"),
        (SQUARES, {"radius": 1e-12}, "times the mesh's width"),
        (SQUARES, {"at": (0.5, float("inf"))}, "must be finite"),
        (SQUARES, {"at": (0.5, 0.5, 0.5)}, "list of 2 numbers"),
        (SQUARES, {"at": "middle"}, "list of 2 numbers"),
        (SQUARES, {"to": (0.6, 0.6)}, "has `to`, but the mesh is 2D"),
        (SQUARES, {"rate": float("inf")}, "must be a finite number"),
        (SQUARES, {"rate": "x"}, "must be one number"),
        (CUBES, {"at": (0.5, 0.5, 0.5)}, "needs `to`"),
        (CUBES, {"at": (0.5, 0.5, 0.5), "to": (0.5, 0.5, 0.5)}, "length of the well 'w'"),
        (CUBES, {"at": (0.5, 0.5, 1.0), "to": (0.5, 0.5, 2.0)}, "lies outside the mesh"),
    ],
)
def test_a_bad_well_is_refused_with_the_cause(kind, changes, message):
    well = ap.Well(**{"name": "w", "at": AT, "radius": 0.01, "rate": 1.0} | changes)
    with pytest.raises(ap.InputError, match=message):
        ap.solve(mesh(*kind), ap.Darcy(boundaries=ONE_OUTLET, wells=[well]))


ON_RANKS = """
import json
import aposteriori_fenicsx as ap

outlet = [ap.Boundary(group="xmin", pressure=0.0)]
discs = [ap.Well(at=at, radius=1e-3, rate=1) for at in [(0.5, 0.5), (0.502, 0.003), (0.1, 0.9)]]
slanted = [ap.Well(at=(0.2, 0.3, 0.0), to=(0.8, 0.6, 1.0), radius=1e-3, rate=1)]
terms = []
for cells, domain, wells in (64, "unit-square", discs), (27, "unit-cube", slanted):
    mesh = ap.generate_mesh("cartesian", cells, domain)
    permeability = [3.0, 1.0, 0.1][: mesh.dimension]
    bound = ap.estimate(ap.solve(mesh, ap.Darcy(permeability=permeability, boundaries=outlet, wells=wells)))
    terms += [bound.estimates["polygonal"], bound.estimates["sharp"]]
if mesh.comm.rank == 0:
    print(json.dumps(terms))
"""


def test_two_ranks_give_the_same_bounds(mpirun, capsys):
    exec(ON_RANKS, {})
    alone = json.loads(capsys.readouterr().out)
    run = mpirun(2, "-c", ON_RANKS)
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout) == pytest.approx(alone, rel=1e-3)
