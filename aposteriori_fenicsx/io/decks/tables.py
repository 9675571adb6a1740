"""Tables with one record a region."""

import numpy as np

from ...kernels.types import FloatArray
from .records import Keyword, Record


def by_region(keyword: Keyword, count: int, source: str) -> list[Record]:
    """One record for each of `count` regions. An empty one repeats the one before it."""
    records = list(keyword.records)
    while len(records) > count and not records[-1].text.strip():
        records.pop()
    if len(records) != count:
        raise keyword.error(f"has {len(records)} tables, and {source} asks for {count}")
    for region in range(1, count):
        records[region] = records[region] if records[region].text.strip() else records[region - 1]
    return records


def columns(record: Record, width: int, least_rows: int = 2) -> FloatArray:
    """Shape (width, rows). The first column increases, and defaulted entries of the others are interpolated."""
    values = np.array(record.get("DATA", []), float)
    if len(values) % width or len(values) < least_rows * width:
        raise record.error(f"has {len(values)} values, which are not {least_rows} or more rows of {width}")
    table = values.reshape(-1, width).T.copy()
    if np.isinf(table).any() or np.isnan(table[0]).any() or np.isnan(table[:, [0, -1]]).any():
        raise record.error("its first column, and its first and last rows, must be given as finite numbers")
    if np.any(np.diff(table[0]) <= 0):
        raise record.error(
            f"its first column must increase, but does not in row {np.argmax(np.diff(table[0]) <= 0) + 2}"
        )
    for column in table[1:]:
        given = ~np.isnan(column)
        column[~given] = np.interp(table[0, ~given], table[0, given], column[given])
    return table
