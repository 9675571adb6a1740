import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# The tests run more ranks than a small machine has cores, and MPICH's would spin while they wait.
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")

ROOT = Path(__file__).parent.parent

# What NumPy, SciPy and Numba would print to a user of the library.
RAW_WARNINGS = ("RuntimeWarning", "scipy.sparse.SparseWarning", "numba.core.errors.NumbaWarning")


def pytest_configure(config):
    for category in RAW_WARNINGS:
        config.addinivalue_line("filterwarnings", f"error::{category}")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public meshes and decks, which the project does not ship."""
    folder = Path(os.environ.get("APOSTERIORI_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data are absent: set APOSTERIORI_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def mpirun():
    """Run `python ARGUMENTS` on so many ranks, and return the finished process."""
    beside = Path(sys.executable).with_name("mpirun")
    launcher = str(beside) if beside.exists() else "mpirun"

    def run(ranks, *arguments, **options):
        command = [launcher, "-n", str(ranks), sys.executable, *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, timeout=600, stdin=subprocess.DEVNULL, **options)

    return run
