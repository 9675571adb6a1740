"""Decide which cells to split and to merge, and carry the fluids over to the new grid. Collective."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays.compiled import compiled
from ..arrays.ragged import sum_by
from ..arrays.types import BoolArray, FloatArray, IntArray
from ..parallel.exchange import largest, reduced, total
from .fluids.fluid import Fluid, Properties
from .merging import Merging
from .options import Options
from .upscaling import Upscaling

# In shares of pore volume: the change in one step that marks a front, and the unevenness that forbids merging. The
# first is divided by the haste, since a little of a very mobile fluid changes the flow as much as a lot of another.
_FRONT, _UNEVEN = 0.25, 0.05
# A new grid costs new solvers. So it waits until this share of the cells that are split would change, or a smaller one
# is to be split and soon reached by a front: within this share of the lookahead.
_WORTHWHILE, _URGENT, _SOON = 0.3, 0.04, 0.3


@dataclass(frozen=True, eq=False)
class Signs:
    """What a time step tells of each owned cell of the model.

    Attributes:
        squares: Of the upwinding estimator.
        fills: Shape (cells, components): the share of the pore volume that each component would take by itself.
        fronts: See `find_fronts`.
        haste: The highest mobility over the mean: about how much faster than the mean flow a front can be.
    """

    squares: FloatArray
    fills: FloatArray
    fronts: BoolArray
    haste: float


def find_fronts(merging: Merging, changes: FloatArray, mobilities: FloatArray) -> tuple[BoolArray, float]:
    """The owned cells of the model that a front has crossed, and the haste.

    Args:
        merging: The grid of the step.
        changes: Shape (merged cells, components): of the fills, in the step.
        mobilities: By merged cell.
    """
    comm, sizes = merging.fine.layout.comm, merging.sizes
    own = mobilities[: len(sizes)]
    haste = largest(comm, own) * merging.fine.layout.size / max(total(comm, sizes @ own), 1e-300)
    # All of a merged cell's change may have been in one of its cells.
    return merging.copied(sizes * np.maximum.reduce(list(np.abs(changes[: len(sizes)].T))) * haste > _FRONT), haste


def mark(merging: Merging, upscaling: Upscaling, signs: Signs, length: float, options: Options) -> IntArray:
    """The level of each owned cell for a step of this length."""
    levels, hierarchy, comm = merging.levels, upscaling.hierarchy, merging.fine.layout.comm
    sums = [sum_by(level.blocks, signs.squares, len(level.members)) for level in hierarchy]
    blocks, mergeable = hierarchy[0].blocks, hierarchy[0].members.sizes > 1
    if options.marking == "maximum":
        top = largest(comm, sums[0][blocks[(levels > 0) & mergeable[blocks]]])
        top = top if top > 0 else largest(comm, sums[0])
        thresholds = (options.delta_ref**2 * top, options.delta_deref**2 * top)
    else:
        whole, count = reduced(comm, [sums[0] @ mergeable, mergeable.sum()])
        thresholds = (options.refine**2 * whole / max(count, 1), options.coarsen**2 * whole / max(count, 1))
    # A front must find its cells split when it arrives: what it has once crossed in a merged cell stays smeared.
    times = upscaling.flow.arrivals(signs.fronts)
    horizon = options.lookahead * signs.haste * length
    ahead, found = times <= horizon, levels.copy()
    for number, (level, own) in enumerate(zip(hierarchy, sums, strict=True), 1):
        _decide(
            number,
            level.members.offsets,
            level.members.values,
            own,
            *thresholds,
            _UNEVEN,
            ahead,
            signs.fills,
            levels,
            found,
        )
    wanted = (found != levels, (found < levels) & (times <= _SOON * horizon), levels < len(hierarchy))
    changing, urgent, split = reduced(comm, [np.count_nonzero(mergeable[blocks] & flags) for flags in wanted])
    return found if changing > _WORTHWHILE * split or urgent > _URGENT * split else levels


@compiled
def _decide(
    number: int,
    offsets: IntArray,
    members: IntArray,
    squares: FloatArray,
    split_above: float,
    merge_below: float,
    most: float,
    ahead: BoolArray,
    fills: FloatArray,
    levels: IntArray,
    found: IntArray,
) -> None:
    """For the blocks of one level, after those of the levels below."""
    for block in range(len(squares)):
        first, last = offsets[block], offsets[block + 1]
        wanted, ready = squares[block] > split_above, squares[block] <= merge_below
        for k in range(first, last):
            wanted |= ahead[members[k]]
            ready &= levels[members[k]] == found[members[k]] == number - 1
        for c in range(fills.shape[1] if ready else 0):
            low, high = np.inf, -np.inf
            for k in range(first, last):
                low, high = min(low, fills[members[k], c]), max(high, fills[members[k], c])
            ready &= high - low < most
        for k in range(first, last):
            if wanted or ready:
                found[members[k]] = min(found[members[k]], number - 1) if wanted else number


@dataclass(frozen=True, eq=False)
class Contents:
    """What the local cells of a grid hold between two time steps.

    Attributes:
        states: Where Newton ended, and where it starts next.
        ratios: Their Rs.
        amounts: What the flows have left in them. It differs from that of the states by Newton's last residual.
    """

    states: FloatArray
    ratios: FloatArray
    amounts: FloatArray


def transfer(
    old: Merging,
    new: Merging,
    held: Contents,
    found: Properties,
    fluid: Fluid,
    scales: FloatArray,
    gravity: float,
    capped: bool,
) -> Contents:
    """Every component is conserved. The parts of a split cell get the pressures of its mobile fluids at rest.

    `found` belongs to the old states, and `capped` says whether Rs must not rise.
    """
    fine, mixture, m = old.fine, fluid.mixture, len(scales)
    changed = np.flatnonzero(new.levels != old.levels)
    sources, targets = old.parents[changed], new.parents[changed]
    values, states, ratios = found.values[sources], held.states[sources], held.ratios[sources]
    mobile = np.add.reduceat(
        values[:, -len(mixture.members) :] * scales[list(mixture.members)], mixture.starts[:-1], axis=1
    )
    mobile += 1e-12 * found.saturations[sources]
    states[:, 0] += (
        gravity * old.drops[changed] * (mobile * values[:, mixture.densities]).sum(axis=1) / mobile.sum(axis=1)
    )
    medium = replace(fine.medium.take(changed), caps=ratios if capped else fine.medium.caps[changed])
    parts = fluid.properties(states, medium).values[:, :m] * fine.pore_volumes[changed, None]
    parts += old.shares[changed, None] * (held.amounts[sources] - sum_by(sources, parts, len(held.amounts))[sources])

    count = len(new.network.depths)
    origins = np.zeros(count, np.int64)
    origins[new.parents] = old.parents
    made = Contents(held.states.take(origins, axis=0), held.ratios[origins], held.amounts.take(origins, axis=0))
    cells, labels = np.unique(targets, return_inverse=True)
    made.amounts[cells] = sum_by(labels, parts, len(cells))
    pressures, made.ratios[cells] = (
        sum_by(labels, new.shares[changed] * own, len(cells)) for own in (states[:, 0], ratios)
    )
    medium = new.network.medium.take(cells)
    made.states[cells] = fluid.flash(
        made.amounts[cells], pressures, replace(medium, caps=made.ratios[cells]) if capped else medium
    )
    return Contents(*map(new.network.layout.update, (made.states, made.ratios, made.amounts)))
