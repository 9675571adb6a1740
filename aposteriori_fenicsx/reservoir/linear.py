"""PETSc's Krylov solvers for a Newton step: GCR with CPR, or BiCGStab with ILU(0). Everything is collective."""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from ..adaptivity.stopping import solve_until
from ..arrays.compiled import Size, size_of, tight
from ..arrays.ragged import Ragged
from ..arrays.types import FloatArray
from ..parallel.exchange import rank_offsets
from ..parallel.multigrid import Multigrid
from ..parallel.petsc import PETSc
from ..parallel.rows import Rows, local_columns
from .fluids.fluid import partial_volumes
from .jacobian import Jacobian
from .network import Network
from .step import Iterate, Step

_MOST_ITERATIONS = {"cpr": 60, "ilu": 1000}
# In iterations: about what a new multigrid hierarchy costs, and what an old one is taken to lose in each solve.
_SETUP, _AGEING = 10.0, 0.5


class LinearSolver:
    """For one network with one set of perforations."""

    def __init__(self, kind: str, network: Network, perforations: Ragged, scales: FloatArray) -> None:
        PETSc.garbage_cleanup(network.layout.comm)
        self._layout, self._limit = network.layout, _MOST_ITERATIONS[kind]
        self.jacobian = Jacobian(network, perforations, scales)
        matrix = self.jacobian.matrix
        self._change, self._right = matrix.createVecs()
        self._solver = PETSc.KSP().create(matrix.comm)
        self._solver.setOperators(matrix)
        self._solver.setType("gcr" if kind == "cpr" else "bcgs")
        self._solver.setPCSide(PETSc.PC.Side.RIGHT)
        self._stages = _TwoStages(self.jacobian, self._layout.comm) if kind == "cpr" else None
        if self._stages:
            self._solver.getPC().setType("python")
            self._solver.getPC().setPythonContext(self._stages)
        else:
            _incomplete_factors(self._solver.getPC())

    def solve(
        self, step: Step, at: Iterate, tolerance: float, enough: Callable[[FloatArray, float], bool]
    ) -> tuple[FloatArray | None, int, float]:
        """Newton's change of the local cells' unknowns, or None if there is none; the iterations; and η_rem.

        The solver stops when its residual has fallen by `tolerance`. Before that, `enough` is shown iterates, each
        some iterations after the last, with the norms of their residuals, and may stop it.
        """
        self._right.array[:] = self.jacobian.assemble(step, at).ravel()
        if self._stages:
            self._stages.prepare(at, step.network.owned_count)
        first = self._right.norm()

        def test(_: Any, current: Any) -> bool:
            return enough(self._on_cells(current), self._solver.getResidualNorm())

        solve_until(self._solver, self._right, self._change, test, self._limit, tolerance)
        count, last = self._solver.getIterationNumber(), self._solver.getResidualNorm()
        if self._stages:
            self._stages.record(count, last / first if first else 0.0)
        usable = last <= first and np.isfinite(self._change.norm())
        return self._on_cells(self._change) if usable else None, count, last

    def _on_cells(self, vector: Any) -> FloatArray:
        owned = vector.array_r.reshape(self.jacobian.scales.shape)[: len(self._layout.owned)]
        return self._layout.spread(owned) if self._layout.comm.size > 1 else owned.copy()


def _incomplete_factors(preconditioner: Any) -> Any:
    """ILU(0) by blocks, on each rank's rows."""
    preconditioner.setType("ilu" if preconditioner.comm.size == 1 else "bjacobi")
    return preconditioner


class _TwoStages:
    """CPR: a multigrid cycle on the balance of volumes for the pressure, then ILU(0) on what is left.

    The multigrid hierarchy is kept until the iterations that its age has cost would have paid for a new one.
    """

    def __init__(self, jacobian: Jacobian, comm: MPI.Comm) -> None:
        self._jacobian, matrix = jacobian, jacobian.matrix
        self._factors = _incomplete_factors(PETSc.PC().create(matrix.comm))
        self._factors.setOperators(matrix)
        self._layout, self._columns = local_columns(rank_offsets(comm, len(jacobian.scales)), comm, jacobian.indices)
        self._rest, self._pushes = matrix.createVecRight(), np.empty(jacobian.blocks.shape[:2])
        self._size, self._rows = size_of(jacobian.scales.shape[1]), jacobian.indptr.astype(np.uint32)
        self._pace, self._lost = 0.0, np.inf

    def prepare(self, at: Iterate, cells: int) -> None:
        """After the Jacobian has changed."""
        jacobian = self._jacobian
        self._factors.setUp()
        _pressure_columns(self._size, self._rows, jacobian.scales, jacobian.blocks, self._pushes)
        if self._lost > _SETUP:
            weights, values = np.zeros_like(jacobian.scales), np.empty(len(jacobian.indices))
            weights[:cells], weights[cells:, 0] = partial_volumes(at.properties)[:cells], 1.0
            self._weights = weights / jacobian.scales
            _pressure_rows(self._size, self._rows, self._weights, self._pushes, values)
            self._multigrid = Multigrid(Rows.of_compressed(self._layout, jacobian.indptr, self._columns.copy(), values))
            self._pace, self._lost = 0.0, 0.0

    def record(self, iterations: int, reduction: float) -> None:
        """After a solve. Even a hierarchy that does as well as when it was new ages a little."""
        digits = -np.log10(min(max(reduction, 1e-16), 0.9))
        self._pace = self._pace or iterations / digits
        self._lost += max(iterations - digits * self._pace, 0.0) + _AGEING

    def apply(self, _: Any, residual: Any, change: Any) -> None:
        """PETSc calls this."""
        right = residual.array_r
        volumes, pressure = np.empty(len(self._weights)), np.empty(len(self._layout.numbers))
        _restrict(self._size, self._weights, right, volumes)
        pressure[: len(volumes)] = self._multigrid(volumes)
        self._layout.update(pressure)
        _remove(self._size, self._rows, self._columns, self._pushes, pressure, right, self._rest.array_w)
        self._factors.apply(self._rest, change)
        change.array[:: len(self._size)] += pressure[: len(self._weights)]


@tight
def _pressure_columns(size: Size, rows: np.ndarray, scales: FloatArray, blocks: FloatArray, pushes: FloatArray) -> None:
    for row in range(len(scales)):
        for k in range(rows[row], rows[row + 1]):
            for c in range(len(size)):
                pushes[k, c] = scales[row, c] * blocks[k, 0, c]


@tight
def _pressure_rows(size: Size, rows: np.ndarray, weights: FloatArray, pushes: FloatArray, values: FloatArray) -> None:
    for row in range(len(weights)):
        for k in range(rows[row], rows[row + 1]):
            values[k] = 0.0
            for c in range(len(size)):
                values[k] += weights[row, c] * pushes[k, c]


@tight
def _restrict(size: Size, weights: FloatArray, residual: FloatArray, volumes: FloatArray) -> None:
    for row in range(len(volumes)):
        total = 0.0
        for c in range(len(size)):
            total += weights[row, c] * residual[row * len(size) + c]
        volumes[row] = total


@tight
def _remove(
    size: Size,
    rows: np.ndarray,
    columns: np.ndarray,
    pushes: FloatArray,
    pressure: FloatArray,
    residual: FloatArray,
    rest: FloatArray,
) -> None:
    for row in range(len(rows) - 1):
        for c in range(len(size)):
            total = residual[row * len(size) + c]
            for k in range(rows[row], rows[row + 1]):
                total -= pushes[k, c] * pressure[columns[k]]
            rest[row * len(size) + c] = total
