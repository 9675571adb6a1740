"""Find the sides of simplices that face each other. The vertices of each simplex increase."""

import numpy as np

from ..kernels.compiled import njit_cached
from ..kernels.types import CornerTable, IntArray

# The number of chains among which the sides at one vertex are spread.
_WINDOW = 1 << 12


def facing_sides(simplices: IntArray, point_count: int, facing: CornerTable) -> CornerTable:
    """Fill `facing` with the flat index of the side that faces each side, or -1, and return it."""
    _match_sides(simplices, np.full(2 * point_count + _WINDOW, -1, facing.dtype), facing.ravel())
    return facing


def facets_of(facing: CornerTable) -> IntArray:
    """A number for each side, which it shares with the one that it faces."""
    facets = np.empty(facing.shape, np.int64)
    _number_facets(facing.ravel(), facets.ravel())
    return facets


@njit_cached
def side_corners(simplices: IntArray, simplex: int, side: int) -> tuple[int, int, int]:
    """The vertices of a side, increasing. In 2D the second comes twice."""
    last = simplices.shape[1] - 1
    a = simplices[simplex, 1 if side == 0 else 0]
    b = simplices[simplex, 2 if side <= 1 else 1]
    return a, b, simplices[simplex, last - 1 if side == last else last]


@njit_cached
def _match_sides(simplices: IntArray, heads: CornerTable, facing: CornerTable) -> None:
    """Fill `facing` by hashing. A side waits in a chain, linked through `facing`, until its twin comes.

    Its highest vertex picks a window of chains and the others one of those, so that the chains in use are short and
    near each other. A link is 4 simplex + side.
    """
    corners = simplices.shape[1]
    for s in range(len(simplices)):
        for i in range(corners):
            a, b, c = side_corners(simplices, s, i)
            chain = 2 * c + ((a * 0x1E3779B97F4A7C15 + b * 0x3F58476D1CE4E5B9) >> 40 & (_WINDOW - 1))
            link = heads[chain]
            before = -1
            while link >= 0 and side_corners(simplices, link >> 2, link & 3) != (a, b, c):
                before = (link >> 2) * corners + (link & 3)
                link = facing[before]
            if link < 0:
                facing[s * corners + i] = heads[chain]
                heads[chain] = 4 * s + i
                continue
            twin = (link >> 2) * corners + (link & 3)
            if before < 0:
                heads[chain] = facing[twin]
            else:
                facing[before] = facing[twin]
            facing[twin] = s * corners + i
            facing[s * corners + i] = twin
    for link in heads:
        while link >= 0:
            side = (link >> 2) * corners + (link & 3)
            link = facing[side]
            facing[side] = -1


@njit_cached
def _number_facets(facing: CornerTable, facets: IntArray) -> None:
    """Fill `facets`: a side takes the number of an earlier side that it faces, or else the next one."""
    facet_count = 0
    for side in range(len(facing)):
        if 0 <= facing[side] < side:
            facets[side] = facets[facing[side]]
        else:
            facets[side] = facet_count
            facet_count += 1
