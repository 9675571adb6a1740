"""The tables of oil that dissolves gas (PVTO). A *branch* has one Rs, and the pressures from its bubble point up."""

from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...kernels.compiled import njit_inline
from ...kernels.types import FloatArray
from ..tables import PackedTables, checked_columns, find_row, linear_rows, look_up
from .description import LiveOil
from .pvt import phase_values, pressure_columns


class LiveOilRows(NamedTuple):
    """The tables of one region.

    Attributes:
        by_ratio: By Rs: the bubble point, and the number of the branch among the packed tables.
        saturated: By pressure: the Rs of saturated oil.
        branches: For each branch, shrinkage and fluidity by the pressure above its bubble point.
    """

    by_ratio: FloatArray
    saturated: FloatArray
    branches: list[FloatArray]


def live_oil_rows(oil: LiveOil, subject: str, first_branch: int) -> LiveOilRows:
    """Check the oil's table. Its branches will be the packed tables from number `first_branch` on."""
    branches = _branches(oil, subject)
    ratios = checked_columns(f"the ratios of {subject}", oil.ratios, np.zeros(len(branches)))[0]
    bubble_points = checked_columns(f"the bubble points of {subject}", [rows[0, 0] for rows in branches])[0]
    places = first_branch + np.arange(len(branches), dtype=np.float64)
    return LiveOilRows(
        by_ratio=linear_rows(ratios, bubble_points, places)[:-1],
        saturated=linear_rows(bubble_points, ratios, ratios),
        branches=[rows - [rows[0, 0], 0, 0, 0, 0] for rows in branches],
    )


def _branches(oil: LiveOil, subject: str) -> list[FloatArray]:
    """The rows of each branch. One with a single row gets the relative changes of B and μ of the next full one."""
    branches: list[FloatArray] = []
    full = None
    for table in reversed(oil.branches):
        pressures, factors, viscosities = pressure_columns(table, subject, least=1)
        if len(pressures) > 1:
            full = pressures, factors, viscosities
        elif full is None:
            raise InputError(f"{subject} needs undersaturated rows for its highest ratio")
        else:
            full_pressures, full_factors, full_viscosities = full
            pressures = pressures + full_pressures - full_pressures[0]
            factors = factors * full_factors / full_factors[0]
            viscosities = viscosities * full_viscosities / full_viscosities[0]
        branches.append(linear_rows(pressures, 1 / factors, 1 / (factors * viscosities)))
    return branches[::-1]


@njit_inline
def saturated_ratio(tables: PackedTables, saturated: int, pressure: float, cap: float) -> tuple[float, float]:
    """The most Rs at a pressure, from the table `saturated` and up to a cap; and its slope."""
    ratio, slope, _, _ = look_up(tables, saturated, pressure)
    if cap < ratio:
        return cap, 0.0
    return (0.0, 0.0) if ratio < 0 else (ratio, slope)


@njit_inline
def live_oil_values(
    tables: PackedTables, by_ratio: int, pressure: float, ratio: float
) -> tuple[float, float, float, float, float, float]:
    """The shrinkage with its slopes in pressure and Rs, and then the fluidity with its own.

    They are linear in Rs between the two nearest branches, which are read equally far above their bubble points.
    """
    rows = tables.rows
    row = find_row(tables, by_ratio, ratio)
    bubble_slope = rows[row, 2]
    branch = int(rows[row, 3])
    t_slope = rows[row, 4]
    t = (ratio - rows[row, 0]) * t_slope
    above_bubble = pressure - rows[row, 1] - bubble_slope * (ratio - rows[row, 0])
    b0, db0, f0, df0 = phase_values(tables, branch, above_bubble)
    b1, db1, f1, df1 = phase_values(tables, branch + 1, above_bubble)
    db = db0 + t * (db1 - db0)
    df = df0 + t * (df1 - df0)
    b = b0 + t * (b1 - b0)
    f = f0 + t * (f1 - f0)
    # Far beyond the branches, the straight lines would fall through zero.
    if b < 0.1 * b1 or f < 0.01 * f1:
        return max(b, 0.1 * b1), 0.0, 0.0, max(f, 0.01 * f1), 0.0, 0.0
    return b, db, (b1 - b0) * t_slope - db * bubble_slope, f, df, (f1 - f0) * t_slope - df * bubble_slope
