"""Number the distinct rows of integer arrays, in linear time."""

import numpy as np

from .compiled import compiled
from .ragged import Ragged
from .types import IntArray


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


def pair_up(numbers: IntArray, first: IntArray) -> IntArray:
    """The first and the last row of each number, shape (numbers, 2); the last is -1 where there is only one."""
    last = np.full(len(first), -1)
    last[numbers] = np.arange(len(numbers))
    return np.stack([first, np.where(last == first, -1, last)], axis=1)


@compiled
def _sort_rows(values: IntArray, offsets: IntArray) -> None:
    """Shell sort: quick on the usual short rows, and not quadratic on a long one."""
    for row in range(len(offsets) - 1):
        start, end = offsets[row], offsets[row + 1]
        gap = 1
        while 9 * gap < end - start:
            gap = 3 * gap + 1
        while gap > 0:
            for i in range(start + gap, end):
                value, j = values[i], i
                while j - gap >= start and values[j - gap] > value:
                    values[j] = values[j - gap]
                    j -= gap
                values[j] = value
            gap //= 3


@compiled
def _number(values: IntArray, offsets: IntArray) -> tuple[IntArray, IntArray]:
    count = len(offsets) - 1
    bits = 4
    while 1 << bits < count + count // 4:
        bits += 1
    table = np.full(1 << bits, -1, np.int32)
    numbers = np.empty(count, np.int64)
    first = np.empty(count, np.int64)
    found = 0
    for row in range(count):
        start, size = offsets[row], offsets[row + 1] - offsets[row]
        digest = np.uint64(size)
        for k in range(size):
            digest = (digest ^ (digest >> np.uint64(29)) ^ np.uint64(values[start + k])) * np.uint64(0x9E3779B97F4A7C15)
        slot = np.int64(digest >> np.uint64(64 - bits))
        while True:
            other = table[slot]
            if other < 0:
                table[slot], numbers[row], first[found] = row, found, row
                found += 1
                break
            same = offsets[other + 1] - offsets[other] == size
            for k in range(size):
                same = same and values[offsets[other] + k] == values[start + k]
            if same:
                numbers[row] = numbers[other]
                break
            slot = (slot + 1) & (len(table) - 1)
    return numbers, first[:found].copy()
