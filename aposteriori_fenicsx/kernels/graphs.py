"""Graphs given by their links: rows of two nodes."""

import numpy as np

from .compiled import njit_cached
from .types import IntArray


def components(links: IntArray, count: int) -> IntArray:
    """The connected piece of each of `count` nodes. Pieces are numbered in the order of their first nodes."""
    return _components(np.ascontiguousarray(links, np.int64), count)


@njit_cached
def _components(links: IntArray, count: int) -> IntArray:
    """Union-find by Rem's algorithm. Each node points to a lower node of its piece, and the lowest to itself."""
    parents = np.arange(count)
    for link in range(len(links)):
        a, b = links[link, 0], links[link, 1]
        while parents[a] != parents[b]:
            if parents[a] < parents[b]:
                a, b = b, a
            above = parents[a]
            parents[a] = parents[b]
            a = above
    # In increasing order, each pointer is replaced by the number of the piece.
    piece_count = 0
    for node in range(count):
        if parents[node] == node:
            parents[node] = piece_count
            piece_count += 1
        else:
            parents[node] = parents[parents[node]]
    return parents
