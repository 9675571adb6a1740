"""Which cells may be merged, level by level. A block lies on one rank, so nothing here is collective."""

from dataclasses import replace

import numpy as np

from ..arrays.blocks import Blocks
from ..arrays.graphs import components
from ..arrays.ragged import Ragged, sum_by
from ..arrays.types import BoolArray, FloatArray, IntArray
from ..mesh.clustering import cluster
from .cells import Cells
from .fluids.fluid import Properties
from .merging import Level
from .network import Network

# Cells at different depths whose initial saturations, or relative Rs, differ by more than this are not merged.
_LAYERING = 1e-4
# Nor are those whose permeabilities differ by more than this factor: mixing them would sweep out oil that the flow
# passes by. Below this share of the mean, all permeabilities are alike.
_CONTRAST, _TIGHT = 3.0, 0.003


def build_levels(
    cells: Cells, boxes: IntArray | None, zones: IntArray, initial: Properties, count: int
) -> tuple[Level, ...]:
    """Blocks of up to two cells along each axis, then of four, and so on.

    Args:
        cells: The model's.
        boxes: The logical indices of the local cells, if they have any.
        zones: Their equilibrium regions.
        initial: Their initial state.
        count: Of the levels.
    """
    network, owned = cells.network, cells.network.owned_count
    joins = np.flatnonzero(_may_join(cells, zones, initial))
    links, found = network.pairs[joins], []
    blocks = components(links, owned)
    for level in range(count, 0, -1):
        if boxes is None:
            parts = _clusters(cells, blocks, links, 2 ** (cells.mesh.dimension * level))
            links = links[parts[links[:, 0]] == parts[links[:, 1]]]
        else:
            links = links[(boxes[links[:, 0]] >> level == boxes[links[:, 1]] >> level).all(axis=1)]
        blocks = components(links, owned)
        members = Ragged.grouped(blocks, np.arange(owned), int(blocks.max(initial=-1)) + 1)
        found.append(Level(blocks, members, _inverses(network, blocks, members)))
    return tuple(reversed(found))


def _may_join(cells: Cells, zones: IntArray, initial: Properties) -> BoolArray:
    """Not across a fault or a barrier, nor between regions, nor a well's cell, nor the layers of an equilibrium."""
    network, (a, b) = cells.network, cells.network.pairs.T
    kinds = np.column_stack([network.medium.regions, network.medium.rock, zones])
    allowed = (np.maximum(a, b) < network.owned_count) & cells.on_faces & (cells.multipliers >= 1)
    allowed &= (kinds[a] == kinds[b]).all(axis=1) & ~cells.in_wells[a] & ~cells.in_wells[b]
    own = np.einsum("nii->ni", cells.tensors)
    own = (own + _TIGHT * own.mean(axis=0))[cells.ids]
    allowed &= (np.maximum(own[a], own[b]) <= _CONTRAST * np.minimum(own[a], own[b])).all(axis=1)
    layered = np.abs(initial.saturations[a] - initial.saturations[b]).max(axis=1, initial=0) > _LAYERING
    layered |= np.abs(initial.ratios[a] - initial.ratios[b]) > _LAYERING * initial.ratios[a]
    return allowed & ~(layered & (network.depths[a] != network.depths[b]))


def _clusters(cells: Cells, pieces: IntArray, links: IntArray, size: int) -> IntArray:
    """Cut each piece into compact parts of about `size` cells."""
    if not len(pieces):
        return pieces
    members = Ragged.grouped(pieces, np.arange(len(pieces)), int(pieces.max()) + 1)
    places, centres = np.argsort(members.values), cells.mesh.centroids[members.values]
    counts = np.maximum(np.round(members.sizes / size), 1).astype(np.int64)
    return cluster(centres, np.ones(len(pieces)), places[links], np.ones(len(links)), members.offsets, counts)[places]


def _inverses(network: Network, blocks: IntArray, members: Ragged) -> Blocks:
    """G with L G n = n - w Σ n and w·G n = 0, for a block's two-point matrix L and its shares w of pore volume."""
    labels = np.append(blocks, -1 - np.arange(len(network.depths) - len(blocks)))
    inside = np.flatnonzero(labels[network.pairs[:, 0]] == labels[network.pairs[:, 1]])
    (a, b), conductances = network.pairs[inside].T, network.conductances[inside]
    matrices, within = (
        Blocks.zeros(members.offsets),
        np.argsort(members.values) - members.offsets[blocks],
    )
    starts, sizes = matrices.offsets[blocks[a]], members.sizes[blocks[a]]
    for i, j, sign in ((a, a, 1), (b, b, 1), (a, b, -1), (b, a, -1)):
        matrices.values[:] += sum_by(starts + within[i] * sizes + within[j], sign * conductances, len(matrices.values))
    volumes = network.pore_volumes[members.values]
    shares = volumes / sum_by(members.rows, volumes, len(members))[members.rows]
    strengths: FloatArray = np.where(members.sizes > 1, sum_by(blocks[a], conductances, len(members)), 1.0)[
        members.rows
    ]
    inverses = matrices.less_outer(-strengths * shares, shares).inverse()
    return replace(inverses, values=inverses.less_outer(1 / strengths, np.ones(len(shares))).values)
