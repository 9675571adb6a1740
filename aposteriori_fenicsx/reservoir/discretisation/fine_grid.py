"""The model's own cells on this rank, and how the scheme connects them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...errors import InputError
from ...kernels.numbering import number_rows
from ...kernels.ragged import Ragged, offsets_of, sum_by
from ...kernels.types import BoolArray, FloatArray, IntArray
from ...mesh.mesh import Mesh
from ...parallel.exchange import anywhere
from ...parallel.layout import Layout
from ...schemes.cell_shapes import shapes_with
from ...schemes.mpfa import no_flow_stencil
from ...schemes.tpfa import half_transmissibilities
from ..checks import by_cell, checked_indices
from ..model import Connections, Grid, Model
from .cell_data import conditions_of, depths_of, gravity_direction, permeabilities_of, pore_volumes_of, residual_weights
from .network import Network


@dataclass(frozen=True, eq=False, kw_only=True)
class FineGrid:
    """The model's own cells, before any are merged.

    The mesh's local cells come first; after them, those that only a well or a connection brings to this rank. A *slot*
    is one face of one cell.

    Attributes:
        mesh: The model's.
        network: The cells and their connections.
        ids: Of each local cell, in the whole mesh.
        places: The local index of each cell of the whole mesh, or -1.
        in_wells: Whether a well ever reaches each local cell.
        tensors: Shape (cells of the whole mesh, d, d): K, times the thickness of a 2D mesh.
        down: The direction of gravity.
        slot_links: The connection that each slot of the owned cells is part of, or 0.
        slot_shares: The share of that connection's flow which leaves through the slot.
        multipliers: Of each connection.
        face_transmissibilities: The two-point transmissibility of each connection's faces; zero if it has none.
        has_closed_faces: Whether an inner face of an owned cell is in no connection.
        unproven_reasons: Sentences that say why the estimate is only indicative on this grid, if it is.
    """

    mesh: Mesh
    network: Network
    ids: IntArray
    places: IntArray
    in_wells: BoolArray
    tensors: FloatArray
    down: FloatArray
    slot_links: IntArray
    slot_shares: FloatArray
    multipliers: FloatArray
    face_transmissibilities: FloatArray
    has_closed_faces: bool
    unproven_reasons: tuple[str, ...]

    @property
    def on_faces(self) -> BoolArray:
        """Whether each connection runs through a face of the mesh."""
        return self.face_transmissibilities > 0

    @property
    def owned_ids(self) -> IntArray:
        """The first of `ids`."""
        return self.ids[: self.network.owned_count]


class _Links(NamedTuple):
    """Two-point connections, by the ids of their cells."""

    pairs: IntArray
    transmissibilities: FloatArray
    multipliers: FloatArray


def discretise(model: Model, scheme: str, well_cells: IntArray) -> FineGrid:
    """Check the grid, and connect its cells by `tpfa` or `mpfa`. Collective, also in failure.

    This makes the transmissibility coefficients of the paper's Section 7.5. `well_cells` are put on every rank.
    """
    grid = model.grid
    mesh = grid.mesh
    faces = mesh.faces
    permeabilities = permeabilities_of(grid)
    local_tensors = permeabilities.tensors[mesh.cell_ids]

    inner = np.flatnonzero((faces.cells >= 0).all(axis=1) & (faces.cells < mesh.owned_count).any(axis=1))
    two_point = 1 / faces.slot_sums(1 / half_transmissibilities(shapes_with(mesh, local_tensors)))[inner]
    face_pairs = mesh.cell_ids[faces.cells[inner]]
    places = np.full(mesh.cell_count, -1)
    places[mesh.cell_ids] = np.arange(mesh.local_count)
    if grid.connections is None:
        listed = _Links(face_pairs, two_point, np.ones(len(inner)))
    else:
        listed = _given_links(grid.connections, (places >= 0) & (places < mesh.owned_count))
    links, face_links = _joined(listed, face_pairs)
    link_count = len(links.pairs)
    is_open = face_links < link_count
    open_faces = inner[is_open]
    two_point = two_point[is_open]
    face_links = face_links[is_open]
    face_transmissibilities = sum_by(face_links, two_point, link_count)

    wanted = np.unique(np.concatenate([well_cells, links.pairs[places[links.pairs] < 0]]))
    ids = np.concatenate([mesh.cell_ids, wanted[places[wanted] < 0]])
    places[ids] = np.arange(len(ids))
    layout = Layout(mesh.comm, mesh.gather(mesh.layout.numbers)[ids], mesh.layout.offsets)
    down = gravity_direction(grid)
    network = Network(
        layout=layout,
        pore_volumes=pore_volumes_of(grid, layout, ids),
        depths=depths_of(grid, layout, ids),
        conditions=conditions_of(model, ids),
        weights=layout.spread(residual_weights(mesh, permeabilities.least)),
        pairs=places[links.pairs],
        transmissibilities=links.transmissibilities,
        conductances=links.transmissibilities,
        further=Ragged(np.empty(0, np.int64), np.zeros(link_count + 1, np.int64)),
        coefficients=np.empty(0),
    )
    if scheme == "mpfa":
        adding = csr_array((links.multipliers[face_links], (face_links, open_faces)), shape=(link_count, len(faces)))
        network = _with_many_points(network, adding @ no_flow_stencil(mesh, local_tensors), face_transmissibilities > 0)

    slots = slice(faces.of_cells.offsets[mesh.owned_count])
    link_of_face = np.zeros(len(faces), np.int64)
    link_of_face[open_faces] = face_links
    shares = np.zeros(len(faces))
    shares[open_faces] = two_point / face_transmissibilities[face_links]
    has_faceless_links = anywhere(mesh.comm, face_transmissibilities == 0)
    return FineGrid(
        mesh=mesh,
        network=network,
        ids=ids,
        places=places,
        in_wells=np.isin(ids, well_cells),
        tensors=permeabilities.tensors,
        down=down,
        slot_links=link_of_face[faces.of_cells.values[slots]],
        slot_shares=faces.outflow(shares)[slots],
        multipliers=links.multipliers,
        face_transmissibilities=face_transmissibilities,
        has_closed_faces=not is_open.all(),
        unproven_reasons=_unproven_reasons(grid, has_faceless_links, permeabilities.has_zeros),
    )


def _given_links(connections: Connections, owned: BoolArray) -> _Links:
    """The open ones that have an owned cell, each with its lower id first."""
    pairs = checked_indices(connections.cells, len(owned), "the cells of the connections")
    if pairs.size and (pairs.shape[1:] != (2,) or (pairs[:, 0] == pairs[:, 1]).any()):
        raise InputError("each connection needs two different cells")
    pairs = np.sort(pairs.reshape(-1, 2), axis=1)
    values = by_cell(connections.transmissibilities, len(pairs), "the transmissibility of the connections")
    multipliers = by_cell(connections.multipliers, len(pairs), "the multiplier of the connections")
    if (values < 0).any() or (multipliers < 0).any():
        raise InputError("a connection has a negative transmissibility or multiplier")
    kept = np.flatnonzero((values > 0) & owned[pairs].any(axis=1))
    kept = kept[np.argsort(pairs[kept, 0], kind="stable")]
    return _Links(pairs[kept], values[kept], multipliers[kept])


def _joined(listed: _Links, face_pairs: IntArray) -> tuple[_Links, IntArray]:
    """One connection for each pair of cells, and the connection of each face. A closed face gets a later number."""
    count = len(listed.pairs)
    numbers, firsts = number_rows(np.concatenate([listed.pairs, face_pairs]))
    firsts = firsts[firsts < count]
    transmissibilities = sum_by(numbers[:count], listed.transmissibilities, len(firsts))
    return _Links(listed.pairs[firsts], transmissibilities, listed.multipliers[firsts]), numbers[count:]


def _with_many_points(network: Network, rows: csr_array, on_faces: BoolArray) -> Network:
    """With multi-point fluxes, from rows of coefficients that add up to zero. Faceless connections stay as they are."""
    count = len(network.pairs)
    links = np.repeat(np.arange(count), np.diff(rows.indptr))
    cells = rows.indices.astype(np.int64)
    is_second = cells == network.pairs[links, 1]
    is_further = ~is_second & (cells != network.pairs[links, 0])
    of_second = sum_by(links[is_second], rows.data[is_second], count)
    return replace(
        network,
        transmissibilities=np.where(on_faces, 0, network.conductances) - of_second,
        further=Ragged(cells[is_further], offsets_of(np.bincount(links[is_further], minlength=count))),
        coefficients=rows.data[is_further],
    )


def _unproven_reasons(grid: Grid, has_faceless_links: bool, has_zero_permeability: bool) -> tuple[str, ...]:
    if grid.indicative:
        return (grid.indicative,)
    reasons = {
        "some cells are connected but share no face of the mesh, as across a fault": has_faceless_links,
        "the permeability of some cells is zero in some direction": has_zero_permeability,
    }
    return tuple(f"The estimate is only indicative: {reason}." for reason, holds in reasons.items() if holds)
