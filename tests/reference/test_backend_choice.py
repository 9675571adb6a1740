"""`backend` in Python and `--backend` in the commands."""

import json
import subprocess
import sys

import pytest
from known_problems import DROP, GUARANTEED, TENSORS, assert_holds, mesh

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.reference import backend, mixed_problem

WAVY = ap.Darcy(permeability=TENSORS[2], exact="exp(x)*sin(5*y)")
CASE = '[mesh]\ngenerate = "voronoi"\ncells = 30\n[problem]\nexact = "x*x*y"\n[solver]\nscheme = "mixed"\n'


@pytest.mark.parametrize("scheme", ["mixed", "tpfa"])
def test_whole_bounds_agree_and_hold(scheme):
    def bound(name):
        solution = ap.solve(mesh("voronoi", 40), WAVY, scheme, linear_solver="direct", backend=name)
        return ap.estimate(solution, GUARANTEED, lower=True, backend=name)

    compiled, dolfinx = bound("compiled"), bound("dolfinx")
    assert_holds(dolfinx)
    assert (compiled.backend, dolfinx.backend) == ("compiled", "dolfinx")
    assert dolfinx.flux_norm == pytest.approx(compiled.flux_norm, rel=1e-8)
    for method in ("polygonal", "triangular"):
        assert dolfinx.estimates[method] == pytest.approx(compiled.estimates[method], rel=1e-8)
    assert 0.99 * compiled.estimates["sharp"] <= dolfinx.estimates["sharp"] <= compiled.estimates["sharp"]


def test_compare_and_adapt_solve_and_estimate_in_dolfinx(monkeypatch):
    calls = []

    def watch(module, function):
        monkeypatch.setattr(
            module, function.__name__, lambda *given: calls.append(function.__name__) or function(*given)
        )

    watch(mixed_problem, mixed_problem.solve_mixed)
    watch(backend, backend.polytopal_estimate)
    *_, last = ap.adapt(mesh("voronoi", 20), WAVY, 0.0, levels=2, scheme="mixed", backend="dolfinx")
    assert_holds(last)
    assert calls == ["solve_mixed", "polytopal_estimate"] * 2
    found = ap.compare(mesh("voronoi", 20), WAVY, 1, backend="dolfinx")
    assert found.bound.backend == "dolfinx" and len(found.bound.estimates) == 4


def test_what_dolfinx_cannot_do_is_refused():
    cells, nonlinear = mesh("voronoi", 20), ap.Darcy(boundaries=DROP, law=ap.Forchheimer(beta=1.0))
    with pytest.raises(ap.InputError, match="Darcy's law only"):
        ap.solve(cells, nonlinear, backend="dolfinx")
    with pytest.raises(ap.InputError, match="Darcy's law only"):
        ap.estimate(ap.solve(cells, nonlinear), backend="dolfinx")
    with pytest.raises(ap.InputError, match="solves the mixed scheme directly"):
        ap.solve(cells, WAVY, "mixed", stop="adaptive", backend="dolfinx")
    with pytest.raises(ap.InputError, match="backend"):
        ap.estimate(ap.solve(cells, WAVY), backend="fenics")


@pytest.mark.parametrize(("flags", "name"), [([], "compiled"), (["--backend", "dolfinx"], "dolfinx")])
def test_the_command_loads_dolfinx_only_for_that_backend(tmp_path, flags, name):
    (tmp_path / "case.toml").write_text(CASE)
    command = [sys.executable, "-X", "importtime", "-m", "aposteriori_fenicsx", "solve", "case.toml", "--json", *flags]
    finished = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    result = json.loads(finished.stdout)
    assert result["backend"] == name and result["error"] <= result["upper"]
    assert (" dolfinx.fem\n" in finished.stderr) == (name == "dolfinx")
