"""Refuse a model's arrays where they make no sense. The arrays are the same on all ranks, and so is the verdict.

`subject` is what a message calls the values, such as "the porosity".
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..kernels.types import BoolArray, FloatArray, IntArray
from .model import DAY, Model

_MOST_STEPS = 10**7


def checked_numbers(values: ArrayLike, subject: str) -> FloatArray:
    """The values as finite floats."""
    try:
        array = np.asarray(values, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{subject} must be made of numbers") from None
    if not np.isfinite(array).all():
        raise InputError(f"{subject} holds a value that is not a finite number")
    return array


def by_cell(values: ArrayLike, count: int, subject: str, *row: int) -> FloatArray:
    """The values in the shape (count, *row), from that shape or from one row for all."""
    array = checked_numbers(values, subject)
    if array.shape not in (row, (count, *row)):
        raise InputError(f"{subject} has the shape {array.shape}, but needs {(count, *row)}, or one row for all")
    return np.broadcast_to(array, (count, *row))


def refuse_cells(wrong: BoolArray, complaint: str) -> None:
    """Name the first cell that is flagged, if any."""
    if wrong.any():
        raise InputError(f"{complaint} in cell {np.argmax(wrong)} (cells count from 0)")


def checked_indices(values: ArrayLike, count: int, subject: str) -> IntArray:
    """The values as whole numbers from 0 up to, but without, `count`."""
    array = checked_numbers(values, subject)
    wrong = (array != np.floor(array)) | (array < 0) | (array >= count)
    if wrong.any():
        raise InputError(f"{subject} must be whole numbers from 0 to {count - 1}, but one is {array[wrong][0]:g}")
    return array.astype(np.int64)


def regions_of(model: Model, kind: str, count: int) -> IntArray:
    """By cell of the whole mesh: which of the `count` regions of a kind (fluid, rock, ...) it lies in."""
    subject = f"the {kind} regions"
    regions = by_cell(getattr(model.grid, f"{kind}_regions"), model.grid.mesh.cell_count, subject)
    return checked_indices(regions, count, subject)


def check_schedule(model: Model) -> None:
    """Refuse periods and limits of steps that make no sense."""
    if not len(model.schedule) or not math.isfinite(model.gravity):
        raise InputError("the model needs a schedule with at least one period, and a finite gravity")
    start = 0.0
    fewest_steps = 0.0
    for number, period in enumerate(model.schedule):
        limits = period.limits
        if not start < period.end < math.inf:
            raise InputError(f"period {number} must end later than it starts, and at a finite time")
        lengths = (DAY if limits.first is None else limits.first, limits.longest, limits.after_change)
        if not (all(length > 0 for length in lengths) and limits.growth >= 1 and period.dissolution >= 0):
            raise InputError(
                f"period {number} needs positive limits of its steps, a growth from 1 up, and no negative dissolution"
            )
        fewest_steps += (period.end - start) / limits.longest
        start = period.end
    if fewest_steps > _MOST_STEPS:
        raise InputError(
            f"the longest time step allowed makes {fewest_steps:.3g} steps, and the limit is {_MOST_STEPS}"
        )
