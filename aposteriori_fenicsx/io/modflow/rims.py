"""CHD cells whose centres lie on the grid's boundary, as a Voronoi grid has them along a shore.

A row of those with one head states that head on the boundary itself. So they stay in the mesh, where every other CHD
cell is cut out and leaves a resistance behind. A linear head is then exact, which it is not behind slanted sides.
"""

import numpy as np

from ...kernels.graphs import components
from ...kernels.ragged import sum_by
from ...kernels.types import BoolArray, FloatArray, IntArray
from ...mesh.polytopes import OUTSIDE
from .grid import NO_NODE, Grid

# A centre is on an edge's line if it is within this share of the edge's length.
_ON_EDGE = 1e-6


def held_edges(grid: Grid, fixed: list[IntArray], heads: FloatArray) -> BoolArray:
    """Shape (layers, edges): the edges of the boundary on which such rows lie, given each CHD package's nodes."""
    edges = grid.edges
    is_held = np.zeros((grid.layer_count, len(edges.lengths)), bool)
    through_centre = (edges.columns[:, 1] == OUTSIDE) & (edges.distances[:, 0] <= _ON_EDGE * edges.lengths)
    if not through_centre.any():
        return is_held
    packages = np.full(heads.shape, -1)
    for number, nodes in enumerate(fixed):
        packages.flat[nodes] = number
    layers, places = np.nonzero(through_centre & (packages[:, edges.columns[:, 0]] >= 0))
    owners = layers * grid.column_count + edges.columns[places, 0]

    # The row goes on where another cell's edge meets this one, which it does not along the wall beside a corner.
    ends = (layers[:, None] * len(grid.points) + edges.vertices[places]).ravel()
    vertices, counts = np.unique(np.unique(np.column_stack([ends, owners.repeat(2)]), axis=0)[:, 0], return_counts=True)
    goes_on = np.isin(ends, vertices[counts > 1]).reshape(-1, 2).any(axis=1)

    links = np.arange(heads.size).reshape(heads.shape)[:, edges.pairs].reshape(-1, 2)
    links = links[(packages.take(links) >= 0).all(axis=1)]
    rows = components(links, heads.size)
    is_unlike = (np.diff(heads.take(links)) != 0) | (np.diff(packages.take(links)) != 0)
    is_inland = packages.ravel() >= 0
    is_inland[owners[goes_on]] = False
    spoilt = np.append(rows[links[is_unlike.ravel(), 0]], rows[is_inland])
    is_held[layers, places] = goes_on & ~np.isin(rows[owners], spoilt)
    return is_held


def holders(grid: Grid, is_held: BoolArray) -> BoolArray:
    """Shape (layers, columns): the cells of those edges."""
    layers, places = np.nonzero(is_held)
    has_edge = np.zeros(grid.idomain.shape, bool)
    has_edge[layers, grid.edges.columns[places, 0]] = True
    return has_edge


def with_rim_flows(grid: Grid, is_held: BoolArray, lateral: FloatArray, downward: FloatArray) -> FloatArray:
    """`State.lateral`, in which all that flows into such a cell leaves by its held edges."""
    if not is_held.any():
        return lateral
    edges = grid.edges
    count = grid.idomain.size
    sides = edges.on_sides(np.arange(count).reshape(downward.shape), count)
    inflow = sum_by(sides.ravel(), (lateral[..., None] * [-1, 1]).ravel(), count + 1)[:count] - downward.ravel()
    inflow += sum_by(grid.below[grid.below != NO_NODE], downward[grid.below != NO_NODE], count)
    owners = sides[..., 0][is_held]
    lengths = np.broadcast_to(edges.lengths, is_held.shape)[is_held]
    flows = lateral.copy()
    flows[is_held] = inflow[owners] * lengths / sum_by(owners, lengths, count)[owners]
    return flows
