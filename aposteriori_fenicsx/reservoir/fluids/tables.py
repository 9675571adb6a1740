"""Piecewise linear tables of two functions each, packed for kernels."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ...arrays.compiled import tight
from ...arrays.ragged import offsets_of
from ...arrays.types import FloatArray, IntArray
from ...errors import InputError
from .description import Liquid, PressureTable

# Rows of x, then the value and the slope to the right of each function; and where each table starts.
type Tables = tuple[FloatArray, IntArray]


def pack(tables: Sequence[FloatArray]) -> Tables:
    """One after the other."""
    return np.concatenate(tables), offsets_of([len(table) for table in tables])


def linear_rows(x: FloatArray, first: FloatArray, second: FloatArray) -> FloatArray:
    """The table through these points, which goes on in straight lines beyond them."""
    slopes = [np.diff(y) / np.diff(x) for y in (first, second)]
    return np.column_stack([x, first, np.append(slopes[0], slopes[0][-1]), second, np.append(slopes[1], slopes[1][-1])])


def columns(subject: str, *given: ArrayLike, least: int = 2) -> list[FloatArray]:
    """Finite columns of one length, of which the first increases."""
    try:
        found = [np.atleast_1d(np.asarray(column, np.float64)) for column in given]
    except (TypeError, ValueError):
        raise InputError(f"{subject} must be made of numbers") from None
    if any(column.shape != (len(found[0]),) for column in found) or len(found[0]) < least:
        raise InputError(f"{subject} needs columns of one length, with at least {least} rows")
    if not np.isfinite(found).all():
        raise InputError(f"{subject} holds a value that is not a finite number")
    if (np.diff(found[0]) <= 0).any():
        raise InputError(f"the first column of {subject} must increase")
    return found


def pressure_columns(table: PressureTable, subject: str, least: int = 2) -> list[FloatArray]:
    """p, B and μ, checked."""
    found = columns(subject, table.pressures, table.volume_factors, table.viscosities, least=least)
    if min(found[1].min(), found[2].min()) <= 0:
        raise InputError(f"{subject} holds a volume factor or a viscosity that is not positive")
    return found


def phase_rows(phase: Liquid | PressureTable, subject: str) -> FloatArray:
    """The table of 1/B and 1/(B μ). That of a `Liquid` is one row, with relative slopes."""
    if isinstance(phase, PressureTable):
        pressures, factors, viscosities = pressure_columns(phase, subject)
        return linear_rows(pressures, 1 / factors, 1 / (factors * viscosities))
    if not (0 < phase.volume_factor < np.inf and 0 < phase.viscosity < np.inf and 0 <= phase.compressibility < np.inf):
        raise InputError(f"{subject} needs a positive volume factor and viscosity, and no negative compressibility")
    if not np.isfinite([phase.pressure, phase.viscosibility]).all():
        raise InputError(f"{subject} holds a value that is not a finite number")
    b, slope = 1 / phase.volume_factor, phase.compressibility
    return np.array([[phase.pressure, b, slope, b / phase.viscosity, slope - phase.viscosibility]])


@tight
def find_row(tables: Tables, table: int, x: float) -> int:
    """The last row of the table that starts at or before x, or else its first."""
    rows, offsets = tables
    low, span = offsets[table], offsets[table + 1] - offsets[table]
    while span > 1:
        half = span >> 1
        low = low + half if rows[np.uint64(low + half), 0] <= x else low
        span -= half
    return low


@tight
def look_up(tables: Tables, table: int, x: float) -> tuple[float, float, float, float]:
    """Each function, followed by its slope."""
    rows, row = tables[0], np.uint64(find_row(tables, table, x))
    along = x - rows[row, 0]
    return rows[row, 1] + rows[row, 2] * along, rows[row, 2], rows[row, 3] + rows[row, 4] * along, rows[row, 4]


@tight
def phase_values(tables: Tables, table: int, pressure: float) -> tuple[float, float, float, float]:
    """1/B and 1/(B μ), each followed by its slope. Far outside a table they are kept positive."""
    rows, row = tables[0], tables[1][table]
    if tables[1][table + 1] > row + 1:
        b, db, f, df = look_up(tables, table, pressure)
        if b < 1e-3 * rows[row, 1]:
            b, db = 1e-3 * rows[row, 1], 0.0
        if f < 1e-3 * rows[row, 3]:
            f, df = 1e-3 * rows[row, 3], 0.0
        return b, db, f, df
    b, f = rows[row, 1], rows[row, 3]
    x, y = rows[row, 2] * (pressure - rows[row, 0]), rows[row, 4] * (pressure - rows[row, 0])
    return b * (1 + x + x * x / 2), b * rows[row, 2] * (1 + x), f * (1 + y + y * y / 2), f * rows[row, 4] * (1 + y)
