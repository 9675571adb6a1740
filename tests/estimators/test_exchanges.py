"""Leaks, Robin conditions, barriers, probes and gravity, against solutions in one variable."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from exchange_problems import KNOWN, assert_all_hold, pressure_at, with_middle
from known_problems import DOMAINS, DROP, GUARANTEED, assert_holds, mesh

import aposteriori_fenicsx as ap

ON_FACES = ("barrier", "line_leak")
# On 4 × 4 squares.
BY_COLUMN = np.tile([1.0, 2.0, 3.0, 4.0], 4)


def bounded(cells, known, scheme="hfv", **solver):
    solution = ap.solve(cells, known.problem, scheme, **solver)
    return ap.estimate(solution, GUARANTEED, lower=True, flow_rate=list(known.flows))


@pytest.mark.parametrize("name", KNOWN)
def test_bounds_and_brackets_hold_and_are_sharp(name):
    known = KNOWN[name]()
    bound = bounded(with_middle((32, 32)) if name in ON_FACES else mesh("voronoi", 1000), known)
    assert_all_hold(bound, known)
    assert bound.upper <= 1.05 * bound.error
    assert bound.estimates["polygonal"] <= 2.5 * bound.error
    if not any(leak.floor is not None for leak in known.problem.leaks):
        assert bound.upper <= 1.1 * bound.lower
    for flow, truth in known.flows.items():
        assert bound.boundary_flux[flow].upper - bound.boundary_flux[flow].lower < 5e-3
        assert bound.boundary_flux[flow].value == pytest.approx(truth, abs=0.01)


@pytest.mark.parametrize(("kind", "cells"), [("cartesian", (40, 25)), ("cartesian", (50, 20)), ("voronoi", 1000)])
def test_a_river_whose_cells_are_as_large_as_its_leakage_length(kind, cells):
    """Recharge 0.001 leaves through a bed with c = 0.1 and a width of 100. With K = 200, √(K/c) is 45."""
    length = math.sqrt(200 / 0.1)
    rise = 0.95 * length / (200 * math.sinh(50 / length))
    under = f"0.01 + {rise}*cosh((x - 1000)/{length})"
    beside = f"{0.01 + rise * math.cosh(50 / length)} + (950^2 - (1000 - abs(x - 1000))^2)/4e5"
    problem = ap.Darcy(
        permeability=200.0,
        source=0.001,
        exact=f"where(abs(x - 1000) < 50, {under}, {beside})",
        boundaries=[ap.Boundary(group="xmin", flux=0.0)],
        leaks=[ap.Leak(where="abs(x - 1000) < 50", conductance=0.1, pressure=0.0)],
    )
    grid = ap.generate_mesh(kind, cells, [(0, 0), (2000, 800)])
    bound = ap.estimate(ap.solve(grid, problem), lower=True)
    assert bound.solution.mesh.cell_count == 1000
    assert bound.lower <= bound.error <= bound.upper <= 1.1 * bound.lower


@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.parametrize(("d", "scheme"), [(2, "tpfa"), (2, "mixed"), (2, "vem"), (3, "hfv")])
def test_every_kind_of_scheme_converges_to_them(name, d, scheme):
    known = KNOWN[name]()
    bound = bounded(with_middle((8, 3, 2)[:d]), known, scheme)
    assert_all_hold(bound, known)
    assert bound.error < 0.15 * bound.flux_norm


@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.parametrize("noise", [1e-3, 0.1])
def test_the_bounds_hold_for_any_fluxes_and_pressures(name, noise):
    known, random = KNOWN[name](), np.random.default_rng(1)
    solution = ap.solve(with_middle((8, 4)), known.problem)
    flux = solution.face_flux + noise / 4 * random.normal(size=len(solution.face_flux))
    pressure = solution.pressure + noise * random.normal(size=len(solution.pressure))
    bound = ap.estimate(replace(solution, face_flux=flux, pressure=pressure), lower=True, flow_rate=list(known.flows))
    assert_all_hold(bound, known)
    assert bound.upper < 3 * bound.error


@pytest.mark.parametrize("name", ["leaky_aquifer", "river", "robin", "drain"])
@pytest.mark.parametrize("solver", [{"max_iterations": 1}, {"stop": "adaptive"}], ids=str)
def test_the_bounds_hold_where_the_solver_stops_early(name, solver):
    known = KNOWN[name]()
    bound = bounded(mesh("voronoi", 1000), known, **solver)
    assert_all_hold(bound, known)
    assert not bound.solution.failed


@pytest.mark.parametrize("name", ["leaky_aquifer", "river", "robin", "drain"])
def test_a_solution_from_an_archive_gets_the_same_bound(name, tmp_path):
    problem = KNOWN[name]().problem
    solution = ap.solve(mesh("voronoi", 100), problem)
    ap.write_solution(tmp_path / "solution.npz", solution)
    foreign = ap.estimate(ap.read_solution(tmp_path / "solution.npz", problem))
    assert foreign.upper == pytest.approx(ap.estimate(solution).upper, rel=1e-3)


@pytest.mark.parametrize("d", [2, 3])
def test_data_that_vary_in_every_way(d):
    """The source is derived. The boundary pressure is not a quadratic, and the leak's edge cuts cells."""
    edge = "hypot(x - 0.1, y - 0.4) < 0.5" if d == 2 else "x + y/2 + z/3 < 0.7"
    leak = ap.Leak(where=edge, conductance="20*exp(x)", pressure="sin(5*y) + (x > 0.33)")
    drain = ap.Leak(where="x > 0.57", conductance=30.0, pressure="0.5 + sin(3*y)/4", floor="0.5 + sin(3*y)/4")
    for leaks in ([leak], [leak, drain]):
        problem = ap.Darcy(permeability="1 + x*y", exact="exp(x)*sin(2*y)", leaks=leaks)
        bound = ap.estimate(ap.solve(mesh("voronoi", 200 if d == 2 else 12, DOMAINS[d]), problem), lower=True)
        assert_holds(bound)
        assert bound.upper < 2.5 * bound.error


def test_a_robin_condition_whose_data_vary():
    exact, conductance = "exp(x)*sin(2*y)", "(1 + 9*(y > 0.41))"
    beyond = pressure_at("xmax", f"{exact}*(1 + 1/{conductance})", conductance=conductance)
    problem = ap.Darcy(exact=exact, boundaries=[beyond, ap.Boundary(where="x < 1 - 1e-9", pressure=exact, name="rest")])
    bound = ap.estimate(ap.solve(mesh("voronoi", 200), problem), lower=True, flow_rate=["xmax"])
    assert_holds(bound)
    assert bound.boundary_flux["xmax"].lower <= -math.e * (1 - math.cos(2)) / 2 <= bound.boundary_flux["xmax"].upper


@pytest.mark.parametrize("conductance", [1e-12, 1e-3, 1e6, 1e20])
def test_conductances_of_any_size(conductance):
    """With recharge 1, a leak on x < 1/4 and p = 0 on x = 1, p = 1/c + B cosh √c x under the leak."""
    reach = math.tanh(math.sqrt(conductance) / 4) / math.sqrt(conductance)
    at_bank = (reach - conductance * reach * 0.75**2 / 2) / (1 + 0.75 * conductance * reach)
    leak = ap.Leak(where="x < 0.25", conductance=conductance, pressure=0.0)
    problem = ap.Darcy(source=1.0, boundaries=[pressure_at("xmax", 0.0)], leaks=[leak])
    bound = ap.estimate(ap.solve(mesh("cartesian", 64), problem), flow_rate=["xmax"])
    assert not bound.solution.failed
    assert bound.boundary_flux["xmax"].lower <= at_bank + 0.75 <= bound.boundary_flux["xmax"].upper
    assert bound.upper < bound.flux_norm


@pytest.mark.parametrize("law", [ap.Saturating(1.0, 3.0), ap.Forchheimer(1.0, 2.0)], ids=lambda law: type(law).__name__)
@pytest.mark.parametrize("scheme", ["hfv", "tpfa"])
def test_a_leak_under_a_nonlinear_law(law, scheme):
    leak = ap.Leak(conductance=5.0, pressure=1.0)
    problem = ap.Darcy(exact="x + sin(2*x + y)/4", leaks=[leak], law=law)
    bound = ap.estimate(ap.solve(mesh("cartesian", 144), problem, scheme))
    assert_holds(bound)
    assert bound.upper < 1.2 * bound.error


@pytest.mark.parametrize("scheme", ["hfv", "tpfa", "mpfa", "mixed"])
@pytest.mark.parametrize("d", [2, 3])
def test_gravity_drives_a_column(scheme, d):
    """Between equal pressures at the top and the bottom, u = K G."""
    top, bottom = ("xyz"[d - 1] + end for end in ("max", "min"))
    problem = ap.Darcy(
        permeability=3.0,
        gravity=[0.0] * (d - 1) + [-2.0],
        boundaries=[pressure_at(top, 5.0), pressure_at(bottom, 5.0)],
        probes=[ap.Probe(at=[0.3] * d, radius=0.2)] * (d == 2),
    )
    bound = ap.estimate(ap.solve(mesh("cartesian", 27, DOMAINS[d]), problem, scheme), flow_rate=[bottom])
    assert bound.solution.pressure == pytest.approx(5.0)
    assert bound.upper < 1e-8 * bound.flux_norm
    assert 6 - 1e-8 < bound.boundary_flux[bottom].lower <= 6 <= bound.boundary_flux[bottom].upper < 6 + 1e-8
    for probe in bound.probes.values():
        assert 5 - 1e-3 < probe.lower <= 5 <= probe.upper < 5 + 1e-3


def test_a_closed_tank_is_hydrostatic_with_mean_pressure_zero():
    walls, cells = [ap.Boundary(group="xmin", flux=0.0)], mesh("voronoi", 50)
    problem = ap.Darcy(gravity=[0, -10], boundaries=walls, probes=[ap.Probe(name="deep", where="y < 0.3")])
    bound = ap.estimate(ap.solve(cells, problem))
    assert bound.solution.pressure == pytest.approx(5 - 10 * cells.centroids[:, 1])
    assert 3.5 - 1e-6 < bound.probes["deep"].lower <= 3.5 <= bound.probes["deep"].upper < 3.5 + 1e-6


@pytest.mark.parametrize(("name", "goal"), [("leaky_aquifer", "aquitard"), ("river", "far"), ("drain", "drain")])
def test_adaptivity_narrows_a_leak_or_a_probe(name, goal):
    known, tolerance = KNOWN[name](), 0.03 if name == "drain" else 1e-5
    history = list(ap.adapt(mesh("voronoi", 20), known.problem, tolerance, goal=goal, max_cells=3000))
    bracket = {**history[-1].boundary_flux, **history[-1].probes}[goal]
    assert len(history) > 1
    assert ap.relative_bound(history[-1], goal) <= tolerance
    assert bracket.lower <= {**known.flows, **known.probes}[goal] <= bracket.upper


@pytest.mark.parametrize(
    ("problem", "complaint"),
    [
        ({"leaks": [ap.Leak(conductance=-1.0, pressure=0.0)]}, "conductance of the leak 'leak 1' is negative"),
        ({"leaks": [ap.Leak(conductance="x - 0.3", pressure=0.0)]}, "is negative"),
        ({"leaks": [ap.Leak(where="x > 2", conductance=1.0, pressure=0.0)]}, "selects nothing"),
        ({"leaks": [ap.Leak(group="bed", conductance=1.0, pressure=0.0)]}, "no group 'bed'"),
        ({"leaks": [ap.Leak(name="xmin", conductance=1.0, pressure=0.0)], "boundaries": DROP}, "named 'xmin'"),
        ({"boundaries": [pressure_at("xmin", 0.0, conductance=-2.0)]}, "is negative"),
        ({"barriers": [ap.Barrier(group="middle", resistance=-1.0)]}, "resistance of the barrier 'middle' is negative"),
        ({"barriers": [ap.Barrier(group="middle", resistance=math.inf)]}, "'middle' is infinite"),
        ({"barriers": [ap.Barrier(group="middle", resistance="1/max(y - 0.5, 0)")]}, "'middle' is infinite"),
        ({"barriers": [ap.Barrier(group="middle", resistance=BY_COLUMN)]}, "resistance .* one value on each face"),
        ({"leaks": [ap.Leak(group="middle", conductance=BY_COLUMN, pressure=0.0)]}, "conductance .* one value on"),
        ({"leaks": [ap.Leak(group="middle", conductance=1.0, pressure=BY_COLUMN)]}, "pressure .* one value on"),
        ({"leaks": [ap.Leak(group="middle", conductance=1.0, pressure=0.0, floor=BY_COLUMN)]}, "floor .* one value on"),
        ({"probes": [ap.Probe(at=[3, 3], radius=0.1)]}, "selects nothing"),
        ({"probes": [ap.Probe(at=[0.5], radius=0.1)]}, "1 coordinates"),
        ({"gravity": [0, 0, -9.81]}, "2 finite numbers"),
        (
            {
                "source": -1.0,
                "boundaries": [ap.Boundary(group="xmin", flux=0.0)],
                "leaks": [ap.Leak(conductance=1.0, pressure=0.0, floor=0.0)],
            },
            "no steady state",
        ),
    ],
)
def test_ill_posed_exchanges_are_refused(problem, complaint):
    with pytest.raises(ap.InputError, match=complaint):
        ap.solve(with_middle((4, 4)), ap.Darcy(**problem))


def test_a_resistance_by_cell_serves_where_the_two_sides_agree():
    """Each row of cells has the resistance 1 + 2 in series, whatever the outer columns are given."""
    barrier = ap.Barrier(group="middle", resistance=np.tile([1.0, 2.0, 2.0, 4.0], 4))
    solution = ap.solve(with_middle((4, 4)), ap.Darcy(boundaries=DROP, barriers=[barrier]))
    flow = ap.estimate(solution, flow_rate=["xmax"]).boundary_flux["xmax"]
    assert flow.lower <= 1 / 3 <= flow.upper < flow.lower + 1e-9


def test_a_leak_that_is_too_thin_a_layer_on_the_boundary_makes_the_bound_conditional():
    """The layer would draw the flow 1/2, as a Robin condition with the conductance 1 does."""
    leak = ap.Leak(name="bed", conductance="1e-6 + where(x < 1e-12, 1e12, 0)", pressure=0.0)
    problem = ap.Darcy(boundaries=[pressure_at("xmax", 1.0)], leaks=[leak])
    (sentence,) = ap.estimate(ap.solve(with_middle((4, 4)), problem)).assumes
    assert "A layer along the boundary in which the leak 'bed'" in sentence


def test_the_ranks_agree(mpirun):
    script = """
import sys
sys.path.insert(0, sys.argv[1])
import aposteriori_fenicsx as ap
from exchange_problems import KNOWN, assert_all_hold, with_middle
settings = [((8, 5), "hfv"), ((8, 5), "tpfa"), ((4, 2, 2), "mixed")]
for index, make in enumerate(KNOWN.values()):
    for cells, scheme in (settings[0], settings[1 + index % 2]):
        known, mesh = make(), with_middle(cells)
        bound = ap.estimate(ap.solve(mesh, known.problem, scheme), lower=True, flow_rate=list(known.flows))
        assert_all_hold(bound, known)
        if mesh.comm.rank == 0:
            print(bound.estimates["polygonal"], bound.error)
"""
    folder = Path(__file__).parent.parent
    runs = [mpirun(ranks, "-m", "mpi4py", "-c", script, folder) for ranks in (1, 3)]
    assert [run.returncode for run in runs] == [0, 0], runs[1].stderr
    one, three = (np.array(run.stdout.split(), float) for run in runs)
    assert three == pytest.approx(one, rel=1e-5)
