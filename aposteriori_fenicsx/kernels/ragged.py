"""Rows of differing lengths, stored as values and offsets, like the rows of a CSR matrix."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .compiled import as_kernel_array, njit_cached
from .types import FloatArray, IntArray


def offsets_of(sizes: ArrayLike) -> IntArray:
    """For rows of these sizes: where each starts, and where the last one ends. Shape (rows + 1,)."""
    offsets = np.zeros(np.size(sizes) + 1, np.int64)
    np.cumsum(sizes, dtype=np.int64, out=offsets[1:])
    return offsets


def ranges(starts: IntArray, sizes: IntArray) -> IntArray:
    """The ranges [start, start + size), one after the other."""
    offsets = offsets_of(sizes)
    values = np.repeat(starts - offsets[:-1], sizes)
    values += np.arange(offsets[-1])
    return values


def order_by(labels: IntArray, count: int) -> tuple[IntArray, IntArray]:
    """Sort labels from 0 to `count` in linear time, by counting.

    Returns:
        `np.argsort(labels, kind="stable")`, and the offsets at which each label starts in that order.
    """
    offsets = offsets_of(np.bincount(labels, minlength=count))
    order = np.empty(len(labels), np.int64)
    _deal(np.require(labels, np.int64, ["C", "W"]), offsets.copy(), order)
    return order, offsets


@njit_cached
def _deal(labels: IntArray, ends: IntArray, order: IntArray) -> None:
    """Append each row's number to its label's part of `order`, which so far reaches to `ends[label]`."""
    for row in range(len(labels)):
        order[ends[labels[row]]] = row
        ends[labels[row]] += 1


def sum_by(labels: IntArray, values: NDArray[Any], count: int) -> FloatArray:
    """Sum the rows of `values` that share a label. Returns shape (count, ...)."""
    if values.ndim == 1:
        return np.bincount(labels, values, count).astype(np.float64, copy=False)
    width = math.prod(values.shape[1:])
    rows = as_kernel_array(values).reshape(len(values), width)
    sums = np.zeros((count, width))
    _add_rows(np.require(labels, np.int64, ["C", "W"]), rows, sums)
    return sums.reshape(count, *values.shape[1:])


@njit_cached
def _add_rows(labels: IntArray, values: FloatArray, sums: FloatArray) -> None:
    """`np.add.at(sums, labels, values)`."""
    assert len(labels) == len(values)
    for row, label in enumerate(labels):
        assert 0 <= label < len(sums)
        for k in range(values.shape[1]):
            sums[label, k] += values[row, k]


@dataclass(frozen=True, eq=False)
class Ragged:
    """Rows of differing lengths, such as the faces of each cell. Row i is `values[offsets[i]:offsets[i + 1]]`."""

    values: NDArray[Any]
    offsets: IntArray

    @classmethod
    def of_table(cls, table: NDArray[Any]) -> Self:
        """The rows of a two-dimensional array."""
        return cls(table.ravel(), np.arange(len(table) + 1) * table.shape[1])

    @classmethod
    def grouped(cls, rows: IntArray, values: NDArray[Any], count: int) -> Self:
        """Put each value in its row, keeping their order."""
        order, offsets = order_by(rows, count)
        return cls(values.take(order, axis=0), offsets)

    @classmethod
    def joined(cls, parts: list["Ragged"]) -> Self:
        """The rows of all the parts, in order."""
        sizes = np.concatenate([part.sizes for part in parts])
        return cls(np.concatenate([part.values for part in parts]), offsets_of(sizes))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def sizes(self) -> IntArray:
        """The length of each row."""
        return np.diff(self.offsets)

    @cached_property
    def rows(self) -> IntArray:
        """The row of each value."""
        return np.repeat(np.arange(len(self)), self.sizes)

    def take(self, rows: IntArray) -> "Ragged":
        """The given rows, in the given order."""
        sizes = self.offsets[rows + 1] - self.offsets[rows]
        return Ragged(self.values.take(ranges(self.offsets[rows], sizes), axis=0), offsets_of(sizes))
