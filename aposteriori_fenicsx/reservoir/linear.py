"""PETSc's Krylov solvers for a Newton step: GCR with CPR, or BiCGStab with ILU(0). Everything is collective."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..adaptivity.stopping import solve_until
from ..arrays.compiled import Size, tight
from ..arrays.cursors import at
from ..arrays.lanes import lane, load_quad, quad
from ..arrays.ragged import Ragged
from ..arrays.types import FloatArray
from ..parallel.multigrid import Multigrid
from ..parallel.petsc import PETSc
from ..parallel.rows import Rows
from .block_rows import BlockRows, IncompleteFactors, Pattern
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
        self._jacobian, comm = Jacobian(network, perforations, scales), network.layout.comm
        rows = self._jacobian.rows
        sizes = (rows.scales.size, len(scales) * rows.layout.size)
        matrix = PETSc.Mat().createPython((sizes, sizes), rows, comm=comm).setUp()
        self._change, self._right = matrix.createVecs()
        self._factors = IncompleteFactors(rows)
        self._stages = _TwoStages(rows, self._factors) if kind == "cpr" else None
        self._solver = PETSc.KSP().create(comm)
        self._solver.setOperators(matrix)
        self._solver.setType("gcr" if kind == "cpr" else "bcgs")
        self._solver.setPCSide(PETSc.PC.Side.RIGHT)
        self._solver.getPC().setType("python")
        self._solver.getPC().setPythonContext(self._stages or self._factors)

    def solve(
        self, step: Step, at: Iterate, tolerance: float, enough: Callable[[FloatArray, float], bool]
    ) -> tuple[FloatArray | None, int, float]:
        """Newton's change of the local cells' unknowns, or None if there is none; the iterations; and η_rem.

        The solver stops when its residual has fallen by `tolerance`. Before that, `enough` is shown iterates, each
        some iterations after the last, with the norms of their residuals, and may stop it.
        """
        self._jacobian.assemble(step, at, self._right.array.reshape(self._jacobian.rows.scales.shape))
        self._factors.renew()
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
        owned = vector.array_r.reshape(self._jacobian.rows.scales.shape)[: self._layout.owned_count]
        return self._layout.spread(owned)


class _TwoStages:
    """CPR: a multigrid cycle on the balance of volumes for the pressure, then ILU(0) on what is left.

    The multigrid hierarchy is kept until the iterations that its age has cost would have paid for a new one.
    """

    def __init__(self, rows: BlockRows, factors: IncompleteFactors) -> None:
        self._rows, self._factors, self._rest = rows, factors, np.empty(rows.scales.size)
        self._volumes, self._pressure = np.empty(len(rows.scales)), np.empty(len(rows.layout.numbers))
        self._pace, self._lost = 0.0, np.inf

    def prepare(self, at: Iterate, cells: int) -> None:
        """After the Jacobian has changed."""
        rows, (starts, _, _, columns) = self._rows, self._rows.pattern
        if self._lost > _SETUP:
            weights, values = np.zeros_like(rows.scales), np.empty(len(columns))
            weights[:cells], weights[cells:, 0] = partial_volumes(at.properties)[:cells], 1.0
            self._weights = weights / rows.scales
            _pressure_rows(rows.size, starts, weights, rows.entries[0], values)
            self._multigrid = Multigrid(Rows.of_compressed(rows.layout, starts, columns.copy(), values))
            self._pace, self._lost = 0.0, 0.0

    def record(self, iterations: int, reduction: float) -> None:
        """After a solve. Even a hierarchy that does as well as when it was new ages a little."""
        digits = -np.log10(min(max(reduction, 1e-16), 0.9))
        self._pace = self._pace or iterations / digits
        self._lost += max(iterations - digits * self._pace, 0.0) + _AGEING

    def apply(self, _: Any, residual: Any, change: Any) -> None:
        """PETSc calls this."""
        rows, right, pressure, count = self._rows, residual.array_r, self._pressure, len(self._volumes)
        _restrict(rows.size, self._weights, right, self._volumes)
        pressure[:count] = self._multigrid(self._volumes)
        _remove(rows.size, rows.pattern, rows.entries, rows.scales, rows.layout.update(pressure), right, self._rest)
        self._factors.solve(self._rest, change.array_w)
        change.array[:: len(rows.size)] += pressure[:count]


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
    pattern: Pattern,
    entries: FloatArray,
    scales: FloatArray,
    pressure: FloatArray,
    residual: FloatArray,
    rest: FloatArray,
) -> None:
    (starts, _, _, columns), m = pattern, len(size)
    for row in range(len(scales)):
        for c in range(0, m, 4):
            total = quad(0.0, 0.0, 0.0, 0.0)
            for k in range(starts[row], starts[row + 1]):
                total += pressure[columns[k]] * load_quad(at(entries, k * m + c), 0)
            for k in range(min(4, m - c)):
                rest[row * m + c + k] = residual[row * m + c + k] - scales[row, c + k] * lane(total, k)
