"""Affine arithmetic: enclose each step of a formula between two parallel planes.

On a convex piece of a simplex, a step's value is within a `radius` of an affine function. For a smooth step that
radius falls with the square of the piece's size, where an interval's width falls only with the size. So the edge of a
well or of an inclusion is confined to a thin slab, and a plane jump to one as thin as rounding.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any

import numpy as np

from ...kernels.types import FloatArray, IntArray
from .calculus import derivative
from .enclosure import SWITCHES, Enclosure, Instruction, switching_interval
from .expression import NOT_POLYNOMIAL, Expression, apply, constant, coordinate, in_order
from .operations import Interval
from .program import Program, leaf_values

NO_STEP = -1
# Covers the rounding of an affine function's coefficients, of its values, and of the points at which it is sampled.
_ROUNDING = 4 * np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class AffineForm:
    """A function on each of n pieces. All arrays broadcast to (n,), but for the first.

    Attributes:
        plane: Broadcasts to (k + 1, n): the values of an affine function at the corners of the piece's simplex.
        radius: The most by which the function differs from that one on the piece.
        span: The least and the greatest value of the affine function on the piece.
        interval: Holds the function's values on the piece.
        culprit: The step whose change across the piece causes most of the radius, or `NO_STEP` if rounding does.
            Halving the piece along that step's plane is the best way to shrink the radius.
    """

    plane: Any
    radius: Any
    span: Interval
    interval: Interval
    culprit: Any


class AffineEnclosure:
    """All the steps of a program, on convex pieces of simplices. Not collective.

    Attributes:
        forms: For each step.
        switching: For each switch, the form of its switching function.
        enclosure: The intervals of those.
    """

    def __init__(
        self,
        program: Program,
        corners: FloatArray,
        simplices: IntArray,
        span_of: Callable[[FloatArray], Interval],
        known: FloatArray,
    ) -> None:
        """Enclose the steps.

        Args:
            program: With no black box.
            corners: Shape (d, k + 1, n): of the simplex that each piece lies in.
            simplices: As for `Program.run`.
            span_of: From planes of shape (k + 1, n) to their extremes on the pieces.
            known: Shape (n, `len(switching_functions(program))`, 2): intervals that are known to hold those functions.
        """
        self._steps = program.steps
        self._span_of = span_of
        self.forms: list[AffineForm] = []
        self.switching: dict[int, AffineForm] = {}
        rows = switching_functions(program)
        with np.errstate(all="ignore"):
            for index, step in enumerate(program.steps):
                if not step.operands:
                    form = self._leaf(leaf_values(step.node, corners, simplices))
                elif step.node.operation in SWITCHES:
                    self.switching[index] = self._switching(step, known[:, rows[function_key(step)]].T)
                    form = self._switch(step, self.switching[index])
                else:
                    form = self._operation(step)
                for row, level, sign in _levels_of(program).get(index, ()):
                    form = _within(form, level + np.sort(sign * known[:, row].T, axis=0))
                self.forms.append(form)
        intervals = [form.interval for form in self.forms]
        switching = {index: form.interval for index, form in self.switching.items()}
        self.enclosure = Enclosure(program.steps, program.outputs, intervals, switching, len(simplices))

    def _leaf(self, values: Any) -> AffineForm:
        if np.ndim(values) < 2:
            return AffineForm(values, 0.0, (values, values), (values, values), NO_STEP)
        return self._form(values, 0.0, (-np.inf, np.inf), NO_STEP)

    def _form(self, plane: Any, radius: Any, interval: Interval, culprit: Any) -> AffineForm:
        """The plane and the interval narrow each other. Where the plane tells less, it gives way to a constant."""
        if np.ndim(plane) < 2:
            return _flat(interval, culprit)
        half_width = (interval[1] - interval[0]) / 2
        radius = radius + _ROUNDING * np.abs(plane).max(axis=0)
        is_useful = (radius < half_width) | (np.isfinite(radius) & np.isnan(half_width))
        if not is_useful.all():
            flat = _flat(interval, culprit)
            plane = np.where(is_useful, plane, flat.plane)
            radius = np.where(is_useful, radius, flat.radius)
        span = self._span_of(plane)
        low = np.where(is_useful, np.fmax(interval[0], span[0] - radius), interval[0])
        high = np.where(is_useful, np.fmin(interval[1], span[1] + radius), interval[1])
        return AffineForm(plane, radius, span, (low, high), culprit)

    def _switching(self, step: Instruction, known: FloatArray) -> AffineForm:
        first, *others = (self.forms[i] for i in step.compared)
        form = first
        if others:
            interval = switching_interval(step, [form.interval for form in self.forms])
            culprit = np.where(first.radius >= others[0].radius, first.culprit, others[0].culprit)
            form = self._form(first.plane - others[0].plane, first.radius + others[0].radius, interval, culprit)
        if is_reversed(step):
            known = -known[::-1]
        return _within(form, known)

    def _switch(self, step: Instruction, switching: AffineForm) -> AffineForm:
        operands = [self.forms[i] for i in step.operands]
        interval = step.switched(switching.interval, [form.interval for form in operands])
        undecided = _flat(interval, switching.culprit)
        match step.node.operation:
            case "min" | "max":
                return self._either(step.chosen(switching.interval), operands, undecided)
            case "abs":
                signs = switching.interval[0] >= 0, switching.interval[1] <= 0
                return self._either(signs, [switching, replace(switching, plane=-switching.plane)], undecided)
            case "atan2":
                y = switching.interval
                x = operands[1].interval
                smooth = self._linearised(step, [switching, operands[1]], interval)
                is_smooth = (y[0] >= 0) | (y[1] < 0) | (x[0] > 0)
                return self._either((is_smooth, np.False_), [smooth, smooth], undecided)
        return undecided

    def _either(self, choices: tuple[Any, Any], forms: Sequence[AffineForm], undecided: AffineForm) -> AffineForm:
        """The first form or the second where one is surely chosen; within the interval of the last form everywhere."""

        def chosen(name: str) -> Any:
            first, second, neither = (getattr(form, name) for form in (*forms, undecided))
            return np.where(choices[0], first, np.where(choices[1], second, neither))

        return self._form(chosen("plane"), chosen("radius"), undecided.interval, chosen("culprit"))

    def _operation(self, step: Instruction) -> AffineForm:
        name = step.node.operation
        rule = step.node.rule
        operands = [self.forms[i] for i in step.operands]
        interval = rule.enclosure(*(form.interval for form in operands))
        first = operands[0]
        if name == "where":
            choices = first.interval[0] > 0, first.interval[1] <= 0
            return self._either(choices, operands[1:], _flat(interval, first.culprit))
        if name == "denoise":
            return _flat(interval, first.culprit)
        if name in ("add", "subtract"):
            second = operands[1]
            culprit = np.where(first.radius >= second.radius, first.culprit, second.culprit)
            return self._form(rule.value(first.plane, second.plane), first.radius + second.radius, interval, culprit)
        return self._linearised(step, operands, interval)

    def _linearised(self, step: Instruction, operands: Sequence[AffineForm], interval: Interval) -> AffineForm:
        """The mean value theorem about the middle of the operands' intervals, with an interval for each derivative."""
        intervals = [form.interval for form in operands]
        middles = [(low + high) / 2 for low, high in intervals]
        plane = step.node.rule.value(*middles)
        radius: Any = 0.0
        worst: Any = 0.0
        culprit: Any = NO_STEP
        for place, (index, form) in enumerate(zip(step.operands, operands, strict=True)):
            if self._steps[index].node.degree == 0:
                continue
            low, high = _interval_of(_partial_derivative(step.node, place), intervals)
            slope = (low + high) / 2
            half_width = (form.interval[1] - form.interval[0]) / 2
            curvature = np.where(half_width == 0, 0.0, (high - low) / 2 * half_width)
            if step.node.operation == "square":
                # The best line is known: halfway between the tangent and the chord.
                curvature = half_width**2 / 2
                plane = plane + curvature
            plane = plane + slope * (form.plane - middles[place])
            inherited = np.abs(slope) * (form.radius + _ROUNDING * np.abs(middles[place]))
            radius = radius + inherited + curvature
            is_mostly_plane = form.span[1] - form.span[0] > 2 * form.radius
            for size, cause in ((inherited, form.culprit), (curvature, np.where(is_mostly_plane, index, form.culprit))):
                is_worse = np.logical_not(size < worst) & (size != 0)
                culprit = np.where(is_worse, cause, culprit)
                worst = np.where(is_worse, np.nan_to_num(size, nan=np.inf, posinf=np.inf), worst)
        return self._form(plane, radius, interval, culprit)


def function_key(step: Instruction) -> tuple[int, ...]:
    """The same for all switches with one switching function, up to its sign; so x < 1 and x >= 1 never both hold."""
    return tuple(sorted(step.compared))


def is_reversed(step: Instruction) -> bool:
    """Whether the switch's switching function is the negative of the one that its `function_key` stands for."""
    return step.compared != function_key(step)


@lru_cache(maxsize=8)
def switching_functions(program: Program) -> dict[tuple[int, ...], int]:
    """A number for each `function_key` among the program's switches."""
    keys = dict.fromkeys(function_key(step) for step in program.steps if step.node.operation in SWITCHES)
    return {key: number for number, key in enumerate(keys)}


@lru_cache(maxsize=8)
def _levels_of(program: Program) -> dict[int, list[tuple[int, float, float]]]:
    """For each step that is compared with constants: each switching function, its constant, and the step's sign.

    All that is ever known of such a function is its sign. That narrows the step, so that 1 - r² ≥ 0 where r < 1.
    """
    levels: dict[int, list[tuple[int, float, float]]] = {}
    for key, row in switching_functions(program).items():
        for index, other, sign in zip(key, reversed(key), (1.0, -1.0), strict=False):
            step = program.steps[index]
            level = program.steps[other].node
            if level.operation == "constant" and step.node.degree > 0:
                levels.setdefault(index, []).append((row, level.leaf, sign))
                if step.node.operation == "sqrt" and level.leaf > 0:
                    levels.setdefault(step.operands[0], []).append((row, level.leaf**2, sign))
    return levels


def _within(form: AffineForm, known: FloatArray) -> AffineForm:
    """What is known goes first, if a piece that is only supposed to exist has no value in both intervals."""
    low = np.clip(np.fmax(form.interval[0], -np.inf), *known)
    high = np.clip(np.fmin(form.interval[1], np.inf), *known)
    return replace(form, interval=(low, high))


def _flat(interval: Interval, culprit: Any) -> AffineForm:
    radius = np.nan_to_num((interval[1] - interval[0]) / 2, nan=np.inf, posinf=np.inf)
    middle = np.where(np.isfinite(radius), (interval[0] + interval[1]) / 2, 0.0)
    return AffineForm(middle, radius, (middle, middle), interval, culprit)


def _partial_derivative(node: Expression, place: int) -> list[Expression]:
    """The nodes, in order, of a node's derivative by one operand. The coordinates stand for the operands."""
    if node.operation == "inverse":
        return in_order([derivative(Expression("inverse", (coordinate(0),), node.leaf, NOT_POLYNOMIAL), 0, 0.0)])
    constants = tuple(float(operand.leaf) if operand.operation == "constant" else None for operand in node.operands)
    return _derivative_of_operation(node.operation, constants, place)


@cache
def _derivative_of_operation(name: str, constants: tuple[float | None, ...], place: int) -> list[Expression]:
    operands = [coordinate(axis) if value is None else constant(value) for axis, value in enumerate(constants)]
    return in_order([derivative(apply(name, *operands), place, 0.0)])


def _interval_of(nodes: Sequence[Expression], coordinates: Sequence[Interval]) -> Interval:
    intervals: dict[Expression, Interval] = {}
    for node in nodes:
        if node.operands:
            intervals[node] = node.rule.enclosure(*(intervals[operand] for operand in node.operands))
        else:
            intervals[node] = coordinates[node.leaf] if node.operation == "coordinate" else (node.leaf, node.leaf)
    return intervals[nodes[-1]]
