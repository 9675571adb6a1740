"""The model's own cells on this rank: their rock, and how the scheme connects them."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ..arrays.compiled import compiled
from ..arrays.numbering import number_rows
from ..arrays.ragged import Ragged, offsets_of, sum_by
from ..arrays.types import BoolArray, FloatArray, IntArray
from ..errors import InputError
from ..mesh.mesh import Mesh
from ..parallel.exchange import anywhere
from ..parallel.layout import Layout
from ..schemes.cell_shapes import shapes_with
from ..schemes.mpfa import no_flow_stencil
from ..schemes.tpfa import half_transmissibilities
from .checks import by_cell, indices, numbers, refuse_cells
from .fluids.fluid import Medium
from .model import Connections, Grid, Model
from .network import Network


@dataclass(frozen=True, eq=False)
class Cells:
    """The mesh's local cells come first; after them, those that only a well or a connection brings here.

    Attributes:
        mesh: The model's.
        network: The cells, unmerged.
        ids: Of each.
        places: The local index of each cell of the whole mesh, or -1.
        in_wells: Whether a well ever reaches each.
        tensors: Shape (cells of the whole mesh, d, d): K, times the thickness of a 2D mesh.
        down: The direction of gravity.
        slot_links: The connection that each slot of the owned cells is part of, or 0.
        slot_shares: The share of that connection's flow which leaves through the slot.
        on_faces: Whether each connection runs through a face of the mesh.
        multipliers: Of each connection.
        face_transmissibilities: The two-point transmissibility of each connection's faces.
        has_closed_faces: Whether an inner face of an owned cell is in no connection.
        doubts: Why the estimate is only indicative, if it is.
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
    on_faces: BoolArray
    multipliers: FloatArray
    face_transmissibilities: FloatArray
    has_closed_faces: bool
    doubts: tuple[str, ...]


def discretise(model: Model, scheme: str, well_cells: IntArray) -> Cells:
    """Check the grid, and connect its cells. Collective, also in failure."""
    grid, mesh, faces = model.grid, model.grid.mesh, model.grid.mesh.faces
    count, thickness = mesh.cell_count, grid.thickness if mesh.dimension == 2 else 1.0
    tensors, least, sealed = _tensors(grid, thickness)
    local_tensors = tensors[mesh.cell_ids]

    inner = np.flatnonzero((faces.cells >= 0).all(axis=1) & (faces.cells < mesh.owned_count).any(axis=1))
    two_point = 1 / faces.slot_sums(1 / half_transmissibilities(shapes_with(mesh, local_tensors)))[inner]
    face_pairs = mesh.cell_ids[faces.cells[inner]]
    places = np.full(count, -1)
    places[mesh.cell_ids] = np.arange(mesh.local_count)
    given = (face_pairs, two_point, np.ones(len(inner)))
    if grid.connections is not None:
        given = _given(grid.connections, (places >= 0) & (places < mesh.owned_count))

    labels, first = number_rows(np.concatenate([given[0], face_pairs]))
    first = first[first < len(given[0])]
    links, face_links = labels[: len(given[0])], labels[len(given[0]) :]
    is_open = face_links < len(first)
    inner, two_point, face_links = inner[is_open], two_point[is_open], face_links[is_open]
    sums = sum_by(face_links, two_point, len(first))

    more = np.unique(np.concatenate([well_cells, given[0][places[given[0]] < 0]]))
    ids = np.concatenate([mesh.cell_ids, more[places[more] < 0]])
    places[ids] = np.arange(len(ids))
    layout = Layout(mesh.comm, mesh.gather(mesh.layout.numbers)[ids], mesh.layout.offsets)
    pairs, conductances, multipliers = places[given[0][first]], sum_by(links, given[1], len(first)), given[2][first]
    stencil = (conductances, Ragged(np.empty(0, np.int64), np.zeros(len(first) + 1, np.int64)), np.empty(0))
    if scheme == "mpfa":
        adding = csr_array((multipliers[face_links], (face_links, inner)), shape=(len(first), len(faces)))
        stencil = _many_points(
            adding @ no_flow_stencil(mesh, local_tensors), pairs, np.where(sums > 0, 0, conductances)
        )

    owned, (vertices, _) = slice(mesh.owned_count), mesh.cell_vertices
    down = _down(grid)
    diameters = _diameters(mesh.submesh.points, vertices.values, vertices.offsets[: mesh.owned_count + 1])
    if grid.pore_volumes is None:
        porosity = by_cell(grid.porosity, count, "the porosity")
        refuse_cells((porosity <= 0) | (porosity > 1), "the porosity is not above 0 and at most 1")
        pore_volumes = layout.spread(porosity[ids[owned]] * mesh.volumes[owned] * thickness)
    else:
        pore_volumes = by_cell(grid.pore_volumes, count, "the pore volume")
        refuse_cells(pore_volumes <= 0, "the pore volume is not positive")
        pore_volumes = pore_volumes[ids]
    network = Network(
        layout,
        pore_volumes,
        layout.spread(mesh.centroids[owned] @ down)
        if grid.depths is None
        else by_cell(grid.depths, count, "the depth")[ids],
        _medium(model, ids),
        layout.spread(diameters / np.sqrt(least[ids[owned]] * mesh.volumes[owned])),
        pairs,
        stencil[0],
        conductances,
        *stencil[1:],
    )

    slots = slice(faces.of_cells.offsets[mesh.owned_count])
    of_faces, shares = np.zeros(len(faces), np.int64), np.zeros(len(faces))
    of_faces[inner], shares[inner] = face_links, two_point / sums[face_links]
    doubts = {
        "some cells are connected but share no face of the mesh, as across a fault": anywhere(mesh.comm, sums == 0),
        "the permeability of some cells is zero in some direction": sealed,
    }
    return Cells(
        mesh=mesh,
        network=network,
        ids=ids,
        places=places,
        in_wells=np.isin(ids, well_cells),
        tensors=tensors,
        down=down,
        slot_links=of_faces[faces.of_cells.values[slots]],
        slot_shares=faces.outflow(shares)[slots],
        on_faces=sums > 0,
        multipliers=multipliers,
        face_transmissibilities=sums,
        has_closed_faces=not is_open.all(),
        doubts=(grid.indicative,)
        if grid.indicative
        else tuple(f"The estimate is only indicative: {why}." for why, holds in doubts.items() if holds),
    )


def _tensors(grid: Grid, thickness: float) -> tuple[FloatArray, FloatArray, bool]:
    """K by cell, its least eigenvalue, and whether a zero had to be raised to make it positive."""
    count, d, subject = grid.mesh.cell_count, grid.mesh.dimension, "the permeability"
    if not 0 < thickness < np.inf:
        raise InputError(f"the thickness must be positive, but is {thickness}")
    given = numbers(grid.permeability, subject) * thickness
    if given.shape in ((), (count,)):
        given = np.repeat(by_cell(given, count, subject)[:, None], d, axis=1)
    elif given.shape == (d, d) != (count, d) or given.ndim == 3:
        tensors = by_cell(given, count, subject, d, d)
        sizes = np.abs(tensors).max(axis=(1, 2))
        refuse_cells(
            np.abs(tensors - tensors.swapaxes(1, 2)).max(axis=(1, 2)) > 1e-9 * sizes, f"{subject} is not symmetric"
        )
        least = np.linalg.eigvalsh(tensors)[:, 0]
        refuse_cells(least <= 1e-14 * sizes, f"{subject} is not positive definite")
        return tensors, least, False
    diagonal = by_cell(given, count, subject, d)
    refuse_cells((diagonal < 0).any(axis=1), f"{subject} is negative")
    zero = diagonal == 0
    if grid.connections is None or zero.all():
        refuse_cells(zero.any(axis=1), f"{subject} is zero")
    diagonal = np.where(zero, 1e-3 * diagonal[~zero].min(), diagonal)
    return diagonal[:, :, None] * np.eye(d), diagonal.min(axis=1), bool(zero.any())


def _down(grid: Grid) -> FloatArray:
    d = grid.mesh.dimension
    if grid.down is None:
        return np.eye(3)[2, :d]
    down = numbers(grid.down, "the direction of gravity")
    if down.shape != (d,) or np.linalg.norm(down) > 1 + 1e-9:
        raise InputError(f"the direction of gravity must be a vector of {d} numbers and of length at most 1")
    return down


def _given(connections: Connections, owned: BoolArray) -> tuple[IntArray, FloatArray, FloatArray]:
    """The ids, the lower first, the transmissibilities and the multipliers of the owned cells' open connections."""
    pairs = indices(connections.cells, len(owned), "the cells of the connections")
    if pairs.size and (pairs.shape[1:] != (2,) or (pairs[:, 0] == pairs[:, 1]).any()):
        raise InputError("each connection needs two different cells")
    pairs = np.sort(pairs.reshape(-1, 2), axis=1)
    values = by_cell(connections.transmissibilities, len(pairs), "the transmissibility of the connections")
    multipliers = by_cell(connections.multipliers, len(pairs), "the multiplier of the connections")
    if (values < 0).any() or (multipliers < 0).any():
        raise InputError("a connection has a negative transmissibility or multiplier")
    kept = np.flatnonzero((values > 0) & owned[pairs].any(axis=1))
    kept = kept[np.argsort(pairs[kept, 0], kind="stable")]
    return pairs[kept], values[kept], multipliers[kept]


def _many_points(rows: csr_array, pairs: IntArray, two_point: FloatArray) -> tuple[FloatArray, Ragged, FloatArray]:
    """T, the further cells and their t, from rows of coefficients that add up to zero."""
    links, cells = np.repeat(np.arange(len(pairs)), np.diff(rows.indptr)), rows.indices.astype(np.int64)
    second = cells == pairs[links, 1]
    further = ~second & (cells != pairs[links, 0])
    offsets = offsets_of(np.bincount(links[further], minlength=len(pairs)))
    return (
        two_point - sum_by(links[second], rows.data[second], len(pairs)),
        Ragged(cells[further], offsets),
        rows.data[further],
    )


def regions_of(model: Model, kind: str, count: int) -> IntArray:
    """By cell of the whole mesh: which of the `count` fluids, rocks, ... it has."""
    subject = f"the {kind} regions"
    return indices(by_cell(getattr(model.grid, f"{kind}_regions"), model.grid.mesh.cell_count, subject), count, subject)


def _medium(model: Model, ids: IntArray) -> Medium:
    rocks = numbers([[rock.pressure, rock.compressibility] for rock in model.rocks], "the rock")
    if not len(rocks) or rocks[:, 1].min() < 0:
        raise InputError("the model needs a rock, whose compressibility is not negative")
    kinds = (("fluid", model.fluids), ("saturation", model.saturation_functions))
    regions = np.column_stack([regions_of(model, kind, len(listed))[ids] for kind, listed in kinds])
    return Medium(regions, rocks[regions_of(model, "rock", len(rocks))[ids]], np.full(len(ids), np.inf))


@compiled
def _diameters(points: FloatArray, vertices: IntArray, offsets: IntArray) -> FloatArray:
    squares = np.zeros(len(offsets) - 1)
    for cell in range(len(squares)):
        for i in range(offsets[cell], offsets[cell + 1]):
            for j in range(offsets[cell], i):
                square = 0.0
                for k in range(points.shape[1]):
                    square += (points[vertices[i], k] - points[vertices[j], k]) ** 2
                squares[cell] = max(squares[cell], square)
    return np.sqrt(squares)
