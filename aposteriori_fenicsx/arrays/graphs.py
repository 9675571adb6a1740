"""Graphs given by their links: rows of two nodes."""

import numpy as np

from .compiled import compiled
from .types import IntArray


def components(links: IntArray, count: int) -> IntArray:
    """The connected piece of each of `count` nodes. Pieces are numbered in the order of their first nodes."""
    return _components(np.ascontiguousarray(links, np.int64), count)


@compiled
def _components(links: IntArray, count: int) -> IntArray:
    roots = np.arange(count)
    for link in range(len(links)):
        a, b = links[link, 0], links[link, 1]
        while roots[a] != roots[b]:
            if roots[a] < roots[b]:
                a, b = b, a
            above, roots[a] = roots[a], roots[b]
            a = above
    found = 0
    for node in range(count):
        if roots[node] == node:
            roots[node] = found
            found += 1
        else:
            roots[node] = roots[roots[node]]
    return roots
