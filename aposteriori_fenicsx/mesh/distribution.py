"""From fragments on any ranks to a balanced mesh with its ghost layer."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ..arrays.numbering import number_rows
from ..arrays.ragged import Ragged
from ..arrays.types import IntArray
from ..parallel.exchange import Route, rank_offsets
from ..parallel.failure import failing_together
from ..parallel.layout import Layout
from .fragment import UNLABELLED, FaceLabels, Fragment
from .mesh import Mesh
from .partition import partition
from .submesh import Submesh, vertex_averages


def build_on_root(comm: MPI.Comm, build: Callable[[], Fragment]) -> Mesh:
    """Call `build` on rank 0 alone, and distribute the mesh that it returns. Collective, also in failure."""
    fragment = None
    with failing_together(comm):
        if comm.rank == 0:
            fragment = build()
    empty = comm.bcast(fragment and fragment.take(np.arange(0)).trimmed())
    return distribute(comm, fragment or empty)


def distribute(comm: MPI.Comm, fragment: Fragment) -> Mesh:
    """Make a mesh of all ranks' fragments, in which each cell occurs once. Collective.

    The simplices of a cell keep their order, so that no result depends on the number of ranks.
    """
    fragment = _ordered(fragment).trimmed()
    if comm.size > 1:
        starts = _cell_starts(fragment)
        sizes = np.diff(starts)
        ranks = partition(comm, vertex_averages(fragment.points, fragment.simplices[starts[:-1]]), sizes)
        fragment = _ordered(send_simplices(comm, fragment, np.arange(starts[-1]), np.repeat(ranks, sizes))[0])

    starts = _cell_starts(fragment)
    simplex_offsets, cell_offsets = rank_offsets(comm, starts[-1]), rank_offsets(comm, len(starts) - 1)
    simplex_numbers = simplex_offsets[comm.rank] + np.arange(starts[-1])
    cell_numbers = cell_offsets[comm.rank] + np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    if comm.size > 1:
        rows, ranks = _ghost_destinations(comm, fragment, starts)
        rows = np.concatenate([np.arange(starts[-1]), rows])
        fragment, route = send_simplices(comm, fragment, rows, np.concatenate([np.full(starts[-1], comm.rank), ranks]))
        owned_first = np.argsort(route.senders != comm.rank, kind="stable")
        fragment = fragment.take(owned_first)
        simplex_numbers = route.send(simplex_numbers[rows])[owned_first]
        cell_numbers = route.send(cell_numbers[rows])[owned_first]
        starts = _cell_starts(fragment)

    return Mesh(
        fragment=fragment,
        submesh=Submesh(fragment.points, fragment.simplices, Layout(comm, simplex_numbers, simplex_offsets)),
        layout=Layout(comm, cell_numbers[starts[:-1]], cell_offsets),
        simplex_cells=np.repeat(np.arange(len(starts) - 1), np.diff(starts)),
    )


def _ordered(fragment: Fragment) -> Fragment:
    """With the simplices in the order of their cells, and the vertices of each increasing."""
    fragment = fragment.take(np.argsort(fragment.cell_ids, kind="stable"))
    order = np.argsort(fragment.simplices, axis=1)
    return replace(
        fragment,
        # Adding zero turns -0.0 into 0.0, which keeps atan2 on one branch along an axis.
        points=np.ascontiguousarray(fragment.points + 0.0),
        simplices=np.take_along_axis(fragment.simplices, order, axis=1),
        side_labels=np.take_along_axis(fragment.side_labels, order, axis=1),
    )


def _cell_starts(fragment: Fragment) -> IntArray:
    return np.append(np.flatnonzero(np.diff(fragment.cell_ids, prepend=-1)), len(fragment.cell_ids))


def send_simplices(comm: MPI.Comm, fragment: Fragment, rows: IntArray, ranks: IntArray) -> tuple[Fragment, Route]:
    """Send each of the simplices `rows` to its rank. Returns what arrives here, and the simplices' route."""
    sent, route, labels = fragment.take(rows), Route(comm, ranks), fragment.labels
    corner_ranks = np.repeat(ranks, sent.simplices.shape[1])

    vertices, vertex_ranks = _distinct_pairs(sent.simplices.ravel(), corner_ranks)
    vertex_route = Route(comm, vertex_ranks)
    vertex_ids, first_vertices = np.unique(vertex_route.send(fragment.vertex_ids[vertices]), return_index=True)

    labelled = sent.side_labels.ravel() != UNLABELLED
    label_ids, label_ranks = _distinct_pairs(sent.side_labels.ravel()[labelled], corner_ranks[labelled])
    labels, label_route = labels.take(np.searchsorted(labels.ids, label_ids)), Route(comm, label_ranks)
    labels = FaceLabels(*map(label_route.send, (labels.ids, labels.origins, labels.zones, labels.anchors)))

    arrived = Fragment(
        points=vertex_route.send(fragment.points[vertices])[first_vertices],
        vertex_ids=vertex_ids,
        simplices=np.searchsorted(vertex_ids, route.send(fragment.vertex_ids[sent.simplices])),
        cell_ids=route.send(sent.cell_ids),
        side_labels=route.send(sent.side_labels),
        labels=labels.take(np.unique(labels.ids, return_index=True)[1]),
        origins=route.send(sent.origins),
        zones=route.send(sent.zones),
        data={name: route.send(values) for name, values in sent.data.items()},
        catalogue=fragment.catalogue,
    )
    return arrived, route


def _distinct_pairs(items: IntArray, ranks: IntArray) -> tuple[IntArray, IntArray]:
    first = number_rows(np.stack([items, ranks], axis=1))[1]
    return items[first], ranks[first]


def _ghost_destinations(comm: MPI.Comm, fragment: Fragment, starts: IntArray) -> tuple[IntArray, IntArray]:
    """Each simplex that another rank needs as a ghost, and that rank."""
    # All holders of a vertex meet on one rank, which tells each of the others.
    meeting = Route(comm, fragment.vertex_ids % comm.size)
    numbers, first = number_rows((ids := meeting.send(fragment.vertex_ids))[:, None])
    holders = Ragged.grouped(numbers, meeting.senders, len(first)).take(numbers)
    told = meeting.senders[holders.rows]
    other = holders.values != told
    news = Route(comm, told[other]).send(np.stack([ids[holders.rows], holders.values], axis=1)[other])

    sharers = Ragged.grouped(np.searchsorted(fragment.vertex_ids, news[:, 0]), news[:, 1], len(fragment.points))
    simplices, corners = np.nonzero(sharers.sizes[fragment.simplices])
    wanted = sharers.take(fragment.simplices[simplices, corners])
    cells, ranks = _distinct_pairs(np.searchsorted(starts, simplices[wanted.rows], side="right") - 1, wanted.values)
    rows = Ragged(np.arange(starts[-1]), starts).take(cells)
    return rows.values, ranks[rows.rows]
