"""Prepare for DOLFINx and PETSc at the moment when they are imported, by this package or by the user's script.

Doing so earlier would start MPI for `aposteriori --help`.
"""

import importlib
import os
import sys
from collections.abc import Callable
from contextlib import suppress


def _load_mpi() -> None:
    """The wheels of DOLFINx and PETSc find the MPI library only if mpi4py has loaded it."""
    with suppress(ImportError):
        importlib.import_module("mpi4py.MPI")


def _give_dolfinx_a_cache() -> None:
    """DOLFINx compiles its forms into the user's cache, and fails if that is read-only. It then gets our folder."""
    from ..kernels.cache_folders import takes_files, user_cache, writable_folder

    usual = user_cache()
    if not (usual and takes_files(usual / "fenics")) and (folder := writable_folder()):
        os.environ["XDG_CACHE_HOME"] = str(folder)


# What is done before a module loads. These are inner modules, so merely asking whether DOLFINx is there does nothing.
_PREPARATIONS: dict[str, Callable[[], None]] = {
    "petsc4py.lib": _load_mpi,
    "dolfinx.cpp": _load_mpi,
    "dolfinx.jit": _give_dolfinx_a_cache,
}


class _Preparer:
    """A finder of modules that finds none: Python asks it first, and then goes on to the usual ones."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        if name in _PREPARATIONS:
            _PREPARATIONS[name]()


def install() -> None:
    """Let Python's imports run the preparations."""
    sys.meta_path.insert(0, _Preparer())
