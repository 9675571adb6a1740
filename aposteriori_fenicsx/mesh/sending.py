"""Send simplices between ranks, with the vertices and labels that they use."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ..kernels.compiled import njit_cached
from ..kernels.numbering import place_of
from ..kernels.ragged import order_by
from ..kernels.types import IntArray
from ..parallel.exchange import Route
from .fragment import FaceLabels, Fragment


def send_simplices(comm: MPI.Comm, fragment: Fragment, rows: IntArray, ranks: IntArray) -> Fragment:
    """Send each of the simplices `rows` to its rank. They arrive in the order of a `Route`. Collective."""
    order, offsets = order_by(ranks, comm.size)
    rows = rows[order]
    route = Route(comm, ranks[order])
    corners = fragment.simplices.take(rows, axis=0)
    vertices, vertex_ranks = _pack(corners, np.arange(len(fragment.points)), offsets)
    vertex_route = Route(comm, vertex_ranks)
    corners = route.send(corners)
    corners += np.searchsorted(vertex_route.senders, np.arange(comm.size))[route.senders, None]

    side_labels = fragment.side_labels.take(rows, axis=0)
    used, label_ranks = _pack(side_labels.copy(), fragment.labels.ids, offsets)
    side_labels = route.send(side_labels)
    labels = fragment.labels.take(used)
    label_route = Route(comm, label_ranks)
    arrived = Fragment(
        points=vertex_route.send(fragment.points.take(vertices, axis=0)),
        vertex_ids=vertex_route.send(fragment.vertex_ids[vertices]),
        simplices=corners,
        cell_ids=route.send(fragment.cell_ids[rows]),
        side_labels=side_labels,
        labels=FaceLabels(*map(label_route.send, (labels.ids, labels.origins, labels.zones, labels.anchors))),
        origins=route.send(fragment.origins[rows]),
        zones=route.send(fragment.zones[rows]),
        data={name: route.send(values[rows]) for name, values in fragment.data.items()},
        catalogue=fragment.catalogue,
    )
    return _without_repeats(arrived)


def joined(first: Fragment, second: Fragment) -> Fragment:
    """The simplices of one fragment of a mesh, and then those of another."""
    labels = zip(
        *((part.ids, part.origins, part.zones, part.anchors) for part in (first.labels, second.labels)), strict=True
    )
    cell_ids = np.append(first.cell_ids, second.cell_ids)
    simplices = np.concatenate([first.simplices, second.simplices])
    simplices[len(first.simplices) :] += len(first.points)
    origins = np.append(first.origins, second.origins)
    zones = np.append(first.zones, second.zones)
    both = Fragment(
        points=np.concatenate([first.points, second.points]),
        vertex_ids=np.concatenate([first.vertex_ids, second.vertex_ids]),
        simplices=simplices,
        cell_ids=cell_ids,
        side_labels=np.concatenate([first.side_labels, second.side_labels]),
        labels=FaceLabels(*map(np.concatenate, labels)),
        # An unrefined mesh keeps one array for both, and zeros that are never written take no memory.
        origins=cell_ids if np.array_equal(origins, cell_ids) else origins,
        zones=zones if zones.any() else np.zeros(len(zones), np.int64),
        data={name: np.concatenate([values, second.data[name]]) for name, values in first.data.items()},
        catalogue=first.catalogue,
    )
    return _without_repeats(both)


def _without_repeats(fragment: Fragment) -> Fragment:
    """With each vertex and each label once, in the order of their ids. The simplices are renumbered in place."""
    ids, first, places = np.unique(fragment.vertex_ids, return_index=True, return_inverse=True)
    return replace(
        fragment,
        points=fragment.points.take(first, axis=0),
        vertex_ids=ids,
        simplices=places.take(fragment.simplices, out=fragment.simplices, mode="clip"),
        labels=fragment.labels.take(np.unique(fragment.labels.ids, return_index=True)[1]),
    )


def _pack(table: IntArray, ids: IntArray, offsets: IntArray) -> tuple[IntArray, IntArray]:
    """List, rank after rank, the ids in each rank's rows of the table, where they become places in that rank's list.

    Returns:
        Where each listed id is among `ids`, and its rank.
    """
    listed = np.empty(table.size, np.int64)
    sizes = _list_ids(table.ravel(), np.ascontiguousarray(ids), offsets * table.shape[1], listed)
    return listed[: sizes.sum()], np.repeat(np.arange(len(sizes)), sizes)


@njit_cached
def _list_ids(entries: IntArray, ids: IntArray, offsets: IntArray, listed: IntArray) -> IntArray:
    """The loop of `_pack`: fills `listed`, renumbers `entries` in place, and returns the length of each rank's list."""
    sizes = np.zeros(len(offsets) - 1, np.int64)
    latest = np.full(len(ids), -1)
    count = 0
    for rank in range(len(sizes)):
        start = count
        for entry in range(offsets[rank], offsets[rank + 1]):
            if entries[entry] >= 0:
                row = place_of(ids, entries[entry])
                if latest[row] < start:
                    latest[row] = count
                    listed[count] = row
                    count += 1
                entries[entry] = latest[row] - start
        sizes[rank] = count - start
    return sizes
