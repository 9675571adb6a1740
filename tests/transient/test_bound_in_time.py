"""The bound in space and time, against pressures that are known."""

import math
from dataclasses import replace

import numpy as np
import pytest
from known_problems import mesh
from transient_problems import DECAY, DROP, FORCED, KINDS, SCHEMES, falsehoods, last, proven

import aposteriori_fenicsx as ap

WALLS = [ap.Boundary(flux=0.0)]
SIDES = [ap.Boundary(group="xmin", pressure=0.0), ap.Boundary(group="xmax", pressure=0.0)]


def run(problem, end=1.0, steps=4, cells=60, kind="voronoi", **options):
    return ap.evolve(mesh(kind, cells), problem, ap.Time(end=end, steps=steps), **options)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_has_a_sharp_bound_for_a_wave_that_enters_by_the_boundary(scheme):
    proven(run(ap.Darcy(storage=1.0, exact="sin(2*x + y - 4*t)"), steps=8, kind="cartesian", scheme=scheme), 1.3)


@pytest.mark.parametrize(("problem", "end", "steps"), [(DECAY, 0.1, 2), (DECAY, 0.1, 12), (FORCED, 1.0, 6)])
def test_the_effectivity_is_below_1_3_on_smooth_data(problem, end, steps):
    proven(run(problem, end, steps, cells=250), 1.3)


def test_the_effectivity_is_below_2_where_the_boundary_pressure_drops_at_once():
    proven(ap.evolve(mesh("voronoi", 100), DROP, ap.Time(end=0.1, steps=32, growth=1.2)), 2.0)


def test_the_true_error_of_a_mode_is_that_of_its_amplitudes():
    """The mixed flux is as good as exact in space, and backward Euler divides the amplitude by 1 + λτ."""
    rate, length = 2 * math.pi**2, 0.05
    amplitude = 1 / (1 + rate * length)
    integral = (1 - math.exp(-2 * rate * length)) / (2 * rate) + amplitude**2 * length
    integral -= 2 * amplitude * (1 - math.exp(-rate * length)) / rate
    step = last(run(DECAY, length, 1, cells=2000, kind="simplex", scheme="mixed", methods=["polygonal"]))
    assert step.error == pytest.approx(math.sqrt(rate / 4 * integral), rel=0.01)


def test_temporal_and_spatial_each_fall_at_first_order_with_their_own_cause():
    def components(cells, steps):
        return last(
            run(replace(DECAY, exact=None, initial="sin(pi*x)*sin(pi*y)"), 0.05, steps, cells, "cartesian")
        ).components

    coarse, finer_cells, shorter_steps = components(100, 8), components(400, 8), components(100, 16)
    assert coarse["spatial"] / finer_cells["spatial"] == pytest.approx(2, rel=0.1)
    assert coarse["temporal"] / shorter_steps["temporal"] == pytest.approx(2, rel=0.1)
    assert coarse["spatial"] / shorter_steps["spatial"] == pytest.approx(1, rel=0.1)
    assert coarse["temporal"] / finer_cells["temporal"] == pytest.approx(1, rel=0.1)


def test_the_components_add_up_over_cells_and_steps():
    steps = list(run(FORCED))
    for cause, size in steps[-1].components.items():
        assert math.hypot(*(step.step_components[cause] for step in steps)) == pytest.approx(size)
        assert np.linalg.norm(steps[-1].component_cells[cause]) == pytest.approx(size)
    assert np.linalg.norm(steps[-1].estimate_cells[steps[-1].method]) == pytest.approx(steps[-1].upper)


PULSE = "exp(-((t - 0.6137)/1e-4)^2)"


@pytest.mark.parametrize(
    "data",
    [
        {"source": f"{PULSE}"},
        {"source": "exp(-((t - 0.6137 - 1e-3*x)/1e-4)^2)"},
        {"boundaries": [SIDES[0], ap.Boundary(group="xmax", flux=PULSE)]},
        {"boundaries": [SIDES[0], ap.Boundary(group="xmax", pressure=PULSE)]},
        {"boundaries": [SIDES[0], ap.Boundary(group="xmax", pressure="exp(-((t - 0.6137 - 1e-3*y)/1e-4)^2)")]},
        {"boundaries": [SIDES[0], ap.Boundary(group="xmax", pressure=PULSE, conductance=1.0)]},
        {"leaks": [ap.Leak(conductance=1.0, pressure=PULSE)]},
        {"wells": [ap.Well(at=[0.5, 0.5], radius=0.1, rate=PULSE)]},
    ],
)
def test_a_pulse_between_two_steps_is_not_missed(data):
    """With next to no storage, each drives a flux of a norm above 0.2 for a time of 1.25e-4. No step sees it."""
    step = last(run(ap.Darcy(**{"storage": 1e-9, "initial": 0.0, "boundaries": SIDES} | data), steps=2, cells=30))
    assert step.guarantee == "proven" and step.flux_norm < 1e-12
    assert min(step.estimates.values()) > 0.2 * math.sqrt(1.25e-4)
    assert step.components["temporal"] > 0.5 * step.upper


def test_a_function_that_cannot_be_traced_gives_a_conditional_bound():
    def source(x, t):
        return math.sin(t) * x[0]

    step = last(run(ap.Darcy(storage=1.0, initial=0.0, source=source), steps=2, cells=30))
    traced = last(run(ap.Darcy(storage=1.0, initial=0.0, source=lambda x, t: np.sin(t) * x[0]), steps=2, cells=30))
    assert step.guarantee == "conditional" and "the source" in step.assumes[0]
    assert traced.guarantee == "proven"
    assert step.pressure == pytest.approx(traced.pressure, rel=1e-6)


@pytest.mark.parametrize("storage", ["1", "where(x + y/3 < 0.5, 3, 0.1)", "where(y < 0.37, 0, 1 + x)"])
def test_a_closed_domain_may_gain_mass_whatever_its_storage(storage):
    problem = ap.Darcy(storage=storage, exact="1e3 + t^2 + sin(t)*cos(pi*x)", boundaries=WALLS)
    proven(run(problem, steps=8), 1.6)


def test_the_scheme_conserves_the_mass_of_a_closed_domain():
    well = ap.Well(at=[0.3, 0.6], radius=0.01, rate=ap.Periods([(0, -2.0), (0.25, 0.0)]), name="pump")
    problem = ap.Darcy(
        storage=0.5, initial=10.0, boundaries=WALLS, wells=[well], probes=[ap.Probe(where=1, name="all")]
    )
    steps = list(run(problem))
    assert [step.boundary_flux["pump"].value for step in steps] == [2, 0, 0, 0]
    assert [step.probes["all"].value for step in steps] == pytest.approx([9.0] * 4, rel=1e-9)


def test_an_initial_pressure_that_the_mesh_cannot_hold_is_in_the_bound():
    """It decays within the first step, and releases half its squared norm in S as the energy of the true flux."""
    problem = ap.Darcy(storage=2.0, initial="sin(40*pi*x)", boundaries=SIDES)
    step = last(run(problem, steps=1, cells=30))
    assert min(step.estimates.values()) >= math.sqrt(0.5) - step.flux_norm
    assert max(step.components, key=step.components.get) == "initial"


def test_without_storage_each_step_is_the_steady_problem():
    exact = "sin(pi*x)*sin(pi*y)"
    steady = ap.estimate(ap.solve(mesh("voronoi", 60), ap.Darcy(exact=exact)))
    step = proven(run(ap.Darcy(storage=0.0, exact=exact), end=4.0, steps=2))
    assert step.error == pytest.approx(2 * steady.error, rel=1e-4)
    assert step.upper == pytest.approx(2 * steady.upper, rel=0.02)


def test_a_tiny_storage_forgets_the_initial_pressure_at_once():
    problem = ap.Darcy(storage=1e-9, initial=0.0, source=1.0, boundaries=SIDES)
    step = last(run(problem, steps=2, cells=250))
    assert step.upper < 0.1 * step.flux_norm


def test_a_robin_condition_whose_pressure_varies():
    outer = "sin(3*t)*(cos(1) - sin(1)/2)"
    sides = [ap.Boundary(group="xmax", pressure=outer, conductance=2.0)]
    proven(run(ap.Darcy(storage=1.0, exact="sin(3*t)*cos(x)", boundaries=sides), steps=8), 1.4)


@pytest.mark.parametrize("scheme", ["hfv", "tpfa"])
def test_a_barrier_with_a_resistance(scheme):
    exact = "sin(3*t)*(x + where(x > 0.5, 2, 0)) + exp(-t)*cos(2*pi*x)"
    sides = [ap.Boundary(group=side, pressure=exact) for side in ("xmin", "xmax")]
    barrier = ap.Barrier(where="x == 0.5", resistance=2.0)
    problem = ap.Darcy(storage=1.0, exact=exact, boundaries=sides, barriers=[barrier])
    proven(run(problem, steps=8, cells=100, kind="cartesian", scheme=scheme), 1.4)


@pytest.mark.parametrize("scheme", ["hfv", "tpfa", "mpfa"])
def test_a_river_along_a_line(scheme):
    """The kink takes 2 sin 3t out of the domain, which is 4 (p - the river's pressure)."""
    exact = "sin(3*t)*abs(x - 0.5) + t*y"
    river = ap.Leak(where="x == 0.5", conductance=4.0, pressure="t*y - sin(3*t)/2", name="river")
    problem = ap.Darcy(storage=1.0, exact=exact, leaks=[river])
    step = proven(run(problem, end=0.5, steps=6, cells=36, kind="cartesian", scheme=scheme), 1.4)
    assert step.boundary_flux["river"].value == pytest.approx(2 * math.sin(1.5), rel=0.03)


def test_a_leak_and_gravity():
    leak = ap.Leak(conductance=5.0, pressure="y*sin(2*t)", where="x > 0.3", name="river")
    problem = ap.Darcy(storage=0.5, exact="cos(2*t + x) - 3*y", leaks=[leak], gravity=[0, -3])
    proven(run(problem, steps=8), 1.4)


def test_water_at_rest_under_gravity_stays_at_rest():
    problem = ap.Darcy(storage=1.0, initial="1e5 - 9810*y", gravity=[0, -9810], boundaries=WALLS)
    step = last(run(problem))
    assert step.pressure == pytest.approx(1e5 - 9810 * step.mesh.centroids[:, 1], rel=1e-12)
    assert step.upper < 1e-6 and not step.failed


def test_a_solver_that_is_stopped_early_shows_in_the_algebraic_component():
    step = proven(run(DECAY, 0.1, 16, cells=250, max_iterations=0))
    assert max(step.components, key=step.components.get) == "algebraic" and not step.failed


def test_three_dimensions():
    problem = ap.Darcy(storage="1 + z", exact="exp(-t)*sin(x + 2*y)*cos(z)", permeability=[1, 2, 0.5])
    proven(ap.evolve(ap.generate_mesh("voronoi", 27, "unit-cube"), problem, ap.Time(end=1.0, steps=2)), 1.4)


def test_a_tolerance_is_met_by_adapting_both_the_steps_and_the_mesh():
    steps = list(ap.evolve(mesh("voronoi", 30), DECAY, ap.Time(end=0.1, steps=2, tolerance=0.15)))
    final = proven(step for step in steps if step.sweep == steps[-1].sweep)
    assert final.time == 0.1 and final.upper <= 0.15 * final.flux_norm
    assert final.number > 2 and final.mesh.cell_count > steps[0].mesh.cell_count
    assert steps[-final.number].length < final.length


def test_a_tolerance_that_is_past_the_limit_of_cells_says_so():
    step = last(ap.evolve(mesh("voronoi", 30), DECAY, ap.Time(end=0.1, tolerance=0.01), max_cells=31))
    assert step.relative_bound > 0.01 and "max_cells" in step.warnings[-1]


def test_a_wrong_exact_pressure_is_reported():
    step = last(run(replace(DECAY, storage=10.0), 0.1, 16))
    assert any("does not solve" in warning for warning in step.warnings)


@pytest.mark.parametrize(
    ("exact", "reason"),
    [("where(t < 0.5, 0, 1)*sin(pi*x)*sin(pi*y)", "jumps at t = 0.5"), ("max(0, x + t - 1.97)", "normal flux")],
)
def test_a_derived_source_that_lacks_an_instant_or_a_late_kink_proves_nothing(exact, reason):
    first, second = run(ap.Darcy(storage=1.0, exact=exact), steps=2, cells=4, kind="cartesian", methods=["polygonal"])
    assert first.guarantee == "proven"
    assert second.upper is None and any(reason in warning for warning in second.warnings)


@pytest.mark.parametrize("seed", range(2 * len(KINDS)))
def test_a_drawn_problem_has_a_true_bound(seed):
    wrong, description = falsehoods(seed)
    assert not wrong, description


ON_RANKS = """
import aposteriori_fenicsx as ap
well = ap.Well(at=[0.3, 0.6], radius=0.01, rate=ap.Periods([(0, -2.0), (0.25, "t")]))
leak = ap.Leak(conductance=2.0, pressure="sin(x*t)", where="x > 0.7")
closed = ap.Darcy(storage="where(x < 0.4, 0, 1)", initial="x", wells=[well], boundaries=[ap.Boundary(flux=0.0)])
for problem in closed, ap.Darcy(storage=1.0, exact="sin(x*(1 + t) + y)", leaks=[leak]):
    *_, step = ap.evolve(ap.generate_mesh("voronoi", 60), problem, ap.Time(end=1.0, steps=3))
    if step.mesh.comm.rank == 0:
        print(*step.estimates.values(), step.flux_norm, step.error or 0)
"""


def test_two_ranks_give_the_same_bounds(mpirun, capsys):
    exec(ON_RANKS, {})
    expected = [float(word) for word in capsys.readouterr().out.split()]
    finished = mpirun(2, "-c", ON_RANKS)
    assert finished.returncode == 0, finished.stderr
    assert [float(word) for word in finished.stdout.split()] == pytest.approx(expected, rel=5e-3)


def test_the_quick_terms_of_a_constant_storage_are_near_those_of_any_storage():
    """Early after a drop they are much of the bound. Poincaré's inequality gives a little more than a bubble does."""
    problem = replace(DROP, exact=None)
    varying = replace(problem, storage="1 + 1e-12*sin(x)")
    quick, general = (last(run(own, 1e-3, methods=["polygonal"])).upper for own in (problem, varying))
    assert general <= quick <= 1.2 * general


def test_boundary_pressures_that_meet_may_be_written_differently():
    sides = [
        ap.Boundary(group="xmin", pressure="1 + y + t*y + t"),
        ap.Boundary(group="ymin", pressure="(1 + t)*(1 + x)"),
    ]
    sides += [ap.Boundary(group="xmax", flux="-1 - t"), ap.Boundary(group="ymax", flux="-1 - t")]
    proven(run(ap.Darcy(storage=1.0, exact="(1 + t)*(1 + x + y)", boundaries=sides), steps=2, cells=30), 1.3)


def test_a_formula_that_has_only_a_limit_at_the_start_is_enclosed():
    proven(run(ap.Darcy(storage=1.0, exact="erfc((x + 0.1)/(2*sqrt(t)))", source=0.0), 0.1, cells=30), 100)
