"""From fragments on any ranks to a load-balanced mesh with its ghost layer.

A rank *owns* whole polytopes. Its *ghosts* are copies of the other ranks' cells that share a vertex with an owned one.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ..kernels.compiled import njit_cached
from ..kernels.numbering import number_rows
from ..kernels.ragged import Ragged, ranges
from ..kernels.types import IntArray
from ..parallel.exchange import Route, largest, within_boxes
from ..parallel.failure import failing_together
from ..parallel.layout import Layout
from .fragment import Fragment
from .mesh import Mesh
from .partition import partition
from .sending import joined, send_simplices
from .submesh import Submesh, vertex_averages

# Two ranks' copies of a vertex differ by at most rounding, which is far below this share of the largest coordinate.
_SAME_VERTEX = 1e-12


def build_on_root(comm: MPI.Comm, build: Callable[[], Fragment]) -> Mesh:
    """Call `build` on rank 0 alone, and distribute the mesh that it returns. Collective, also in failure."""
    fragment = None
    with failing_together(comm):
        if comm.rank == 0:
            fragment = build()
        else:
            # Numba takes a third of a second to load its first kernel, which can be done while waiting.
            vertex_averages(np.zeros((1, 3)), np.zeros((1, 1), np.int64))
    empty = comm.bcast(fragment and fragment.take(np.arange(0)).trimmed())
    fragment = balanced(comm, fragment or empty)
    return with_ghosts(comm, fragment)


def distribute(comm: MPI.Comm, fragment: Fragment) -> Mesh:
    """Make a mesh of all ranks' fragments, in which each cell occurs once. Collective."""
    return with_ghosts(comm, balanced(comm, fragment))


def balanced(comm: MPI.Comm, fragment: Fragment) -> Fragment:
    """This rank's compact share of all ranks' cells. Collective.

    The simplices of a cell keep their order, so that no result depends on the number of ranks.
    """
    if comm.size == 1:
        return fragment.trimmed()
    fragment = _by_cell(fragment)
    starts = _cell_starts(fragment)
    sizes = np.diff(starts)
    centres = np.add.reduceat(vertex_averages(fragment.points, fragment.simplices), starts[:-1]) / sizes[:, None]
    return send_simplices(comm, fragment, np.arange(starts[-1]), np.repeat(partition(comm, centres, sizes), sizes))


def with_ghosts(comm: MPI.Comm, fragment: Fragment) -> Mesh:
    """The mesh in which each rank owns the cells of its fragment, which has no unused vertex. Collective."""
    fragment = _with_rising_corners(_by_cell(fragment))
    starts = _cell_starts(fragment)
    simplices = Layout.of_owned(comm, starts[-1])
    cells = Layout.of_owned(comm, len(starts) - 1)
    if comm.size > 1:
        wanted, ranks = _ghost_destinations(comm, fragment, starts)
        sizes = np.diff(starts)[wanted]
        rows = ranges(starts[wanted], sizes)
        row_ranks = np.repeat(ranks, sizes)
        fragment = joined(fragment, send_simplices(comm, fragment, rows, row_ranks))
        simplices = _extended(simplices, rows, row_ranks)
        cells = _extended(cells, wanted, ranks)
        starts = _cell_starts(fragment)
    whole = comm.size == 1 and np.array_equal(fragment.cell_ids[starts[:-1]], cells.numbers)
    simplex_cells = fragment.cell_ids if whole else np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return Mesh(fragment, Submesh(fragment.points, fragment.simplices, simplices), cells, simplex_cells)


def _extended(layout: Layout, rows: IntArray, ranks: IntArray) -> Layout:
    """With the ghosts that arrive when each of these owned entities goes to its rank."""
    return replace(layout, numbers=np.append(layout.numbers, Route(layout.comm, ranks).send(layout.numbers[rows])))


def _by_cell(fragment: Fragment) -> Fragment:
    """The fragment with its simplices sorted by cell, and otherwise in their order."""
    ids = fragment.cell_ids
    return fragment if np.all(ids[1:] >= ids[:-1]) else fragment.take(np.argsort(ids, kind="stable"))


def _with_rising_corners(fragment: Fragment) -> Fragment:
    """The fragment with the vertices of each simplex in increasing order, as `Submesh` requires."""
    simplices = np.ascontiguousarray(fragment.simplices)
    side_labels = np.ascontiguousarray(fragment.side_labels)
    if not _rising(simplices):
        order = np.argsort(simplices, axis=1)
        simplices, side_labels = (np.take_along_axis(table, order, axis=1) for table in (simplices, side_labels))
    # Adding zero turns -0.0 into 0.0, which keeps atan2 on one branch along an axis.
    points = np.ascontiguousarray(fragment.points + 0.0)
    return replace(fragment, points=points, simplices=simplices, side_labels=side_labels)


@njit_cached
def _rising(table: IntArray) -> bool:
    """Whether every row is sorted."""
    for row in range(len(table)):
        for k in range(1, table.shape[1]):
            if table[row, k] < table[row, k - 1]:
                return False
    return True


def _cell_starts(fragment: Fragment) -> IntArray:
    """Shape (cells + 1,): the first simplex of each cell of a sorted fragment, then the number of simplices."""
    ids = fragment.cell_ids
    opens = np.ones(len(ids) + 1, bool)
    np.not_equal(ids[1:], ids[:-1], out=opens[1:-1])
    return np.flatnonzero(opens)


def _ghost_destinations(comm: MPI.Comm, fragment: Fragment, starts: IntArray) -> tuple[IntArray, IntArray]:
    """Each cell that another rank needs as a ghost, and that rank."""
    # Each rank names its vertices to those that may have them too. Their copies may differ by rounding.
    vertices, ranks = within_boxes(comm, fragment.points, _SAME_VERTEX * largest(comm, np.abs(fragment.points)))
    route = Route(comm, ranks)
    received_ids = route.send(fragment.vertex_ids[vertices])
    places = np.searchsorted(fragment.vertex_ids, received_ids)
    is_local = np.append(fragment.vertex_ids, -1)[places] == received_ids
    sharers = Ragged.grouped(places[is_local], route.senders[is_local], len(fragment.points))

    corners = np.flatnonzero((sharers.sizes > 0)[fragment.simplices.ravel()])
    wanted = sharers.take(fragment.simplices.ravel()[corners])
    cells = (np.searchsorted(starts, corners // fragment.simplices.shape[1], side="right") - 1)[wanted.rows]
    first = number_rows(np.stack([cells, wanted.values], axis=1))[1]
    return cells[first], wanted.values[first]
