"""Decide which cells to split and which to merge. Collective.

The paper's adaptive algorithm (Section 7) refines where η_sp,K ≥ δ_ref max η_sp,K, and derefines where it is below
δ_deref times that. `marking="maximum"` is that rule, and the default takes multiples of the root mean square. Both mark
by the upwinding part of η_sp alone, which follows the fronts. Beyond the paper, cells also split ahead of a front, and
do not merge while their contents differ.

A component's *volume fraction* is the share of a cell's pore volume that it would take by itself.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.compiled import njit_cached
from ...kernels.ragged import sum_by
from ...kernels.types import BoolArray, FloatArray, IntArray
from ...parallel.exchange import largest, reduced, total
from ..options import Options
from .merging import MergeLevel, Merging
from .upscaling import Upscaling

# The change of a volume fraction in one step that marks a front. It is divided by the mobility ratio, since a little of
# a very mobile fluid changes the flow as much as a lot of another.
_FRONT = 0.25
# Cells whose volume fractions differ by this much are not merged.
_UNEVEN = 0.05
# A new grid costs new solvers. So it waits until this share of the cells that are split would change,
_WORTHWHILE = 0.3
# or until this share is to be split and will soon be reached by a front: within the last share of the lookahead.
_URGENT = 0.04
_SOON = 0.3


class Fronts(NamedTuple):
    """Where fluids have moved in a time step.

    Attributes:
        crossed: For each owned fine cell, whether a front has crossed it.
        mobility_ratio: The highest total mobility over the mean: about how much faster than the mean flow a front is.
    """

    crossed: BoolArray
    mobility_ratio: float


class MarkingIndicators(NamedTuple):
    """What a time step tells of each owned fine cell.

    Attributes:
        upwinding: The square of its upwinding estimator.
        volume_fractions: Shape (cells, components).
        fronts: Those of the step.
    """

    upwinding: FloatArray
    volume_fractions: FloatArray
    fronts: Fronts


class _Rule(NamedTuple):
    """What `_mark_blocks` decides by.

    Attributes:
        split_above: A threshold of a block's squared estimator.
        merge_below: Another.
        ahead: For each owned fine cell, whether it lies ahead of a front.
        volume_fractions: Shape (cells, components).
        levels: Each cell's present one.
    """

    split_above: float
    merge_below: float
    ahead: BoolArray
    volume_fractions: FloatArray
    levels: IntArray


def find_fronts(merging: Merging, changes: FloatArray, mobilities: FloatArray) -> Fronts:
    """The fronts of a time step.

    Args:
        merging: The step's grid.
        changes: Shape (merged cells, components): of the volume fractions, in the step.
        mobilities: The total mobility of each merged cell.
    """
    comm = merging.fine.layout.comm
    sizes = merging.sizes
    owned = slice(len(sizes))
    highest = largest(comm, mobilities[owned])
    ratio = highest * merging.fine.layout.size / max(total(comm, sizes @ mobilities[owned]), 1e-300)
    largest_changes = np.maximum.reduce(list(np.abs(changes[owned].T)))
    # All of a merged cell's change may have been in one of its cells.
    return Fronts(merging.copied(sizes * largest_changes * ratio > _FRONT), ratio)


def mark(
    merging: Merging, upscaling: Upscaling, indicators: MarkingIndicators, *, length: float, options: Options
) -> IntArray:
    """The level of each owned fine cell for a step of this length; the present ones, if a new grid would not pay."""
    present = merging.levels
    hierarchy = upscaling.hierarchy
    squares = [sum_by(level.blocks, indicators.upwinding, len(level.members)) for level in hierarchy]
    split_above, merge_below = _thresholds(merging, hierarchy[0], squares[0], options)
    # A front must find its cells split when it arrives: what it has once crossed in a merged cell stays smeared.
    arrivals = upscaling.flow.arrivals(indicators.fronts.crossed)
    horizon = options.lookahead * indicators.fronts.mobility_ratio * length
    rule = _Rule(
        split_above=split_above,
        merge_below=merge_below,
        ahead=arrivals <= horizon,
        volume_fractions=indicators.volume_fractions,
        levels=present,
    )
    marked = present.copy()
    for number, (level, of_blocks) in enumerate(zip(hierarchy, squares, strict=True), 1):
        _mark_blocks(rule, number, level.members.offsets, level.members.values, of_blocks, marked)

    mergeable = (hierarchy[0].members.sizes > 1)[hierarchy[0].blocks]
    counts = [
        np.count_nonzero(mergeable & (marked != present)),
        np.count_nonzero(mergeable & (marked < present) & (arrivals <= _SOON * horizon)),
        np.count_nonzero(mergeable & (present < len(hierarchy))),
    ]
    changing, urgent, split = reduced(merging.fine.layout.comm, counts)
    return marked if changing > _WORTHWHILE * split or urgent > _URGENT * split else present


def _thresholds(merging: Merging, first: MergeLevel, squares: FloatArray, options: Options) -> tuple[float, float]:
    """The squared estimators above which a block splits and below which it merges, from those of the first level."""
    comm = merging.fine.layout.comm
    mergeable = first.members.sizes > 1
    if options.marking == "maximum":
        top = largest(comm, squares[first.blocks[(merging.levels > 0) & mergeable[first.blocks]]])
        top = top if top > 0 else largest(comm, squares)
        return options.delta_ref**2 * top, options.delta_deref**2 * top
    whole, count = reduced(comm, [squares @ mergeable, mergeable.sum()])
    return options.refine**2 * whole / max(count, 1), options.coarsen**2 * whole / max(count, 1)


@njit_cached
def _mark_blocks(
    rule: _Rule, number: int, offsets: IntArray, members: IntArray, squares: FloatArray, marked: IntArray
) -> None:
    """Split or merge the blocks of one level in `marked`, after those of the levels below."""
    split_above, merge_below, ahead, fractions, levels = rule
    for block in range(len(squares)):
        first, end = offsets[block], offsets[block + 1]
        split = squares[block] > split_above
        merge = squares[block] <= merge_below
        for k in range(first, end):
            split |= ahead[members[k]]
            merge &= levels[members[k]] == marked[members[k]] == number - 1
        for c in range(fractions.shape[1] if merge else 0):
            low = np.inf
            high = -np.inf
            for k in range(first, end):
                low = min(low, fractions[members[k], c])
                high = max(high, fractions[members[k], c])
            merge &= high - low < _UNEVEN
        for k in range(first, end):
            if split:
                marked[members[k]] = min(marked[members[k]], number - 1)
            elif merge:
                marked[members[k]] = number
