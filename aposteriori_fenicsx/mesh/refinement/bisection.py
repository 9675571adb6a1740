"""Rivara's longest-edge bisection.

A simplex is only ever halved across its longest edge, and ties are broken by coordinates. So a facet is cut the same
way from both sides, and halving every simplex that has a split edge ends in a conforming mesh. All ranks advance in
step, one generation a round, so that not even the order of a cell's simplices depends on the partition.
"""

from dataclasses import replace

import numpy as np

from ...kernels.compiled import njit_cached
from ...kernels.types import BoolArray, FloatArray, IntArray
from ...parallel.exchange import anywhere
from ..fragment import UNLABELLED, Fragment
from ..mesh import Mesh
from ..vectors import dot, minus, moved, point
from .midpoints import Midpoints, find_midpoint

# Halving one long edge of a needle leaves a triangle with a nearly flat angle, on which no linear function is
# accurate. Halving that gives needles again. The sweeps are few, or they would run through a whole stack of needles.
# In 3D they only add simplices.
_FLAT_COSINE = -0.9
_FLAT_SWEEPS = {2: 2, 3: 0}


def bisect(mesh: Mesh, limits: FloatArray, halvings: IntArray) -> tuple[Fragment, IntArray, BoolArray]:
    """Refine the owned simplices, and whatever else keeps the submesh conforming. Collective.

    Args:
        mesh: The mesh.
        limits: For each owned simplex, the longest edge that may be left in it.
        halvings: For each owned simplex, how often it is to be halved at least.

    Returns:
        The owned cells on the finer submesh; the owned simplex that each new one lies in; and whether another rank
        may have each vertex.
    """
    fragment, count = mesh.fragment, mesh.submesh.owned_count
    shared = np.zeros(len(fragment.points), bool)
    shared[fragment.simplices[count:]] = True
    peers = np.unique(mesh.layout.owners[mesh.owned_count :])
    midpoints = Midpoints(mesh.comm, fragment.points, fragment.vertex_ids, shared, peers)

    # One row a simplex, with spare rows to grow into.
    simplices, labels = fragment.simplices[:count].copy(), fragment.side_labels[:count].copy()
    ancestors: np.ndarray = np.arange(count)
    unseen: np.ndarray = (limits < np.inf) | (halvings > 0)
    owed: np.ndarray = halvings.copy()
    stirred, sweeps = np.zeros(len(midpoints.ids), bool), 0
    while True:
        due = _due(midpoints.points, midpoints.table, simplices[:count], ancestors, limits, owed, unseen, stirred)
        if not anywhere(mesh.comm, len(due)):
            if sweeps == _FLAT_SWEEPS[mesh.dimension]:
                break
            _mark_flat(midpoints.points, simplices[:count], len(fragment.points), owed, unseen)
            sweeps += 1
        centres, split = midpoints.split(np.sort(simplices[due[:, :1], due[:, 1:]], axis=1))
        stirred = np.zeros(len(midpoints.ids), bool)
        stirred[split] = True
        if count + len(due) > len(simplices):
            spare = len(due) + count // 2
            simplices, labels, ancestors, owed, unseen = (
                np.concatenate([rows[:count], np.empty((spare, *rows.shape[1:]), rows.dtype)])
                for rows in (simplices, labels, ancestors, owed, unseen)
            )
        _halve(due, centres, count, simplices, labels, ancestors, owed, unseen)
        count += len(due)

    order = np.argsort(ancestors[:count], kind="stable")
    finer = replace(
        fragment.take(ancestors[order]),
        points=midpoints.points,
        vertex_ids=midpoints.ids,
        simplices=simplices.take(order, axis=0),
        side_labels=labels.take(order, axis=0),
    )
    return finer, ancestors[order], midpoints.shared


@njit_cached
def _due(
    points: FloatArray,
    table: IntArray,
    simplices: IntArray,
    ancestors: IntArray,
    limits: FloatArray,
    owed: IntArray,
    unseen: BoolArray,
    stirred: BoolArray,
) -> IntArray:
    """A row for each simplex to be halved now: the simplex, and its two corners on its longest edge.

    A simplex that was seen before can only be due through an edge whose ends are `stirred`.
    """
    corners, due, found = simplices.shape[1], np.empty((len(simplices), 3), np.int64), 0
    for s in range(len(simplices)):
        ends = 0
        for i in range(corners):
            ends += stirred[simplices[s, i]]
        if ends < 2 and not unseen[s]:
            continue
        best = (0.0, 0.0, 0.0, 0.0)
        for i in range(corners):
            for j in range(i):
                a, b = point(points, simplices[s, i]), point(points, simplices[s, j])
                x, y, z = moved(a, 1.0, b)
                rank = (dot(minus(a, b), minus(a, b)), x, y, z)
                if rank > best:
                    best, due[found, 1], due[found, 2] = rank, i, j
        halve = owed[s] > 0 or best[0] > limits[ancestors[s]] ** 2
        for i in range(corners):
            for j in range(i):
                a, b = simplices[s, i], simplices[s, j]
                if not halve and (unseen[s] or (stirred[a] and stirred[b])):
                    halve = find_midpoint(table, a, b) >= 0
        unseen[s], due[found, 0] = False, s
        found += halve
    return due[:found]


@njit_cached
def _halve(
    due: IntArray,
    centres: IntArray,
    count: int,
    simplices: IntArray,
    labels: IntArray,
    ancestors: IntArray,
    owed: IntArray,
    unseen: BoolArray,
) -> None:
    """One half takes the simplex's row, and the other a new one. Both keep its orientation."""
    for row in range(len(due)):
        old, i, j, new = due[row, 0], due[row, 1], due[row, 2], count + row
        for k in range(simplices.shape[1]):
            simplices[new, k], labels[new, k] = simplices[old, k], labels[old, k]
        simplices[old, i], labels[old, j] = centres[row], UNLABELLED
        simplices[new, j], labels[new, i] = centres[row], UNLABELLED
        owed[old] -= 1
        ancestors[new], owed[new], unseen[old], unseen[new] = ancestors[old], owed[old], True, True


@njit_cached
def _mark_flat(points: FloatArray, simplices: IntArray, first_new: int, owed: IntArray, unseen: BoolArray) -> None:
    """Owe one halving of each simplex with a nearly flat angle at a new vertex."""
    for s in range(len(simplices)):
        for tip in simplices[s]:
            for i in range(simplices.shape[1] if tip >= first_new else 0):
                a = minus(point(points, simplices[s, i]), point(points, tip))
                for j in range(i):
                    b = minus(point(points, simplices[s, j]), point(points, tip))
                    if dot(a, b) < 0 and dot(a, b) < _FLAT_COSINE * np.sqrt(dot(a, a)) * np.sqrt(dot(b, b)):
                        owed[s], unseen[s] = 1, True
