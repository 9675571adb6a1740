"""Agglomeration: merge the cells of a mesh into connected, compact polytopes.

The fine mesh's simplices become the polytopes' submesh, as in the paper's "Polytopal mesh with a virtual simplicial
submesh" (Section 3.6.1). The polytopes need be neither convex nor star-shaped.
"""

from dataclasses import replace
from numbers import Integral

import numpy as np

from ..errors import InputError
from ..kernels.graphs import components
from ..kernels.numbering import number_rows
from ..kernels.ragged import Ragged, sum_by
from ..kernels.types import FloatArray, IntArray
from ..parallel.exchange import Route, fetch
from ..parallel.failure import failing_together
from .clustering import cluster
from .distribution import distribute
from .mesh import Mesh
from .sending import send_simplices
from .stack import refuse_stack


def agglomerate(mesh: Mesh, cells: int) -> Mesh:
    """Merge the mesh's cells into so many polytopes, of about equally many each. Collective.

    The submesh stays, with its labels, zones and data. The new cells count as the original ones from here on. No
    polytope reaches across zones, unless the zones fall into more than `cells` connected pieces. A mesh that itself
    has more pieces than that gets one polytope for each. Rank 0 gathers the graph of the cells, and nothing else.

    Examples:
        Sixty-four squares merge into the four quarters of the unit square.

        >>> import aposteriori_fenicsx as ap
        >>> quarters = ap.agglomerate(ap.generate_mesh("cartesian", [8, 8]), 4)
        >>> quarters.gather(quarters.volumes).round(9).tolist()
        [0.25, 0.25, 0.25, 0.25]
    """
    refuse_stack(mesh, "agglomerate")
    if isinstance(cells, bool) or not isinstance(cells, Integral) or not 1 <= cells <= mesh.cell_count:
        raise InputError(f"a mesh of {mesh.cell_count} cells can be merged into 1 to that many, not {cells!r:.80}")
    comm = mesh.comm
    owned = slice(mesh.owned_count)
    route = Route(comm, np.zeros(mesh.owned_count, np.int64))
    order = np.argsort(route.send(mesh.cell_ids[owned]))
    centres = route.send(mesh.centroids[owned])[order]
    zones = route.send(mesh.fragment.zones[mesh.simplex_offsets[owned]])[order]
    links, areas = _contacts(mesh)
    route = Route(comm, np.zeros(len(links), np.int64))
    links = route.send(links)
    areas = route.send(areas)

    parts = np.empty(0, np.int64)
    with failing_together(comm):
        if comm.rank == 0:
            order = np.argsort(links[:, 0], kind="stable")
            parts = _parts(centres=centres, zones=zones, links=links[order], areas=areas[order], wanted=cells)
    count = comm.bcast(int(parts.max(initial=0)) + 1)
    fragment = mesh.owned_fragment()
    if comm.size > 1:
        # The members of a new cell meet on one rank, in the order that they have on a single rank.
        ranks = fetch(comm, parts, fragment.cell_ids) * comm.size // count
        fragment = send_simplices(comm, fragment, np.arange(len(ranks)), ranks)
        fragment = fragment.take(np.argsort(fragment.cell_ids, kind="stable"))
    merged = fetch(comm, parts, fragment.cell_ids)
    catalogue = replace(fragment.catalogue, origin_count=count)
    return distribute(comm, replace(fragment, cell_ids=merged, origins=merged, catalogue=catalogue))


def _contacts(mesh: Mesh) -> tuple[IntArray, FloatArray]:
    """The ids of each owned cell and each later cell that it touches, and the area between them."""
    submesh = mesh.submesh
    ids = mesh.fragment.cell_ids
    corners = mesh.dimension + 1
    facing = submesh.neighbours[: submesh.owned_count]
    sides = np.flatnonzero((facing >= 0) & (ids[facing // corners] > ids[: len(facing), None]))
    pairs = np.stack([ids[sides // corners], ids[facing.ravel()[sides] // corners]], axis=1)
    numbers, first = number_rows(pairs)
    return pairs[first], sum_by(numbers, np.linalg.norm(submesh.side_normals(sides), axis=1), len(first))


def _parts(centres: FloatArray, zones: IntArray, links: IntArray, areas: FloatArray, wanted: int) -> IntArray:
    """The polytope of each cell, shape (cells,). Polytopes are numbered in the order of their first members.

    Args:
        centres: Shape (cells, d).
        zones: Shape (cells,): see `Catalogue`.
        links: Shape (links, 2): the pairs of cells that touch.
        areas: Shape (links,): of those contacts.
        wanted: The number of polytopes.
    """
    within = zones[links[:, 0]] == zones[links[:, 1]]
    pieces = components(links[within], len(centres))
    if pieces.max() < wanted:
        links = links[within]
        areas = areas[within]
    else:
        pieces = components(links, len(centres))
    members = Ragged.grouped(pieces, np.arange(len(pieces)), int(pieces.max()) + 1)
    places = np.argsort(members.values)

    # Each piece gets one part, and the rest go by how much more than one it deserves.
    claims = np.cumsum(np.maximum(members.sizes * wanted - len(pieces), 0))
    granted = np.round(claims / max(claims[-1], 1) * max(wanted - len(members), 0)).astype(np.int64)
    counts = np.minimum(1 + np.diff(granted, prepend=0), members.sizes)
    parts = cluster(
        centres=centres[members.values],
        weights=np.ones(len(pieces)),
        links=places[links],
        areas=areas,
        offsets=members.offsets,
        counts=counts,
    )
    return number_rows(parts[places, None])[0]
