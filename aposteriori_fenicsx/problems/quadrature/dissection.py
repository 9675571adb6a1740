"""Cut simplices into convex parts on which a formula is smooth, and slivers on which only its range is known.

A part is cut in one of two ways. If affine arithmetic confines the crossing of a switch to a slab, the part is cut
along the slab's two planes, and the switch is decided in the two outer parts. Otherwise it is halved along the plane of
the step that is most to blame. Planes come from the formula, not from the mesh. So a wall costs a few cuts however
thin it is, and a well is never cut across its axis.

The range of a sliver times its measure bounds what it can hold. The slivers that can hold most are cut first, until
their sum is small enough or a budget is spent. Every decision rests on sums over one domain or over all ranks, so none
depends on the number of ranks.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np
from mpi4py import MPI

from ...kernels.ragged import sum_by
from ...kernels.types import BoolArray, FloatArray, IntArray
from ...parallel.exchange import reduced
from ..formulas.affine import NO_STEP, AffineEnclosure, function_key, is_reversed, switching_functions
from ..formulas.enclosure import any_of
from ..formulas.operations import magnitude
from ..formulas.program import Program
from .adaptive import most_urgent
from .convex import ConvexParts

# Each round at least halves some parts, and after so many, one near a point is as small as its coordinates allow.
_MOST_ROUNDS = 150
# A part that may hold a singularity is left to adaptive quadrature below this share of its simplex.
SINGULAR_SHARE = 1e-6
_SMALLEST_SHARE = 1e-30
# A slab is cut out if it covers less than this share of the range of its affine function on the part.
_NARROW_SLAB = 0.5
# So many undecided switches are tried both ways, where taking them as intervals leaves a range unbounded.
_SWITCHES_TRIED = 4
# A cut costs as much as the formula has steps, so one with a multiple of this many gets a fraction of the budget.
_LONG_PROGRAM = 100
_VALUES_AT_ONCE = 400_000


@dataclass(frozen=True)
class Accuracy:
    """How little the slivers are to hold.

    Attributes:
        tolerance: Relative to the integral of an expression's size over all that is dissected.
        budget: The most cuts, on all ranks together, are this many and `budget_per_simplex` for each simplex.
        floor: What is little enough whatever that integral is.
        controlled: The expressions that count; by default all.
        by_domain: Whether each domain is to meet the tolerance by itself. It is then also multiplied by the square of
            the expression's relative change in the domain, as the squared error is that a jump of K causes there.
    """

    tolerance: float
    budget: int
    budget_per_simplex: int = 8
    floor: float = 0.0
    controlled: Sequence[int] | None = None
    by_domain: bool = False


class Wholes(NamedTuple):
    """The simplices to dissect: corners (d, k + 1, n), measures, domains, and the mesh's simplices that they lie in."""

    corners: FloatArray
    measures: FloatArray
    domains: IntArray
    simplices: IntArray


@dataclass(frozen=True, eq=False)
class Parts:
    """Convex parts, what is known of the formula on each, and how each is best cut.

    Attributes:
        shapes: In the barycentric coordinates of their wholes.
        wholes: The simplex that each is a part of.
        shares: Of that simplex's measure.
        known: Shape (parts, switching functions, 2): intervals that earlier cuts have shown to hold those.
        ranges: Shape (parts, 2, expressions): the least and the greatest value.
        resolved: Whether samples can be trusted there.
        planes: Shape (parts, k + 1): the affine function to cut along.
        levels: Shape (parts, 2): its values on the two planes of a slab; equal for a halving, and NaN for no cut.
        functions: The switching function that a slab decides, or -1.
        thresholds: The level that this function is below on one side of the slab, and above on the other.
    """

    shapes: ConvexParts
    wholes: IntArray
    shares: FloatArray
    known: FloatArray
    ranges: FloatArray
    resolved: BoolArray
    planes: FloatArray
    levels: FloatArray
    functions: IntArray
    thresholds: FloatArray

    @classmethod
    def joined(cls, lists: list["Parts"]) -> Self:
        """The parts of all the lists, in order."""
        arrays = [np.concatenate([getattr(parts, field.name) for parts in lists]) for field in fields(cls)[1:]]
        return cls(ConvexParts.joined([parts.shapes for parts in lists]), *arrays)

    def where(self, flags: BoolArray) -> "Parts":
        """The flagged parts."""
        rows = np.flatnonzero(flags)
        return Parts(self.shapes.take(rows), *(getattr(self, field.name)[rows] for field in fields(self)[1:]))


def dissect(comm: MPI.Comm, program: Program, wholes: Wholes, accuracy: Accuracy) -> Parts:
    """Parts that make up the simplices. Collective."""
    count = len(wholes.measures)
    k = wholes.corners.shape[1] - 1
    fresh = _examine(program, wholes, ConvexParts.whole(k, count), np.arange(count), _known_at_first(program, wholes))
    gauge = _Gauge(comm, wholes, accuracy, fresh)
    budget = accuracy.budget + accuracy.budget_per_simplex * comm.allreduce(count)
    budget //= 1 + len(program.steps) // _LONG_PROGRAM
    finished: list[Parts] = []
    waiting = fresh.where(np.zeros(count, bool))
    for _ in range(_MOST_ROUNDS):
        is_final = np.isnan(fresh.levels[:, 0])
        finished.append(fresh.where(is_final))
        gauge.settle(finished[-1])
        waiting = Parts.joined([waiting, fresh.where(~is_final)])
        chosen = most_urgent(comm, gauge.urgency(waiting), max(budget // 3, 16))
        cuts = comm.allreduce(int(chosen.sum()))
        if not cuts or budget <= 0:
            return Parts.joined([*finished, waiting])
        budget -= cuts
        fresh = _examine(program, wholes, *_cut(waiting.where(chosen)))
        waiting = waiting.where(~chosen)
    return Parts.joined([*finished, waiting, fresh])


def _known_at_first(program: Program, wholes: Wholes) -> FloatArray:
    """`Parts.known` of the wholes. `Program.enclosure` has a margin, so a jump along a side makes no sliver there."""
    rows = switching_functions(program)
    known = np.tile([-np.inf, np.inf], (len(wholes.measures), len(rows), 1))
    for index, (low, high) in program.enclosure(wholes.corners, wholes.simplices).switching.items():
        step = program.steps[index]
        if is_reversed(step):
            low, high = -high, -low
        if step.node.operation == "floor":
            low = np.floor(low)
            high = np.nextafter(np.floor(high) + 1, -np.inf)
        else:
            tiny = np.nextafter(0.0, 1.0)
            low = np.where(low > 0, tiny, -np.inf)
            high = np.where(high < 0, -tiny, np.inf)
        ends = known[:, rows[function_key(step)]]
        ends[:, 0] = np.fmax(ends[:, 0], low)
        ends[:, 1] = np.fmin(ends[:, 1], high)
    return known


class _Gauge:
    """Tells which slivers hold more than their share of the tolerance."""

    def __init__(self, comm: MPI.Comm, wholes: Wholes, accuracy: Accuracy, first: Parts) -> None:
        self._comm = comm
        self._accuracy = accuracy
        self._measures = wholes.measures
        self._columns = slice(None) if accuracy.controlled is None else list(accuracy.controlled)
        self._groups = wholes.domains if accuracy.by_domain else np.zeros(len(wholes.domains), np.int64)
        low, high = first.ranges[:, :, self._columns].transpose(1, 0, 2)
        self._settled = np.zeros((self._groups.max(initial=0) + 1, low.shape[1]))
        self._tolerances = np.full(self._settled.shape, accuracy.tolerance)
        if accuracy.by_domain:
            changes = np.zeros(self._settled.shape)
            with np.errstate(invalid="ignore"):
                relative = np.fmin((high - low) / magnitude((low, high))[1], 1.0)
            np.maximum.at(changes, self._groups[first.wholes], relative)
            self._tolerances *= changes**2

    def settle(self, parts: Parts) -> None:
        """Take note of parts that will not be cut again."""
        self._settled += self._least_integrals(parts)

    def urgency(self, slivers: Parts) -> FloatArray:
        """What each can hold, over an even share of the tolerance. Collective."""
        groups = self._groups[slivers.wholes]
        sizes = self._settled + self._least_integrals(slivers)
        low, high = slivers.ranges[:, :, self._columns].transpose(1, 0, 2)
        with np.errstate(all="ignore"):
            contents = np.nan_to_num(high - low, nan=np.inf, posinf=np.inf) * self._measure(slivers)[:, None]
            counts = sum_by(groups, contents > 0, len(sizes))
            sums = sum_by(groups, contents, len(sizes))
            if not self._accuracy.by_domain:
                sizes, counts, sums = reduced(self._comm, [sizes, counts, sums])
            goals = self._tolerances * sizes + self._accuracy.floor
            # Before a feature is found its size is unknown, and the slivers that can hold most must still come first.
            shares = np.maximum(goals, 1e-12 * np.where(np.isfinite(sums), sums, 0.0)) / counts
            urgency = np.where((sums > goals)[groups], contents / shares[groups], 0.0)
        return np.nan_to_num(urgency, nan=0.0).max(axis=1, initial=0.0)

    def _measure(self, parts: Parts) -> FloatArray:
        return parts.shares * self._measures[parts.wholes]

    def _least_integrals(self, parts: Parts) -> FloatArray:
        """Of the expressions' sizes, by group. On a resolved part, a quarter of the greatest size is a fair guess."""
        low, high = parts.ranges[:, :, self._columns].transpose(1, 0, 2)
        least, greatest = (np.nan_to_num(size, posinf=0.0) for size in magnitude((low, high)))
        sizes = np.where(parts.resolved[:, None], np.maximum(least, greatest / 4), least)
        return sum_by(self._groups[parts.wholes], sizes * self._measure(parts)[:, None], len(self._settled))


def _cut(parts: Parts) -> tuple[ConvexParts, IntArray, FloatArray]:
    """The shapes, the wholes and the `known` intervals of the parts' children."""
    lower, upper = parts.levels.T
    slabs = np.flatnonzero(parts.functions >= 0)
    below = parts.shapes.below(parts.planes, lower)
    above = parts.shapes.below(-parts.planes, -upper)
    between = parts.shapes.take(slabs).below(-parts.planes[slabs], -lower[slabs])
    between = between.below(parts.planes[slabs], upper[slabs])
    sides = _on_either_side(parts.known, slabs, parts.functions[slabs], parts.thresholds[slabs])
    return (
        ConvexParts.joined([below, above, between]),
        np.concatenate([parts.wholes, parts.wholes, parts.wholes[slabs]]),
        np.concatenate([*sides, parts.known[slabs]]),
    )


def _on_either_side(
    known: FloatArray, rows: IntArray, functions: IntArray, thresholds: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """`known`, where in some rows a switching function is below a threshold; and where it is above."""
    below = known.copy()
    above = known.copy()
    below[rows, functions, 1] = np.nextafter(thresholds, -np.inf)
    above[rows, functions, 0] = np.nextafter(thresholds, np.inf)
    return below, above


def _examine(program: Program, wholes: Wholes, shapes: ConvexParts, rows: IntArray, known: FloatArray) -> Parts:
    """Enclose the formula on those of the shapes that are not empty, a batch at a time."""
    shares = shapes.shares
    kept = np.flatnonzero(shares > 0)
    batches = np.array_split(kept, 1 + len(kept) * len(program.steps) // _VALUES_AT_ONCE)
    return Parts.joined(
        [_examine_batch(program, wholes, shapes.take(on), rows[on], shares[on], known[on]) for on in batches]
    )


def _enclose(
    program: Program, wholes: Wholes, shapes: ConvexParts, rows: IntArray, known: FloatArray
) -> AffineEnclosure:
    return AffineEnclosure(program, wholes.corners[:, :, rows], wholes.simplices[rows], shapes.span, known)


def _examine_batch(
    program: Program, wholes: Wholes, shapes: ConvexParts, rows: IntArray, shares: FloatArray, known: FloatArray
) -> Parts:
    affine = _enclose(program, wholes, shapes, rows, known)
    enclosure = affine.enclosure
    count = len(rows)
    ranges = _ranges(program, wholes, shapes, rows, known, affine)
    is_switched = any_of(list(enclosure.undecided.values()), count)
    is_singular = ~np.isfinite(ranges).all(axis=(0, 1)) & ~is_switched & (shares < SINGULAR_SHARE)
    resolved = ~enclosure.unresolved | is_singular

    planes = np.zeros((shapes.vertices.shape[1], count))
    levels = np.full((2, count), np.nan)
    culprits = np.full(count, NO_STEP)
    for flags, forms in ((enclosure.undecided, affine.switching), (enclosure.steep, affine.forms)):
        for index, is_wanting in flags.items():
            culprits = np.where(is_wanting & (culprits == NO_STEP), forms[index].culprit, culprits)
    for index in np.unique(culprits[culprits != NO_STEP]):
        form = affine.forms[index]
        planes = np.where(culprits == index, form.plane, planes)
        levels = np.where(culprits == index, (form.span[0] + form.span[1]) / 2, levels)

    functions = np.full(count, -1)
    thresholds = np.zeros(count)
    narrowest = np.full(count, _NARROW_SLAB)
    for index, is_undecided in enclosure.undecided.items():
        form = affine.switching[index]
        step = program.steps[index]
        sign = -1.0 if is_reversed(step) else 1.0
        threshold = _threshold(affine, index)
        with np.errstate(all="ignore"):
            slab = np.array(np.broadcast_arrays(threshold - form.radius, threshold + form.radius, shares)[:2])
            covered = np.diff(np.clip(slab, *form.span), axis=0)[0] / (form.span[1] - form.span[0])
        is_better = is_undecided & (covered < narrowest)
        narrowest = np.where(is_better, covered, narrowest)
        planes = np.where(is_better, sign * form.plane, planes)
        levels = np.where(is_better, np.sort(sign * slab, axis=0), levels)
        functions[is_better] = switching_functions(program)[function_key(step)]
        thresholds = np.where(is_better, threshold, thresholds)

    levels[:, resolved | (shares < _SMALLEST_SHARE)] = np.nan
    return Parts(
        shapes=shapes,
        wholes=rows,
        shares=shares,
        known=known,
        ranges=ranges.transpose(2, 0, 1),
        resolved=resolved,
        planes=planes.T,
        levels=levels.T,
        functions=functions,
        thresholds=thresholds,
    )


def _threshold(affine: AffineEnclosure, index: int) -> FloatArray:
    """The level of its switching function at which a switch is cut: zero, or for `floor` the middle whole number."""
    enclosure = affine.enclosure
    if enclosure.steps[index].node.operation != "floor":
        return np.zeros(enclosure.count)
    low, high = enclosure.intervals[index]
    with np.errstate(invalid="ignore"):
        return np.broadcast_to(np.nan_to_num(np.floor((low + high) / 2) + 1, posinf=0.0, neginf=0.0), enclosure.count)


def _ranges(
    program: Program,
    wholes: Wholes,
    shapes: ConvexParts,
    rows: IntArray,
    known: FloatArray,
    affine: AffineEnclosure,
    tried: int = 0,
) -> FloatArray:
    """As `Enclosure.ranges`; where those are unbounded, from the two cases of an undecided switch.

    With c = (x < 1), intervals give 10 c + (1 - c) the range from 0 to 11, and its reciprocal none. The cases are
    10 and 1.
    """
    ranges = affine.enclosure.ranges
    is_unbounded = ~np.isfinite(ranges).all(axis=(0, 1))
    if tried == _SWITCHES_TRIED or not is_unbounded.any():
        return ranges
    functions = np.full(len(rows), -1)
    thresholds = np.zeros(len(rows))
    for index, is_undecided in affine.enclosure.undecided.items():
        step = program.steps[index]
        if step.node.operation in ("less", "less_equal", "sign", "floor"):
            is_first = is_unbounded & is_undecided & (functions < 0)
            functions[is_first] = switching_functions(program)[function_key(step)]
            thresholds[is_first] = _threshold(affine, index)[is_first]
    on = np.flatnonzero(functions >= 0)
    if len(on):
        twice = np.tile(on, 2)
        cases = np.concatenate(_on_either_side(known[on], np.arange(len(on)), functions[on], thresholds[on]))
        arguments = program, wholes, shapes.take(twice), rows[twice], cases
        below, above = np.split(_ranges(*arguments, _enclose(*arguments), tried + 1), 2, axis=2)
        ranges[0][:, on] = np.minimum(below[0], above[0])
        ranges[1][:, on] = np.maximum(below[1], above[1])
    return ranges
