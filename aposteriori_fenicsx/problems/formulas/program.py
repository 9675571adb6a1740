"""Evaluate several expressions together, at points or on simplices, each shared part once."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.types import BoolArray, FloatArray, IntArray
from .enclosure import SWITCHES, Enclosure, Instruction, any_of, switching_interval
from .expression import Expression, in_order
from .operations import Interval

# Enclosures leave out this share of a simplex next to its sides, so that a jump along a side is not inside it. Mesh
# generators put the vertices of an interface about 10⁻¹² off it. The margin grows where coordinates have few digits.
_MARGIN = 1e-9
_WIDEST_MARGIN = 1e-5
_ROUNDING = 8 * np.finfo(float).eps
# Where the margin is probed for a layer, as shares of `_MARGIN`; and by what share a layer's values must stand out.
_PROBES = np.logspace(-3, 0, 7)
_STANDS_OUT = 1e-3
# Across the margin, an integrable singularity changes by less than so many times what it does just beyond.
_STEEPER_THAN_SINGULAR = 1e5


class Program:
    """Expressions as one list of steps.

    Points have shape (d, samples, n), where `simplices` of shape (n,) says which local simplex each column is in.
    In 2D, z is zero.

    Attributes:
        steps: Each after its operands.
        outputs: The step of each expression.
        watched: The steps whose values can have features that quadrature misses.
        has_black_box: Whether some value comes from a Python function.
        has_steps: Whether some value comes from that or from a test, and so may be flat on either side of a jump.
    """

    def __init__(self, expressions: Sequence[Expression]) -> None:
        self.steps: list[Instruction] = []
        by_key: dict[Any, int] = {}
        by_node: dict[Expression, int] = {}
        for node in in_order(expressions):
            operands = tuple(by_node[operand] for operand in node.operands)
            by_node[node] = by_key.setdefault(node.key(operands), len(self.steps))
            if by_node[node] == len(self.steps):
                self.steps.append(Instruction(node, operands))
        self.outputs = [by_node[expression] for expression in expressions]
        self.has_black_box = any(step.node.operation == "black box" for step in self.steps)

        self._enclosed = self._steps_to_enclose()
        self._switches: list[int] = []
        self._tailed: set[int] = set()
        self._of_tails: set[int] = set()
        self._fronts: list[int] = []
        self._windows: set[int] = set()
        self.watched: list[int] = []
        self.has_steps = self.has_black_box
        # Whether each step may be flat on both sides of a sharp front, and whether it may grow faster than any power.
        fronts = [False] * len(self.steps)
        explosive = [False] * len(self.steps)
        for index, step in enumerate(self.steps):
            if not step.operands or step.node.degree <= 1 or index not in self._enclosed:
                continue
            name = step.node.operation
            rule = step.node.rule
            inherits = name in ("add", "subtract", "multiply", "square", "power", "abs")
            explosive[index] = name in ("exp", "sinh", "cosh") or (
                inherits and any(explosive[i] for i in step.operands)
            )
            logistic = name == "divide" and explosive[step.operands[1]]
            # Whatever is made of fronts can be a narrow window, however plain each of them is.
            fronts[index] = rule.front or logistic or any(fronts[i] for i in step.operands)
            if rule.branch:
                self._switches.append(index)
                self.has_steps |= rule.front
            if rule.front or logistic:
                self._fronts.append(index)
            elif rule.peaks:
                self._tailed.add(index)
            elif fronts[index] and not rule.hides:
                self._windows.add(index)
            if index in self._tailed or self._of_tails.intersection(step.operands):
                self._of_tails.add(index)
            if (fronts[index] or rule.hides or rule.peaks) and name not in ("abs", "denoise"):
                self.watched.append(index)

    def _steps_to_enclose(self) -> set[int]:
        """All but those that only tell "denoise" the size of its rounding, and so cannot move a value."""
        found = set(self.outputs)
        for index in reversed(range(len(self.steps))):
            step = self.steps[index]
            if index in found:
                found.update(step.operands[:1] if step.node.operation == "denoise" else step.operands)
        return found

    @property
    def can_jump(self) -> bool:
        """Whether some expression may be discontinuous within a simplex."""
        return bool(self._switches) or self.has_black_box

    @property
    def can_be_unresolved(self) -> bool:
        """Whether `Enclosure.unresolved` can ever hold. Nothing encloses a black box, so there it is of no use."""
        steps = [self.steps[index] for index in self._enclosed]
        inner = [step.node for step in steps if step.operands and step.node.degree > 1]
        return not self.has_black_box and any(node.operation in SWITCHES or node.rule.steep for node in inner)

    def has_tails(self, step: int) -> bool:
        """Whether a narrow feature of this step shows in the samples around it."""
        return step in self._tailed

    def may_be_singular(self, step: int) -> bool:
        """Whether this step has tails, or is made of one that has."""
        return step in self._of_tails

    def is_window(self, step: int) -> bool:
        """Whether this step can have a narrow feature only where a front is."""
        return step in self._windows

    def on_front(self, intervals: list[Interval]) -> Any:
        """From the intervals of `enclose`, whether a front may pass through each simplex."""
        found = False
        for low, high in (intervals[step] for step in self._fronts):
            found = found | ~(high - low <= np.minimum(np.abs(low), np.abs(high)) / 20)
        return found

    def run(self, points: FloatArray, simplices: IntArray) -> list[Any]:
        """The values of all steps; each broadcasts to (samples, n)."""
        values: list[Any] = []
        with np.errstate(all="ignore"):
            for step in self.steps:
                if step.operands:
                    values.append(step.node.rule.value(*(values[i] for i in step.operands)))
                else:
                    values.append(leaf_values(step.node, points, simplices))
        return values

    def results(self, values: list[Any], shape: tuple[int, ...]) -> FloatArray:
        """The expressions' values from those of all steps. Shape (expressions, samples, n)."""
        return np.stack([np.broadcast_to(values[step], shape) for step in self.outputs])

    def __call__(self, points: FloatArray, simplices: IntArray) -> FloatArray:
        """The expressions' values. Shape (expressions, samples, n)."""
        return self.results(self.run(points, simplices), points.shape[1:])

    def branches(self, points: FloatArray, simplices: IntArray) -> FloatArray:
        """Shape (switches, samples, n). The expressions are continuous wherever these labels are constant."""
        values = self.run(points, simplices)
        labels = np.zeros((len(self._switches), *points.shape[1:]))
        with np.errstate(all="ignore"):
            for row, step in enumerate(self.steps[index] for index in self._switches):
                if branch := step.node.rule.branch:
                    labels[row] = branch(*(values[i] for i in step.operands))
        return np.nan_to_num(labels)

    def enclose(self, corners: FloatArray, simplices: IntArray) -> list[Interval]:
        """For all steps, intervals that hold their values on the simplices with `corners` of shape (d, k, n)."""
        return self.enclosure(corners, simplices).intervals

    def enclosure(self, corners: FloatArray, simplices: IntArray) -> Enclosure:
        """As `enclose`, with what tells where the expressions may jump or hide something."""
        shrunk = _without_margin(corners)
        inner = self._enclosure(shrunk, simplices)
        if self.can_be_unresolved:
            in_margin = [inner.abrupt]
            if inner.switching:
                whole = self._enclosure(corners, simplices)
                in_margin += [flags & ~inner.undecided[step] for step, flags in whole.undecided.items()]
            rows = np.flatnonzero(any_of(in_margin, inner.count))
            if len(rows) and len(rows := rows[self._has_layer_in_margin(corners[:, :, rows], simplices[rows])]):
                shrunk[:, :, rows] = corners[:, :, rows]
                inner = self._enclosure(shrunk, simplices)
        return replace(inner, on_closure=lambda: self._enclosure(corners, simplices).intervals)

    def _has_layer_in_margin(self, corners: FloatArray, simplices: IntArray) -> BoolArray:
        """Whether a value in the margin, at a corner or the middle of a side, is not between those on either hand.

        Leaving out the margin moves an interface by next to nothing, but would remove such a layer altogether.
        """
        d, corner_count, count = corners.shape
        middles = (corners.sum(axis=1, keepdims=True) - corners) / max(corner_count - 1, 1)
        rim = np.concatenate([corners, middles], axis=1)
        inward = corners.mean(axis=1, keepdims=True) - rim
        depths = _margins(corners, _MARGIN * _PROBES[:, None])
        depths = np.vstack([depths, -depths[-1], np.ones(count)])
        points = rim[:, None] + depths[:, None] * inward[:, None]
        values = self(points.reshape(d, -1, count), simplices).reshape(-1, *points.shape[1:])
        inside, outside, central = values[:, -3:].swapaxes(0, 1)
        with np.errstate(invalid="ignore"):
            above = values[:, :-3].max(axis=1) - np.fmax(inside, outside)
            below = np.fmin(inside, outside) - values[:, :-3].min(axis=1)
            return (np.maximum(above, below) > _STANDS_OUT * np.fmax(np.abs(inside), np.abs(central))).any(axis=(0, 1))

    def has_skin(self, sides: FloatArray, centroids: FloatArray, simplices: IntArray) -> BoolArray:
        """Whether the margin along each side on the domain's boundary has a value that the simplex next to it has not.

        Between two simplices that would be an interface that the mesh just misses. Here it is a layer of its own.

        Args:
            sides: Shape (d, d, n): their corners.
            centroids: Shape (d, n): of their simplices.
            simplices: Shape (n,).
        """
        middles = sides.mean(axis=1)
        depths = _margins(np.stack([middles, centroids], axis=1), _MARGIN * np.array([[_PROBES[0]], [2], [4]]))
        # In a flat simplex, the way to the centroid runs nearly along the side, and must be longer to leave it at all.
        arms = sides[:, 1:] - sides[:, :1]
        normals = np.cross(arms[:, 0], arms[:, 1], axis=0) if len(sides) == 3 else arms[::-1, 0] * [[1.0], [-1.0]]
        heights = np.abs((normals * (centroids - middles)).sum(axis=0))
        rounding = _ROUNDING * np.abs(normals * middles).sum(axis=0) / heights
        depths = np.fmin(np.fmax(depths, 10 * rounding * [[1], [2], [4]]), 1.0)
        points = middles[:, None] + depths * (centroids - middles)[:, None]
        rim, inside, deeper = self(points, simplices).swapaxes(0, 1)
        with np.errstate(invalid="ignore"):
            ordinary = _STEEPER_THAN_SINGULAR * np.abs(inside - deeper) + _STANDS_OUT * np.abs(inside)
            return (np.abs(rim - inside) > ordinary).any(axis=0)

    def _enclosure(self, corners: FloatArray, simplices: IntArray) -> Enclosure:
        affine: dict[int, Any] = {}
        intervals: list[Interval] = []
        switching: dict[int, Interval] = {}
        with np.errstate(all="ignore"):
            for index, step in enumerate(self.steps):
                node = step.node
                operands = [intervals[i] for i in step.operands]
                if node.degree <= 1:
                    # An affine function takes its extremes at the corners, so oblique planes lose nothing.
                    at_corners = [affine[i] for i in step.operands]
                    affine[index] = node.rule.value(*at_corners) if operands else leaf_values(node, corners, simplices)
                    intervals.append(_extremes(affine[index]))
                elif node.operation == "black box" or index not in self._enclosed:
                    intervals.append((np.float64(-np.inf), np.float64(np.inf)))
                elif node.operation in SWITCHES:
                    if len(step.compared) == 2 and all(i in affine for i in step.compared):
                        switching[index] = _extremes(affine[step.compared[0]] - affine[step.compared[1]])
                    else:
                        switching[index] = switching_interval(step, intervals)
                    intervals.append(step.switched(switching[index], operands))
                else:
                    intervals.append(node.rule.enclosure(*operands))
        return Enclosure(self.steps, self.outputs, intervals, switching, corners.shape[2])


def _without_margin(corners: FloatArray) -> FloatArray:
    return corners + _margins(corners, _MARGIN) * (corners.mean(axis=1, keepdims=True) - corners)


def _margins(corners: FloatArray, least: FloatArray | float) -> FloatArray:
    """Shares of the way from each simplex's rim to its centroid: `least`, and what covers its coordinates' rounding."""
    first = corners[:, 0]
    with np.errstate(all="ignore"):
        rounding = _ROUNDING * np.abs(first).max(axis=0) / np.abs(corners.mean(axis=1) - first).max(axis=0)
    return np.fmin(least + 10 * rounding, _WIDEST_MARGIN)


def _extremes(at_corners: Any) -> Interval:
    if np.ndim(at_corners) < 2:
        return at_corners, at_corners
    return at_corners.min(axis=0), at_corners.max(axis=0)


def leaf_values(node: Expression, points: FloatArray, simplices: IntArray) -> Any:
    """A leaf's values at points of shape (d, samples, n). They broadcast to (samples, n)."""
    match node.operation:
        case "constant":
            return node.leaf
        case "table":
            return node.leaf[simplices]
        case "coordinate":
            return points[node.leaf] if node.leaf < len(points) else np.float64(0.0)
    padded = np.zeros((3, points[0].size))
    padded[: len(points)] = points.reshape(len(points), -1)
    values = np.asarray(node.leaf(padded), np.float64)
    if values.size not in (1, padded.shape[1]):
        raise InputError(f"a function of points of shape {padded.shape} returned the shape {values.shape}")
    return np.broadcast_to(values.ravel(), padded.shape[1]).reshape(points.shape[1:])
