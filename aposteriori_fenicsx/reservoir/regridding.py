"""Decide which cells to split and to merge, and carry the fluids over to the new grid. Collective."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays.ragged import sum_by
from ..arrays.types import FloatArray, IntArray
from ..parallel.exchange import largest, reduced
from .fluids.fluid import Fluid, Properties
from .merging import Level, Merging
from .options import Options

# Estimators are ranked in bins of their logarithm: so many for each factor of two, down to so many factors.
_BINS, _OCTAVES = 16, 100


def mark(merging: Merging, hierarchy: tuple[Level, ...], squares: FloatArray, options: Options) -> IntArray:
    """The next level of each owned cell, from the squares of its estimator. A level changes by one at most."""
    comm, levels = merging.fine.layout.comm, merging.levels
    sums = [sum_by(level.blocks, squares, len(level.members)) for level in hierarchy]
    if options.marking == "maximum":
        splittable = [
            own[level.blocks[levels == k]] for k, (level, own) in enumerate(zip(hierarchy, sums, strict=True), 1)
        ]
        top = largest(comm, np.concatenate(splittable))
        top = top if top > 0 else largest(comm, sums[0])
        split_above, merge_below = options.delta_ref**2 * top, options.delta_deref**2 * top
    else:
        ranked = sums[0][hierarchy[0].members.sizes > 1]
        top = max(largest(comm, ranked), 1e-200)
        bins = (-_BINS * np.log2(np.maximum(ranked / top, 0.5**_OCTAVES))).astype(np.int64)
        above = np.cumsum(reduced(comm, np.bincount(bins, minlength=_BINS * _OCTAVES + 1)))
        places = np.searchsorted(above, above[-1] * np.array([options.refine, 1 - options.coarsen]), side="right")
        split_above, merge_below = top * 0.5 ** (places / _BINS)
    found = levels.copy()
    for number, (level, own) in enumerate(zip(hierarchy, sums, strict=True), 1):
        ready = sum_by(level.blocks, levels != number - 1, len(own)) == 0
        found[(ready & (own <= merge_below))[level.blocks]] = number
        found[(levels == number) & (own > split_above)[level.blocks]] = number - 1
    return found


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
