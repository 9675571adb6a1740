"""What the commands show of leaks, wells, barriers and probes."""

import html
import json
import math
import subprocess
import sys

import numpy as np
import pytest

import aposteriori_fenicsx as ap

# A leaky aquifer: p = 2 + cosh 3(1 - x)/cosh 3.
LEAKY = """
[mesh]
generate = "cartesian"
cells = [6, 2]
[problem]
permeability = 2
[[boundary]]
group = "xmin"
pressure = 3
[[leak]]
name = "aquitard"
conductance = 18
pressure = 2
[[probe]]
name = "far"
where = "x > 0.6"
"""
LEAKAGE = 6 * math.tanh(3)
FAR = 2 + math.sinh(3 * 0.4) / (3 * 0.4 * math.cosh(3))
NAME = "<b>&=1+1"
# Within walls, the river must give what the well takes beyond the recharge of 1.
PUMPED = f"""
[mesh]
generate = "voronoi"
cells = 40
[problem]
source = 1
[[boundary]]
name = "walls"
flux = 0
[[leak]]
name = "river"
where = "x < 0.23"
conductance = 25
pressure = 10
[[well]]
name = "{NAME}"
at = [0.7, 0.4]
radius = 0.01
rate = -3
[[probe]]
name = "at {NAME}"
at = [0.7, 0.4]
radius = 0.01
"""


@pytest.fixture
def run(tmp_path, mpirun):
    def run(arguments, case, ranks=1):
        (tmp_path / "case.toml").write_text(case)
        words = ["-m", "aposteriori_fenicsx", *arguments.split()]
        if ranks > 1:
            return mpirun(ranks, *words, cwd=tmp_path)
        return subprocess.run([sys.executable, *words], cwd=tmp_path, capture_output=True, text=True, timeout=600)

    return run


def test_flags_ask_for_a_leak_and_adapt_towards_a_probe(run, tmp_path):
    done = run("solve case.toml --goal far --tol 1e-3 --flow-rate aquitard --json -o out", LEAKY)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    leak, probe = result["boundary_flux"]["aquitard"], result["probes"]["far"]
    assert leak["lower"] <= LEAKAGE <= leak["upper"]
    assert probe["upper"] - probe["lower"] <= 1e-3
    assert len(result["history"]) > 1 and result["history"][-1]["goal"] == probe
    assert all(level["goal"]["lower"] <= FAR <= level["goal"]["upper"] for level in result["history"])
    assert "the bracket for far is" in (tmp_path / "out" / "report.html").read_text()

    seconds = result["seconds"]
    whole, parts = seconds.pop("total"), [*seconds.pop("estimate").values(), *seconds.values()]
    assert seconds["brackets"] > 0 == seconds["lower"]
    assert sum(parts) == pytest.approx(whole, rel=0.25)


def test_the_water_balance_closes_and_names_stay_text_on_two_ranks(run, tmp_path):
    done = run("solve case.toml -o out", PUMPED, ranks=2)
    assert done.returncode == 0, done.stderr
    lines = [" ".join(line.split()) for line in done.stdout.splitlines()]
    assert {"flow into river -2.0000", f"flow into {NAME} 3.0, as given"} <= set(lines)
    assert any(line.startswith("water balance 3.0") and "differ" not in line for line in lines)
    assert any(line.startswith(f"pressure at at {NAME}") and "the true mean is between" in line for line in lines)

    result = json.loads((tmp_path / "out" / "result.json").read_text())
    assert result["balance"] == pytest.approx({"source": 1, "inflow": 3, "outflow": 3})
    assert result["boundary_flux"][NAME] == {"value": 3, "lower": 3, "upper": 3}
    probe = result["probes"][f"at {NAME}"]
    is_explained = any("The computed pressure at" in warning for warning in result["warnings"])
    assert is_explained != (probe["lower"] <= probe["value"] <= probe["upper"])
    report = (tmp_path / "out" / "report.html").read_text()
    assert NAME not in report and html.escape(NAME) in report and "Water balance" in report

    mesh = ap.read_mesh(tmp_path / "out" / "solution.vtu")
    leak_flow = mesh.fragment.data["leak_flow"][mesh.simplex_offsets[:-1]]
    assert leak_flow.sum() == pytest.approx(-2)
    assert not np.any(leak_flow[mesh.centroids[:, 0] > 0.45])


@pytest.mark.parametrize(
    ("arguments", "case", "cause"),
    [
        ("solve case.toml", LEAKY.replace("= 18", "= -18"), "the conductance of the leak 'aquitard' is negative"),
        ("solve case.toml --goal far", LEAKY, "--goal needs a tolerance"),
        ("upscale case.toml", LEAKY, "[[leak]]: an effective permeability is that of the rock alone"),
    ],
    ids=["negative", "goal", "upscale"],
)
def test_what_has_no_meaning_gets_status_2_and_the_cause(run, arguments, case, cause):
    done = run(arguments, case)
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in done.stderr


@pytest.mark.parametrize(("cells", "scheme", "ranks"), [("[6, 2]", "mixed", 1), ("[4, 2, 2]", "hfv", 2)])
def test_an_archive_carries_the_flow_into_a_leak_on_faces(run, tmp_path, cells, scheme, ranks):
    """p falls linearly from 1 at both ends to 1/2 on the river, which takes 2."""
    domain = "unit-square" if cells.count(",") == 1 else "unit-cube"
    ends = "".join(f'[[boundary]]\ngroup = "{end}"\npressure = 1\n' for end in ("xmin", "xmax"))
    text = f'[mesh]\ngenerate = "cartesian"\ncells = {cells}\ndomain = "{domain}"\n{ends}'
    text += '[[leak]]\nname = "river"\nwhere = "x == 0.5"\nconductance = 4\npressure = 0\n'
    (tmp_path / "case.toml").write_text(text)
    case = ap.read_case(tmp_path / "case.toml")
    ap.write_solution(tmp_path / "run.npz", ap.solve(case.mesh, case.problem, scheme))
    done = run("estimate case.toml --solution run.npz --flow-rate river --json", text, ranks)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert result["upper"] < 1e-6
    assert result["boundary_flux"]["river"] == pytest.approx({"value": 2, "lower": 2, "upper": 2})

    with pytest.raises(ap.InputError, match="leak_flux is not zero on a face where the problem has no leak"):
        ap.read_solution(tmp_path / "run.npz", ap.Darcy())


def test_a_well_is_no_goal():
    problem = ap.Darcy(wells=[ap.Well(name="w", at=[0.5, 0.5], radius=0.1, rate=1.0)])
    with pytest.raises(ap.InputError, match="name a probe"):
        ap.adapt(ap.generate_mesh("cartesian", 4), problem, 0.1, goal="w")
