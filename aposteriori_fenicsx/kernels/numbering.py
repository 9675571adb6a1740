"""Number the distinct rows of integer arrays, in linear time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .compiled import njit_cached
from .ragged import Ragged
from .types import IntArray

# 2⁶⁴ over the golden ratio, the multiplier of Fibonacci hashing: it spreads nearby integers far apart.
_HASH_MULTIPLIER = 0x9E3779B97F4A7C15


def number_rows(table: IntArray) -> tuple[IntArray, IntArray]:
    """Give equal rows equal numbers, in the order of their first appearance.

    Returns:
        The number of each row, and for each number the first row that has it.
    """
    rows = Ragged.of_table(np.ascontiguousarray(table, dtype=np.int64))
    return _number(rows.values, rows.offsets)


def number_sets(sets: Ragged) -> tuple[IntArray, IntArray]:
    """As `number_rows`, for ragged rows in which order does not count."""
    values = sets.values.astype(np.int64)
    _sort_rows(values, sets.offsets)
    return _number(values, sets.offsets)


def distinct_in_rows(rows: Ragged, count: int, places: NDArray[Any]) -> Ragged:
    """Each row without its repeats, for values from 0 to `count`. `places` is filled with where each value went."""
    kept = np.empty(len(rows.values), np.int64)
    offsets = _keep_distinct(rows.values, rows.offsets, np.full(count, -1), kept, places)
    return Ragged(kept[: offsets[-1]].copy(), offsets)


def pair_up(numbers: IntArray, first: IntArray) -> IntArray:
    """The first and the last row of each number, shape (numbers, 2); the last is -1 where there is only one."""
    last = np.full(len(first), -1)
    last[numbers] = np.arange(len(numbers))
    return np.stack([first, np.where(last == first, -1, last)], axis=1)


@njit_cached
def _keep_distinct(
    values: IntArray, starts: IntArray, latest: IntArray, kept: IntArray, places: NDArray[Any]
) -> IntArray:
    """Fill `kept` and `places`, and return the new offsets. `latest` is where each value was last kept, or -1."""
    offsets = np.zeros(len(starts), np.int64)
    count = 0
    for row in range(len(starts) - 1):
        for i in range(starts[row], starts[row + 1]):
            if latest[values[i]] < offsets[row]:
                latest[values[i]] = count
                kept[count] = values[i]
                count += 1
            places[i] = latest[values[i]]
        offsets[row + 1] = count
    return offsets


@njit_cached
def _sort_rows(values: IntArray, offsets: IntArray) -> None:
    """Shell sort: quick on the usual short rows, and not quadratic on a long one."""
    for row in range(len(offsets) - 1):
        start, end = offsets[row], offsets[row + 1]
        gap = 1
        while 9 * gap < end - start:
            gap = 3 * gap + 1
        while gap > 0:
            for i in range(start + gap, end):
                value = values[i]
                j = i
                while j - gap >= start and values[j - gap] > value:
                    values[j] = values[j - gap]
                    j -= gap
                values[j] = value
            gap //= 3


def _number(values: IntArray, offsets: IntArray) -> tuple[IntArray, IntArray]:
    """`number_rows` for the values and offsets of ragged rows."""
    # The kernel's arrays are allocated here, since NumPy asks the system for large pages, and Numba does not.
    count = len(offsets) - 1
    numbers = np.empty(count, np.int64)
    first = np.empty(count, np.int64)
    # The table is at most half full, and a stretch of it has four rows on average.
    table = np.zeros(2 * count, np.uint32)
    starts = np.zeros(count // 4 + 2, np.int64)
    distinct_count = _hash_rows(values, offsets, starts=starts, table=table, numbers=numbers, first=first)
    return numbers, first[:distinct_count].copy()


@njit_cached
def _hash_rows(
    values: IntArray, offsets: IntArray, starts: IntArray, table: NDArray[np.uint32], numbers: IntArray, first: IntArray
) -> int:
    """Fill `numbers` and `first` by hashing with linear probing, and return the number of distinct rows.

    Rows whose first values are close share a *stretch* of the table, which so stays in the cache. `starts` gets the
    offsets of the stretches. An entry of the table is 1 plus the row that it holds, or 0.
    """
    count = len(numbers)
    low = np.inf
    high = -np.inf
    for row in range(count):
        if offsets[row + 1] > offsets[row]:
            low = min(low, float(values[offsets[row]]))
            high = max(high, float(values[offsets[row]]))
    # Until a row has its number, `numbers` holds its stretch.
    scale = (len(starts) - 2) / max(high - low, 1.0)
    for row in range(count):
        numbers[row] = int((values[offsets[row]] - low) * scale) if offsets[row + 1] > offsets[row] else 0
        starts[numbers[row] + 1] += 2
    for stretch in range(1, len(starts)):
        starts[stretch] += starts[stretch - 1]

    distinct_count = 0
    for row in range(count):
        start = offsets[row]
        size = offsets[row + 1] - start
        digest = np.uint64(size)
        for k in range(size):
            digest = (digest ^ (digest >> np.uint64(29)) ^ np.uint64(values[start + k])) * np.uint64(_HASH_MULTIPLIER)
        begin, end = starts[numbers[row]], starts[numbers[row] + 1]
        slot = begin + np.int64((digest >> np.uint64(32)) * np.uint64(end - begin) >> np.uint64(32))
        while True:
            other = np.int64(table[slot]) - 1
            if other < 0:
                table[slot] = row + 1
                numbers[row] = distinct_count
                first[distinct_count] = row
                distinct_count += 1
                break
            same = offsets[other + 1] - offsets[other] == size
            for k in range(size):
                same = same and values[offsets[other] + k] == values[start + k]
            if same:
                numbers[row] = numbers[other]
                break
            slot = slot + 1 if slot + 1 < end else begin
    return distinct_count


@njit_cached
def place_of(ids: IntArray, wanted: int) -> int:
    """`np.searchsorted(ids, wanted)`, for a value that is among these increasing, non-negative ones."""
    if wanted < len(ids) and ids[wanted] == wanted:
        return wanted
    place = 0
    size = len(ids)
    while size > 1:
        half = size >> 1
        place += half * (ids[place + half] <= wanted)
        size -= half
    return place
