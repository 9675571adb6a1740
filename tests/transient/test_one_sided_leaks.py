"""Drains and rivers in time, against pressures that are known."""

import math
from dataclasses import replace

import numpy as np
import pytest
from known_problems import mesh
from transient_problems import foreign_arrays, last, proven

import aposteriori_fenicsx as ap

WALLS = [ap.Boundary(flux=0.0)]
DRAIN = ap.Leak(conductance=6.0, pressure=0.0, floor=0.0, name="drain")

# A wave that solves ∂p/∂t = p″ - 6 max(p, 0). The edge of the wet part moves from x = 0.8 to 0.2.
PHASE = "(x + t - 0.8)"
DRY, WET = f"exp({PHASE}) - 1", f"(exp(3*{PHASE}) - exp(-2*{PHASE}))/5"
FRONT = ap.Darcy(
    storage=1.0,
    source=0.0,
    exact=f"where({PHASE} < 0, {DRY}, {WET})",
    boundaries=[ap.Boundary(group="xmin", pressure=DRY), ap.Boundary(group="xmax", pressure=WET)],
    leaks=[DRAIN],
)
# A closed basin fills up to its drain at t = 0.5.
BASIN = ap.Darcy(
    storage=1.0, source=1.0, exact="where(t < 0.5, t - 0.5, (1 - exp(3 - 6*t))/6)", boundaries=WALLS, leaks=[DRAIN]
)


def run(problem, end=1.0, steps=4, cells=36, kind="cartesian", **options):
    return ap.evolve(mesh(kind, cells), problem, ap.Time(end=end, steps=steps), **options)


@pytest.mark.parametrize(("scheme", "kind"), [("hfv", "voronoi"), ("tpfa", "cartesian")])
def test_the_edge_of_the_wet_part_moves(scheme, kind):
    step = proven(run(FRONT, 0.6, 6, kind=kind, scheme=scheme), 1.5)
    assert step.boundary_flux["drain"].value == pytest.approx(0.4 * math.exp(2.4) + 0.6 * math.exp(-1.6) - 1, rel=0.05)
    assert step.components["algebraic"] < 1e-6


def test_a_basin_whose_only_outlet_is_a_drain():
    steps = list(run(BASIN, steps=8))
    proven(steps, 2.0)
    flows = [0.0] * 4 + [1 - (1 + 6 / 8) ** -number for number in range(1, 5)]
    assert [step.boundary_flux["drain"].value for step in steps] == pytest.approx(flows, abs=1e-8)


def test_a_pulse_of_recharge_that_no_step_sees_reaches_the_drain_of_a_basin():
    """It raises the pressure by √π at once, and the drain's flow then has the squared norm π/2."""
    problem = replace(BASIN, exact=None, initial=0.0, source="1e4*exp(-((t - 0.1)/1e-4)^2)")
    step = last(run(problem, steps=1))
    assert step.guarantee == "proven" and step.flux_norm < 1e-9
    assert min(step.estimates.values()) >= math.sqrt(math.pi / 2)


def test_a_river_whose_stage_and_bed_change_by_periods_under_gravity():
    river = ap.Leak(
        conductance="2 + x",
        pressure=ap.Periods([(0, "0.3*sin(3*y)"), (0.5, 0.6)]),
        floor=ap.Periods([(0, -0.4), (0.25, "-0.2*y")]),
    )
    proven(run(ap.Darcy(storage=0.5, exact="x - 0.8 + t*y", leaks=[river], gravity=[0, -1]), steps=4, cells=16), 1.3)


@pytest.mark.parametrize("scheme", ["hfv", "tpfa"])
def test_a_river_along_a_line_falls_dry(scheme):
    """The kink takes 2 max(0.5 - t, 0) - 1 out of the domain, which is 2 (max(p, 0) - 0.5)."""
    exact = "0.5 - t + (max(0.5 - t, 0) - 0.5)*abs(x - 0.5)"
    river = ap.Leak(where="x == 0.5", conductance=2.0, pressure=0.5, floor=0.0, name="river")
    step = proven(run(ap.Darcy(storage=1.0, exact=exact, leaks=[river]), scheme=scheme), 2.0)
    assert step.boundary_flux["river"].value == pytest.approx(-1.0)


@pytest.mark.parametrize("problem", [FRONT, BASIN])
def test_foreign_steps_that_are_wrong_about_the_flows_and_the_wet_part(tmp_path, problem):
    steps = list(run(problem, 0.6, 6, cells=16))
    arrays = foreign_arrays(steps, tmp_path)
    assert last(ap.estimate_steps(problem, **arrays)).estimates == pytest.approx(steps[-1].estimates, rel=1e-3)
    noise = np.random.default_rng(0).normal(0, 0.05, arrays["flux"].shape)
    proven(ap.estimate_steps(problem, **arrays | {"flux": arrays["flux"] + noise}))
    for shift in -0.5, 0.5:
        proven(ap.estimate_steps(problem, **arrays | {"pressure": arrays["pressure"] + shift}))


def test_a_foreign_step_may_not_reach_over_a_change_of_a_rivers_stage(tmp_path):
    arrays = foreign_arrays(list(run(FRONT, steps=1, cells=16, methods=())), tmp_path)
    river = replace(DRAIN, pressure=ap.Periods([(0, 0.0), (0.5, 1.0)]))
    with pytest.raises(ap.InputError, match="reaches over a change of the leak 'drain'"):
        last(ap.estimate_steps(replace(FRONT, leaks=[river]), **arrays))


ON_RANKS = """
import aposteriori_fenicsx as ap
drain = ap.Leak(conductance=5.0, pressure=0.0, floor=0.0, where="x > 0.7")
river = ap.Leak(conductance=2.0, pressure=0.2, floor="0.1*y", where="x == 0.5")
problem = ap.Darcy(storage=1.0, initial="y - 0.5", source="t", leaks=[drain, river], boundaries=[ap.Boundary(flux=0.0)])
*_, step = ap.evolve(ap.generate_mesh("cartesian", 36), problem, ap.Time(end=0.5, steps=3))
if step.mesh.comm.rank == 0:
    print(*step.estimates.values(), step.flux_norm)
"""


def test_two_ranks_give_the_same_bounds(mpirun, capsys):
    exec(ON_RANKS, {})
    expected = [float(word) for word in capsys.readouterr().out.split()]
    finished = mpirun(2, "-c", ON_RANKS)
    assert finished.returncode == 0, finished.stderr
    assert [float(word) for word in finished.stdout.split()] == pytest.approx(expected, rel=5e-3)


def test_a_pressure_or_a_floor_that_changes_gradually_is_refused():
    for leak in replace(DRAIN, floor="-t"), replace(DRAIN, pressure="sin(t)"):
        with pytest.raises(ap.InputError, match="of the leak 'drain' changes gradually"):
            last(run(replace(BASIN, leaks=[leak])))
