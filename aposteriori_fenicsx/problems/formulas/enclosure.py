"""What intervals tell of a formula on some pieces of the domain: whether samples there can be trusted.

A *switch* is an operation that jumps or has a kink where one function crosses a level: a comparison, `min` and `max`
where the difference of their operands crosses zero; `abs`, `sign`, `floor` and `atan2` where their first operand
crosses zero or a whole number. That function is its *switching function*. A switch is *undecided* on a piece if the
crossing may lie in the piece. A step is *live* on a piece if the expressions' values there can depend on it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...kernels.types import BoolArray, FloatArray
from .expression import Expression
from .operations import Interval

_OF_A_DIFFERENCE = ("less", "less_equal", "min", "max")
SWITCHES = (*_OF_A_DIFFERENCE, "abs", "sign", "floor", "atan2")
# An argument that changes by less across a piece changes by less than 1 across the widest margin.
_ABRUPT = 1e5


@dataclass(frozen=True)
class Instruction:
    """One step of a `Program`: a node, and the earlier steps that are its operands."""

    node: Expression
    operands: tuple[int, ...]

    @property
    def compared(self) -> tuple[int, ...]:
        """Of a switch: the step that is its switching function, or the two whose difference is."""
        return self.operands[: 2 if self.node.operation in _OF_A_DIFFERENCE else 1]

    def switched(self, switching: Interval, operands: Sequence[Interval]) -> Interval:
        """The interval of a switch, from those of its switching function and of its operands."""
        name = self.node.operation
        rule = self.node.rule
        if name in ("less", "less_equal"):
            return rule.enclosure(switching, (0.0, 0.0))
        if name in ("min", "max"):
            first, second = self.chosen(switching)
            low, high = (
                np.where(first, a, np.where(second, b, either))
                for a, b, either in zip(*operands, rule.enclosure(*operands), strict=True)
            )
            return low, high
        return rule.enclosure(switching, *operands[1:])

    def chosen(self, switching: Interval) -> tuple[Any, Any]:
        """Of `min` or `max`: whether it surely is its first operand, and whether it surely is its second."""
        below = switching[1] <= 0
        above = switching[0] >= 0
        first, second = (below, above) if self.node.operation == "min" else (above, below)
        return first, second & ~first


def switching_interval(step: Instruction, intervals: Sequence[Interval]) -> Interval:
    """An interval that holds a switch's switching function, from those of the earlier steps."""
    first, *others = (intervals[i] for i in step.compared)
    return (first[0] - others[0][1], first[1] - others[0][0]) if others else first


@dataclass(frozen=True, eq=False)
class Enclosure:
    """Intervals that hold the values of a program's steps on each of some pieces. Flags have the shape (pieces,).

    Attributes:
        steps: The program's.
        outputs: The steps that are its expressions.
        intervals: For each step; the ends broadcast to (pieces,).
        switching: For each switch, the interval of its switching function.
        count: Of the pieces.
        on_closure: If the intervals leave out a margin of the pieces, what gives them for the whole pieces.
    """

    steps: Sequence[Instruction]
    outputs: Sequence[int]
    intervals: list[Interval]
    switching: dict[int, Interval]
    count: int
    on_closure: Callable[[], list[Interval]] | None = None

    @cached_property
    def ranges(self) -> FloatArray:
        """Shape (2, expressions, pieces): the least and the greatest value that each expression may have."""
        ends = np.array([[np.broadcast_to(self.intervals[i][end], self.count) for i in self.outputs] for end in (0, 1)])
        return np.where(np.isnan(ends), np.array([-np.inf, np.inf])[:, None, None], ends)

    @cached_property
    def live(self) -> list[Any]:
        """For each step, flags: not in a branch that is not taken, nor under a node that is constant on the piece."""
        live: list[Any] = [np.False_] * len(self.steps)
        for index in self.outputs:
            live[index] = np.True_
        for index in reversed(range(len(self.steps))):
            step = self.steps[index]
            if step.node.degree <= 1 or not step.operands or live[index] is np.False_:
                continue
            low, high = self.intervals[index]
            varies = live[index] & (low != high)
            for operand, matters in zip(step.operands, self._matter(index), strict=True):
                if matters is not False:
                    live[operand] = live[operand] | (varies & matters)
        return live

    def _matter(self, index: int) -> Sequence[Any]:
        """For each operand of a step, whether the step's value can depend on it."""
        step = self.steps[index]
        match step.node.operation:
            case "where":
                low, high = self.intervals[step.operands[0]]
                return True, high > 0, np.logical_not(low > 0)
            case "min" | "max":
                first, second = step.chosen(self.switching[index])
                return ~second, ~first
            case "denoise":
                return True, False
        return [True] * len(step.operands)

    @cached_property
    def undecided(self) -> dict[int, BoolArray]:
        """For each switch, in their order: whether it is live and undecided."""
        flags = {}
        for index, (low, high) in self.switching.items():
            step = self.steps[index]
            if step.node.operation in ("min", "max", "abs"):
                crossed = np.logical_not((low >= 0) | (high <= 0))
            elif step.node.operation == "atan2":
                crossed = (low < 0) & (high >= 0) & (self.intervals[step.operands[1]][0] < 0)
            else:
                crossed = np.True_
            varies = self.intervals[index][0] != self.intervals[index][1]
            flags[index] = np.broadcast_to(crossed & varies & self.live[index], self.count)
        return flags

    @cached_property
    def steep(self) -> dict[int, BoolArray]:
        """For the steps that are live and may change too fast for samples on some piece, in their order: on which."""
        flags = self._steep(self.intervals)
        if self.on_closure and any(self.steps[index].node.operation == "divide" for index in flags):
            # Seen from beyond the margin, a singularity on a piece's side looks like a steep but finite peak.
            flags = self._steep(self.on_closure())
        return flags

    def _steep(self, intervals: list[Interval]) -> dict[int, BoolArray]:
        flags = {}
        with np.errstate(all="ignore"):
            for index, step in enumerate(self.steps):
                if step.operands and step.node.degree > 1 and (is_steep := step.node.rule.steep):
                    found = is_steep(*(intervals[i] for i in step.operands))
                    if np.any(found) and np.any(found := found & self.live[index]):
                        flags[index] = np.broadcast_to(found, self.count)
        return flags

    @property
    def abrupt(self) -> BoolArray:
        """Whether the argument of exp, a quotient or the like changes so much that a layer could fit in the margin."""
        steps = [step for step in self.steps if step.operands and step.node.degree > 1 and step.node.rule.steep]
        arguments = [self.intervals[step.operands[-1]] for step in steps]
        with np.errstate(invalid="ignore"):
            return any_of([np.broadcast_to(high - low > _ABRUPT, self.count) for low, high in arguments], self.count)

    @cached_property
    def unresolved(self) -> BoolArray:
        """Whether a switch is undecided or a step is steep, so that samples may miss anything within `ranges`."""
        return any_of([*self.undecided.values(), *self.steep.values()], self.count)


def any_of(flags: Sequence[BoolArray], count: int) -> BoolArray:
    """For each of so many pieces, whether one of the flags is set."""
    return np.logical_or.reduce([np.zeros(count, bool), *flags])
