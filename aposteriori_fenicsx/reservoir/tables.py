"""Piecewise linear tables of two functions each, packed for kernels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..kernels.compiled import njit_inline
from ..kernels.ragged import offsets_of
from ..kernels.types import FloatArray, IntArray


class PackedTables(NamedTuple):
    """Several tables in one array.

    Attributes:
        rows: Shape (rows, 5): x; the first function and its slope to the right of x; the same of the second.
        offsets: Where each table's rows start, and where the last one's end.
    """

    rows: FloatArray
    offsets: IntArray


def pack(tables: Sequence[FloatArray]) -> PackedTables:
    """The tables one after the other."""
    return PackedTables(np.concatenate(tables), offsets_of([len(table) for table in tables]))


def linear_rows(x: FloatArray, first: FloatArray, second: FloatArray) -> FloatArray:
    """The rows of the table through these points, which goes on in straight lines beyond them."""
    entries = [x]
    for y in (first, second):
        slopes = np.diff(y) / np.diff(x)
        entries += [y, np.append(slopes, slopes[-1])]
    return np.column_stack(entries)


def checked_columns(subject: str, *given: ArrayLike, least: int = 2) -> list[FloatArray]:
    """A user's columns, which must be finite and have one length of at least `least`. The first must increase."""
    try:
        columns = [np.atleast_1d(np.asarray(column, np.float64)) for column in given]
    except (TypeError, ValueError):
        raise InputError(f"{subject} must be made of numbers") from None
    if any(column.shape != (len(columns[0]),) for column in columns) or len(columns[0]) < least:
        raise InputError(f"{subject} needs columns of one length, with at least {least} rows")
    if not np.isfinite(columns).all():
        raise InputError(f"{subject} holds a value that is not a finite number")
    if (np.diff(columns[0]) <= 0).any():
        raise InputError(f"the first column of {subject} must increase")
    return columns


@njit_inline
def find_row(tables: PackedTables, table: int, x: float) -> int:
    """The last row of the table that starts at or before x, or else its first; by bisection."""
    low = tables.offsets[table]
    span = tables.offsets[table + 1] - low
    while span > 1:
        half = span >> 1
        low = low + half if tables.rows[np.uint64(low + half), 0] <= x else low
        span -= half
    return low


@njit_inline
def look_up(tables: PackedTables, table: int, x: float) -> tuple[float, float, float, float]:
    """At x: the table's first function, its slope, the second function, and its slope."""
    rows = tables.rows
    row = np.uint64(find_row(tables, table, x))
    along = x - rows[row, 0]
    return rows[row, 1] + rows[row, 2] * along, rows[row, 2], rows[row, 3] + rows[row, 4] * along, rows[row, 4]
