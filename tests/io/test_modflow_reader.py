"""The reader of MODFLOW 6 runs: other ways to state one model give the same step, and all else is refused by name."""

import shutil
import sys

import numpy as np
import pytest

from aposteriori_fenicsx import InputError
from aposteriori_fenicsx.io.modflow.run import Run

flopy = pytest.importorskip("flopy")
from modflow_runs import Period, write_run  # noqa: E402


@pytest.fixture
def copy(public_data, tmp_path):
    return lambda name: shutil.copytree(public_data / "modflow" / name, tmp_path / name, copy_function=shutil.copyfile)


def states(source):
    run = Run(source)
    try:
        return [run.state(step) for step in run.output.steps]
    finally:
        run.output.close()


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


def inflows(state):
    return {package.kind: flow for package, flow in state.stresses.inflows.items()}


def test_recharge_and_wells_skip_the_cells_that_modflow_skips(public_data):
    (pinchout,) = states(public_data / "modflow/pinchout")
    assert inflows(pinchout) == pytest.approx({"RCH": 1305, "WEL": -1500, "RIV": -1858.73, "GHB": 2053.73}, rel=1e-5)
    (dupuit,) = states(public_data / "modflow/voronoi-dupuit/mfsim.nam")
    assert sum(rates.sum() for rates in dupuit.stresses.rates.values()) == pytest.approx(
        500 - 8.2254 - 9.6849, abs=1e-3
    )


def test_connections_are_found_without_the_binary_grid(copy):
    folder = copy("pinchout")
    (stored,) = states(folder)
    (folder / "gwf.dis.grb").unlink()
    (derived,) = states(folder)
    assert np.array_equal(stored.lateral, derived.lateral) and np.array_equal(stored.downward, derived.downward)


def test_multipliers_series_and_repeated_cells_are_evaluated(tmp_path):
    cell = (0, 1, 1)
    periods = [Period(2.0, ghb={(0, 0, 0): (3.0, 8.0)}, wel={cell: rate}, recharge=0.01) for rate in (-3.0, -9.0)]
    simulation = write_run(tmp_path, (1, 3, 3), [*periods, Period(ghb={(0, 0, 0): (3.0, 8.0)}, recharge=0.01)])
    model = simulation.get_model()
    for name in ("wel", "ghb", "rcha"):
        model.remove_package(name)
    # The line 0, -4 at the times 0, 4 has the means -1 and -3 in the two periods. An empty block ends the well.
    wells = flopy.mf6.ModflowGwfwel(
        model, auxiliary=["Share"], auxmultname="Share", stress_period_data={0: [(cell, "Pump", 1.5)], 2: []}
    )
    wells.ts.initialize(
        filename="wel.ts",
        timeseries=[(0.0, 7.0, 0.0), (4.0, 7.0, -4.0), (9.0, 7.0, -4.0)],
        time_series_namerecord=[("other", "pump")],
        interpolation_methodrecord=[("stepwise", "linear")],
        sfacrecord=[(1.0, 2.0)],
    )
    flopy.mf6.ModflowGwfghb(model, stress_period_data=[((0, 0, 0), 0.0, 2.0), ((0, 0, 0), 4.0, 6.0)])
    flopy.mf6.ModflowGwfrcha(model, recharge=0.04, auxiliary=["a", "b"], auxmultname="b", aux={0: [5.0, 0.25]})
    simulation.write_simulation(silent=True)
    for source in (simulation, tmp_path):
        rates = [{package.kind: own.sum() for package, own in state.stresses.rates.items()} for state in states(source)]
        assert rates == [pytest.approx({"WEL": rate, "RCH": 9.0}) for rate in (-3.0, -9.0, 0.0)]


def test_a_model_in_its_own_folder_whose_last_period_saves_nothing(tmp_path):
    write_run(tmp_path, (1, 1, 3), [Period(chd={(0, 0, 0): 1.0}, recharge=0.01)])
    edit(tmp_path / "sim.tdis", "NPER  1", "NPER  2")
    edit(tmp_path / "sim.tdis", "END perioddata", "1.0 1 1.0\nEND perioddata")
    edit(tmp_path / "gwf.oc", "END period  1", "END period\nBEGIN period 2\nPRINT BUDGET LAST\nEND period")
    # MODFLOW lists recharge that has no cell too. Here one such entry follows the two that have.
    budget = tmp_path / "gwf.cbc"
    stored = budget.read_bytes()
    budget.write_bytes(stored[:-36] + np.int32(3).tobytes() + stored[-32:] + bytes(16))
    (tmp_path / "model").mkdir()
    for path in list(tmp_path.glob("gwf.*")):
        path.rename(tmp_path / "model" / path.name)
    for path in (tmp_path / "mfsim.nam", tmp_path / "model/gwf.nam", tmp_path / "model/gwf.oc"):
        path.write_text(path.read_text().replace(" gwf.", " model/gwf."))
    (state,) = states(tmp_path)
    assert inflows(state) == pytest.approx({"RCH": 2.0})


def test_thickstrt_is_a_confined_thickness_and_a_convertible_cell_is_conditional(tmp_path):
    simulation = write_run(tmp_path, (1, 1, 4), [Period(chd={(0, 0, 0): -0.2, (0, 0, 3): -0.6})], start=-0.75)
    flow = simulation.get_model().npf
    flow.icelltype = -1
    (convertible,) = states(simulation)
    assert convertible.medium.thickness == pytest.approx(1 + convertible.heads)
    assert "water table" in convertible.medium.assumes[0]
    flow.thickstrt = True
    (confined,) = states(simulation)
    assert confined.medium.thickness == pytest.approx(0.25) and not confined.medium.assumes


def test_a_negative_hydchr_is_the_resistance_that_scales_the_conductance(tmp_path):
    # The two half cells have the resistance 10, and with the factor 0.4 the face has 25.
    ends = Period(chd={(0, 0, 0): 1.0, (0, 0, 1): 0.0}, wel={(0, 0, 2): 0.0})
    simulation = write_run(tmp_path, (1, 1, 3), [ends])
    flopy.mf6.ModflowGwfhfb(simulation.get_model(), stress_period_data=[((0, 0, 0), (0, 0, 1), -0.4)])
    (state,) = states(simulation)
    assert state.medium.barriers.sum() == pytest.approx(25 - 10) and "negative HYDCHR" in state.medium.assumes[0]


@pytest.mark.parametrize(
    ("file", "old", "new", "cause"),
    [
        ("gwf.nam", "END packages", "BUY6 gwf.buy\nEND packages", "package BUY"),
        ("gwf.nam", "END packages", "VSC6 gwf.vsc\nEND packages", "package VSC"),
        ("gwf.nam", "END packages", "MAW6 gwf.maw\nEND packages", "budget file lacks its flows"),
        ("gwf.nam", "SAVE_FLOWS", "", "add `SAVE_FLOWS` to the OPTIONS of gwf.nam"),
        ("gwf.nam", "WEL6  gwf.wel  wel", "", "flows of WEL WEL, which gwf.nam does not list"),
        ("gwf.oc", "SAVE  BUDGET  ALL", "", "`SAVE BUDGET ALL` to the PERIOD blocks of gwf.oc"),
        ("gwf.oc", "HEAD  FILEOUT  gwf.hds", "", "`HEAD FILEOUT gwf.hds` to the OPTIONS of gwf.oc"),
        ("gwf.npf", "END griddata", "k33\nCONSTANT 1\nangle2\nCONSTANT 30\nEND griddata", "ANGLE2 is not supported"),
        ("gwf.npf", "END griddata", "k22\nCONSTANT 1\nEND griddata", "not those of gwf.npf"),
        ("gwf.npf", "END options", "SOME_NEW_LAW\nEND options", "(?i)some_new_law"),
        ("gwf.npf", "BEGIN options", "\ufeffBEGIN options", "byte-order mark"),
        ("gwf.sto", "TRANSIENT", "STEADY-STATE", "although the period is steady"),
        ("gwf.wel", "-5.0", "-4.0", "not those of gwf.wel"),
        ("sim.tdis", "  20  ", "  21  ", "another run"),
        ("mfsim.lst", "Normal termination", "Convergence failure. Premature termination", "did not converge"),
    ],
)
def test_what_is_not_supported_or_not_of_this_input_is_refused(copy, file, old, new, cause):
    folder = copy("theis")
    edit(folder / file, old, new)
    with pytest.raises(InputError, match=cause):
        states(folder)


@pytest.mark.parametrize(
    ("file", "kept"), [("gwf.hds", -1), ("gwf.hds", -11004), ("gwf.cbc", -3), ("gwf.cbc", -152), ("gwf.dis.grb", 3000)]
)
def test_a_cut_file_is_refused_also_between_records(copy, file, kept):
    path = copy("theis") / file
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match="cut short"):
        states(path.parent)


@pytest.mark.parametrize("file", ["gwf.hds", "gwf.cbc", "gwf.dis.grb"])
def test_the_results_of_another_grid_are_refused(copy, public_data, file):
    folder = copy("theis")
    shutil.copyfile(public_data / "modflow/pinchout" / file, folder / file)
    with pytest.raises(InputError, match=f"{file} is of another grid"):
        states(folder)


@pytest.mark.parametrize("part", ["DISU", "GWT6", "GWF6-GWF6", "TVK"])
def test_other_kinds_of_model_are_refused_by_name(tmp_path, part):
    simulation = write_run(tmp_path, (1, 1, 2), [Period(chd={(0, 0, 0): 1.0})])
    if part == "TVK":
        flopy.mf6.ModflowUtltvk(simulation.get_model().npf, perioddata={0: [((0, 0, 0), "K", 2.0)]}, filename="a.tvk")
    elif part == "DISU":
        model = simulation.get_model()
        for name in ("dis", "chd", "npf", "ic"):
            model.remove_package(name)
        links = {"iac": [1], "ja": [0], "ihc": [1], "cl12": [0.0], "hwva": [0.0]}
        flopy.mf6.ModflowGwfdisu(model, nodes=1, nja=1, top=1.0, bot=0.0, area=1.0, **links)
    else:
        other = (flopy.mf6.ModflowGwt if part == "GWT6" else flopy.mf6.ModflowGwf)(simulation, modelname="other")
        (flopy.mf6.ModflowGwtdis if part == "GWT6" else flopy.mf6.ModflowGwfdis)(other)
        if part != "GWT6":
            pair = [((0, 0, 1), (0, 0, 0), 1, 1.0, 1.0, 1.0)]
            flopy.mf6.ModflowGwfgwf(simulation, exgmnamea="gwf", exgmnameb="other", nexg=1, exchangedata=pair)
    simulation.write_simulation(silent=True)
    with pytest.raises(InputError, match=f"{part}.*supported|supported.*{part}"):
        Run(tmp_path)


def test_without_flopy_the_message_names_the_extra(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "flopy.mf6", None)
    with pytest.raises(InputError, match=r"aposteriori-fenicsx\[modflow\]"):
        Run(tmp_path)
