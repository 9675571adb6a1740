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
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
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
    def _speeds(self) -> FloatArray:
        return _SPEEDS

    @cached_property
    def _drives(self) -> FloatArray:
        return self.coefficients(self._speeds)[0] * self._speeds

    def coefficients(self, speed: FloatArray) -> FloatArray:
        """k(r) and φ′(r), stacked: the stiffness across the flow and along it."""
        return self._program(np.maximum(speed, 1e-150)[None], np.zeros(0, np.int64))

    def speed(self, drive: Any) -> FloatArray:
        """The r with φ(r) = s: from a table, and then by Newton's method within the table's interval."""
        drives, drive = self._drives, np.asarray(drive, np.float64)
        above = np.clip(np.searchsorted(drives, drive), 1, len(drives) - 1)
        low, high = self._speeds[above - 1], self._speeds[above]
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
        raise NotImplementedError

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
    """Any law for which k(r) r increases. That is checked at 8000 speeds from 1e-20 to 1e20, and more where k bends.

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
        speeds = self._speeds
        (k, slope), rises = self.coefficients(speeds), np.diff(self._drives, prepend=-1.0)
        # The table is refined down to rounding at a kink or a jump, and only a jump still rises there.
        jumps = (np.diff(speeds, prepend=-1.0) < 1e-10 * speeds) & (rises > 1e-6 * self._drives)
        for wrong, fault in (
            (~(np.isfinite(k * slope) & (k > 0)), "k is not a positive number"),
            (~(np.abs(k[:1] - k[1]) < k[:1]), "k must have a finite limit above zero, but has none"),
            (~((slope > 0) & (rises > 0)), "the law is not monotone: k(r) r does not increase"),
            (jumps, "k is not continuous"),
            (~(slope <= self.C * (1 + 1e-12)), f"(k r)′ exceeds C = {self.C}"),
        ):
            if wrong.any():
                raise InputError(f"{fault} at r = {speeds[np.argmax(wrong)]:.3g}")

    @cached_property
    def _speeds(self) -> FloatArray:
        """So close that between any two, Gauss's rule on φ′ gives the rise of φ."""
        speeds = _SPEEDS
        for _ in range(30):
            drives = self.coefficients(speeds)[0] * speeds
            with np.errstate(invalid="ignore"):
                rises, slopes = np.diff(drives), self._integrals(speeds[:-1], speeds[1:])[1]
                coarse = np.abs(rises - slopes) > 1e-7 * np.abs(rises) + 1e-14 * np.abs(drives[1:])
            if not coarse.any():
                break
            if len(speeds) > 1_000_000:
                raise InputError("k varies too fast to be tabulated")
            speeds = np.sort(np.concatenate([speeds, (speeds[:-1] + speeds[1:])[coarse] / 2]))
        return speeds

    @cached_property
    def _energies(self) -> FloatArray:
        return np.append(0.0, np.cumsum(self._integrals(self._speeds[:-1], self._speeds[1:])[0]))

    def _integrals(self, start: FloatArray, end: FloatArray, level: FloatArray | float = 0.0) -> FloatArray:
        """Of φ less the level, and of φ′, by one Gauss rule on each interval."""
        r = start + (end - start) * (1 + _NODES.reshape(-1, *[1] * start.ndim)) / 2
        k, slope = self.coefficients(r)
        return np.tensordot(_WEIGHTS, np.stack([k * r - level, slope]), (0, 1)) * (end - start) / 2

    def radial_distance(self, a: FloatArray, b: FloatArray) -> FloatArray:
        # The integral of φ - φ(b) between the two: by the table for whole intervals, and by the rule for the ends.
        speeds, low, high, level = self._speeds, np.minimum(a, b), np.maximum(a, b), self.coefficients(b)[0] * b
        first = np.minimum(np.searchsorted(speeds, low), len(speeds) - 1)
        last = np.maximum(np.searchsorted(speeds, high) - 1, first)
        middle = self._energies[last] - self._energies[first] - level * (speeds[last] - speeds[first])
        start, end = np.clip(speeds[first], low, high), np.clip(speeds[last], low, high)
        return np.abs(self._integrals(low, start, level)[0] + middle + self._integrals(end, high, level)[0])

    @cached_property
    def expression(self) -> Expression:
        k = self.k
        return parse(k, {"r": _R}) if isinstance(k, str) else trace(lambda x: k(x[0])) if callable(k) else constant(k)

    @property
    def stiffest(self) -> float:
        return self.C
