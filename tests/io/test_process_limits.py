"""The child processes work, and are still limited, where the system refuses `setrlimit`, as macOS does."""

import os
import shutil
import signal
import subprocess
import sys

import meshio
import pytest
from deck_texts import write_deck

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.io.parsing import process_limits

REFUSAL = """
import resource

def refuse(kind, limits):
    open({mark!r}, "w").close()
    raise ValueError("current limit exceeds maximum limit")

resource.setrlimit = refuse
"""
# It fills 1 GB within one call, which never lets go of the interpreter's lock.
GREEDY = """
import runpy, sys
runpy.run_path(sys.argv[1])["limit_this_process"](60, 100 << 20)
list(map(float, range(30_000_000)))
"""


@pytest.fixture
def refused(tmp_path, monkeypatch):
    """Make each new Python process refuse. Gives a file that exists once one has."""
    mark = tmp_path / "refused"
    (tmp_path / "sitecustomize.py").write_text(REFUSAL.format(mark=str(mark)))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    return mark


def test_meshio_reads_without_setrlimit(refused, tmp_path):
    points = [[0.0, 0.0], [2.0, 0.0], [2.0, 1.0], [0.0, 1.0]]
    # Not XDMF, since h5py does not load in a process that already has DOLFINx's version of that library.
    meshio.Mesh(points, [("triangle", [[0, 1, 2], [0, 2, 3]])]).write(tmp_path / "two.mesh")
    assert ap.read_mesh(tmp_path / "two.mesh").volume == pytest.approx(2)
    assert refused.exists()


def test_a_deck_is_read_without_setrlimit(refused, tmp_path):
    pytest.importorskip("opm")
    assert ap.read_deck(write_deck(tmp_path)).grid.mesh.cell_count == 24
    assert refused.exists()


def test_a_greedy_process_is_killed_without_setrlimit(refused):
    done = subprocess.run([sys.executable, "-c", GREEDY, process_limits.__file__], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (-signal.SIGKILL, "It needed more than 100 MiB of memory.\n")


def test_ps_gives_the_memory_where_there_is_no_proc(monkeypatch):
    if not os.path.exists("/proc/self/statm") or not shutil.which("ps"):
        pytest.skip("the two ways can be compared only on Linux with ps")
    from_proc = process_limits._resident_bytes(os.getpid())
    monkeypatch.setattr(process_limits, "open", lambda path: open(f"{path}-absent"), raising=False)  # noqa: SIM115
    assert process_limits._resident_bytes(os.getpid()) == pytest.approx(from_proc, rel=0.1)
