"""PETSc's vectors, matrices and solvers, as the steps of the method use them."""

from typing import Any

import numpy as np
from mpi4py import MPI

# isort: split
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix

from ..errors import ComputationError
from ..kernels.types import BoolArray, FloatArray, IntArray
from ..linalg.krylov import WITHOUT_MUMPS, has_mumps
from ..linalg.options import blaming_options, default_options
from ..linalg.petsc import PETSc
from ..parallel.exchange import rank_offsets

_KRYLOV = {"ksp_type": "gmres", "ksp_rtol": 1e-8, "ksp_atol": 0.0, "ksp_max_it": 300}
# A saddle point matrix delays many pivots, for which MUMPS needs spare room, in per cent.
_MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 400}
# PETSc's own LU does not pivot. With this in place of the zero block it needs no pivots, and GMRES makes up for it.
_SHIFT = -1e-10
# Rounds of iterative refinement. At high contrast the first leaves the small fluxes with few digits.
_ROUNDS = 3
# A residual counts as rounding below this share of the right-hand side and the solution, both scaled.
_SOLVED = 1e-13


def assemble(form: Any) -> Any:
    """The PETSc matrix of a bilinear UFL form."""
    matrix = assemble_matrix(fem.form(form))
    matrix.assemble()
    # PETSc frees earlier parallel objects only when all ranks ask for it together.
    PETSc.garbage_cleanup(matrix.comm)
    return matrix


def vector(comm: MPI.Comm, values: FloatArray) -> Any:
    """The PETSc vector of which this rank owns a copy of these values."""
    return PETSc.Vec().createWithArray(np.array(values, float), (len(values), None), comm=comm)


def times(matrix: Any, x: Any) -> Any:
    """The product of a PETSc matrix and a vector, as a new vector."""
    product = matrix.createVecLeft()
    matrix.mult(x, product)
    return product


def block_diagonal(comm: MPI.Comm, shape: tuple[int, int], entries: tuple[IntArray, IntArray, FloatArray]) -> Any:
    """The PETSc matrix to which each rank gives one block: its rows, columns and values. Repeated entries add up."""
    rows, columns, values = (array.ravel() for array in np.broadcast_arrays(*entries))
    first_row, first_column = (rank_offsets(comm, size)[comm.rank] for size in shape)
    matrix = PETSc.Mat().createAIJ(((shape[0], None), (shape[1], None)), comm=comm)
    matrix.setPreallocationCOO((first_row + rows).astype(PETSc.IntType), (first_column + columns).astype(PETSc.IntType))
    matrix.setValuesCOO(values.astype(float))
    return matrix


class Solver:
    """Solves with a positive definite or saddle point matrix, for the unknowns that are not `fixed`.

    It is a direct solver, unless PETSc's options under the prefix say otherwise. The system is scaled to entries near
    1, since K may be anything from 1e-20 to 1e10.
    """

    def __init__(self, matrix: Any, fixed: BoolArray, prefix: str) -> None:
        self.prefix = prefix
        self.fixed = fixed
        self.iterations = 0
        self.matrix = matrix.copy()
        first = matrix.getOwnershipRange()[0]
        self.matrix.zeroRowsColumns((first + np.flatnonzero(fixed)).astype(PETSc.IntType))
        is_constraint = self.matrix.getDiagonal().array_r == 0
        self.scales = _scale(self.matrix, is_constraint)
        try:
            with blaming_options():
                self.ksp = _krylov_solver(self.matrix, is_constraint, prefix)
        except PETSc.Error as error:
            raise self.failure(f"could not be set up (PETSc's error {error.ierr})") from error

    def solve(self, values: FloatArray) -> tuple[FloatArray, bool]:
        """From the load's owned entries to the solution's, zero where fixed; and whether it is exact to rounding."""
        load = self.scales.copy()
        load.array[:] *= values
        load.array[self.fixed] = 0.0
        solution = 0.0 * load
        correction = load.duplicate()
        residual = load
        for _ in range(_ROUNDS):
            self.ksp.solve(residual, correction)
            self.iterations += self.ksp.getIterationNumber()
            solution += correction
            residual = load - times(self.matrix, solution)
        solved = residual.norm() <= _SOLVED * (load.norm() + solution.norm()) < np.inf
        return np.where(self.fixed, 0.0, solution.array_r * self.scales.array_r), solved

    def failure(self, what: str) -> ComputationError:
        """The error that says what went wrong with this solver."""
        return ComputationError(
            f"the solver with the prefix {self.prefix} {what}; check PETSc's options for it, or use the compiled "
            "backend with the methods polygonal and sharp"
        )


def _scale(matrix: Any, is_constraint: BoolArray) -> Any:
    """Scale rows and columns alike, in place: to 1 on the diagonal, and to length 1 in the constraints' rows."""
    by_diagonal = matrix.getDiagonal()
    by_diagonal.array[:] = np.where(is_constraint, 1.0, by_diagonal.array_r) ** -0.5
    matrix.diagonalScale(by_diagonal, by_diagonal)
    starts, _, entries = matrix.getValuesCSR()
    by_row = by_diagonal.duplicate()
    by_row.array[:] = np.where(is_constraint, np.add.reduceat(entries**2, starts[:-1]), 1.0) ** -0.5
    matrix.diagonalScale(by_row, by_row)
    return by_diagonal * by_row


def _krylov_solver(matrix: Any, is_constraint: BoolArray, prefix: str) -> Any:
    """GMRES with a direct solver as its preconditioner, or what PETSc's options under the prefix say."""
    with default_options(prefix, _KRYLOV | (_MUMPS if has_mumps() else WITHOUT_MUMPS)):
        ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(matrix)
        ksp.setFromOptions()
        if ksp.getPC().getFactorSolverType() != "mumps":
            shifted = matrix.copy()
            shifted.setDiagonal(vector(matrix.comm, np.where(is_constraint, _SHIFT, 0.0)), PETSc.InsertMode.ADD_VALUES)
            ksp.setOperators(matrix, shifted)
        ksp.setUp()
    return ksp
