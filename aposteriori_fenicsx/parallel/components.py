"""Connected components of a graph whose nodes are spread over the ranks."""

from dataclasses import dataclass

from ..kernels.graphs import components
from ..kernels.numbering import number_rows
from ..kernels.types import IntArray
from .exchange import rank_offsets
from .gathering import allgather_rows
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
    first, second = layout.owned_count > edges.T
    count, labels = _label(edges.compress(first & second, axis=0), layout.owned_count)
    offsets = rank_offsets(layout.comm, count)
    parts = layout.spread(labels + offsets[layout.comm.rank])
    links = parts[edges[first != second]]
    return Parts(parts, int(offsets[-1]), allgather_rows(layout.comm, links[number_rows(links)[1]]))


def _label(edges: IntArray, nodes: int) -> tuple[int, IntArray]:
    labels = components(edges, nodes)
    return int(labels.max(initial=-1)) + 1, labels
