import json
import os
import subprocess
import sys

import numba

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.io.cases.examples import examples

COMMAND = ("-m", "aposteriori_fenicsx")


def run(*arguments, cwd=None, **environment):
    command = [sys.executable, *COMMAND, *arguments]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=os.environ | environment)


def test_it_reports_the_versions_and_the_ranks_once(mpirun, tmp_path):
    done = mpirun(2, *COMMAND, "doctor", "-o", tmp_path / "doctor.json")
    assert (done.returncode, done.stdout.count("No fault was found")) == (0, 1), done.stderr
    result = json.loads((tmp_path / "doctor.json").read_text())
    assert (result["version"], result["mpi"]["ranks"], result["problems"]) == (ap.__version__, 2, [])
    assert result["libraries"]["Numba"]["version"] == numba.__version__
    assert any(cache["writable"] and cache["folder"] in done.stdout for cache in result["caches"])


def test_it_names_a_foreign_launcher_a_missing_compiler_and_the_cache_in_use(tmp_path):
    (tmp_path / "file").touch()
    unusable = str(tmp_path / "file" / "cache")
    done = run("doctor", OMPI_COMM_WORLD_SIZE="4", CC="no-such-cc", NUMBA_CACHE_DIR=unusable, TMPDIR=str(tmp_path))
    assert done.returncode == 1 and "4 processes were launched, but each runs alone" in done.stderr
    assert "without the C compiler no-such-cc" in done.stdout
    assert f"{tmp_path}/aposteriori-fenicsx-{os.getuid()} (writable; 0 kernels" in done.stdout


def test_after_compile_the_demos_compile_nothing(tmp_path):
    done = run("doctor", "--compile", "--json", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert {"bounds in 2D", "bounds in 3D", "black oil"} <= set(json.loads(done.stdout)["compiled"])
    assert not list(tmp_path.iterdir())

    script = """
import sys
from numba.core import event
import aposteriori_fenicsx as ap

with event.install_recorder("numba:compile") as compilations:
    for path in sys.argv[1:]:
        case = ap.read_case(path)
        ap.estimate(ap.solve(case.mesh, case.problem, **case.solver), **case.estimate)
assert not compilations.buffer, {each.data["dispatcher"] for _, each in compilations.buffer}
"""
    cases = [str(examples()[name].path) for name in ("lens", "cube", "river", "dam")]
    done = subprocess.run(
        [sys.executable, "-c", script, *cases], capture_output=True, text=True, env=os.environ | {"CC": "false"}
    )
    assert done.returncode == 0, done.stderr
