"""How a function a(t) differs, over one step, from the straight line between its ends. Nothing here is collective.

The *remainder* is a(t) less that line. The step is cut into pieces, and interval arithmetic on a and its derivatives
bounds the remainder on each. Pieces on which that says much more than the samples do are cut again, so a narrow pulse
is found and measured.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...kernels.types import BoolArray, FloatArray
from ..formulas.changes import FIRST_INSTANT
from ..formulas.expression import Expression, in_order
from ..formulas.in_time import KINKS, TIME_AXIS, Ranges, partial_derivative, values_in_time

_FIRST_PIECES = 32
_MOST_PIECES = 4096
_MOST_ROUNDS = 40
# A piece is cut while its enclosure adds more than this share of what the samples show of a(t) - a(end).
_SLACK = 0.02
# Where the bound of a′ is so many times the mean slope, a′ may not be square integrable, as for √t.
_STEEP = 8.0


@dataclass(frozen=True)
class Variation:
    """Bounds for a(t) on one step.

    Attributes:
        first: a at the start.
        last: a at the end.
        size: Of the root mean square of a.
        remainder: Of the root mean square of the remainder.
        remainder_rate: Of the root mean square of the remainder's derivative, on the pieces where that is moderate.
        steep_change: Of the remainder's total variation on the other pieces; infinite if a may jump.
        total_change: Of the total variation of a; likewise.
    """

    first: float
    last: float
    size: float
    remainder: float = 0.0
    remainder_rate: float = 0.0
    steep_change: float = 0.0
    total_change: float = 0.0

    def line(self, share: float) -> float:
        """The straight line, at this share of the step."""
        return self.last + (1 - share) * (self.first - self.last)


class _Enclosures(NamedTuple):
    """On each piece of a step.

    Attributes:
        slack: The most by which a differs from the piece's own chord.
        rate_slack: The most by which a′ differs from that chord's slope.
        is_monotone: Whether a is proven to be continuous, and only to rise or only to fall.
    """

    slack: FloatArray
    rate_slack: FloatArray
    is_monotone: BoolArray


@dataclass(frozen=True, eq=False)
class Factor:
    """A function of the time alone, which messages call `subject`."""

    expression: Expression
    subject: str

    @property
    def is_constant(self) -> bool:
        """Whether it is a number."""
        return self.expression.operation == "constant"

    @cached_property
    def _nodes(self) -> list[Expression]:
        return in_order([self.expression])

    @cached_property
    def _derivatives(self) -> tuple[Expression, Expression]:
        rate = partial_derivative(self.expression, TIME_AXIS, 1.0)
        return rate, partial_derivative(rate, TIME_AXIS, 1.0)

    def __call__(self, time: float) -> float:
        """The value, which must be finite."""
        return float(self._values(np.array([time]))[0])

    def _values(self, times: FloatArray) -> FloatArray:
        values = values_in_time(self.expression, times)
        if times[0] == 0 and np.isnan(values[0]):
            values[0] = values_in_time(self.expression, FIRST_INSTANT * (times[-1:] + FIRST_INSTANT))[0]
        if not np.isfinite(values).all():
            raise InputError(f"{self.subject} is not a finite number at t = {times[~np.isfinite(values)][0]:.9g}")
        return values

    def over(self, start: float, end: float) -> Variation:
        """Its variation over a step. A black box is taken to be straight between its samples."""
        if self.is_constant:
            return Variation(self(end), self(end), abs(self(end)))
        times = np.linspace(start, end, _FIRST_PIECES + 1)
        for rounds in range(1, _MOST_ROUNDS + 1):
            values = self._values(times)
            enclosures = self._enclosures(times, values)
            shares = np.diff(times) / (end - start)
            seen = np.sqrt(shares @ (values[:-1] - values[-1]) ** 2) + 1e-12 * np.abs(values).max()
            # A piece may add its share of the slack, or a fixed small part of the whole.
            is_loose = enclosures.slack * np.sqrt(np.minimum(_MOST_PIECES * shares, 1.0)) > _SLACK * seen
            if not is_loose.any() or len(times) > _MOST_PIECES or rounds == _MOST_ROUNDS:
                break
            times = np.union1d(times, (times[:-1] + times[1:])[is_loose] / 2)
        return _variation(times, values, enclosures)

    def _enclosures(self, times: FloatArray, values: FloatArray) -> _Enclosures:
        lengths = np.diff(times)
        if any(node.operation == "black box" for node in self._nodes):
            return _Enclosures(0 * lengths, 0 * lengths, lengths > 0)
        rate, curvature = self._derivatives
        starts = np.maximum(times[:-1], FIRST_INSTANT * times[1])
        ranges = Ranges([self.expression, rate, curvature], (starts, times[1:]))
        jumps, kinks = np.zeros((2, len(lengths)), bool)
        for node in self._nodes:
            flags = kinks if node.operation in KINKS else jumps
            flags |= ranges.may_switch(node)
        low, high = ranges[self.expression]
        jumps |= ~np.isfinite(high - low)

        slopes = np.diff(values) / lengths
        least_rate, greatest_rate = ranges[rate]
        curvatures = np.where(jumps | kinks, np.inf, ranges.size(curvature))
        rate_slack = np.minimum(np.maximum(greatest_rate - slopes, slopes - least_rate), curvatures * lengths / 2)
        rate_slack = np.where(jumps, np.inf, np.abs(rate_slack))
        slack = np.minimum(np.minimum(curvatures * lengths**2 / 8, rate_slack * lengths / 2), high - low)
        return _Enclosures(slack, rate_slack, ~jumps & ((least_rate >= 0) | (greatest_rate <= 0)))


def _variation(times: FloatArray, values: FloatArray, enclosures: _Enclosures) -> Variation:
    lengths = np.diff(times)
    length = times[-1] - times[0]
    slope = (values[-1] - values[0]) / length
    changes = np.abs(np.diff(values))
    remainders = values - values[0] - slope * (times - times[0])
    # What is left of a straight line is rounding.
    remainders[np.abs(remainders) <= 8 * np.finfo(float).eps * np.abs(values).max()] = 0.0

    def mean_square_root(bounds: FloatArray) -> float:
        return float(np.sqrt(lengths @ bounds**2 / length))

    def of_chords(nodal: FloatArray) -> float:
        return mean_square_root(np.sqrt((nodal[:-1] ** 2 + nodal[:-1] * nodal[1:] + nodal[1:] ** 2) / 3))

    rates = np.abs(np.diff(remainders)) / lengths + enclosures.rate_slack
    is_steep = enclosures.is_monotone & (enclosures.rate_slack > _STEEP * (changes / lengths + abs(slope)))
    return Variation(
        first=float(values[0]),
        last=float(values[-1]),
        size=of_chords(values) + mean_square_root(enclosures.slack),
        remainder=of_chords(remainders) + mean_square_root(enclosures.slack),
        remainder_rate=mean_square_root(np.where(is_steep, 0.0, rates)),
        steep_change=float((changes + abs(slope) * lengths)[is_steep].sum()),
        total_change=float((changes + np.where(enclosures.is_monotone, 0.0, enclosures.rate_slack * lengths)).sum()),
    )
