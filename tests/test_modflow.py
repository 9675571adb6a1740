"""MODFLOW 6 runs against their exact solutions: the stored ones, and strips whose truth is a formula."""

import json
import math
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import brentq

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.reporting.modflow import main_cause

flopy = pytest.importorskip("flopy")
from modflow_runs import Period, write_run  # noqa: E402


def command(folder, *words):
    launch = [sys.executable, "-m", "aposteriori_fenicsx", "estimate", *words]
    return subprocess.run(launch, cwd=folder, capture_output=True, text=True, timeout=600)


def holds(quantity, truth, slack=0.0):
    return quantity.lower - slack <= truth <= quantity.upper + slack


@pytest.fixture
def stored(public_data):
    return lambda name, **options: ap.estimate_modflow(public_data / "modflow" / name, **options)


def test_an_exact_run_is_not_condemned_and_its_inconsistent_twin_is(stored):
    exact, two_point = stored("nested-xt3d"), stored("nested")
    assert exact.guarantee == "proven" and exact.upper < 1e-8 * exact.flux_norm and not len(exact.to_refine)
    # The exact flux is uniform, with the energy Q Δh, and MODFLOW's flow of 118.2357 has the product Q_h Δh with it.
    error = math.sqrt(two_point.flux_norm**2 - 2 * two_point.boundary_flux["chd-right"].value + 350 / 3)
    assert error - 1e-7 <= two_point.upper <= 1.2 * error
    assert holds(two_point.boundary_flux["chd-right"], 350 / 3, 1e-8)


@pytest.mark.parametrize(("name", "energy"), [("quadtree-river", 2717.700), ("voronoi-leaky-layers", 1560.64)])
def test_the_bound_is_close_above_the_exact_error(stored, name, energy):
    bound = stored(name, brackets=False)
    assert bound.guarantee == "proven"
    assert 1 <= bound.upper / math.sqrt(bound.flux_norm**2 - energy) <= 1.2
    assert math.hypot(*bound.layers) == pytest.approx(bound.upper)


@pytest.mark.parametrize(
    ("name", "truths"),
    [
        ("voronoi-well", {"west": -525, "east": 25, "CHD": -500, "WEL (1,1)": 8.72212}),
        ("voronoi-leaky-layers", {"GHB": -1000, "WEL (3,1)": 3.43936}),
        ("barrier-drain", {"CHD": 211.20428, "DRN": 188.79572, "RCH": -400}),
    ],
)
def test_brackets_hold_the_exact_flows_and_heads_within_the_tolerance(stored, name, truths):
    bound = stored(name, tolerance=0.01)
    for key, truth in truths.items():
        found = (bound.boundary_flux | bound.probes)[key]
        assert holds(found, truth) and found.upper - found.lower <= 0.01 * abs(truth)


def test_extreme_conductivities_leave_a_useful_bound_under_a_frozen_water_table(stored):
    bound = stored("twrihfb", brackets=False)
    assert bound.upper < 0.5 * bound.flux_norm and "water table" in bound.assumes[0]


def test_a_constant_head_layer_acts_as_a_general_head_through_its_leakance(tmp_path):
    # Under a layer of CHD cells, with T = 1 and the leakance 0.01, a head of 1 behind a half cell decays as cosh.
    chd = {(0, 0, column): 0.0 for column in range(12)} | {(1, 0, 0): 1.0}
    bound = ap.estimate_modflow(write_run(tmp_path, (2, 1, 12), [Period(chd=chd)], size=5.0, k33=0.01))
    energy = 5.0 / (2.5 + 10 / math.tanh(55 / 10))
    # With the heads 0 and 1, the product of the two fluxes is MODFLOW's flow out of the cell that has the head 1.
    flow = 5.0 * (1 - bound.heads[1, 0, 1]) / 5.0
    assert 1 <= bound.upper / math.sqrt(bound.flux_norm**2 - 2 * flow + energy) <= 1.2


def test_each_steady_period_has_its_own_bound_and_budget(tmp_path):
    # Between two skins the strip has the resistance 4 for a unit flow, and a well in its middle draws half from each.
    ends = {(0, 0, 0): 1.0, (0, 0, 4): 0.0}
    periods = [Period(chd=ends), Period(3.0, chd=ends, wel={(0, 0, 2): -1.0}), Period(chd={(0, 0, 0): 1.0})]
    bound = ap.estimate_modflow(write_run(tmp_path, (1, 1, 5), periods))
    linear, pumped, still = bound.periods
    assert linear.upper < 1e-8 and still.upper < 1e-8
    # The mean of the parabola in the well's cell is 1/6 above the corner of the two straight lines.
    assert holds(pumped.probes["WEL (1,1,3)"], 0.5 - 1 + 1 / 6, 1e-9) and holds(pumped.boundary_flux["CHD"], -1.0)
    assert bound.upper == pytest.approx(math.sqrt(3) * pumped.upper, abs=1e-7) and bound.guarantee == "proven"


def decay_error(heads, length, size):
    """The error in space and time of a strip with T = S = 1 that starts at the head 1, with a skin to 0 at one end."""
    count = heads.shape[1] - 1
    width, skin = count * size, size / 2
    brackets = np.pi / width * (np.arange(400)[:, None] + [1e-9, 0.5 - 1e-9])
    waves = np.array([brentq(lambda k: skin * k * math.tan(k * width) - 1, *ends) for ends in brackets])
    weights = np.sin(waves * width) / waves / (width / 2 + np.sin(2 * waves * width) / (4 * waves))
    x = np.linspace(0, width, 40 * count + 1)
    square = 0.0
    for number, row in enumerate(heads):
        flux = np.interp(x, size * np.arange(count + 1), np.append(np.diff(row) / size, 0.0))
        for moment in length * (number + (np.arange(20) + 0.5) / 20):
            exact = (weights * waves * np.exp(-(waves**2) * moment)) @ np.sin(np.outer(waves, width - x))
            square += size * length / 20 * (np.trapezoid((exact - flux) ** 2, x) + skin * (exact - flux)[0] ** 2)
    return math.sqrt(square)


def test_long_steps_are_bounded_and_named_as_the_cause(tmp_path):
    periods = [Period(20.0, 1, transient=True, chd={(0, 0, 0): 0.0})] * 2
    bound = ap.estimate_modflow(write_run(tmp_path, (1, 1, 11), periods, size=1.0, ss=1.0, start=1.0))
    with flopy.utils.HeadFile(tmp_path / "gwf.hds") as file:
        error = decay_error(file.get_alldata()[:, 0, 0], 20.0, 1.0)
    assert bound.guarantee == "proven" and error <= bound.upper <= 4 * error
    assert main_cause(bound) == "the time steps" and [own.first_period for own in bound.periods] == [1, 1]


def test_periods_share_a_bound_in_time_while_their_medium_stays(tmp_path):
    chd, well = {(0, 0, 0): 1.0}, {(1, 1, 2): -1.0}
    periods = [
        Period(chd=chd),
        Period(2.0, 2, transient=True, chd=chd, wel=well, ghb={(0, 1, 2): (1.0, 2.0)}),
        Period(2.0, 2, transient=True, chd={(0, 0, 0): 1.5}, ghb={(0, 1, 2): (0.5, 2.0)}, recharge=0.01),
        Period(2.0, 2, transient=True, chd=chd, drn={(0, 1, 1): (0.5, 1.0)}),
        Period(2.0, 2, transient=True, chd=chd, drn={(0, 1, 1): (1.5, 1.0)}),
    ]
    bound = ap.estimate_modflow(write_run(tmp_path / "all", (2, 2, 3), periods))
    assert [(own.kind, own.first_period) for own in bound.periods] == [
        ("steady", 1),
        ("transient", 2),
        ("transient", 2),
        ("transient", 4),
        ("transient", 4),
    ]
    assert not bound.periods[0].assumes and "starts from MODFLOW's heads" in bound.periods[2].assumes[0]
    assert bound.upper is not None and bound.periods[4].boundary_flux["DRN"].value == 0
    closed = write_run(tmp_path / "last", (2, 2, 3), [Period(2.0, 2, transient=True, wel=well)], save="LAST")
    bound = ap.estimate_modflow(closed)
    assert "not every step was saved" in bound.assumes[0] and bound.boundary_flux["STO"].value == pytest.approx(-1)


@pytest.mark.parametrize("transient", [False, True])
def test_centres_on_the_boundary_hold_the_head_there_in_every_layer(tmp_path, transient):
    # The first column of squares is cut through its centres, which changes no conductance. The head is a straight line.
    line = np.broadcast_to([3.0, 2.0, 1.0, 0.0], (2, 3, 4))
    chd = {cell: line[cell] for cell in np.ndindex(line.shape) if cell[2] in (0, 3)}
    simulation = write_run(tmp_path, line.shape, [Period(chd=chd), Period(chd=chd, transient=transient)])
    model = simulation.get_model()
    for name in ("sto",) * transient + ("chd", "npf", "ic", "dis"):
        model.remove_package(name)
    vertices = [(5 * row + column, max(10 * column, 5), -10 * row) for row, column in np.ndindex(4, 5)]
    cells = [
        (4 * row + column, 10 * column + 5, -10 * row - 5, 4, *(5 * row + column + np.array([0, 1, 6, 5])))
        for row, column in np.ndindex(3, 4)
    ]
    flopy.mf6.ModflowGwfdisv(model, nlay=2, ncpl=12, nvert=20, top=0, botm=[-1, -2], vertices=vertices, cell2d=cells)
    flopy.mf6.ModflowGwfnpf(model)
    flopy.mf6.ModflowGwfic(model)
    flopy.mf6.ModflowGwfsto(model, ss=1e-3, steady_state={0: True}, transient={1: True} if transient else None)
    entries = [((layer, 4 * row + column), head) for (layer, row, column), head in chd.items()]
    flopy.mf6.ModflowGwfchd(model, stress_period_data=entries)
    steady, later = ap.estimate_modflow(simulation).periods
    # Six strips carry a unit flow each down a drop of 3.
    assert steady.upper < 1e-6 and steady.flux_norm == pytest.approx(math.sqrt(6 * 3))
    assert later.flux_norm == pytest.approx(steady.flux_norm) and later.upper < 0.2 * later.flux_norm


def test_a_solver_that_stopped_early_is_named_and_its_error_is_bounded(tmp_path):
    # The true flux is 1/8 in a strip with the resistance 8, and the saved heads are far from a straight line.
    period = Period(chd={(0, 0, 0): 1.0, (0, 0, 8): 0.0})
    bound = ap.estimate_modflow(write_run(tmp_path, (1, 1, 9), [period], solve=lambda _, load: load / 2))
    assert bound.upper >= math.sqrt(bound.flux_norm**2 - 1 / 8) and main_cause(bound) == "the solver"


def test_drains_that_are_all_dry_leave_a_bound(tmp_path):
    period = Period(1.0, 2, transient=True, wel={(0, 0, 0): -1.0}, drn={(0, 1, 1): (5.0, 1.0)})
    assert ap.estimate_modflow(write_run(tmp_path / "all", (1, 3, 3), [period])).guarantee == "proven"
    bound = ap.estimate_modflow(write_run(tmp_path / "last", (1, 3, 3), [period], save="LAST"))
    assert bound.guarantee == "conditional" and "drains are dry" in bound.assumes[0]


def test_flows_of_a_package_with_its_own_equations_are_given_and_named(tmp_path):
    simulation = write_run(
        tmp_path, (1, 3, 3), [Period(wel={(0, 0, 0): -2.0, (0, 2, 2): 1.0}, ghb={(0, 1, 1): (0, 5)})]
    )
    stated = ap.estimate_modflow(simulation, wells=1)
    assert list(stated.probes) == ["WEL (1,1,1)"] and "Of the 2 cells with wells" in stated.warnings[0]
    budget, names = tmp_path / "gwf.cbc", tmp_path / "gwf.nam"
    budget.write_bytes(budget.read_bytes().replace(b"WEL", b"MAW"))
    names.write_text(names.read_text().replace("WEL6", "MAW6").replace("gwf.wel  wel", "gwf.wel"))
    given = ap.estimate_modflow(tmp_path)
    assert given.upper == pytest.approx(stated.upper) and "MAW" in given.assumes[0]


def test_the_command_writes_the_cells_to_refine_in_world_coordinates(public_data, tmp_path, mpirun):
    folder = public_data / "modflow" / "pinchout"
    result = json.loads(command(tmp_path, folder / "mfsim.nam", "--json", "--wells", "1", "-o", tmp_path).stdout)
    # MODFLOW on cells cut 15 × 15 gives 1924.01 and 64.2019, and changes by less than 2 and 0.01 from there.
    assert result["boundary_flux"]["RIV"]["lower"] < 1924 < result["boundary_flux"]["RIV"]["upper"]
    assert result["probes"]["WEL (3,8,8)"]["lower"] < 64.2 < result["probes"]["WEL (3,8,8)"]["upper"]
    features = json.loads((tmp_path / "refine.geojson").read_text())["features"]
    grid = flopy.mf6.utils.MfGrdFile(folder / "gwf.dis.grb").modelgrid
    for feature, (layer, row, column) in zip(features, result["refine"], strict=True):
        centre = np.mean(feature["geometry"]["coordinates"][0][:4], axis=0)
        assert centre == pytest.approx([own[row - 1, column - 1] for own in grid.xyzcellcenters[:2]], abs=1e-6)
        assert feature["properties"]["layer"] == layer
    assert "Layer 3" in (tmp_path / "report.html").read_text()

    done = mpirun(2, "-m", "aposteriori_fenicsx", "estimate", folder, "--json", "--wells", "1")
    shared = json.loads(done.stdout)
    assert shared["upper"] == pytest.approx(result["upper"], rel=0.01)
    assert shared["boundary_flux"]["RIV"] == pytest.approx(result["boundary_flux"]["RIV"], rel=0.01)


@pytest.mark.parametrize("words", [["."], ["mfsim.nam", "--solution", "a.npz"], ["a.toml", "--tol", "0.1"], ["a.toml"]])
def test_a_wrong_call_ends_with_status_2(words, tmp_path):
    done = command(tmp_path, *words)
    assert done.returncode == 2 and "MODFLOW" in done.stderr
