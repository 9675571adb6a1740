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
    fragment = mesh.fragment
    count = mesh.submesh.owned_count
    shared = np.zeros(len(fragment.points), bool)
    shared[fragment.simplices[count:]] = True
    peers = np.unique(mesh.layout.owners[mesh.owned_count :])
    midpoints = Midpoints(mesh.comm, fragment.points, fragment.vertex_ids, shared, peers)

    # One row a simplex, with spare rows to grow into.
    simplices = fragment.simplices[:count].copy()
    labels = fragment.side_labels[:count].copy()
    ancestors: np.ndarray = np.arange(count)
    unchecked: np.ndarray = (limits < np.inf) | (halvings > 0)
    pending: np.ndarray = halvings.copy()
    on_split_edge = np.zeros(len(midpoints.ids), bool)
    sweeps = 0
    while True:
        due = _due(
            midpoints.points, midpoints.table, simplices[:count], ancestors, limits, pending, unchecked, on_split_edge
        )
        if not anywhere(mesh.comm, len(due)):
            if sweeps == _FLAT_SWEEPS[mesh.dimension]:
                break
            _mark_flat(
                points=midpoints.points,
                simplices=simplices[:count],
                first_new=len(fragment.points),
                pending=pending,
                unchecked=unchecked,
            )
            sweeps += 1
        centres, split = midpoints.split(np.sort(simplices[due[:, :1], due[:, 1:]], axis=1))
        on_split_edge = np.zeros(len(midpoints.ids), bool)
        on_split_edge[split] = True
        if count + len(due) > len(simplices):
            spare = len(due) + count // 2
            simplices, labels, ancestors, pending, unchecked = (
                np.concatenate([rows[:count], np.empty((spare, *rows.shape[1:]), rows.dtype)])
                for rows in (simplices, labels, ancestors, pending, unchecked)
            )
        _halve(due, centres, count, simplices, labels, ancestors, pending, unchecked)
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
    pending: IntArray,
    unchecked: BoolArray,
    on_split_edge: BoolArray,
) -> IntArray:
    """Shape (n, 3): each simplex to be halved now, and its two corners on its longest edge.

    A simplex is due if halvings of it are `pending`, if its longest edge is above its ancestor's limit, or if one of
    its edges has been split. One that is not `unchecked` can only be due through an edge whose ends are both
    `on_split_edge`, the flag of the last round's vertices.
    """
    corners = simplices.shape[1]
    due = np.empty((len(simplices), 3), np.int64)
    due_count = 0
    for s in range(len(simplices)):
        ends = 0
        for i in range(corners):
            ends += on_split_edge[simplices[s, i]]
        if ends < 2 and not unchecked[s]:
            continue
        best = (0.0, 0.0, 0.0, 0.0)
        for i in range(corners):
            for j in range(i):
                a = point(points, simplices[s, i])
                b = point(points, simplices[s, j])
                x, y, z = moved(a, 1.0, b)
                key = (dot(minus(a, b), minus(a, b)), x, y, z)
                if key > best:
                    best = key
                    due[due_count, 1] = i
                    due[due_count, 2] = j
        halve = pending[s] > 0 or best[0] > limits[ancestors[s]] ** 2
        for i in range(corners):
            for j in range(i):
                a = simplices[s, i]
                b = simplices[s, j]
                if not halve and (unchecked[s] or (on_split_edge[a] and on_split_edge[b])):
                    halve = find_midpoint(table, a, b) >= 0
        unchecked[s] = False
        due[due_count, 0] = s
        due_count += halve
    return due[:due_count]


@njit_cached
def _halve(
    due: IntArray,
    centres: IntArray,
    count: int,
    simplices: IntArray,
    labels: IntArray,
    ancestors: IntArray,
    pending: IntArray,
    unchecked: BoolArray,
) -> None:
    """Halve the `due` simplices at the vertices `centres`, in place.

    One half takes the simplex's row, and the other a new one from `count` on. Both keep its orientation.
    """
    for row in range(len(due)):
        old = due[row, 0]
        i = due[row, 1]
        j = due[row, 2]
        new = count + row
        for k in range(simplices.shape[1]):
            simplices[new, k] = simplices[old, k]
            labels[new, k] = labels[old, k]
        simplices[old, i] = centres[row]
        labels[old, j] = UNLABELLED
        simplices[new, j] = centres[row]
        labels[new, i] = UNLABELLED
        pending[old] -= 1
        ancestors[new] = ancestors[old]
        pending[new] = pending[old]
        unchecked[old] = True
        unchecked[new] = True


@njit_cached
def _mark_flat(
    points: FloatArray, simplices: IntArray, first_new: int, pending: IntArray, unchecked: BoolArray
) -> None:
    """Ask for one halving of each simplex with a nearly flat angle at a vertex from `first_new` on."""
    for s in range(len(simplices)):
        for tip in simplices[s]:
            for i in range(simplices.shape[1] if tip >= first_new else 0):
                a = minus(point(points, simplices[s, i]), point(points, tip))
                for j in range(i):
                    b = minus(point(points, simplices[s, j]), point(points, tip))
                    if dot(a, b) < 0 and dot(a, b) < _FLAT_COSINE * np.sqrt(dot(a, a)) * np.sqrt(dot(b, b)):
                        pending[s] = 1
                        unchecked[s] = True
