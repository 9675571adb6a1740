"""What `aposteriori doctor` finds out about an installation."""

import importlib
import os
import platform
import shlex
import shutil
import sys
import sysconfig
from pathlib import Path
from typing import Any

from mpi4py import MPI

from .. import __version__
from ..errors import ComputationError
from ..kernels.cache_folders import readable_folders, takes_files, writable_folder
from .versions import LIBRARIES, installed_version, require_real_doubles, standing

# The variables in which launchers give the number of processes that they started.
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")


def survey() -> dict[str, Any]:
    """This rank's facts, with `problems` that keep the package from working and `warnings` that do not.

    Collective, since it starts PETSc.
    """
    problems: list[str] = []
    warnings: list[str] = []
    return {
        "version": __version__,
        "python": platform.python_version(),
        "platform": f"{platform.system()} {platform.machine()}",
        "libraries": _libraries(problems, warnings),
        "petsc": _petsc(problems),
        "mpi": _mpi(problems),
        "compiler": _compiler(warnings),
        "caches": _caches(warnings),
        "problems": problems,
        "warnings": warnings,
    }


def _libraries(problems: list[str], warnings: list[str]) -> dict[str, Any]:
    found = {}
    for library in LIBRARIES:
        version = installed_version(*library.distributions)
        state = standing(library)
        found[library.name] = {"version": version, "standing": state, "supported": library.supported}
        if library.only_for_decks and state in ("not found", "too old"):
            warnings.append(
                f"Decks cannot be read without {library.name} {library.supported}: install the extra [decks]."
            )
        elif state == "too old":
            problems.append(f"{library.name} {version} is too old, and {library.supported} is needed")
        elif state == "newer than tested":
            warnings.append(f"{library.name} {version} is newer than the tested {library.supported}.")
    if not problems:
        problems += _import_failures("numba", "dolfinx")
    return found


def _import_failures(*modules: str) -> list[str]:
    """A library may be installed and still not load, as when it was built for another MPI or NumPy."""
    failures = []
    for module in modules:
        try:
            importlib.import_module(module)
        except Exception as error:
            failures.append(f"{module} does not load ({error})")
    return failures


def _petsc(problems: list[str]) -> dict[str, Any] | None:
    if failures := _import_failures("petsc4py.PETSc"):
        problems += failures
        return None
    from petsc4py import PETSc

    try:
        require_real_doubles(PETSc.ScalarType)
    except ComputationError as error:
        problems.append(str(error))
    return {
        "version": ".".join(map(str, PETSc.Sys.getVersion())),
        "scalars": PETSc.ScalarType.__name__,
        "index_bits": 8 * PETSc.IntType().itemsize,
    }


def _mpi(problems: list[str]) -> dict[str, Any]:
    ranks = MPI.COMM_WORLD.size
    vendor, release = MPI.get_vendor()
    launcher = shutil.which("mpirun", path=Path(sys.executable).parent) or shutil.which("mpirun")
    launched = max(int(os.environ.get(name, ranks)) for name in _SIZE_VARIABLES)
    if launched > ranks:
        problems.append(
            f"{launched} processes were launched, but each runs alone: the launcher is not of this {vendor}"
        )
    return {"library": f"{vendor} {'.'.join(map(str, release))}", "ranks": ranks, "launcher": launcher}


def _compiler(warnings: list[str]) -> str | None:
    """A missing one is no problem where the cache already holds the forms."""
    name = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    compiler = shutil.which(name)
    if compiler is None:
        warnings.append(f"No new form can be compiled without the C compiler {name}. Install it, or name one in CC.")
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        warnings.append("No new form can be compiled without Python's headers. On Debian, install python3-dev.")
    return compiler


def _caches(warnings: list[str]) -> list[dict[str, Any]]:
    """The folders that are searched for compiled code, and that exist."""
    if writable_folder() is None:
        warnings.append("No cache can be written, so each run compiles anew. Set NUMBA_CACHE_DIR to a folder of yours.")
    return [
        {
            "folder": str(folder),
            "writable": takes_files(folder),
            "kernels": len(list(folder.glob("*.kernel"))),
            "forms": len(list(folder.glob("*.so"))),
        }
        for folder in readable_folders()
        if os.path.isdir(folder)
    ]
