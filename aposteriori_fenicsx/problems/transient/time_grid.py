"""The span of a transient run, and the times at which its steps end. Nothing here is collective."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral

import numpy as np

from ...errors import InputError
from ...kernels.types import FloatArray

MOST_STEPS = 1_000_000
# With a tolerance and no steps, the first run takes so many.
_FIRST_STEPS = 8
# A step keeps four digits of its length if it is at least this share of the time at which it ends.
SHORTEST_SHARE = 1e-12
# A shorter share of the run would make the storage over the step overflow.
_SHORTEST_OF_RUN = 1e-60


@dataclass(frozen=True, kw_only=True)
class Time:
    """A run from t = 0, by backward Euler steps. A step always ends where the data change abruptly.

    Attributes:
        end: The last time.
        steps: Their number, which the periods between changes share by their lengths; or the times at which they end.
        growth: Each step is so many times as long as the one before. The growth starts anew in each period.
        tolerance: If given, the run is repeated with finer steps and cells until `upper` is at most this times
            `flux_norm`. `steps` are then those of the first run, and may be left out.
    """

    end: float
    steps: int | Sequence[float] | None = None
    growth: float = 1.0
    tolerance: float | None = None

    def __post_init__(self) -> None:
        for name in ("end", "growth", "tolerance"):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"the time's {name} must be a positive number, but is {value}")
        if self.steps is None:
            if self.tolerance is None:
                raise InputError("the time needs either steps, as in steps = 20, or a tolerance")
        elif np.ndim(self.steps) == 0:
            if not isinstance(self.steps, Integral) or not 1 <= int(self.steps) <= MOST_STEPS:
                raise InputError(f"steps must be a whole number from 1 to {MOST_STEPS:,}, but is {self.steps}")
        elif self.growth != 1:
            raise InputError("growth goes with a number of steps, not with a list of times")
        elif checked_times(self.steps)[-1] > self.end * (1 + SHORTEST_SHARE / 4):
            raise InputError(f"the steps go on to t = {np.max(self.steps):g}, past the end {self.end:g}")


def checked_times(given: object) -> FloatArray:
    """The times at which some steps end. A row or a column, as MATLAB has them, counts as a list."""
    try:
        times = np.atleast_1d(np.squeeze(np.asarray(given, np.float64)))
    except (TypeError, ValueError):
        raise InputError("the times of the steps must be a list of numbers") from None
    if times.ndim != 1 or not 1 <= len(times) <= MOST_STEPS:
        raise InputError(f"the times of the steps must be a list of 1 to {MOST_STEPS:,} numbers")
    if not np.isfinite(times).all() or not (np.diff(times, prepend=0.0) > SHORTEST_SHARE * times).all():
        raise InputError("the times at which the steps end must increase, and the first must be above 0, the start")
    return times


def step_ends(time: Time, changes: FloatArray) -> FloatArray:
    """The times at which the steps end. All the changes of the data are among them, and `time.end` is the last."""
    borders = np.concatenate([[0.0], changes, [time.end]])
    if time.steps is not None and np.ndim(time.steps):
        return np.union1d(snapped(checked_times(time.steps), borders), borders[1:])
    count = _FIRST_STEPS if time.steps is None else int(time.steps)  # type: ignore[arg-type]
    # Every period gets one step at least, at the cost of the later ones, and of the earlier if those have too few.
    periods = np.arange(len(borders))
    spare = np.maximum.accumulate(np.round(count * borders / time.end).astype(np.int64) - periods)
    counts = np.diff(np.minimum(spare, max(count - periods[-1], 0)) + periods)
    spans = zip(pairwise(borders), counts, strict=True)
    return np.concatenate([_growing(start, end, steps, time.growth) for (start, end), steps in spans])


def snapped(times: FloatArray, borders: FloatArray) -> FloatArray:
    """The times, with each that differs only by rounding from one of the increasing borders moved onto it."""
    after = np.clip(np.searchsorted(borders, times), 1, len(borders) - 1)
    nearest = borders[after - (times - borders[after - 1] < borders[after] - times)]
    return np.where(np.abs(times - nearest) < SHORTEST_SHARE / 2 * times, nearest, times)


def _growing(start: float, end: float, count: int, growth: float) -> FloatArray:
    powers = np.arange(count) * math.log(growth)
    lengths = np.exp(powers - powers.max())
    ends = start + (end - start) * (np.cumsum(lengths) / lengths.sum())
    ends[-1] = end
    if count > 1 and (np.diff(ends, prepend=start) <= np.maximum(SHORTEST_SHARE * ends, _SHORTEST_OF_RUN * end)).any():
        raise InputError(
            f"with the growth {growth:g}, the shortest of the {count} steps from t = {start:g} to {end:g} is lost in "
            "the rounding of the time; take fewer steps, or a growth nearer to 1"
        )
    return ends
