"""Flow laws ∇p = -k(r) K⁻¹u, where r = |K^(-1/2) u| is the speed.

The drive s = |K^½∇p| is then φ(r) = k(r) r, which must increase. Ψ is the integral of φ from zero.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays.types import FloatArray
from ..errors import InputError
from .formulas.calculus import derivative
from .formulas.expression import Expression, apply, constant, coordinate, in_order, inverse_function, substituted
from .formulas.parsing import parse
from .formulas.program import Program
from .formulas.tracing import trace

_R = coordinate(0)
# The speeds at which a law is checked and tabulated for its inversion.
_SPEEDS = np.concatenate([[0.0], np.logspace(-20, 20, 8001)])


class FlowLaw:
    """What all laws can do, given k as an expression in which x stands for r."""

    @property
    def expression(self) -> Expression:
        """k."""
        raise NotImplementedError

    @property
    def stiffest(self) -> float:
        """An upper limit C of φ′, or infinity."""
        raise NotImplementedError

    @cached_property
    def _slope(self) -> Expression:
        return self.expression + _R * derivative(self.expression, 0, 0.0)

    @cached_property
    def _program(self) -> Program:
        return Program([self.expression, self._slope])

    @cached_property
    def _drives(self) -> FloatArray:
        return self.coefficients(_SPEEDS)[0] * _SPEEDS

    def coefficients(self, speed: FloatArray) -> FloatArray:
        """k(r) and φ′(r), stacked: the stiffness across the flow and along it."""
        return self._program(np.maximum(speed, 1e-150)[None], np.zeros(0, np.int64))

    def speed(self, drive: Any) -> FloatArray:
        """The r with φ(r) = s: from a table, and then by Newton's method within the table's interval."""
        drives, drive = self._drives, np.asarray(drive, np.float64)
        above = np.clip(np.searchsorted(drives, drive), 1, len(drives) - 1)
        low, high = _SPEEDS[above - 1], _SPEEDS[above]
        speed = low + (high - low) * (drive - drives[above - 1]) / (drives[above] - drives[above - 1])
        high = np.where(drive > drives[-1], np.inf, high)
        for _ in range(100):
            k, slope = self.coefficients(speed)
            miss = k * speed - drive
            speed = np.clip(speed - miss / slope, low, high)
            # Convergence is quadratic, so a step this small leaves nothing above rounding.
            if not (np.abs(miss) > 1e-8 * slope * speed + 1e-15 * drive).any():
                break
        return speed

    def compliance(self, squared_drive: Expression) -> Expression:
        """1/k as an expression of s²."""
        # The root's slope is infinite at zero, where that of k would then not be a number.
        drive = apply("sqrt", squared_drive + 1e-280)
        return 1 / substituted(self.expression, inverse_function(self.speed, self._slope, drive))

    def radial_distance(self, a: FloatArray, b: FloatArray) -> FloatArray:
        """Ψ(a) - Ψ(b) - φ(b)(a - b) for speeds a and b, without cancellation."""
        nodes, weights = np.polynomial.legendre.leggauss(5)
        distance, end = np.zeros(a.shape), np.maximum(a, b)
        active = np.flatnonzero(np.ones(a.size))
        a, lowest, end = a.ravel(), np.minimum(a, b).ravel(), end.ravel().copy()
        # The integral of |a - r| φ′(r) between the two, on intervals that shrink towards zero as the law's scales do.
        for last in [False] * 60 + [True]:
            start = lowest[active] if last else np.maximum(lowest[active], end[active] / 1.5)
            half = (end[active] - start) / 2
            r = start + half * (1 + nodes[:, None])
            distance.ravel()[active] += half * (weights @ (np.abs(a[active] - r) * self.coefficients(r)[1]))
            end[active] = start
            if not len(active := active[start > lowest[active]]):
                break
        return distance

    def distance(self, a: FloatArray, b: FloatArray, difference: FloatArray) -> FloatArray:
        """Twice Ψ(u) - Ψ(v) - Ψ′(v)·(u - v), for fluxes with the speeds a and b and with |u - v|² = `difference`."""
        return 2 * self.radial_distance(a, b) + self.coefficients(b)[0] * np.maximum(difference - (a - b) ** 2, 0.0)


def _require_positive(name: str, value: float) -> None:
    if not 0 < value < math.inf:
        raise InputError(f"{name} must be a positive number, or the law is not monotone, but is {value}")


@dataclass(frozen=True)
class Saturating(FlowLaw):
    """k(r) = c + (C - c)/√(1 + r²): a resistance that falls from C at rest to c at high speed."""

    c: float = 1.0
    C: float = 1.0

    def __post_init__(self) -> None:
        _require_positive("c", self.c)
        if not self.c <= self.C < math.inf:
            raise InputError(
                f"C must be finite and at least c, since c ≤ (k r)′ ≤ C, but C = {self.C} and c = {self.c}"
            )

    @cached_property
    def expression(self) -> Expression:
        return self.c + (self.C - self.c) / apply("sqrt", 1 + _R * _R)

    @property
    def stiffest(self) -> float:
        return self.C

    def radial_distance(self, a: FloatArray, b: FloatArray) -> FloatArray:
        first, second = np.sqrt(1 + a * a), np.sqrt(1 + b * b)
        return (a - b) ** 2 * (self.c / 2 + (self.C - self.c) / (second * (first * second + 1 + a * b)))


@dataclass(frozen=True)
class Forchheimer(FlowLaw):
    """k(r) = c + beta r."""

    c: float = 1.0
    beta: float = 0.0

    def __post_init__(self) -> None:
        _require_positive("c", self.c)
        if not 0 <= self.beta < math.inf:
            raise InputError(f"beta must be finite and not negative, or the law is not monotone, but is {self.beta}")

    @cached_property
    def expression(self) -> Expression:
        return self.c + self.beta * _R

    @property
    def stiffest(self) -> float:
        return math.inf if self.beta else self.c

    def speed(self, drive: Any) -> FloatArray:
        return 2 * drive / (self.c + np.sqrt(self.c**2 + 4 * self.beta * drive))

    def radial_distance(self, a: FloatArray, b: FloatArray) -> FloatArray:
        return (a - b) ** 2 * (self.c / 2 + self.beta * (a + 2 * b) / 3)


@dataclass(frozen=True)
class MonotoneLaw(FlowLaw):
    """Any law for which k(r) r increases. That is checked at 8000 speeds from 1e-20 to 1e20.

    Attributes:
        k: A formula in r, or a function of r made of NumPy's arithmetic.
        C: An upper limit of (k r)′. Without one, a bound is guaranteed only where the source is constant in each cell
            and each flux condition on each face.
    """

    k: str | Callable[[Any], Any]
    C: float = math.inf

    def __post_init__(self) -> None:
        if any(node.operation == "black box" for node in in_order([self.expression])):
            raise InputError("k must be a formula in r, or a function that does only NumPy's elementwise arithmetic")
        k, slope = self.coefficients(_SPEEDS)
        rises = np.diff(k * _SPEEDS, prepend=-1.0)
        # A jump shows as a rise that the slopes on either side do not explain.
        jumps = rises[2:] > 2 * np.diff(_SPEEDS)[1:] * np.maximum(slope[1:-1], slope[2:]) + 1e-14 * (k * _SPEEDS)[2:]
        for wrong, fault in (
            (~(np.isfinite(k * slope) & (k > 0)), "k is not a positive number"),
            (~((slope > 0) & (rises > 0)), "the law is not monotone: k(r) r does not increase"),
            (np.append([False, False], jumps), "k is not continuous"),
            (~(slope <= self.C * (1 + 1e-12)), f"(k r)′ exceeds C = {self.C}"),
        ):
            if wrong.any():
                raise InputError(f"{fault} at r = {_SPEEDS[np.argmax(wrong)]:.3g}")

    @cached_property
    def expression(self) -> Expression:
        k = self.k
        return parse(k, {"r": _R}) if isinstance(k, str) else trace(lambda x: k(x[0])) if callable(k) else constant(k)

    @property
    def stiffest(self) -> float:
        return self.C
