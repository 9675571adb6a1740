"""PETSc's Krylov solvers, set up for diffusion problems: CG, or GMRES. Everything here is collective."""

from typing import Any

from .distributed_csr import DistributedCSR
from .multigrid import Multigrid
from .petsc import PETSc
from .petsc_arrays import to_petsc

# MUMPS's control of the room, in per cent, that it keeps for pivoting.
_SPARE_ROOM = (14, 80)


def with_multigrid(rows: DistributedCSR, symmetric: bool) -> Any:
    """Preconditioned by algebraic multigrid, with which it shares the matrix."""
    size = (len(rows), rows.layout.size)
    solver = _new_solver(PETSc.Mat().createPython((size, size), rows, comm=rows.layout.comm).setUp(), symmetric)
    solver.getPC().setType("python")
    solver.getPC().setPythonContext(Multigrid(rows))
    return solver


def with_factors(rows: DistributedCSR, symmetric: bool) -> Any:
    """Preconditioned by a direct solver."""
    solver = _new_solver(to_petsc(rows), symmetric)
    factors = solver.getPC()
    factors.setType("cholesky" if symmetric else "lu")
    factors.setFactorSolverType("mumps")
    factors.setFactorSetUpSolverType()
    factors.getFactorMatrix().setMumpsIcntl(*_SPARE_ROOM)
    return solver


def _new_solver(matrix: Any, symmetric: bool) -> Any:
    """With the norm in which the residual is close to the error."""
    # PETSc frees parallel objects only when all ranks ask for it together.
    PETSc.garbage_cleanup(matrix.comm)
    solver = PETSc.KSP().create(matrix.comm)
    matrix.setOption(PETSc.Mat.Option.SPD, symmetric)
    solver.setOperators(matrix)
    solver.setType("cg" if symmetric else "gmres")
    solver.setNormType(PETSc.KSP.NormType.NATURAL if symmetric else PETSc.KSP.NormType.PRECONDITIONED)
    return solver
