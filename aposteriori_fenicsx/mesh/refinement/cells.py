"""Which simplices are bisected, which cells are split, and how the results are numbered."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ...errors import ComputationError, InputError
from ...kernels.numbering import number_rows
from ...kernels.ragged import offsets_of, sum_by
from ...kernels.types import BoolArray, FloatArray, IntArray
from ...parallel.exchange import Route, rank_offsets
from ...parallel.failure import failing_together
from ..distribution import distribute
from ..fragment import Fragment
from ..mesh import Mesh
from ..splitting import is_simplicial
from ..subdivision.apexes import ROUNDING
from ..submesh import signed_volumes
from .bisection import bisect
from .children import split_cells
from .columns import refine_columns

# The longest edge left in a marked cell, over the cell's diameter. Tying the simplices to the cell's size, and not to
# their own, keeps their number from creeping up. With this value squares and cubes give quadtrees and octrees.
_EDGE_SHARE = 0.36
# A flat cell counts as at least this compact beside a cube, which limits the simplices that it gains.
_LEAST_COMPACTNESS = 0.7
# An unmarked cell that gains simplices is split once it has more than so many.
_MOST_SIMPLICES = {2: 24, 3: 160}
# Neighbours within this ratio of volumes count as being of one level.
_ALIKE = 3.0
# Names of cell arrays come from files, where they cannot hold this character.
_PARENT = "\0parent"
# A cell is not split into edges shorter than so many roundings of its coordinates.
_LEAST_EDGE_IN_ROUNDINGS = 64


def refine(mesh: Mesh, marked: BoolArray) -> tuple[Mesh, IntArray]:
    """Split each marked cell into 2^d connected, compact polytopes, and balance the ranks. Collective.

    Other cells gain simplices, and are split only when they have gathered too many. A mesh of simplices stays one.
    The new submesh is nested in the old. Children follow each other in the order of their parents, and inherit
    origins, zones, data and side labels. Nothing depends on the number of ranks. In a stack, whole columns are split.

    Args:
        mesh: The mesh.
        marked: A flag for each owned cell.

    Returns:
        The finer mesh, and for each of its local cells the id of its parent.

    Raises:
        ComputationError: If a cell is so small that its coordinates cannot hold its children.
    """
    comm = mesh.comm
    dimension = mesh.dimension
    marked = np.asarray(marked)
    with failing_together(comm):
        if marked.dtype != bool or marked.shape != (mesh.owned_count,):
            raise InputError(f"marked must be {mesh.owned_count} booleans, not {marked.dtype} of shape {marked.shape}")
    if mesh.stack is not None:
        return refine_columns(mesh, mesh.stack, marked, refine)
    with failing_together(comm):
        wanted_children = np.where(marked, _wanted_children(mesh), 0)
        limits = np.where(marked, _edge_limits(mesh, wanted_children), np.inf)
        places = np.abs(mesh.centroids[: mesh.owned_count])
        _check_resolved(mesh, np.flatnonzero(limits < _LEAST_EDGE_IN_ROUNDINGS * ROUNDING * places.max(axis=1)))
    cells = mesh.simplex_cells[: mesh.submesh.owned_count]
    simplicial = is_simplicial(mesh)
    if simplicial:
        halvings = dimension * marked[cells].astype(np.int64)
        fragment, ancestors, shared = bisect(mesh, np.full(len(cells), np.inf), halvings)
    else:
        fragment, ancestors, shared = bisect(mesh, limits[cells], np.zeros(len(cells), np.int64))
    cells = cells[ancestors]
    with failing_together(comm):
        signs = np.sign(mesh.submesh.signed_volumes[ancestors])
        _check_resolved(mesh, cells[signed_volumes(fragment.points, fragment.simplices) * signs <= 0])

    sizes = np.bincount(cells, minlength=mesh.owned_count)
    counts = sizes if simplicial else _child_counts(mesh, wanted_children, sizes)
    offsets = offsets_of(sizes)
    within = np.arange(len(cells)) - offsets[cells]
    numbers = _sums_before(mesh, sizes)[cells] + within
    fragment = _renumbered(comm, fragment, numbers, shared)
    if not simplicial:
        unused = comm.allreduce(int(fragment.labels.ids.max(initial=-1)) + 1, MPI.MAX)
        fragment, within = split_cells(
            fragment=fragment,
            offsets=offsets,
            counts=counts,
            by_volume=marked,
            label_ids=unused + (dimension + 1) * numbers,
        )

    ids = _sums_before(mesh, counts)[cells] + within
    data = fragment.data | {_PARENT: fragment.cell_ids}
    finer = distribute(comm, replace(fragment, cell_ids=ids, data=data))
    return finer, finer.fragment.data.pop(_PARENT)[finer.simplex_offsets[:-1]]


def refine_submesh(mesh: Mesh, halvings: IntArray) -> Mesh:
    """The same cells on a nested submesh, in which each owned simplex is halved at least so often. Collective."""
    fragment, ancestors, shared = bisect(mesh, np.full(len(halvings), np.inf), halvings)
    cells = mesh.simplex_cells[ancestors]
    sizes = np.bincount(cells, minlength=mesh.owned_count)
    numbers = _sums_before(mesh, sizes)[cells] + np.arange(len(cells)) - offsets_of(sizes)[cells]
    return distribute(mesh.comm, _renumbered(mesh.comm, fragment, numbers, shared))


def _wanted_children(mesh: Mesh) -> IntArray:
    """How many children each owned cell is to have: 2^d, but more if it is larger than the neighbours of its level.

    Children differ in size, and without this the differences would multiply from level to level.
    """
    corners = mesh.dimension + 1
    facing = mesh.submesh.neighbours[: mesh.submesh.owned_count].ravel()
    sides = np.flatnonzero(facing >= 0)
    own = mesh.simplex_cells[sides // corners]
    other = mesh.simplex_cells[facing[sides] // corners]
    ratios = mesh.volumes[own] / mesh.volumes[other]
    alike = (own != other) & (ratios < _ALIKE) & (ratios > 1 / _ALIKE)
    # The harmonic mean, which is 1 for a cell with no such neighbour.
    alike_counts = np.bincount(own[alike], minlength=mesh.owned_count)
    excess = (alike_counts + 1) / (sum_by(own[alike], 1 / ratios[alike], mesh.owned_count) + 1)
    return 2 ** (mesh.dimension - 2) * np.clip(np.round(4 * excess), 3, 6).astype(np.int64)


def _edge_limits(mesh: Mesh, wanted_children: IntArray) -> FloatArray:
    """The longest edge that may be left in each owned cell, if it is marked.

    A cell that is less compact than a cube gets somewhat finer simplices, so that its children can be more compact.
    """
    diameters = _diameters(mesh)
    cubic = np.sqrt(mesh.dimension) * mesh.volumes[: mesh.owned_count] ** (1 / mesh.dimension)
    shrinking = 2 / np.maximum(wanted_children, 2**mesh.dimension) ** (1 / mesh.dimension)
    return _EDGE_SHARE * shrinking * np.clip(cubic, _LEAST_COMPACTNESS * diameters, diameters)


def _diameters(mesh: Mesh) -> FloatArray:
    """Twice the distance from each owned cell's centroid to its farthest vertex."""
    submesh = mesh.submesh
    owned = slice(submesh.owned_count)
    centroids = mesh.centroids[mesh.simplex_cells[owned]]
    farthest = np.zeros(submesh.owned_count)
    for corner in submesh.simplices[owned].T:
        arms = submesh.points.take(corner, axis=0) - centroids
        np.maximum(farthest, np.einsum("ij,ij->i", arms, arms), out=farthest)
    return 2 * np.sqrt(np.maximum.reduceat(farthest, mesh.simplex_offsets[: mesh.owned_count]))


def _check_resolved(mesh: Mesh, lost: IntArray) -> None:
    """Raise if there are any cells `lost`, whose children would vanish in the rounding of their coordinates."""
    if len(lost):
        place = ", ".join(f"{x:.9g}" for x in mesh.centroids[lost[0]])
        raise ComputationError(
            f"the cell at ({place}) is too small to be split within the precision of its coordinates"
        )


def _child_counts(mesh: Mesh, wanted_children: IntArray, sizes: IntArray) -> IntArray:
    """How many polytopes each owned cell becomes, now that it has `sizes` simplices.

    A marked cell gets the children that it wants, and an unmarked one is split only if it has gathered too many
    simplices.
    """
    most = _MOST_SIMPLICES[mesh.dimension]
    usual = 2**mesh.dimension
    crowded = (sizes > most) & (sizes > np.diff(mesh.simplex_offsets)[: mesh.owned_count])
    relief = np.where(crowded, np.minimum(-(-2 * sizes // most) - 1, usual), 1)
    return np.where(wanted_children > 0, np.minimum(wanted_children, sizes), relief)


def _sums_before(mesh: Mesh, counts: IntArray) -> IntArray:
    """For each owned cell, the sum of the counts of all the cells with lower ids."""
    comm = mesh.comm
    ids = mesh.cell_ids[: mesh.owned_count]
    route = Route(comm, ids * comm.size // mesh.cell_count)
    order = np.argsort(route.send(ids), kind="stable")
    arrived = route.send(counts)
    sums = np.empty_like(arrived)
    sums[order] = rank_offsets(comm, arrived.sum())[comm.rank] + offsets_of(arrived[order])[:-1]
    return route.reply(sums)


def _renumbered(comm: MPI.Comm, fragment: Fragment, numbers: IntArray, shared: BoolArray) -> Fragment:
    """With vertices in the order in which the simplices with these global numbers first use them."""
    corners = fragment.simplices.shape[1]
    unused = np.iinfo(np.int64).max
    ids = np.full(len(fragment.points), unused)
    np.minimum.at(ids, fragment.simplices.ravel(), (corners * numbers[:, None] + np.arange(corners)).ravel())
    shared = shared & (ids != unused)
    meeting = Route(comm, fragment.vertex_ids[shared] % comm.size)
    met, first = number_rows(meeting.send(fragment.vertex_ids[shared])[:, None])
    least = np.full(len(first), unused)
    np.minimum.at(least, met, meeting.send(ids[shared]))
    ids[shared] = meeting.reply(least[met])

    kept = np.argsort(ids)[: np.count_nonzero(ids != unused)]
    places = np.empty(len(ids), np.int64)
    places[kept] = np.arange(len(kept))
    simplices = places[fragment.simplices]
    order = np.argsort(simplices, axis=1)
    return replace(
        fragment,
        points=fragment.points[kept],
        vertex_ids=ids[kept],
        simplices=np.take_along_axis(simplices, order, axis=1),
        side_labels=np.take_along_axis(fragment.side_labels, order, axis=1),
    )
