"""PETSc's Krylov solvers for diffusion problems: CG if the matrix is symmetric, and else GMRES.

PETSc's options under a solver's prefix replace what is set here. Whoever chooses a preconditioner gets the matrix in
PETSc's own AIJ format, which every preconditioner takes. Making a solver is collective.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..kernels.types import FloatArray
from .distributed_csr import DistributedCSR
from .multigrid import Multigrid
from .options import default_options, options_under
from .petsc import PETSc
from .petsc_arrays import to_petsc

# From a residual by owned row to an approximate solution.
type Preconditioner = Callable[[FloatArray], FloatArray]

# The room, in per cent, that MUMPS keeps for pivoting.
_MUMPS_SPARE_ROOM = 80
# Every rank factors the whole matrix by PETSc's own LU. Its test for a zero pivot is absolute, and K may be 1e-20.
WITHOUT_MUMPS = {"pc_type": "redundant", "redundant_pc_factor_zeropivot": 0.0}


def with_multigrid(rows: DistributedCSR, symmetric: bool, prefix: str) -> Any:
    """A KSP that is preconditioned by our algebraic multigrid, unless the user has chosen a preconditioner."""
    return with_preconditioner(rows, lambda: Multigrid(rows), prefix, _method(symmetric), symmetric=symmetric)


def with_factors(rows: DistributedCSR, symmetric: bool, prefix: str) -> Any:
    """A KSP that is preconditioned by a direct solver: MUMPS, if PETSc has it."""
    chosen = options_under(prefix)
    defaults: dict[str, Any]
    if "pc_factor_mat_solver_type" in chosen:
        # Not every package has Cholesky's factorisation.
        defaults = {"pc_type": "lu"}
    elif has_mumps():
        defaults = {
            "pc_type": "cholesky" if symmetric else "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_14": _MUMPS_SPARE_ROOM,
        }
    else:
        defaults = WITHOUT_MUMPS
    solver = _new_solver(to_petsc(rows), symmetric, prefix, _method(symmetric))
    _set_up_from_options(solver, defaults)
    return solver


def with_preconditioner(
    rows: DistributedCSR, make_default: Callable[[], Preconditioner], prefix: str, method: str, *, symmetric: bool
) -> Any:
    """A KSP with one of our preconditioners, unless the user has chosen one.

    Args:
        rows: The matrix. With our preconditioner, PETSc works on it without a copy.
        make_default: Makes our preconditioner, if it is needed.
        prefix: Of the solver's options.
        method: The type of the KSP, unless the user has chosen one.
        symmetric: Whether the matrix is symmetric and positive definite.
    """
    chosen = options_under(prefix)
    if "pc_type" in chosen:
        solver = _new_solver(to_petsc(rows), symmetric, prefix, method)
    else:
        size = (len(rows), rows.layout.size)
        matrix = PETSc.Mat().createPython((size, size), rows, comm=rows.layout.comm).setUp()
        solver = _new_solver(matrix, symmetric, prefix, method)
        solver.getPC().setType("python")
        solver.getPC().setPythonContext(_OwnPreconditioner(make_default()))
    if chosen:
        _set_up_from_options(solver, {})
    return solver


def approximate_inverse(rows: DistributedCSR, prefix: str) -> Preconditioner:
    """One cycle of our multigrid; or, if the user has options with this prefix, a KSP that is preonly by default."""
    if not options_under(prefix):
        return Multigrid(rows)
    solver = with_preconditioner(rows, lambda: Multigrid(rows), prefix, "preonly", symmetric=False)
    x, right = solver.getOperators()[0].createVecs()

    def solve(residual: FloatArray) -> FloatArray:
        right.array_w[:] = residual
        solver.solve(right, x)
        return np.array(x.array_r)

    return solve


def has_mumps() -> bool:
    """Whether this PETSc was built with MUMPS."""
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def set_tolerances(solver: Any, rtol: float, max_it: int) -> None:
    """Stop a KSP when its residual has fallen by `rtol`, or after `max_it` iterations; or as the user has said."""
    chosen = options_under(solver.getOptionsPrefix())
    ours = {"rtol": rtol, "atol": 0.0, "max_it": max_it}
    solver.setTolerances(**{name: value for name, value in ours.items() if f"ksp_{name}" not in chosen})


def has_chosen_tolerance(prefix: str) -> bool:
    """Whether the user has said at which residual the solver with this prefix stops."""
    return not options_under(prefix).keys().isdisjoint(["ksp_rtol", "ksp_atol"])


class _OwnPreconditioner:
    """A function on arrays as the context of a PC of the type python."""

    def __init__(self, precondition: Preconditioner) -> None:
        self._precondition = precondition

    def apply(self, _: Any, residual: Any, x: Any) -> None:
        # A copy, since Numba would compile each kernel again for an array that is read-only.
        x.array_w[:] = self._precondition(residual.array_r.copy())


def _method(symmetric: bool) -> str:
    return "cg" if symmetric else "gmres"


def _new_solver(matrix: Any, symmetric: bool, prefix: str, method: str) -> Any:
    # PETSc frees parallel objects only when all ranks ask for it together.
    PETSc.garbage_cleanup(matrix.comm)
    matrix.setOption(PETSc.Mat.Option.SPD, symmetric)
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOptionsPrefix(prefix)
    solver.setOperators(matrix)
    solver.setType(method)
    if options_under(prefix).get("ksp_type", method) == "cg":
        # With a good preconditioner B, this norm of the residual, (rᵀB r)^½, is close to the energy norm of the error.
        solver.setNormType(PETSc.KSP.NormType.NATURAL)
    return solver


def _set_up_from_options(solver: Any, defaults: Mapping[str, Any]) -> None:
    with default_options(solver.getOptionsPrefix(), defaults):
        solver.setFromOptions()
        # Every solve is for a correction, so what its vector holds before is no guess.
        solver.setInitialGuessNonzero(False)
        solver.setUp()
