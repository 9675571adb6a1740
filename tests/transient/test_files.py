"""Transient cases on the command line, the files that they write, and other programs' steps."""

import csv
import json
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from known_problems import mesh
from transient_problems import FORCED, foreign_arrays, last

import aposteriori_fenicsx as ap

CASE = """
[mesh]
generate = "voronoi"
cells = 30

[problem]
storage = 0.5
initial = 10

[time]
end = 1
steps = 4

[[boundary]]
flux = 0

[[well]]
name = "=pump, west"
at = [0.3, 0.6]
radius = 0.01
rate = { periods = [[0, -2], [0.5, 0]] }

[[probe]]
name = "all"
where = 1
"""


def command(*arguments):
    line = [sys.executable, "-m", "aposteriori_fenicsx", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True)


def test_solve_writes_a_series_a_table_and_a_report(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    finished = command("solve", tmp_path / "case.toml", "-o", tmp_path / "out", "--json")
    assert finished.returncode == 0, finished.stderr
    result = json.loads(finished.stdout)
    assert result["steps"] == 4 and result["guarantee"] == "proven" and result["components"]["temporal"] > 0
    with open(tmp_path / "out" / "steps.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["flow out through =pump, west"]) for row in rows] == [2, 2, 0, 0]
    assert [float(row["pressure at all"]) for row in rows] == pytest.approx([9, 8, 8, 8])
    frames = ElementTree.parse(tmp_path / "out" / "series.pvd").findall("Collection/DataSet")
    assert [float(frame.get("timestep")) for frame in frames] == [0.25, 0.5, 0.75, 1]
    assert ap.read_mesh(tmp_path / "out" / frames[-1].get("file")).cell_count == result["cells"]
    assert "Flux error at most" in (tmp_path / "out" / "report.html").read_text()


def test_the_files_are_whole_after_each_step_and_hold_nothing_of_an_earlier_run(tmp_path):
    def watched(count):
        for step in ap.evolve(mesh("voronoi", 30), FORCED, ap.Time(end=1.0, steps=count), methods=["polygonal"]):
            yield step
            assert len(ElementTree.parse(tmp_path / "series.pvd").findall("Collection/DataSet")) == step.number
            assert len(list((tmp_path / "series").iterdir())) == step.number
            assert not (tmp_path / "result.json").exists()

    for count in (3, 2):
        assert ap.write_steps(tmp_path, watched(count)).number == count


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[time]\nend = 1\nsteps = 4", "", "needs the end of its run"),
        ("storage = 0.5", "", "needs the storage"),
        ("[[0, -2], [0.5, 0]]", "[0, -2]", "pairs of a start and a value"),
        ("steps = 4", "steps = 0", "whole number from 1"),
    ],
)
def test_a_case_is_refused(tmp_path, old, new, message):
    (tmp_path / "case.toml").write_text(CASE.replace(old, new))
    with pytest.raises(ap.InputError, match=message):
        ap.read_case(tmp_path / "case.toml")


def test_foreign_steps_have_the_bound_of_the_same_steps_of_our_own(tmp_path):
    steps = list(ap.evolve(mesh("cartesian", 36), FORCED, ap.Time(end=1.0, steps=3)))
    arrays = foreign_arrays(steps, tmp_path)
    assert last(ap.estimate_steps(FORCED, **arrays)).estimates == pytest.approx(steps[-1].estimates, rel=1e-3)

    np.savez(tmp_path / "run.npz", **arrays)
    (tmp_path / "case.toml").write_text(f'[problem]\nstorage = 1\nexact = "{FORCED.exact}"')
    finished = command("estimate", tmp_path / "case.toml", "--solution", tmp_path / "run.npz", "--json")
    assert finished.returncode == 0, finished.stderr
    assert json.loads(finished.stdout)["upper"] == pytest.approx(steps[-1].upper, rel=1e-3)


def test_foreign_steps_may_be_wrong_and_may_reach_over_a_change(tmp_path):
    arrays = foreign_arrays(list(ap.evolve(mesh("cartesian", 36), FORCED, ap.Time(end=1.0, steps=3))), tmp_path)
    arrays["flux"] += np.random.default_rng(0).normal(0, 0.05, arrays["flux"].shape)
    problem = ap.Darcy(storage=1.0, exact="min(t, 0.4) * (x + sin(pi*x)*sin(pi*y))")
    for step in ap.estimate_steps(problem, **arrays):
        assert step.guarantee == "proven" and step.error <= min(step.estimates.values())
    assert step.number == 3


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("times", lambda _: None, "no array 'times'"),
        ("times", lambda times: times - times[0], "above 0"),
        ("flux", lambda flux: flux[0], "a row for each of the 2 times"),
        ("pressure", lambda rows: rows * [[1], [np.nan]], r"pressure\[1\].* not a finite number"),
    ],
)
def test_foreign_arrays_are_refused(tmp_path, name, change, message):
    steps = ap.evolve(mesh("cartesian", 36), FORCED, ap.Time(end=1.0, steps=2), methods=())
    arrays = foreign_arrays(list(steps), tmp_path)
    with pytest.raises(ap.InputError, match=message):
        last(ap.estimate_steps(FORCED, **arrays | {name: change(arrays[name])}))
