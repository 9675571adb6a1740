"""The files that release edaa0d7 read and wrote still open, and mean what they meant."""

import json
import shutil

import numpy as np
import pytest
from release import surface
from release.surface import STORED

import aposteriori_fenicsx as ap

RELEASE = json.loads((STORED / "numbers.json").read_text())
# Solvers may stop elsewhere, and cells be cut or merged otherwise; a case that is misread is off by more.
SAME_SOLUTION = 0.02
# A bound may become as sharp as it likes, but not much worse.
LOOSER_BOUND = 1.25
# Below this share of the flux, a bound shows only where the solvers stopped.
SOLVED_EXACTLY = 1e-5
# The reports that the stored checkpoints had reached.
REPORTS_DONE = 3


def assert_same_solution(now, released, tolerance):
    assert now["cells"] == released["cells"]
    assert now["flux_norm"] == pytest.approx(released["flux_norm"], rel=tolerance)
    for name, flow in released["flows"].items():
        assert now["flows"][name] == pytest.approx(flow, rel=tolerance)
    assert 0 <= now["upper"] <= max(LOOSER_BOUND * released["upper"], SOLVED_EXACTLY * released["flux_norm"])


@pytest.mark.parametrize("name", RELEASE["meshes"])
def test_a_stored_mesh_has_its_cells_and_groups(name):
    now, released = surface.mesh_numbers(ap.read_mesh(STORED / name)), RELEASE["meshes"][name]
    assert now["volumes"] == pytest.approx(released["volumes"], rel=1e-10)
    assert now["centroids"] == pytest.approx(released["centroids"], rel=1e-10)
    assert now["cell_groups"].items() >= released["cell_groups"].items()
    assert now["face_groups"].items() >= released["face_groups"].items()
    assert set(now["cell_arrays"]) >= set(released["cell_arrays"])


@pytest.mark.parametrize("name", RELEASE["cases"])
def test_a_case_file_states_the_same_problem(name):
    now, released = surface.case_numbers(name), RELEASE["cases"][name]
    for table, options in released["options"].items():
        assert {key: now["options"][table][key] for key in options} == options
    assert now["volume"] == pytest.approx(released["volume"], rel=1e-10)
    assert_same_solution(now, released, SAME_SOLUTION)


def test_a_solution_archive_holds_the_same_solution():
    solution = ap.read_solution(STORED / "solution.npz", ap.read_case(STORED / "adaptive.toml").problem)
    assert solution.mesh.gather(solution.pressure) == pytest.approx(RELEASE["solution"]["pressure"], rel=1e-10)
    assert_same_solution(surface.bound_numbers(ap.estimate(solution)), RELEASE["solution"], SAME_SOLUTION)


def test_a_result_has_the_same_keys_and_agrees_with_what_was_proven(tmp_path):
    released, case = json.loads((STORED / "result.json").read_text()), ap.read_case(STORED / "groups.toml")
    ap.write_results(tmp_path, ap.estimate(ap.solve(case.mesh, case.problem), **case.estimate), case=case)
    now = json.loads((tmp_path / "result.json").read_text())
    assert surface.key_paths(now) >= surface.key_paths(released)
    assert now["format"] == released["format"]
    # Both brackets hold the true flow, so they meet.
    brackets = [result["boundary_flux"]["outlet"] for result in (now, released)]
    assert max(bracket["lower"] for bracket in brackets) <= min(bracket["upper"] for bracket in brackets)

    meshes = [ap.describe(ap.read_mesh(folder / "solution.vtu")) for folder in (tmp_path, STORED)]
    assert meshes[0].cells == meshes[1].cells == released["cells"]
    assert set(meshes[0].cell_arrays) >= set(meshes[1].cell_arrays) >= {"pressure", "sharp"}


@pytest.mark.parametrize("name", surface.CHECKPOINTS)
def test_a_run_goes_on_from_a_stored_checkpoint(name, tmp_path):
    pytest.importorskip("opm")
    shutil.copy(STORED / f"checkpoint-{name}.npz", tmp_path / "checkpoint.npz")
    reports = []
    options = ap.Options(**surface.CHECKPOINTS[name])
    run = ap.run_deck(ap.read_deck(surface.DECK), options, tmp_path, resume=True, watch=reports.append)

    assert (run.failure, run.result["finished"]) == (None, True)
    assert [report.index for report in reports] == [3, 4, 5]
    assert run.result["mass_balance"] < 1e-6
    released = RELEASE["summaries"][name]
    for vector, values in released.items():
        assert np.array_equal(run.summary[vector][:REPORTS_DONE], values[:REPORTS_DONE]), vector
    for vector in ("day", "FOPT", "FWIT", "FPR", "WBHP:I"):
        assert run.summary[vector] == pytest.approx(released[vector], rel=SAME_SOLUTION), vector
