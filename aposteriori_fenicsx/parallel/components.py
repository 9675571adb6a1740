"""Connected components of a graph whose nodes are spread over the ranks."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..arrays.numbering import number_rows
from ..arrays.types import IntArray
from .exchange import rank_offsets
from .layout import Layout


@dataclass(frozen=True, eq=False)
class Parts:
    """The connected parts of each rank's owned nodes, and the small graph that they make.

    Attributes:
        of_nodes: The part of each local node, numbered over all ranks.
        count: The number of parts on all ranks together.
        links: Shape (links, 2): every pair of parts that an edge joins. The same on all ranks.
    """

    of_nodes: IntArray
    count: int
    links: IntArray

    def components(self) -> tuple[int, IntArray]:
        """The number of components of the whole graph, and that of each local node."""
        count, labels = _label(self.links, self.count)
        return count, labels[self.of_nodes]


def connected_parts(layout: Layout, edges: IntArray) -> Parts:
    """The parts of the graph with these edges, of shape (edges, 2). Owned nodes come first. Collective."""
    owned = (edges < len(layout.owned)).sum(axis=1)
    count, labels = _label(edges[owned == 2], len(layout.owned))
    offsets = rank_offsets(layout.comm, count)
    parts = layout.spread(labels + offsets[layout.comm.rank])
    links = parts[edges[owned == 1]]
    return Parts(parts, int(offsets[-1]), np.concatenate(layout.comm.allgather(links[number_rows(links)[1]])))


def _label(edges: IntArray, nodes: int) -> tuple[int, IntArray]:
    graph = coo_array((np.ones(len(edges), bool), tuple(edges.T)), shape=(nodes, nodes))
    count, labels = connected_components(graph, directed=False)
    return count, labels.astype(np.int64)
