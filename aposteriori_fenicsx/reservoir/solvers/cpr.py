"""The constrained pressure residual (CPR) preconditioner."""

from typing import Any

import numpy as np

from ...kernels.compiled import Size, njit_inline
from ...kernels.cursors import at
from ...kernels.lanes import lane, load_quad, quad
from ...kernels.types import FloatArray, IndexArray
from ...linalg.distributed_csr import DistributedCSR
from ...linalg.krylov import approximate_inverse
from ...linalg.options import CPR
from ..fluids.properties import Properties, partial_volumes
from .block_rows import BlockRows, IncompleteFactors

# In iterations: about what a new multigrid hierarchy costs, and what an old one is taken to lose in each solve.
_SETUP_COST = 10.0
_AGEING = 0.5


class ConstrainedPressureResidual:
    """A multigrid cycle on the balance of volumes for the pressure, then ILU(0) on what is left. Collective.

    The balance of volumes is the sum of a cell's equations, weighted by the components' partial volumes. In it the
    storage depends on the pressure alone. The multigrid hierarchy is kept until the iterations that its age has cost
    would have paid for a new one. PETSc's options with the prefix cpr_ replace the cycle.
    """

    def __init__(self, rows: BlockRows, factors: IncompleteFactors) -> None:
        self._rows = rows
        self._factors = factors
        self._volume_residual = np.empty(len(rows.scales))
        self._pressure = np.empty(len(rows.layout.numbers))
        self._rest = np.empty(rows.scales.size)
        self._iterations_per_digit = 0.0
        self._iterations_lost = np.inf

    def prepare(self, properties: Properties, cells: int) -> None:
        """After the Jacobian has changed: make a new hierarchy if one is due. The first `cells` rows are of cells."""
        if self._iterations_lost <= _SETUP_COST:
            return
        rows = self._rows
        weights = np.zeros_like(rows.scales)
        weights[:cells] = partial_volumes(properties)[:cells]
        weights[cells:, 0] = 1.0
        self._weights = weights / rows.scales
        values = np.empty(len(rows.pattern.columns))
        _pressure_matrix(rows.size, rows.pattern.starts, weights, rows.entries[0], values)
        matrix = DistributedCSR.of_compressed(rows.layout, rows.pattern.starts, rows.pattern.columns.copy(), values)
        self._pressure_stage = approximate_inverse(matrix, CPR)
        self._iterations_per_digit = 0.0
        self._iterations_lost = 0.0

    def record(self, iterations: int, reduction: float) -> None:
        """After a solve: count what it took beyond the hierarchy's first one."""
        digits = -np.log10(min(max(reduction, 1e-16), 0.9))
        self._iterations_per_digit = self._iterations_per_digit or iterations / digits
        self._iterations_lost += max(iterations - digits * self._iterations_per_digit, 0.0) + _AGEING

    def apply(self, _: Any, residual: Any, change: Any) -> None:
        """As a preconditioner of PETSc's."""
        rows = self._rows
        right = residual.array_r
        owned = slice(len(self._volume_residual))
        _restrict(rows.size, self._weights, right, self._volume_residual)
        self._pressure[owned] = self._pressure_stage(self._volume_residual)
        pressure = rows.layout.update(self._pressure)
        _subtract_pressure(rows.size, rows.plain_pattern, rows.entries, rows.scales, pressure, right, self._rest)
        self._factors.solve(self._rest, change.array_w)
        change.array[:: len(rows.size)] += self._pressure[owned]


@njit_inline
def _pressure_matrix(
    size: Size, starts: IndexArray, weights: FloatArray, by_pressure: FloatArray, values: FloatArray
) -> None:
    """Fill `values` with the weighted sum of each block's derivatives by the pressure."""
    for row in range(len(weights)):
        for k in range(starts[row], starts[row + 1]):
            values[k] = 0.0
            for c in range(len(size)):
                values[k] += weights[row, c] * by_pressure[k, c]


@njit_inline
def _restrict(size: Size, weights: FloatArray, residual: FloatArray, volumes: FloatArray) -> None:
    """Fill `volumes` with the weighted sum of each row's residuals."""
    for row in range(len(volumes)):
        volume = 0.0
        for c in range(len(size)):
            volume += weights[row, c] * residual[row * len(size) + c]
        volumes[row] = volume


@njit_inline
def _subtract_pressure(
    size: Size,
    pattern: tuple[IndexArray, ...],
    entries: FloatArray,
    scales: FloatArray,
    pressure: FloatArray,
    residual: FloatArray,
    rest: FloatArray,
) -> None:
    """Fill `rest` with the residual less the matrix times a change of the pressures alone."""
    starts, _, _, columns = pattern
    m = len(size)
    for row in range(len(scales)):
        for c in range(0, m, 4):
            product = quad(0.0, 0.0, 0.0, 0.0)
            for k in range(starts[row], starts[row + 1]):
                product += pressure[columns[k]] * load_quad(at(entries, k * m + c), 0)
            for k in range(min(4, m - c)):
                rest[row * m + c + k] = residual[row * m + c + k] - scales[row, c + k] * lane(product, k)
