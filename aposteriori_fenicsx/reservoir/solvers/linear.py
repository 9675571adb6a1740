"""PETSc's Krylov solvers for one Newton iteration (the paper's Section 7.7). Everything is collective.

`ilu` is the paper's BiCGStab with ILU(0). `cpr` is GCR with the preconditioner of `cpr.py`. PETSc's options
with the prefix reservoir_ replace the method, the preconditioner or both.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...kernels.ragged import Ragged
from ...kernels.types import FloatArray
from ...linalg.options import RESERVOIR, options_under
from ...linalg.petsc import PETSc
from ...solvers.stopping import solve_until
from ..discretisation.network import Network
from ..discretisation.time_step import StepIterate, TimeStep
from .assembled import AssembledJacobian
from .block_rows import IncompleteFactors
from .cpr import ConstrainedPressureResidual
from .jacobian import Jacobian

_MOST_ITERATIONS = {"cpr": 60, "ilu": 1000}


class LinearResult(NamedTuple):
    """The end of a linear solve.

    Attributes:
        change: Of the local cells' unknowns; None if the solver made its residual no smaller.
        iterations: All that it made.
        remainder: η_rem, the norm of the last linear residual.
    """

    change: FloatArray | None
    iterations: int
    remainder: float


class LinearSolver:
    """The Jacobian, its preconditioner and a Krylov solver, for one network with one set of perforations."""

    def __init__(self, kind: str, network: Network, perforations: Ragged, scales: FloatArray) -> None:
        comm = network.layout.comm
        PETSc.garbage_cleanup(comm)
        self._layout = network.layout
        self._limit = _MOST_ITERATIONS[kind]
        self._jacobian = Jacobian(network, perforations, scales)
        rows = self._jacobian.rows
        self._chosen = options_under(RESERVOIR)
        self._solver = PETSc.KSP().create(comm)
        self._solver.setOptionsPrefix(RESERVOIR)
        self._solver.setType("gcr" if kind == "cpr" else "bcgs")
        self._matrix_copy: AssembledJacobian | IncompleteFactors
        self._cpr = None
        if "pc_type" in self._chosen:
            self._matrix_copy = AssembledJacobian(rows)
            matrix = self._matrix_copy.matrix
            self._limit = max(_MOST_ITERATIONS.values())
        else:
            self._matrix_copy = IncompleteFactors(rows)
            sizes = (rows.scales.size, len(scales) * rows.layout.size)
            matrix = PETSc.Mat().createPython((sizes, sizes), rows, comm=comm).setUp()
            if kind == "cpr":
                self._cpr = ConstrainedPressureResidual(rows, self._matrix_copy)
            self._solver.getPC().setType("python")
            self._solver.getPC().setPythonContext(self._cpr or self._matrix_copy)
        self._solver.setOperators(matrix)
        self._change, self._right = matrix.createVecs()
        if self._chosen.get("ksp_type") != "preonly":
            # So that the solver's own residual is the true one. Most methods then precondition from the right.
            self._solver.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        if self._chosen:
            self._solver.setFromOptions()
            self._solver.setInitialGuessNonzero(False)

    def solve(
        self, step: TimeStep, iterate: StepIterate, tolerance: float, enough: Callable[[FloatArray, float], bool]
    ) -> LinearResult:
        """Set up the linear system at an iterate, and run the algebraic solver loop of the paper's algorithm.

        The solver stops when its residual has fallen by the factor `tolerance`. Before that, `enough` is shown changes
        of the unknowns with their η_rem, each j iterations after the last, and may stop it.
        """
        self._jacobian.assemble(step, iterate, self._right.array.reshape(self._jacobian.rows.scales.shape))
        self._matrix_copy.renew()
        if self._cpr:
            self._cpr.prepare(iterate.properties, step.network.owned_count)
        first_norm = self._right.norm()

        def test(_: Any, current: Any) -> bool:
            return enough(self._on_cells(current), self._solver.getResidualNorm())

        solve_until(self._solver, self._right, self._change, test, limit=self._limit, tolerance=tolerance)
        iterations = self._solver.getIterationNumber()
        remainder = self._true_remainder() if self._chosen else self._solver.getResidualNorm()
        if self._cpr:
            self._cpr.record(iterations, remainder / first_norm if first_norm else 0.0)
        usable = remainder <= first_norm and np.isfinite(self._change.norm())
        return LinearResult(self._on_cells(self._change) if usable else None, iterations, remainder)

    def _true_remainder(self) -> float:
        """The norm of the linear residual. A solver that the user has chosen may measure another, or none."""
        residual = self._right.duplicate()
        self._solver.getOperators()[0].mult(self._change, residual)
        residual.aypx(-1.0, self._right)
        return float(residual.norm())

    def _on_cells(self, vector: Any) -> FloatArray:
        """Shape (local cells, m), without the wells' unknowns."""
        owned = vector.array_r.reshape(self._jacobian.rows.scales.shape)[: self._layout.owned_count]
        return self._layout.spread(owned)
