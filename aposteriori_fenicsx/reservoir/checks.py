"""Refuse a model's arrays where they make no sense. The arrays are the same on all ranks, and so is the verdict."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..arrays.types import BoolArray, FloatArray, IntArray
from ..errors import InputError
from .model import DAY, Model

_MOST_STEPS = 10**7


def numbers(values: ArrayLike, subject: str) -> FloatArray:
    """The values as finite floats."""
    try:
        found = np.asarray(values, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{subject} must be made of numbers") from None
    if not np.isfinite(found).all():
        raise InputError(f"{subject} holds a value that is not a finite number")
    return found


def by_cell(values: ArrayLike, count: int, subject: str, *row: int) -> FloatArray:
    """Shape (count, *row), from that or from one row."""
    found = numbers(values, subject)
    if found.shape not in (row, (count, *row)):
        raise InputError(f"{subject} has the shape {found.shape}, but needs {(count, *row)}, or one row for all")
    return np.broadcast_to(found, (count, *row))


def refuse_cells(wrong: BoolArray, complaint: str) -> None:
    """Name the first cell that is flagged, if any."""
    if wrong.any():
        raise InputError(f"{complaint} in cell {np.argmax(wrong)} (cells count from 0)")


def indices(values: ArrayLike, count: int, subject: str) -> IntArray:
    """Whole numbers from 0 up to, but without, `count`."""
    found = numbers(values, subject)
    wrong = (found != np.floor(found)) | (found < 0) | (found >= count)
    if wrong.any():
        raise InputError(f"{subject} must be whole numbers from 0 to {count - 1}, but one is {found[wrong][0]:g}")
    return found.astype(np.int64)


def check_schedule(model: Model) -> None:
    """Refuse periods and limits of steps that make no sense."""
    if not len(model.schedule) or not math.isfinite(model.gravity):
        raise InputError("the model needs a schedule with at least one period, and a finite gravity")
    before, steps = 0.0, 0.0
    for number, period in enumerate(model.schedule):
        limits = period.limits
        if not before < period.end < math.inf:
            raise InputError(f"period {number} must end later than it starts, and at a finite time")
        first = DAY if limits.first is None else limits.first
        if not (
            first > 0
            and limits.longest > 0
            and limits.after_change > 0
            and limits.growth >= 1
            and period.dissolution >= 0
        ):
            raise InputError(
                f"period {number} needs positive limits of its steps, a growth from 1 up, and no negative dissolution"
            )
        before, steps = period.end, steps + (period.end - before) / limits.longest
    if steps > _MOST_STEPS:
        raise InputError(f"the longest time step allowed makes {steps:.3g} steps, and the limit is {_MOST_STEPS}")
