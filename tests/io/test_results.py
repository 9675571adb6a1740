import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from PIL import Image
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.io.results.folders import to_json
from aposteriori_fenicsx.runs import steady as steady_results

MARKUP = "</td><script>document.title='run'</script><b id=x>&amp;"


def linear_flow(domain, permeability=2.0):
    sides = [ap.Boundary(name=MARKUP, group="xmin", pressure=1.0), ap.Boundary(group="xmax", pressure=0.0)]
    problem = ap.Darcy(permeability=permeability, exact="1 - x", boundaries=sides)
    return ap.estimate(ap.solve(ap.generate_mesh("voronoi", 30, domain), problem))


@pytest.mark.parametrize(("domain", "permeability"), [("unit-square", 2.0), ("unit-cube", [2.0, 3.0, 4.0])])
def test_vtk_reads_the_solution_and_its_estimates_by_cell(tmp_path, domain, permeability):
    bound = linear_flow(domain, permeability)
    ap.write_results(tmp_path, bound)
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "solution.vtu"))
    reader.Update()
    data = reader.GetOutput().GetCellData()
    arrays = {data.GetArrayName(k): vtk_to_numpy(data.GetArray(k)) for k in range(data.GetNumberOfArrays())}
    result = json.loads((tmp_path / "result.json").read_text())

    assert sorted(os.listdir(tmp_path)) == ["report.html", "result.json", "solution.vtu"]
    assert np.allclose(arrays["pressure"], 1 - bound.solution.mesh.centroids[:, 0])
    assert np.allclose(arrays["velocity"], [2, 0, 0])
    assert np.allclose(arrays["permeability"], 2.0 if domain == "unit-square" else np.diag(permeability).ravel())
    for name, value in (result["estimates"] | result["components"] | {"error": result["error"]}).items():
        assert np.linalg.norm(arrays[name]) == pytest.approx(value, abs=0)
    assert result["boundary_flux"][MARKUP]["value"] == pytest.approx(-2)


def test_a_failed_write_leaves_the_earlier_results_as_they_were(tmp_path, monkeypatch):
    ap.write_results(tmp_path, linear_flow("unit-square"))
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    monkeypatch.setattr(steady_results, "steady_report", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        ap.write_results(tmp_path, linear_flow("unit-square", 5.0))
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_json_is_strict():
    text = to_json({"a": [float("nan"), np.float64("inf"), np.int64(3)], "b": np.array([1.5, np.nan])})
    assert json.loads(text) == {"a": [None, None, 3], "b": [1.5, None]}


def test_the_report_on_many_noisy_cells_is_small(tmp_path):
    permeability = 10 ** np.random.default_rng(0).uniform(-1, 1, 200**2)
    solution = ap.solve(
        ap.generate_mesh("cartesian", [200, 200]), ap.Darcy(permeability=permeability, source=1), "tpfa"
    )
    ap.write_results(tmp_path, ap.estimate(solution, "polygonal"))
    assert (tmp_path / "report.html").stat().st_size < 1_000_000


@pytest.mark.parametrize("domain", ["unit-square", "unit-cube"])
def test_a_browser_shows_the_verdict_first_the_maps_and_names_as_text(tmp_path, domain):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or pytest.skip("Chromium is not installed")
    ap.write_results(tmp_path, linear_flow(domain))
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync disable-dev-shm-usage window-size=1100,1500 dump-dom" + " no-sandbox" * (os.geteuid() == 0)
    places = [f"--user-data-dir={tmp_path / 'profile'}", f"--screenshot={tmp_path / 'shot.png'}"]
    command = [browser, *(f"--{flag}" for flag in flags.split()), *places, (tmp_path / "report.html").as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, timeout=180, check=True).stdout

    assert re.search("<p[^>]*>(.*?)</p>", page)[1].startswith("Flux error at most")
    assert "<script" not in page and "<b " not in page and "&lt;b id=x&gt;&amp;amp;" in page
    assert set(re.findall(r'(?:href|src)="(\w*)', page)) == {"data"}
    shot = np.array(Image.open(tmp_path / "shot.png").convert("RGB"), int)
    coloured = np.ptp(shot, axis=2) > 40
    assert coloured[:, :550].mean() > 0.1 and coloured[:, 550:].mean() > 0.1
