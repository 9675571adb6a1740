"""From values to positions along an axis or a colour bar."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...kernels.types import FloatArray

# Values that differ by less than this share look equal on any axis.
_INDISTINCT = 1e-9


@dataclass(frozen=True)
class Scale:
    """A linear or logarithmic axis from `low` to `high`, which is above it."""

    low: float
    high: float
    log: bool = False

    def fractions(self, values: ArrayLike) -> FloatArray:
        """How far along the range each value lies, from 0 to 1."""
        within = np.clip(np.asarray(values, np.float64), self.low, self.high)
        if self.log:
            return (np.log(within) - math.log(self.low)) / (math.log(self.high) - math.log(self.low))
        return (within - self.low) / (self.high - self.low)

    def ticks(self) -> list[tuple[float, str]]:
        """A few round values, each as its fraction and its text."""
        if self.log and self.high > 8 * self.low:
            first = math.floor(math.log10(self.low))
            last = math.ceil(math.log10(self.high))
            factors = (1, 2, 5) if self.high < 100 * self.low else (1, 3) if self.high < 2000 * self.low else (1,)
            values = [f * 10.0**k for k in range(first, last + 1, math.ceil((last - first) / 7)) for f in factors]
            digits = 1
        else:
            rough = (self.high - self.low) / 5
            unit = 10.0 ** math.floor(math.log10(rough))
            step = next(factor * unit for factor in (1, 2, 5, 10) if factor * unit >= rough)
            values = [k * step for k in range(math.floor(self.low / step), math.ceil(self.high / step) + 1)]
            digits = 1 + math.ceil(math.log10(max(abs(self.low), abs(self.high)) / step))
        slack = _INDISTINCT * (self.low if self.log else self.high - self.low)
        inside = [value for value in values if self.low - slack <= value <= self.high * (1 + 1e-15) + slack]
        return [(float(self.fractions(value)), short(value, digits)) for value in inside]


def spanning(low: float, high: float, log: bool = False) -> Scale:
    """A scale over these values, widened if they are equal up to rounding or missing."""
    if not low <= high:
        low = high = 1.0
    if high - low <= _INDISTINCT * abs(high):
        margin = abs(high) / 2 or 1.0
        low = low - margin
        high = high + margin
    return Scale(low, high, log)


def short(value: float, digits: int = 4) -> str:
    """A number as it is written on an axis."""
    if value == 0 or 1e-3 <= abs(value) < 1e5 or digits > 5:
        return f"{value:.{max(digits, 5) if abs(value) >= 1e4 or digits == 1 else max(digits, 4)}g}"
    mantissa, exponent = f"{value:.{digits}e}".split("e")
    return f"{float(mantissa):g}e{int(exponent)}"
