"""Find the pairs of boxes that meet, through a binary tree of boxes along a space-filling curve."""

from collections.abc import Iterator

import numpy as np

from ..errors import InputError
from ..kernels.compiled import njit_cached
from ..kernels.types import FloatArray, IntArray

# Pairs are handed over about so many at a time, which bounds the memory of the tests made on them.
_BATCH = 1 << 19
# A sound mesh has a few pairs for each box. Past this budget the search is becoming quadratic, and the mesh is refused.
_PAIRS_AT_LEAST = 30_000_000
_PAIRS_A_BOX = 2000
# Of each coordinate in a Morton code. A finer order would not make the tree's boxes smaller to speak of.
_MORTON_BITS = 14


def boxes_around(corners: FloatArray, margins: FloatArray | float = 0.0) -> FloatArray:
    """Shape (n, 2, d): the lowest and highest corner around each row of `corners`, which has shape (n, k, d)."""
    columns = list(corners.transpose(1, 0, 2))
    margins = np.reshape(margins, (-1, 1))
    return np.stack([np.minimum.reduce(columns) - margins, np.maximum.reduce(columns) + margins], axis=1)


def box_tree(boxes: FloatArray) -> tuple[FloatArray, IntArray]:
    """A complete binary tree of boxes, and the row of `boxes` in each leaf.

    Node n has the children 2n and 2n + 1. The leaves are the second half, and those that are left over are empty.
    """
    order = _curve_order(boxes[:, 0] + boxes[:, 1])
    width = 1 << max(len(boxes) - 1, 1).bit_length()
    tree = np.empty((2 * width, *boxes.shape[1:]))
    tree[:, 0] = np.inf
    tree[:, 1] = -np.inf
    tree[width : width + len(boxes)] = boxes.take(order, axis=0)
    while width := width // 2:
        left, right = tree[2 * width : 4 * width : 2], tree[2 * width + 1 : 4 * width : 2]
        tree[width : 2 * width, 0] = np.minimum(left[:, 0], right[:, 0])
        tree[width : 2 * width, 1] = np.maximum(left[:, 1], right[:, 1])
    return tree, order


def meeting_boxes(queries: FloatArray, boxes: FloatArray) -> Iterator[tuple[IntArray, IntArray]]:
    """Batches, at least one, of the rows of `queries` and of `boxes` that meet. No query is split between two."""
    tree, order = box_tree(boxes)
    queries = np.ascontiguousarray(queries)
    done = 0
    budget = _PAIRS_AT_LEAST + _PAIRS_A_BOX * len(boxes)
    while True:
        pairs, done = _search(tree, queries, done, _BATCH)
        budget -= pairs.shape[1]
        if budget < 0:
            raise InputError("its boundary faces are piled so closely that they cannot be checked for overlaps")
        yield pairs[0], order[pairs[1]]
        if done == len(queries):
            return


def _curve_order(centres: FloatArray) -> IntArray:
    """Morton's order of the coordinates' ranks, which keeps neighbours together however the mesh is graded."""
    codes = np.zeros(len(centres), np.int64)
    dimension = centres.shape[1]
    for axis, column in enumerate(centres.T):
        ranks = (np.searchsorted(np.sort(column), column) << _MORTON_BITS) // max(len(column), 1)
        for bit in range(_MORTON_BITS):
            codes |= (ranks >> bit & 1) << (dimension * bit + axis)
    return np.argsort(codes, kind="stable")


@njit_cached
def _search(tree: FloatArray, queries: FloatArray, query: int, batch: int) -> tuple[IntArray, int]:
    """Walk the tree for each query from `query` on, until there are `batch` pairs.

    Returns:
        Shape (2, pairs): the query and the leaf of each pair. Then the first query that is still to do.
    """
    leaves = len(tree) // 2
    pair_count = 0
    pairs = np.empty((2, batch + leaves), np.int64)
    while query < len(queries) and pair_count < batch:
        node = 1
        while node:
            meets = True
            for k in range(tree.shape[2]):
                meets &= (queries[query, 0, k] <= tree[node, 1, k]) & (tree[node, 0, k] <= queries[query, 1, k])
            if meets and node < leaves:
                node *= 2
                continue
            if meets:
                pairs[0, pair_count] = query
                pairs[1, pair_count] = node - leaves
                pair_count += 1
            while node & 1:
                node >>= 1
            node += node > 0
        query += 1
    return pairs[:, :pair_count], query
