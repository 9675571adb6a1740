"""PETSc, loaded after MPI: the wheels find their MPI library only through mpi4py."""

from mpi4py import MPI  # noqa: F401

# isort: split
from petsc4py import PETSc

__all__ = ["PETSc"]
