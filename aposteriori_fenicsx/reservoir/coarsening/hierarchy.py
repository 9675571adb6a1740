"""Which cells may be merged, level by level. A block lies on one rank, so nothing here is collective."""

from dataclasses import replace

import numpy as np

from ...kernels.block_diagonal import BlockDiagonal
from ...kernels.graphs import components
from ...kernels.ragged import Ragged, sum_by
from ...kernels.types import BoolArray, FloatArray, IntArray
from ...mesh.clustering import cluster
from ..discretisation.fine_grid import FineGrid
from ..discretisation.network import Network
from ..fluids.properties import Properties
from .merging import MergeLevel

# Cells at different depths whose initial saturations, or relative ratios, differ by more than this are not merged.
_LAYERING = 1e-4
# Nor are those whose permeabilities differ by more than this factor: mixing them would sweep out oil that the flow
# passes by.
_CONTRAST = 3.0
# Below this share of the mean, all permeabilities are alike.
_IMPERMEABLE = 0.003


def build_levels(
    fine: FineGrid, *, boxes: IntArray | None, zones: IntArray, initial: Properties, count: int
) -> tuple[MergeLevel, ...]:
    """Blocks of up to two cells along each axis, then of four, and so on.

    Args:
        fine: The model's cells.
        boxes: The logical indices of the local cells, if they have any.
        zones: Their equilibrium regions.
        initial: Their initial properties.
        count: Of the levels.
    """
    owned_count = fine.network.owned_count
    links = fine.network.pairs[_may_join(fine, zones, initial)]
    blocks = components(links, owned_count)
    levels = []
    # From the coarsest level down, cut more links. The blocks are the pieces that stay connected.
    for number in range(count, 0, -1):
        if boxes is None:
            parts = _clusters(fine, blocks, links, 2 ** (fine.mesh.dimension * number))
            links = links[parts[links[:, 0]] == parts[links[:, 1]]]
        else:
            links = links[(boxes[links[:, 0]] >> number == boxes[links[:, 1]] >> number).all(axis=1)]
        blocks = components(links, owned_count)
        members = Ragged.grouped(blocks, np.arange(owned_count), int(blocks.max(initial=-1)) + 1)
        levels.append(MergeLevel(blocks, members, _inverses(fine.network, blocks, members)))
    return tuple(reversed(levels))


def _may_join(fine: FineGrid, zones: IntArray, initial: Properties) -> BoolArray:
    """By connection. Not across a fault, a barrier, regions or the layers of an equilibrium; nor a well's cell."""
    network = fine.network
    conditions = network.conditions
    a, b = network.pairs.T
    allowed = (np.maximum(a, b) < network.owned_count) & fine.on_faces & (fine.multipliers >= 1)
    allowed &= ~fine.in_wells[a] & ~fine.in_wells[b]

    kinds = np.column_stack([conditions.fluid_regions, conditions.saturation_regions, conditions.rock, zones])
    allowed &= (kinds[a] == kinds[b]).all(axis=1)

    diagonals = np.einsum("nii->ni", fine.tensors)
    diagonals = (diagonals + _IMPERMEABLE * diagonals.mean(axis=0))[fine.ids]
    higher = np.maximum(diagonals[a], diagonals[b])
    allowed &= (higher <= _CONTRAST * np.minimum(diagonals[a], diagonals[b])).all(axis=1)

    layered = (np.abs(initial.saturations[a] - initial.saturations[b]) > _LAYERING).any(axis=1)
    layered |= (np.abs(initial.ratios[a] - initial.ratios[b]) > _LAYERING * initial.ratios[a]).any(axis=1)
    return allowed & ~(layered & (network.depths[a] != network.depths[b]))


def _clusters(fine: FineGrid, pieces: IntArray, links: IntArray, size: int) -> IntArray:
    """Cut each piece into compact parts of about `size` cells, and return the part of each cell."""
    if not len(pieces):
        return pieces
    members = Ragged.grouped(pieces, np.arange(len(pieces)), int(pieces.max()) + 1)
    places = np.argsort(members.values)
    centres = fine.mesh.centroids[members.values]
    counts = np.maximum(np.round(members.sizes / size), 1).astype(np.int64)
    return cluster(centres, np.ones(len(pieces)), places[links], np.ones(len(links)), members.offsets, counts)[places]


def _inverses(network: Network, blocks: IntArray, members: Ragged) -> BlockDiagonal:
    """G with L G n = n - w Σ n and w·G n = 0, for a block's two-point matrix L and its shares w of pore volume."""
    labels = np.append(blocks, -1 - np.arange(network.local_count - len(blocks)))
    inside = np.flatnonzero(labels[network.pairs[:, 0]] == labels[network.pairs[:, 1]])
    a, b = network.pairs[inside].T
    conductances = network.conductances[inside]
    matrices = BlockDiagonal.zeros(members.offsets)
    within = np.argsort(members.values) - members.offsets[blocks]
    starts = matrices.offsets[blocks[a]]
    sizes = members.sizes[blocks[a]]
    for i, j, sign in ((a, a, 1), (b, b, 1), (a, b, -1), (b, a, -1)):
        matrices.values[:] += sum_by(starts + within[i] * sizes + within[j], sign * conductances, len(matrices.values))

    # L + s w wᵀ is regular for any strength s > 0, and its inverse is G + 1 1ᵀ / s.
    volumes = network.pore_volumes[members.values]
    shares = volumes / sum_by(members.rows, volumes, len(members))[members.rows]
    of_blocks: FloatArray = np.where(members.sizes > 1, sum_by(blocks[a], conductances, len(members)), 1.0)
    strengths = of_blocks[members.rows]
    inverses = matrices.minus_outer(-strengths * shares, shares).inverse()
    return replace(inverses, values=inverses.minus_outer(1 / strengths, np.ones(len(shares))).values)
