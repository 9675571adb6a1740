"""A phase's volume factor B and viscosity μ by pressure, kept as the *shrinkage* 1/B and the *fluidity* 1/(B μ)."""

import numpy as np

from ...errors import InputError
from ...kernels.compiled import njit_inline
from ...kernels.types import FloatArray
from ..tables import PackedTables, checked_columns, linear_rows, look_up
from .description import Liquid, PressureTable

# Far outside a table, both are held at this share of their first values, so that they stay positive.
_FLOOR = 1e-3


def pressure_columns(table: PressureTable, subject: str, least: int = 2) -> list[FloatArray]:
    """The columns p, B and μ, checked."""
    pressures, factors, viscosities = checked_columns(
        subject, table.pressures, table.volume_factors, table.viscosities, least=least
    )
    if min(factors.min(), viscosities.min()) <= 0:
        raise InputError(f"{subject} holds a volume factor or a viscosity that is not positive")
    return [pressures, factors, viscosities]


def phase_rows(phase: Liquid | PressureTable | None, subject: str) -> FloatArray:
    """The table of shrinkage and fluidity. That of a `Liquid` or an absent phase is one row with relative slopes."""
    phase = phase or Liquid(viscosity=1.0)
    if isinstance(phase, PressureTable):
        pressures, factors, viscosities = pressure_columns(phase, subject)
        return linear_rows(pressures, 1 / factors, 1 / (factors * viscosities))
    if not (0 < phase.volume_factor < np.inf and 0 < phase.viscosity < np.inf and 0 <= phase.compressibility < np.inf):
        raise InputError(f"{subject} needs a positive volume factor and viscosity, and no negative compressibility")
    if not np.isfinite([phase.pressure, phase.viscosibility]).all():
        raise InputError(f"{subject} holds a value that is not a finite number")
    shrinkage = 1 / phase.volume_factor
    fluidity = shrinkage / phase.viscosity
    fluidity_slope = phase.compressibility - phase.viscosibility
    return np.array([[phase.pressure, shrinkage, phase.compressibility, fluidity, fluidity_slope]])


@njit_inline
def phase_values(tables: PackedTables, table: int, pressure: float) -> tuple[float, float, float, float]:
    """At a pressure: the shrinkage, its slope, the fluidity, and its slope."""
    rows = tables.rows
    row = tables.offsets[table]
    if tables.offsets[table + 1] > row + 1:
        b, db, f, df = look_up(tables, table, pressure)
        if b < _FLOOR * rows[row, 1]:
            b = _FLOOR * rows[row, 1]
            db = 0.0
        if f < _FLOOR * rows[row, 3]:
            f = _FLOOR * rows[row, 3]
            df = 0.0
        return b, db, f, df
    # A `Liquid` follows the exponential series up to its square, as in ECLIPSE.
    b, f = rows[row, 1], rows[row, 3]
    x = rows[row, 2] * (pressure - rows[row, 0])
    y = rows[row, 4] * (pressure - rows[row, 0])
    return b * (1 + x + x * x / 2), b * rows[row, 2] * (1 + x), f * (1 + y + y * y / 2), f * rows[row, 4] * (1 + y)
