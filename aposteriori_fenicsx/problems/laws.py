"""Nonlinear flow laws ∇p = -k(r) K⁻¹u, in which the resistance k depends on the *speed* r = |K^(-1/2) u|.

This is the inverted form of the law in the paper's Section 6.1, "Singlephase steady nonlinear Darcy flow". Its tensor
K̃(|u|) is here the scalar k(r) times the fixed K⁻¹. Darcy's law has k = 1.

The *drive* s = |K^½∇p| is then φ(r) = k(r) r, which must increase. The paper's constants of strong monotonicity and
Lipschitz continuity are bounds c ≤ φ′ ≤ C. The energy density Ψ is the integral of φ from zero; it is convex.

Functions of speeds act entry by entry on arrays of any shape. Nothing here is collective.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from ..kernels.types import FloatArray
from .formulas.calculus import derivative
from .formulas.expression import Expression, apply, constant, coordinate, in_order, inverse_function, substituted
from .formulas.parsing import parse
from .formulas.program import Program
from .formulas.tracing import trace

# In a law's expression, the coordinate x stands for the speed.
_R = coordinate(0)
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(5)
# The speeds at which a law is checked, and tabulated for its inversion: 200 a decade, over the range of any units.
_SPEEDS = np.concatenate([[0.0], np.logspace(-20, 20, 8001)])
# k is evaluated here in place of zero, so that a formula such as tanh(r)/r gives its limit. Its square is still normal.
_LEAST_SPEED = 1e-150
# Added to s² under a root, whose slope is infinite at zero; that of k would then not be a number.
_LEAST_SQUARED_DRIVE = 1e-280

# Newton's method for the speed converges quadratically, so a step of this share leaves nothing above rounding.
_LAST_STEP = 1e-8
# The share of a drive that is rounding error, which no step can remove.
_DRIVE_ROUNDING = 1e-15
# From the table's guess a few steps suffice. This limit matters only beyond the table's end.
_MAX_NEWTON_STEPS = 100

# An interval of a `MonotoneLaw`'s table is halved while Gauss's rule on φ′ misses the rise of φ by more than the first
# share of that rise plus the second of φ, which stands for rounding.
_TABLE_TOLERANCE = 1e-7
_TABLE_ROUNDING = 1e-14
# So many halvings make an interval at a kink or a jump about 10⁻¹¹ of its speed wide.
_MAX_HALVINGS = 30
# A law that needs more is refused, before its table takes much time or memory.
_MAX_TABLE_SIZE = 1_000_000
# So φ jumps where it still rises by the second share of itself over an interval narrower than the first of its speed.
_JUMP_WIDTH = 1e-10
_JUMP_HEIGHT = 1e-6
# The share by which rounding may put φ′ above a limit C that is exact.
_SLOPE_ROUNDING = 1e-12


class FlowLaw:
    """The base of all laws. A subclass gives `expression`, `stiffest` and `radial_distance`, and gets the rest."""

    @property
    def expression(self) -> Expression:
        """The resistance k, as an expression in which x stands for the speed r."""
        raise NotImplementedError

    @property
    def stiffest(self) -> float:
        """The Lipschitz constant C: an upper limit of φ′, or infinity if none is known."""
        raise NotImplementedError

    @cached_property
    def _slope(self) -> Expression:
        """φ′ = k + r k′."""
        return self.expression + _R * derivative(self.expression, 0, 0.0)

    @cached_property
    def _program(self) -> Program:
        return Program([self.expression, self._slope])

    @cached_property
    def _speeds(self) -> FloatArray:
        """The increasing speeds of the law's table."""
        return _SPEEDS

    @cached_property
    def _drives(self) -> FloatArray:
        """φ at those."""
        return self.coefficients(self._speeds)[0] * self._speeds

    def coefficients(self, speed: FloatArray) -> FloatArray:
        """Shape (2, *speed.shape): k(r) and φ′(r), which are the law's slopes across the flow and along it."""
        return self._program(np.maximum(speed, _LEAST_SPEED)[None], np.zeros(0, np.int64))

    def speed(self, drive: Any) -> FloatArray:
        """Invert the law: the r with φ(r) = s, from a table and then by Newton's method within the table's interval."""
        drive = np.asarray(drive, np.float64)
        drives = self._drives
        above = np.clip(np.searchsorted(drives, drive), 1, len(drives) - 1)
        low, high = self._speeds[above - 1], self._speeds[above]
        speed = low + (high - low) * (drive - drives[above - 1]) / (drives[above] - drives[above - 1])
        high = np.where(drive > drives[-1], np.inf, high)
        for _ in range(_MAX_NEWTON_STEPS):
            k, slope = self.coefficients(speed)
            miss = k * speed - drive
            speed = np.clip(speed - miss / slope, low, high)
            if not (np.abs(miss) > _LAST_STEP * slope * speed + _DRIVE_ROUNDING * drive).any():
                break
        return speed

    def compliance(self, squared_drive: Expression) -> Expression:
        """1/k as an expression of s², which gives the flux of a known pressure: u = -(1/k) K∇p."""
        drive = apply("sqrt", squared_drive + _LEAST_SQUARED_DRIVE)
        return 1 / substituted(self.expression, inverse_function(self.speed, self._slope, drive))

    def radial_distance(self, a: FloatArray, b: FloatArray) -> FloatArray:
        """The Bregman distance Ψ(a) - Ψ(b) - φ(b)(a - b) of two speeds, evaluated without cancellation."""
        raise NotImplementedError

    def remainder_ratio(self, speed: FloatArray) -> FloatArray | None:
        """A κ with |Ψ′(u) - Ψ′(v) - Ψ″(v)(u - v)| ≤ κ D(u, v), for every u and every v of at least this speed.

        D is the Bregman distance. None if the law's curvature is not known. docs/nonlinear.md has the proofs.
        """
        return None

    def distance(self, a: FloatArray, b: FloatArray, difference: FloatArray) -> FloatArray:
        """Twice the Bregman distance Ψ(u) - Ψ(v) - Ψ′(v)·(u - v) of two fluxes. For Darcy's law it is |u - v|².

        Args:
            a: The speed of u.
            b: The speed of v.
            difference: The squared speed of u - v.
        """
        return 2 * self.radial_distance(a, b) + self.coefficients(b)[0] * np.maximum(difference - (a - b) ** 2, 0.0)


def _require_positive(name: str, value: float) -> None:
    if not 0 < value < math.inf:
        raise InputError(f"{name} must be a positive number, or the law is not monotone, but is {value}")


@dataclass(frozen=True)
class Saturating(FlowLaw):
    """k(r) = c + (C - c)/√(1 + r²): a resistance that falls from C at rest to c at high speed.

    This is the prototypical example of the paper's Section 6.1, for which c ≤ (k r)′ ≤ C.
    """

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
        root_a = np.sqrt(1 + a * a)
        root_b = np.sqrt(1 + b * b)
        return (a - b) ** 2 * (self.c / 2 + (self.C - self.c) / (root_b * (root_a * root_b + 1 + a * b)))

    def remainder_ratio(self, speed: FloatArray) -> FloatArray:
        # The third derivative of √(1 + r²) is below 0.86. The remainder also falls as 20/r², which is less from r = 5.
        return (self.C - self.c) / self.c * np.minimum(0.86, 20 / np.maximum(speed**2, 1.0))


@dataclass(frozen=True)
class Forchheimer(FlowLaw):
    """k(r) = c + beta r: Darcy's law with an inertial resistance that grows with the speed.

    With beta > 0 it is not Lipschitz continuous, so it lies outside the assumptions of the paper's Section 6.1.
    """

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

    def remainder_ratio(self, speed: FloatArray) -> FloatArray:
        return self.beta / (self.c / 2 + self.beta * speed / 4)


@dataclass(frozen=True)
class MonotoneLaw(FlowLaw):
    """Any law for which k(r) r increases. That is checked at 8000 speeds from 1e-20 to 1e20, and more where k bends.

    Attributes:
        k: A formula in r, or a function of r made of NumPy's arithmetic.
        C: An upper limit of (k r)′. Without one, a bound is guaranteed only where the source is constant in each cell
            and the Neumann data are on each face.
    """

    k: str | Callable[[Any], Any]
    C: float = math.inf

    def __post_init__(self) -> None:
        if any(node.operation == "black box" for node in in_order([self.expression])):
            raise InputError("k must be a formula in r, or a function that does only NumPy's elementwise arithmetic")
        speeds = self._speeds
        k, slope = self.coefficients(speeds)
        widths = np.diff(speeds, prepend=-1.0)
        rises = np.diff(self._drives, prepend=-1.0)
        jumps = (widths < _JUMP_WIDTH * speeds) & (rises > _JUMP_HEIGHT * self._drives)
        for wrong, fault in (
            (~(np.isfinite(k * slope) & (k > 0)), "k is not a positive number"),
            (~(np.abs(k[:1] - k[1]) < k[:1]), "k must have a finite limit above zero, but has none"),
            (~((slope > 0) & (rises > 0)), "the law is not monotone: k(r) r does not increase"),
            (jumps, "k is not continuous"),
            (~(slope <= self.C * (1 + _SLOPE_ROUNDING)), f"(k r)′ exceeds C = {self.C}"),
        ):
            if wrong.any():
                raise InputError(f"{fault} at r = {speeds[np.argmax(wrong)]:.3g}")

    @cached_property
    def _speeds(self) -> FloatArray:
        """The speeds of the table: so close that between any two, Gauss's rule on φ′ gives the rise of φ."""
        speeds = _SPEEDS
        for _ in range(_MAX_HALVINGS):
            drives = self.coefficients(speeds)[0] * speeds
            with np.errstate(invalid="ignore"):
                rises = np.diff(drives)
                _, integrated = self._integrals(speeds[:-1], speeds[1:])
                allowed = _TABLE_TOLERANCE * np.abs(rises) + _TABLE_ROUNDING * np.abs(drives[1:])
                coarse = np.abs(rises - integrated) > allowed
            if not coarse.any():
                break
            if len(speeds) > _MAX_TABLE_SIZE:
                raise InputError("k varies too fast to be tabulated")
            speeds = np.sort(np.concatenate([speeds, (speeds[:-1] + speeds[1:])[coarse] / 2]))
        return speeds

    @cached_property
    def _energies(self) -> FloatArray:
        """Ψ at the speeds of the table."""
        return np.append(0.0, np.cumsum(self._integrals(self._speeds[:-1], self._speeds[1:])[0]))

    def _integrals(self, start: FloatArray, end: FloatArray, level: FloatArray | float = 0.0) -> FloatArray:
        """The integrals of φ - level and of φ′, stacked, by one Gauss rule on each interval."""
        r = start + (end - start) * (1 + _GAUSS_NODES.reshape(-1, *[1] * start.ndim)) / 2
        k, slope = self.coefficients(r)
        return np.tensordot(_GAUSS_WEIGHTS, np.stack([k * r - level, slope]), (0, 1)) * (end - start) / 2

    def radial_distance(self, a: FloatArray, b: FloatArray) -> FloatArray:
        # The integral of φ - φ(b) between the two: by the table for whole intervals, and by the rule for the ends.
        speeds = self._speeds
        low, high = np.minimum(a, b), np.maximum(a, b)
        level = self.coefficients(b)[0] * b
        first = np.minimum(np.searchsorted(speeds, low), len(speeds) - 1)
        last = np.maximum(np.searchsorted(speeds, high) - 1, first)
        middle = self._energies[last] - self._energies[first] - level * (speeds[last] - speeds[first])
        start = np.clip(speeds[first], low, high)
        end = np.clip(speeds[last], low, high)
        return np.abs(self._integrals(low, start, level)[0] + middle + self._integrals(end, high, level)[0])

    @cached_property
    def expression(self) -> Expression:
        k = self.k
        if isinstance(k, str):
            return parse(k, {"r": _R})
        if callable(k):
            return trace(lambda x: k(x[0]))
        return constant(k)

    @property
    def stiffest(self) -> float:
        return self.C
