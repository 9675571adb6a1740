"""Connected components of a graph whose nodes are spread over the ranks.

Each rank first joins its own nodes into *parts*. The graph of all ranks' parts is small, so every rank holds it whole.
"""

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
        """The number of components of the whole graph, and the component of each local node. Not collective."""
        count, labels = _label(self.links, self.count)
        return count, labels[self.of_nodes]


def connected_parts(layout: Layout, edges: IntArray) -> Parts:
    """Find the parts of a graph. Collective.

    Args:
        layout: Of the nodes. The owned ones come first.
        edges: Shape (edges, 2): pairs of local nodes, among them all that have an owned node.
    """
    first_is_owned, second_is_owned = layout.owned_count > edges.T
    inner_edges = edges.compress(first_is_owned & second_is_owned, axis=0)
    count, labels = _label(inner_edges, layout.owned_count)
    offsets = rank_offsets(layout.comm, count)
    parts = layout.spread(labels + offsets[layout.comm.rank])
    links = parts[edges[first_is_owned != second_is_owned]]
    distinct_links = links[number_rows(links)[1]]
    return Parts(of_nodes=parts, count=int(offsets[-1]), links=allgather_rows(layout.comm, distinct_links))


def _label(edges: IntArray, nodes: int) -> tuple[int, IntArray]:
    """The number of components of a graph on one rank, and the component of each node."""
    labels = components(edges, nodes)
    return int(labels.max(initial=-1)) + 1, labels
