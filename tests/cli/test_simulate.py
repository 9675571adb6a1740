import csv
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from deck_texts import ROCK, WELLS, corner_point, deck_text, rough_grid, write_deck

import aposteriori_fenicsx as ap

pytest.importorskip("opm")

COMMAND = Path(sys.executable).with_name("aposteriori")
ODD_NAME = '=SUM(1;2),<b>"ø'


def aposteriori(*arguments, cwd):
    return subprocess.run([COMMAND, *map(str, arguments)], cwd=cwd, capture_output=True, text=True, timeout=600)


def columns(path):
    header, *rows = csv.reader(path.read_text().splitlines())
    return dict(zip(header, np.array(rows, float).T, strict=True))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A folder with a faulted deck and its results."""
    folder = tmp_path_factory.mktemp("run")
    grid = corner_point(*rough_grid(0, (4, 3, 2), throw=2, pinched=0, mirrored=True)) + ROCK
    text = deck_text(grid=grid, summary="WBHP\n/\nWOPT\n/\nBPR\n 4 3 2 /\n/\nBWSAT\n 1 1 1 /\n/\n")
    (folder / "CASE.DATA").write_text(text.replace(" PROD ", f" '{ODD_NAME}' "))
    done = aposteriori("simulate", "CASE.DATA", "--json", "-o", "out", cwd=folder)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == json.loads((folder / "out" / "result.json").read_text())
    return folder


def test_the_summary_meets_the_targets_and_keeps_names_as_text(finished):
    summary, result = columns(finished / "out/summary.csv"), json.loads((finished / "out/result.json").read_text())
    assert summary["day"].tolist() == [50, 100, 150, 200]
    assert summary["FOPT [SM3]"][0] == pytest.approx(150 * 50)
    assert summary[f"WOPT:{ODD_NAME} [SM3]"] == pytest.approx(summary["FOPT [SM3]"])
    assert np.ptp(summary["FOIP [SM3]"] + summary["FOPT [SM3]"]) < 1e-9 * summary["FOIP [SM3]"][0]
    assert all(name[0].isalpha() for name in summary)
    assert (result["format"], result["cells"], result["mean_cells"], result["ranks"]) == (1, 24, pytest.approx(24), 1)
    assert {"solve", "estimate", "adapt", "total"} <= set(result["seconds"])
    assert result["mass_balance"] < 1e-9


def test_opm_reads_the_binary_summary(finished):
    from opm.io.ecl import ESmry

    summary, binary = columns(finished / "out/summary.csv"), ESmry(str(finished / "out/CASE.SMSPEC"))
    names = {"TIME": "day", "FGOR": "FGOR [SM3/SM3]", "WBHP:INJ": "WBHP:INJ [BARSA]", "BPR:4,3,2": "BPR:4_3_2 [BARSA]"}
    for key, name in names.items():
        assert binary[key] == pytest.approx(summary[name], rel=1e-6)
    assert binary.start_date.year == 2020


def test_the_series_has_a_frame_for_each_report_with_the_cells_in_order(finished):
    frames = list(ElementTree.parse(finished / "out/series.pvd").iter("DataSet"))
    assert [float(frame.get("timestep")) for frame in frames] == [50, 100, 150, 200]
    last, summary = meshio.read(finished / "out" / frames[-1].get("file")), columns(finished / "out/summary.csv")
    assert last.cell_data["pressure"][0][23] == pytest.approx(summary["BPR:4_3_2 [BARSA]"][-1], rel=1e-6)
    assert last.cell_data["water saturation"][0][0] == pytest.approx(summary["BWSAT:1_1_1 [-]"][-1], rel=1e-6)
    corners = last.points[last.cells_dict["hexahedron"]]
    assert np.all(np.linalg.det(corners[:, [1, 3, 4]] - corners[:, :1]) > 0)


def test_the_report_says_what_the_estimate_bounds_and_escapes_names(finished):
    report = (finished / "out/report.html").read_text()
    assert "not the error in oil rates" in report
    assert "Spatial estimator, day 200" in report
    assert "<b>" not in report
    assert "&lt;b&gt;" in report


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_stopped_run_goes_on_to_the_same_result(finished, tmp_path, mpirun, ranks):
    deck = ap.read_deck(finished / "CASE.DATA")
    stopped = ap.run_deck(deck, folder=tmp_path, watch=lambda report: report.index == 1)
    assert (stopped.failure, stopped.result["finished"]) == ("The run was stopped on day 100.", False)
    done = mpirun(ranks, COMMAND, "simulate", finished / "CASE.DATA", "--resume", "--json", "-o", tmp_path)
    assert done.returncode == 0, done.stderr
    whole, resumed = columns(finished / "out/summary.csv"), columns(tmp_path / "summary.csv")
    for name in ("day", "FOPR [SM3/DAY]", "FOPT [SM3]", "FGPT [SM3]", "FPR [BARSA]", "WBHP:INJ [BARSA]"):
        assert resumed[name] == pytest.approx(whole[name], rel=1e-3)
    assert json.loads(done.stdout)["warnings"] == []

    files = [folder / "series/report-000004.vtu" for folder in (finished / "out", tmp_path)]
    alone, together = map(meshio.read, files)
    assert np.array_equal(*(frame.points[frame.cells_dict["hexahedron"]] for frame in (alone, together)))
    assert together.cell_data["pressure"][0] == pytest.approx(alone.cell_data["pressure"][0], rel=1e-3)
    reader = pytest.importorskip("vtkmodules.vtkIOXML").vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(files[1]))
    reader.Update()
    assert np.array_equal(reader.GetOutput().GetCellData().GetArray("pressure"), together.cell_data["pressure"][0])
    assert np.array_equal(reader.GetOutput().GetPoints().GetData(), together.points)


def test_a_killed_run_goes_on_to_the_same_result(tmp_path):
    path = write_deck(tmp_path, schedule=WELLS + "TSTEP\n 60*5 /\n")
    with subprocess.Popen([COMMAND, "simulate", path, "-q", "-o", tmp_path / "out"]) as process:
        while process.poll() is None and not (tmp_path / "out/checkpoint.npz").exists():
            time.sleep(0.005)
        process.kill()
    deck = ap.read_deck(path)
    resumed, whole = ap.run_deck(deck, folder=tmp_path / "out", resume=True), ap.run_deck(deck)
    assert resumed.summary["WBHP:PROD"] == pytest.approx(whole.summary["WBHP:PROD"], rel=1e-3)
    assert resumed.result["steps"] == whole.result["steps"]
    assert resumed.result["mass_balance"] < 1e-9
    assert len(list((tmp_path / "out/series").glob("*.vtu"))) == 60


def test_a_checkpoint_of_another_deck_or_other_options_or_damaged_is_refused(finished, tmp_path):
    out, deck = shutil.copytree(finished / "out", tmp_path / "out"), ap.read_deck(finished / "CASE.DATA")
    assert ap.run_deck(deck, folder=out, resume=True).result["finished"]
    with pytest.raises(ap.InputError, match="comes from another deck"):
        ap.run_deck(ap.read_deck(write_deck(tmp_path)), folder=out, resume=True)
    with pytest.raises(ap.InputError, match="was made with adapt = solvers, not none"):
        ap.run_deck(deck, ap.Options(adapt="none"), out, resume=True)
    (out / "checkpoint.npz").write_bytes((out / "checkpoint.npz").read_bytes()[:2000])
    with pytest.raises(ap.InputError, match=r"checkpoint\.npz: .*damaged"):
        ap.run_deck(deck, folder=out, resume=True)
    np.savez(out / "checkpoint.npz", about=np.array([{}]))
    with pytest.raises(ap.InputError, match="never unpickled"):
        ap.run_deck(deck, folder=out, resume=True)


def test_a_shorter_run_leaves_no_frames_of_an_earlier_one(finished, tmp_path):
    out = shutil.copytree(finished / "out", tmp_path / "out")
    ap.run_deck(ap.read_deck(write_deck(tmp_path, schedule="TSTEP\n 1 /\n")), folder=out)
    assert [frame.name for frame in (out / "series").iterdir()] == ["report-000001.vtu"]


def test_a_grid_with_no_conforming_submesh_runs_with_an_indicative_estimate(tmp_path):
    pillars, depths = rough_grid(0, (4, 3, 2), skew=0, pinched=0)
    pillars[[1, 2], 4] = pillars[[2, 1], 4]
    result = ap.run_deck(ap.read_deck(write_deck(tmp_path, grid=corner_point(pillars, depths) + ROCK))).result
    assert (result["finished"], result["guaranteed"]) == (True, False)
    assert "no conforming submesh" in " ".join(result["warnings"])


def test_an_unsupported_keyword_gives_one_message_on_two_ranks(tmp_path, mpirun):
    done = mpirun(2, COMMAND, "simulate", write_deck(tmp_path, schedule="GCONPROD\n/\n"), "--json", cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr.count("the keyword GCONPROD is not supported")) == (2, "", 1)
    assert [path.name for path in tmp_path.iterdir()] == ["CASE.DATA"]


def test_the_demo_deck_runs_adaptively_on_fewer_cells(tmp_path):
    (tmp_path / "MINE.DATA").write_text(aposteriori("demo", "waterflood", "--show", cwd=tmp_path).stdout)
    done = aposteriori("simulate", "MINE.DATA", "--adapt", "all", "--gamma-lin", "0.05", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    result = json.loads((tmp_path / "MINE-results/result.json").read_text())
    assert result["mean_cells"] < result["cells"] == 24 * 14 * 3
    assert "gamma_lin = 0.05" in (tmp_path / "MINE-results/report.html").read_text()


def test_the_columns_of_spe1_are_named_and_valued_as_those_of_eclipse(public_data, tmp_path):
    ap.run_deck(ap.read_deck(public_data / "reservoir/spe1/SPE1CASE2_2P.DATA"), ap.Options(adapt="none"), tmp_path)
    ours = columns(tmp_path / "summary.csv")
    for name, values in columns(public_data / "reservoir/results/SPE1CASE2_2P_eclipse.csv").items():
        assert ours[name] == pytest.approx(values, abs=0.03 * values.max() + 1)
