"""Split connected graphs of points into connected, compact parts."""

import numpy as np

from ..kernels.compiled import njit_cached
from ..kernels.ragged import Ragged, offsets_of
from ..kernels.types import FloatArray, IntArray
from .vectors import dot, minus, moved, point

# Lloyd's algorithm moves each part to its centroid and regrows it. The first few steps do most of the rounding.
_LLOYD_STEPS = 6
# A part that hangs together by a link so much narrower than the others there would throttle the flux through it.
_NARROW = 0.2
# A node changes its part only for a contact so many times larger, so that it does not go to and fro.
_CLEARLY_MORE = 1.2


def cluster(
    centres: FloatArray, weights: FloatArray, links: IntArray, areas: FloatArray, offsets: IntArray, counts: IntArray
) -> IntArray:
    """Split each piece of a graph into parts of about equal weight. What becomes of a piece depends on it alone.

    Coordinate bisection makes the first parts. In Lloyd's steps they then grow back along the links from their
    centroids, which keeps them connected. Last, nodes that stick out of a part go to the part around them.

    Args:
        centres: Shape (nodes, d).
        weights: Positive, for each node.
        links: Shape (links, 2). They connect each piece, and never join two.
        areas: Of the contact that each link stands for.
        offsets: Piece p has the nodes from `offsets[p]` to `offsets[p + 1]`.
        counts: How many parts to make of each piece: from 1 to the number of its nodes.

    Returns:
        The part of each node. Those of a piece follow those of the piece before it.
    """
    ends = Ragged.grouped(links.ravel(), np.arange(links.size), len(centres))
    neighbours = links.ravel()[ends.values ^ 1]
    first_parts = offsets_of(counts)
    centres = np.ascontiguousarray(centres)
    areas = areas[ends.values // 2]
    widest = np.zeros(len(centres))
    np.maximum.at(widest, ends.rows, areas)
    penalties = np.maximum(1, _NARROW * np.maximum(widest[ends.rows], widest[neighbours]) / areas) ** 2
    parts = _bisect(centres, weights, offsets, first_parts)
    _relax(centres, weights, neighbours, penalties, ends.offsets, offsets, first_parts, parts)
    _smooth(neighbours=neighbours, areas=areas, link_offsets=ends.offsets, parts=parts, sizes=np.bincount(parts))
    return parts


@njit_cached
def _push(keys: FloatArray, items: IntArray, size: int, key: float, item: int) -> None:
    """Add to a binary heap of `size` entries."""
    while size > 0 and key < keys[(size - 1) // 2]:
        keys[size] = keys[(size - 1) // 2]
        items[size] = items[(size - 1) // 2]
        size = (size - 1) // 2
    keys[size] = key
    items[size] = item


@njit_cached
def _pop(keys: FloatArray, items: IntArray, size: int) -> int:
    """Take the item with the least key from a binary heap of `size` entries."""
    least = items[0]
    place = 0
    last = size - 1
    while 2 * place + 1 < last:
        child = 2 * place + 1
        child += child + 1 < last and keys[child + 1] < keys[child]
        if keys[last] <= keys[child]:
            break
        keys[place] = keys[child]
        items[place] = items[child]
        place = child
    keys[place] = keys[last]
    items[place] = items[last]
    return least


@njit_cached
def _bisect(centres: FloatArray, weights: FloatArray, offsets: IntArray, first_parts: IntArray) -> IntArray:
    """Halve each piece again and again, across the axis along which it spreads most."""
    order = np.arange(len(centres))
    parts = np.empty(len(centres), np.int64)
    keys = np.empty(len(centres))
    items = np.empty(len(centres), np.int64)
    for piece in range(len(offsets) - 1):
        tasks = [(offsets[piece], offsets[piece + 1], first_parts[piece], first_parts[piece + 1] - first_parts[piece])]
        while tasks:
            start, end, first, count = tasks.pop()
            if count == 1:
                for i in range(start, end):
                    parts[order[i]] = first
                continue
            axis = 0
            widest = 0.0
            weight = 0.0
            for k in range(centres.shape[1]):
                weight = 0.0
                mean = 0.0
                square = 0.0
                for node in order[start:end]:
                    x = centres[node, k] - centres[order[start], k]
                    w = weights[node]
                    weight += w
                    mean += w * x
                    square += w * x * x
                if square - mean * (mean / weight) > widest:
                    axis = k
                    widest = square - mean * (mean / weight)
            for i in range(start, end):
                _push(keys, items, i - start, centres[order[i], axis], order[i])
            lower = count // 2
            cut = start
            left = weight * lower / count
            for i in range(start, end):
                order[i] = _pop(keys, items, end - i)
                cut += left > weights[order[i]] / 2
                left -= weights[order[i]]
            cut = min(max(cut, start + lower), end - (count - lower))
            tasks.append((start, cut, first, lower))
            tasks.append((cut, end, first + lower, count - lower))
    return parts


@njit_cached
def _relax(
    centres: FloatArray,
    weights: FloatArray,
    neighbours: IntArray,
    penalties: FloatArray,
    link_offsets: IntArray,
    offsets: IntArray,
    first_parts: IntArray,
    parts: IntArray,
) -> None:
    """Lloyd's steps on the graph, which change `parts` in place.

    Each part restarts from its node nearest its centroid. Then, of all free nodes that touch a part, the one nearest
    that part's centroid joins it. A squared distance counts `penalties` times over each link, so that narrow links are
    crossed last.
    """
    nodes = len(centres)
    count = first_parts[-1]
    keys = np.empty(nodes + len(neighbours))
    items = np.empty(nodes + len(neighbours), np.int64)
    means = np.empty((count, 3))
    masses = np.empty(count)
    seeds = np.empty(count, np.int64)
    distances = np.empty(nodes)
    claims = np.empty(nodes, np.int64)
    taken = np.empty(nodes, np.bool_)
    for piece in range(len(offsets) - 1):
        start = offsets[piece]
        end = offsets[piece + 1]
        changed = True
        for _ in range(_LLOYD_STEPS):
            if not changed:
                break
            for part in range(first_parts[piece], first_parts[piece + 1]):
                means[part, 0] = 0.0
                means[part, 1] = 0.0
                means[part, 2] = 0.0
                masses[part] = 0.0
                seeds[part] = -1
            for node in range(start, end):
                part = parts[node]
                masses[part] += weights[node]
                mean = point(means, part)
                mean = moved(mean, weights[node] / masses[part], minus(point(centres, node), mean))
                means[part, 0], means[part, 1], means[part, 2] = mean
            for node in range(start, end):
                part = parts[node]
                arm = minus(point(centres, node), point(means, part))
                distances[node] = dot(arm, arm)
                if seeds[part] < 0 or distances[node] < distances[seeds[part]]:
                    seeds[part] = node
            for node in range(start, end):
                distances[node] = np.inf
                taken[node] = False
            size = 0
            changed = False
            for part in range(first_parts[piece], first_parts[piece + 1]):
                distances[seeds[part]] = -1.0
                claims[seeds[part]] = part
                _push(keys, items, size, -1.0, seeds[part])
                size += 1
            while size:
                node = _pop(keys, items, size)
                size -= 1
                if taken[node]:
                    continue
                part = claims[node]
                changed |= parts[node] != part
                parts[node] = part
                taken[node] = True
                for link in range(link_offsets[node], link_offsets[node + 1]):
                    other = neighbours[link]
                    arm = minus(point(centres, other), point(means, part))
                    if not taken[other] and penalties[link] * dot(arm, arm) < distances[other]:
                        distances[other] = penalties[link] * dot(arm, arm)
                        claims[other] = part
                        _push(keys, items, size, distances[other], other)
                        size += 1


@njit_cached
def _smooth(neighbours: IntArray, areas: FloatArray, link_offsets: IntArray, parts: IntArray, sizes: IntArray) -> None:
    """Move a node that hangs on its part by one link to a part, not much larger, that it touches clearly more."""
    for _ in range(2):
        for node in range(len(parts)):
            own = parts[node]
            own_links = 0
            best_contact = 0.0
            for link in range(link_offsets[node], link_offsets[node + 1]):
                if parts[neighbours[link]] == own:
                    own_links += 1
                    best_contact = _CLEARLY_MORE * areas[link]
            if own_links != 1:
                continue
            for link in range(link_offsets[node], link_offsets[node + 1]):
                part = parts[neighbours[link]]
                contact = 0.0
                for other in range(link_offsets[node], link_offsets[node + 1]):
                    contact += areas[other] if parts[neighbours[other]] == part else 0.0
                if contact > best_contact and 4 * (sizes[part] + 1) <= 7 * (sizes[own] - 1):
                    parts[node] = part
                    best_contact = contact
            sizes[own] -= 1
            sizes[parts[node]] += 1
