import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.cli.main import COMMANDS
from aposteriori_fenicsx.io.cases.examples import examples

MESHES = Path(__file__).parents[2] / "meshes"
MODULE = ("-m", "aposteriori_fenicsx")
FILES = ["report.html", "result.json", "solution.vtu"]
TORSION = '[mesh]\ngenerate = "voronoi"\ncells = 60\n[problem]\nsource = 1\n'
SMOOTH = '[mesh]\ngenerate = "cartesian"\ncells = [8, 8]\n[problem]\nexact = "sin(pi*x) * sin(pi*y)"\n'
KEYS = """format dimension cells simplices volume ranks flux_norm estimates indicative upper lower error components
boundary_flux iterations history seconds guarantee assumes warnings"""
STAGES = "start mesh solve matrices estimate lower brackets error diagnosis refine total"


def torsion_error(result):
    """For a balanced flux, from the series for the energy of the true one."""
    return (result["flux_norm"] ** 2 - 0.035144253738) ** 0.5


def with_solver(body):
    """Arguments for Python that run the command, with these statements before each solve."""
    script = f"""
import os, sys
from aposteriori_fenicsx.cli import main, steady
def solve(mesh, problem, real=steady.solve):
    {body}
    return real(mesh, problem)
steady.solve = solve
sys.exit(main.main())"""
    return "-c", script


@pytest.fixture
def run(tmp_path, mpirun):
    """Run the command in an empty folder, but for case.toml."""

    def run(arguments, case=TORSION, ranks=1, python=MODULE):
        (tmp_path / "case.toml").write_text(case)
        words = arguments.split() if isinstance(arguments, str) else list(map(str, arguments))
        if ranks > 1:
            return mpirun(ranks, *python, *words, cwd=tmp_path)
        command = [sys.executable, *python, *words]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)

    return run


def result_of(done, status=0):
    assert done.returncode == status, done.stderr
    return json.loads(done.stdout, parse_constant=pytest.fail)


def messages(done):
    """The lines of standard error that are not progress."""
    return [line for line in done.stderr.splitlines() if not line.startswith("[")]


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_has_an_example_and_loads_nothing_slow(run, command):
    done = run(f"{command} --help", python=("-X", "importtime", *MODULE))
    assert done.returncode == 0 and f"example:\n  aposteriori {command}" in done.stdout
    assert not any(name in done.stderr for name in ("numpy", "mpi4py", "numba"))


def test_the_version_and_a_wrong_option_are_printed_once(run):
    assert run("--version", ranks=2).stdout.count("aposteriori 0.") == 1
    done = run("solve case.toml --tol -1", ranks=2)
    assert done.returncode == 2 and done.stderr.count("must be a positive number") == 1


def test_json_has_the_keys_and_a_true_bound_on_any_ranks_and_writes_nothing(run, tmp_path):
    one, three = (result_of(run("solve case.toml --json", ranks=ranks)) for ranks in (1, 3))
    assert set(KEYS.split()) <= set(one) and os.listdir(tmp_path) == ["case.toml"]
    assert set(one["seconds"]) == set(STAGES.split())
    assert torsion_error(one) <= one["upper"] <= 1.1 * torsion_error(one)
    assert one["boundary_flux"]["boundary"]["value"] == pytest.approx(1.0)
    assert three["ranks"] == 3 and three["estimates"]["polygonal"] == pytest.approx(one["estimates"]["polygonal"])


def test_the_summary_is_printed_once_and_is_not_below_the_bound(run, tmp_path):
    done = run("solve case.toml", ranks=2)
    result = json.loads((tmp_path / "case-results" / "result.json").read_text())
    assert done.stdout.count("Flux error at most") == 1 and len(done.stdout.splitlines()) <= 6
    assert float(done.stdout.split()[4]) >= 100 * result["upper"] / result["flux_norm"]
    assert sorted(os.listdir(tmp_path / "case-results")) == FILES


def test_quiet_prints_nothing_and_still_writes(run, tmp_path):
    done = run(["solve", MESHES / "aquifer.toml", "--quiet", "-o", "a/b"])
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert sorted(os.listdir(tmp_path / "a" / "b")) == FILES


def test_what_a_library_prints_stays_out_of_the_json(run):
    done = run("solve case.toml --json", python=with_solver("print('chatter'); os.write(1, b'noise')"))
    assert result_of(done)["cells"] == 60 and "chatter" in done.stderr and "noise" in done.stderr


def test_a_solver_that_the_user_stopped_is_no_failure_and_is_named(run):
    done = run("solve case.toml", SMOOTH.replace("8, 8", "40, 40") + "[solver]\nmax_iterations = 0")
    assert done.returncode == 0 and "Warning: The linear solver stopped" in done.stdout
    assert done.stdout.splitlines()[0].endswith("from the linear solver.")


def test_a_solver_that_fails_gives_status_1_and_a_bound_that_holds(run, tmp_path):
    law = '[nonlinear]\nlaw = "forchheimer"\nbeta = 100\nlinearization = "fixed-point"\nmax_iterations = 2'
    result = result_of(run("solve case.toml --json -o out", SMOOTH + law), 1)
    assert result["error"] <= result["upper"] and result["iterations"]["nonlinear"] == 2
    assert sorted(os.listdir(tmp_path / "out")) == FILES


def test_a_jump_in_the_boundary_pressure_is_said_to_have_no_bound(run):
    done = run("solve case.toml", TORSION + '[[boundary]]\npressure = "where(x < 0.5, 1, 0)"')
    assert done.returncode == 0 and done.stdout.startswith("No guaranteed bound")


def test_an_error_of_the_library_names_the_case_file_once(run):
    done = run("solve case.toml --json", TORSION + 'permeability = "x - 0.1"', ranks=3)
    assert (done.returncode, done.stdout, len(messages(done))) == (2, "", 1)
    assert "case.toml: the permeability" in done.stderr
    assert "Traceback" in run("solve absent.toml --debug").stderr


def test_a_folder_that_cannot_be_written_is_refused_before_the_case_is_read(run):
    done = run("solve absent.toml -o case.toml/out")
    assert done.returncode == 2 and "case.toml is a file, not a folder" in done.stderr


def test_an_error_on_some_ranks_ends_all_with_one_message(run):
    done = run("solve case.toml", ranks=3, python=with_solver("assert mesh.comm.rank == 0, 'broken'"))
    assert done.returncode == 1 and done.stderr.count("broken") == 1 and "Traceback" not in done.stderr


def test_ctrl_c_ends_a_run_with_one_line_and_no_files(run, tmp_path):
    done = run("solve case.toml", python=with_solver("os.kill(os.getpid(), 2)"))
    assert (done.returncode, messages(done)) == (130, ["aposteriori: interrupted"])
    assert os.listdir(tmp_path) == ["case.toml"]


def test_a_tolerance_is_met_by_the_last_mesh_only(run):
    result = result_of(run("solve case.toml --tol 0.06 --json", TORSION + "[adapt]\ntolerance = 0.5"))
    *earlier, last = result["history"]
    assert torsion_error(result) <= result["upper"] <= 0.06 * result["flux_norm"] < earlier[-1]["upper"]
    assert (earlier[0]["cells"], last["cells"], last["upper"]) == (60, result["cells"], result["upper"])


def test_a_run_that_hits_max_cells_fails_and_leaves_its_last_result(run, tmp_path):
    done = run("solve case.toml -o out", TORSION + "[adapt]\ntolerance = 1e-4\nmax_cells = 200")
    result = json.loads((tmp_path / "out" / "result.json").read_text())
    assert done.returncode == 1 and "max_cells" in done.stderr and "max_cells" in result["warnings"][-1]
    assert 60 < result["cells"] <= 200


def test_a_reader_that_has_left_is_no_error(tmp_path):
    """As in `aposteriori solve case.toml | head -0`."""
    (tmp_path / "case.toml").write_text(TORSION)
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, *MODULE, "solve", "case.toml", "-o", "out"]
    finished = subprocess.run(command, cwd=tmp_path, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert finished.returncode == 0, finished.stderr
    assert sorted(os.listdir(tmp_path / "out")) == FILES


@pytest.mark.parametrize(("ranks", "number"), [(1, signal.SIGINT), (2, signal.SIGTERM)])
def test_an_interrupted_adaptive_run_leaves_its_last_result(tmp_path, ranks, number):
    (tmp_path / "case.toml").write_text(TORSION)
    launcher = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    # With no patience, progress shows at once that the first mesh is done.
    script = (
        "import sys; from aposteriori_fenicsx.cli import console, main; console._PATIENCE = 0; sys.exit(main.main())"
    )
    command = [launcher, "-n", "2"] * (ranks > 1) + [
        sys.executable,
        "-c",
        script,
        "solve",
        "case.toml",
        "--tol",
        "1e-3",
    ]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=tmp_path, text=True, **pipes) as process:
        next(line for line in process.stderr if "mesh 1," in line)
        process.send_signal(number)
        process.communicate(timeout=300)
    result = json.loads((tmp_path / "case-results" / "result.json").read_text())
    assert process.returncode == 1 and "interrupted" in result["warnings"][-1]
    assert torsion_error(result) <= result["upper"] and sorted(os.listdir(tmp_path / "case-results")) == FILES


def test_compare_gives_the_ordinary_result_and_all_four_estimates(run, tmp_path):
    result = result_of(run("compare case.toml --levels 2 --json -o out", SMOOTH, ranks=2))
    methods = ["polygonal", "polygonal-scheme", "triangular", "sharp"]
    assert (
        set(KEYS.split()) <= set(result) and list(result["estimates"]) == list(result["seconds"]["estimate"]) == methods
    )
    assert [level["cells"] for level in result["history"]] == [64, 256] and list(
        result["comparison"]["adaptive"]
    ) == methods
    assert "Under adaptive refinement" in (tmp_path / "out" / "report.html").read_text()


def test_upscale_brackets_the_harmonic_and_the_arithmetic_mean_of_layers(run, tmp_path):
    layers = '[mesh]\ngenerate = "cartesian"\ncells = [4, 4]\n[problem]\npermeability = "where(x < 0.5, 100, 1)"'
    found = result_of(run("upscale case.toml --tol 1e-3 --json -o out", layers))["effective_permeability"]
    for axis, mean in (("x", 200 / 101), ("y", 50.5)):
        assert 0.999 * mean <= found[axis]["lower"] <= mean <= found[axis]["upper"] <= 1.001 * mean
    assert sorted(os.listdir(tmp_path / "out")) == FILES[:2]


def test_estimate_bounds_a_solution_from_a_file(run, tmp_path):
    ap.write_solution(tmp_path / "run.npz", ap.solve(ap.generate_mesh("voronoi", 60), ap.Darcy(source=1.0)))
    result = result_of(run("estimate case.toml --solution run.npz --json", "[problem]\nsource = 1"))
    assert torsion_error(result) <= result["upper"] <= 1.1 * torsion_error(result)


def test_mesh_merges_and_converts_a_file_and_keeps_its_volume_and_groups(run):
    merged = result_of(run(["mesh", MESHES / "aquifer.msh", "--agglomerate", 50, "-o", "out.vtu", "--json"], ranks=2))
    assert (merged["cells"], merged["volume"]) == (50, pytest.approx(100 * 40))
    assert all(word in run("mesh out.vtu").stdout for word in ("50 cells in 2D", "clay", "inlet"))


def test_mesh_takes_the_options_of_the_reader_and_says_what_it_assumes(run, tmp_path):
    """Two squares that touch, each with its own vertices."""
    corners = "".join(f"{x + i} {j} 0\n" for x in (0, 1) for i, j in ((0, 0), (1, 0), (1, 1), (0, 1)))
    (tmp_path / "two.vtk").write_text(
        f"# vtk DataFile Version 3.0\ntwo\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 8 double\n{corners}"
        "CELLS 2 10\n4 0 1 2 3\n4 4 5 6 7\nCELL_TYPES 2\n9 9\n"
        "CELL_DATA 2\nSCALARS facies int 1\nLOOKUP_TABLE default\n3 7\n"
    )
    assert "A bound on this mesh assumes" in run("mesh two.vtk").stdout
    kept = result_of(run("mesh two.vtk --slits keep --groups facies --json"))
    assert (kept["boundary_faces"], kept["cell_groups"], kept["assumes"]) == (8, {"3": 1, "7": 1}, [])


def test_the_demo_runs_and_its_case_file_is_shown(run):
    assert run("demo").stdout.splitlines()[1].startswith("Flux error at most")
    assert set(result_of(run("demo --list --json"))["demos"]) == set(examples())
    assert run("demo smooth --show").stdout == examples()["smooth"].text


@pytest.mark.parametrize("name", [name for name, example in examples().items() if "exact" in example.text])
def test_the_known_pressure_of_each_demo_solves_its_problem(name):
    case = ap.read_case(examples()[name].path)
    bound = ap.estimate(ap.solve(case.mesh, case.problem, **case.solver), **case.estimate)
    assert (bound.lower or 0) <= bound.error <= bound.upper <= 2 * bound.error


def test_the_first_line_says_what_is_assumed_and_no_raw_warning_is_shown(run):
    body = (
        "import dataclasses as dc, numpy; numpy.log(numpy.zeros(1)); solution = real(mesh, problem); "
        "return dc.replace(solution, data=dc.replace(solution.data, assumes=('The rock is dry.',)))"
    )
    done = run("solve case.toml", python=with_solver(body))
    first = done.stdout.splitlines()[0]
    assert first.startswith("Conditional bound") and first.endswith("Assumes: The rock is dry.")
    assert done.returncode == 0 and not messages(done)


def test_a_run_that_cannot_converge_fails_early_with_the_reason(run):
    result = result_of(run("solve case.toml --tol 0.01 --json", TORSION + '[solver]\nscheme = "tpfa"\n'), status=1)
    assert result["cells"] < 2000 and result["diagnosis"]["kind"] == "inconsistent"
    assert sum("was not reached" in warning for warning in result["warnings"]) == 1
