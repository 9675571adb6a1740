"""What importing the package does, in a new process."""

import os
import subprocess
import sys
from importlib import metadata

import pytest

import aposteriori_fenicsx as ap


def run(script, **environment):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "statement", ["import dolfinx", "from petsc4py import PETSc", "import petsc4py; petsc4py.init()"]
)
def test_dolfinx_and_petsc_load_without_mpi4py_being_imported_first(statement):
    run(f"import aposteriori_fenicsx\n{statement}")


def test_neither_the_import_nor_a_search_for_dolfinx_starts_mpi():
    run("""
import importlib.util, sys
import aposteriori_fenicsx as ap
assert importlib.util.find_spec("dolfinx") and ap.__version__ and ap.reservoir.Options and not hasattr(ap, "solv")
assert not {"mpi4py", "numpy"} & set(sys.modules)
""")


def test_the_version_is_the_installed_one():
    assert ap.__version__ == metadata.version("aposteriori-fenicsx")


def test_dolfinx_compiles_a_form_where_the_users_cache_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    script = """
import aposteriori_fenicsx
import dolfinx, ufl
from mpi4py import MPI
domain = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 2)
assert abs(dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * ufl.dx(domain))) - 1) < 1e-14
"""
    run(script, XDG_CACHE_HOME=str(tmp_path / "file" / "cache"), NUMBA_CACHE_DIR=str(tmp_path / "ours"))
