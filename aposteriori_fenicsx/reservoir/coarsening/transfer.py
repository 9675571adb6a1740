"""Carry the fluids over from one grid to the next, with every component conserved (the paper's Section 7.11.1)."""

from typing import NamedTuple

import numpy as np

from ...kernels.ragged import sum_by
from ...kernels.types import BoolArray, FloatArray
from ..discretisation.network import Network
from ..fluids.fluid import Fluid
from ..fluids.properties import Properties
from .merging import Merging


class CellContents(NamedTuple):
    """What the local cells of a grid hold between two time steps.

    Attributes:
        states: Where Newton ended, and where it starts next.
        ratios: Shape (cells, ratios): those of the states, such as Rs.
        amounts: What the flows have left in the cells. It differs from that of the states by the mass defect.
    """

    states: FloatArray
    ratios: FloatArray
    amounts: FloatArray


def transfer(
    old: Merging,
    new: Merging,
    contents: CellContents,
    *,
    properties: Properties,
    fluid: Fluid,
    scales: FloatArray,
    gravity: float,
    limited: BoolArray,
) -> CellContents:
    """The contents of the new grid. Collective.

    Each cell that changes is taken apart into its fine cells, which get the pressures of its mobile fluids at rest.
    Their amounts are added up in the new cells, and flashed there.

    Args:
        old: The grid that has the `contents`.
        new: The other.
        contents: Of the old grid.
        properties: Those of its states.
        fluid: What fills it.
        scales: See `component_scales`.
        gravity: g.
        limited: Which of the fluid's ratios must not rise.
    """
    changed = np.flatnonzero(new.levels != old.levels)
    sources = old.parents[changed]
    states = contents.states[sources]
    ratios = contents.ratios[sources]
    mixture = fluid.mixture
    values = properties.values[sources]
    mobilities = values[:, mixture.mobilities] * scales[list(mixture.members)]
    by_phase = np.add.reduceat(mobilities, mixture.starts[:-1], axis=1) + 1e-12 * properties.saturations[sources]
    moments = (by_phase * values[:, mixture.densities]).sum(axis=1)
    states[:, 0] += gravity * old.drops[changed] * moments / by_phase.sum(axis=1)
    conditions = old.fine.conditions.take(changed).capped_at(ratios, limited)
    parts = fluid.properties(states, conditions).amounts * old.fine.pore_volumes[changed, None]
    left_over = contents.amounts[sources] - sum_by(sources, parts, len(contents.amounts))[sources]
    parts += old.shares[changed, None] * left_over

    origins = np.zeros(new.network.local_count, np.int64)
    origins[new.parents] = old.parents
    carried = CellContents._make(array.take(origins, axis=0) for array in contents)
    cells, targets = np.unique(new.parents[changed], return_inverse=True)
    means = sum_by(targets, new.shares[changed, None] * np.column_stack([states[:, 0], ratios]), len(cells))
    carried.amounts[cells] = sum_by(targets, parts, len(cells))
    carried.ratios[cells] = means[:, 1:]
    conditions = new.network.conditions.take(cells).capped_at(carried.ratios[cells], limited)
    carried.states[cells] = fluid.flash(carried.amounts[cells], means[:, 0], conditions)
    return with_ghosts(carried, new.network)


def with_ghosts(contents: CellContents, network: Network) -> CellContents:
    """The contents, after the rows of the ghosts have been taken from their owners. Collective."""
    return CellContents._make(network.layout.update(array) if array.shape[1] else array for array in contents)
