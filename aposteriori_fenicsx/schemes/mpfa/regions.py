"""The interaction regions of the O-method: the cells and the parts of faces around each vertex."""

from dataclasses import dataclass

import numpy as np

from ...kernels.numbering import number_rows, pair_up
from ...kernels.ragged import Ragged, sum_by
from ...kernels.types import BoolArray, FloatArray, IntArray
from ...mesh.fragment import used_points
from ...mesh.inner_surfaces import in_zones, surfaces_of
from ...mesh.mesh import Mesh
from ...problems.fields import refuse_simplices
from ..cell_shapes import CellShapes

# Unit vectors count as spanning a direction if the sum of the squares of their components along it is above this.
SPANNING = 1e-4
# Parts whose normals add up to their areas but for this share lie in one plane.
_FLAT = 1e-12
ADVICE = "use hfv, which takes any polytope"


@dataclass(frozen=True, eq=False)
class Regions:
    """The regions around the vertices of the owned cells.

    A *subface* is a face's part at one vertex, a *corner* is a cell's, and a *contact* is a subface as one corner sees
    it. Subfaces and corners are in the order of their regions, and contacts in that of their corners.

    Attributes:
        vertices: The vertex at the centre of each region.
        subface_offsets: Where each region's subfaces start.
        corner_offsets: Where each region's corners start.
        contact_offsets: Where each corner's contacts start.
        faces: The face of each subface.
        twins: For a subface on a barrier, the one on the other side; else -1.
        shares: Each subface's share of its face.
        leans: How far from its face's centroid towards the vertex a subface's pressure is continuous, from 0 to 1.
        cells: The cell of each corner.
        subfaces: The subface of each contact.
        slots: The slot of each contact: its face as its cell sees it.
        arms: For each contact, from its cell's centroid to the point of continuity.
    """

    vertices: IntArray
    subface_offsets: IntArray
    corner_offsets: IntArray
    contact_offsets: IntArray
    faces: IntArray
    twins: IntArray
    shares: FloatArray
    leans: FloatArray
    cells: IntArray
    subfaces: IntArray
    slots: IntArray
    arms: FloatArray


def find_regions(
    mesh: Mesh, shapes: CellShapes, *, is_dirichlet: BoolArray, at_centroid: BoolArray, is_barrier: BoolArray
) -> Regions:
    """Share the faces among those vertices around which a gradient is determined. Collective.

    Args:
        mesh: The cells.
        shapes: Their measures.
        is_dirichlet: Whether each local face has a known pressure. The other boundary faces have Neumann data.
        at_centroid: Whether its data are known at its centroid alone, which is then the point of continuity.
        is_barrier: Whether the pressure jumps across it, so that each of its two cells has subfaces of its own.

    Raises:
        InputError: If a face with an unknown flux has no such vertex.
    """
    faces = mesh.faces
    submesh = mesh.submesh
    d = mesh.dimension

    # Every pair of a slot and one of its vertices may become a contact.
    sides = np.flatnonzero(faces.side_slots >= 0)
    leaders = _leading_slots(mesh)
    side_slots = leaders[faces.side_slots.ravel()[sides]]
    side_vertices = submesh.side_vertices(sides)
    pair_numbers, first_pairs = number_rows(np.column_stack([side_slots.repeat(d), side_vertices.ravel()]))
    slots = side_slots[first_pairs // d]
    vertices = side_vertices.ravel()[first_pairs]
    active = submesh.vertex_layout.update(_fixes_a_gradient(mesh, shapes, is_dirichlet, slots=slots, vertices=vertices))

    # A facet's area goes in equal parts to its active vertices. On a fanned face, that gives the usual quadrilaterals.
    active_counts = np.maximum(active[side_vertices].sum(axis=1), 1)
    side_areas = faces.side_shares.ravel()[sides] * faces.areas[faces.of_sides(sides)]
    parts = active[side_vertices] * (side_areas / active_counts)[:, None]
    shares = sum_by(pair_numbers, parts.ravel(), len(slots))

    # Every part of a split face reaches all the vertices of the whole, since its own need not fix a gradient.
    members = Ragged.grouped(leaders, np.arange(len(leaders)), len(leaders)).take(slots)
    slots = members.values
    vertices = vertices[members.rows]
    shares = shares[members.rows]
    covered = sum_by(slots, shares, len(faces.signs))
    stranded = (covered == 0) & (is_dirichlet | ~faces.on_boundary)[faces.of_cells.values]
    refuse_simplices(
        mesh,
        (sum_by(faces.of_cells.rows, stranded, mesh.local_count) > 0)[mesh.simplex_cells],
        f"the scheme mpfa needs each face to have a vertex where enough cells meet to fix a gradient ({ADVICE}); "
        "a face has none",
    )

    # The contacts are the pairs at the active vertices of owned cells, sorted by vertex and then by cell.
    of_owned_cell = np.zeros(len(active), bool)
    of_owned_cell[submesh.simplices[: submesh.owned_count]] = True
    contacts = np.flatnonzero((active & of_owned_cell)[vertices])
    contacts = contacts[np.lexsort([slots[contacts], vertices[contacts]])]
    slots = slots[contacts]
    vertices = vertices[contacts]
    shares = shares[contacts] / covered[slots]
    cells = faces.of_cells.rows[slots]
    contact_faces = faces.of_cells.values[slots]
    owners = np.where(is_barrier[contact_faces], cells, -1)
    subfaces, subface_starts = number_rows(np.column_stack([vertices, contact_faces, owners]))
    parted = np.flatnonzero(is_barrier[contact_faces])
    pairs = subfaces[parted[pair_up(*number_rows(np.column_stack([vertices[parted], contact_faces[parted]])))]]
    twins = np.full(len(subface_starts), -1)
    twins[pairs] = pairs[:, ::-1]
    _, corner_starts = number_rows(np.column_stack([vertices, cells]))
    centres = vertices[np.flatnonzero(np.diff(vertices, prepend=-1))]

    # Between simplices, these points of continuity make the matrix symmetric and positive definite. The two extra
    # entries are for the negative numbers that stand for no cell.
    is_simplex = np.append(np.diff(mesh.simplex_offsets) == 1, [True, True])
    leans = (is_simplex[faces.cells].all(axis=1) & ~at_centroid)[contact_faces] / (d + 1)
    return Regions(
        vertices=centres,
        subface_offsets=np.append(np.searchsorted(vertices[subface_starts], centres), len(subface_starts)),
        corner_offsets=np.append(np.searchsorted(vertices[corner_starts], centres), len(corner_starts)),
        contact_offsets=np.append(corner_starts, len(slots)),
        faces=contact_faces[subface_starts],
        twins=twins,
        shares=shares[subface_starts],
        leans=leans[subface_starts],
        cells=cells[corner_starts],
        subfaces=subfaces,
        slots=slots,
        arms=shapes.arms[slots] + leans[:, None] * (submesh.points[vertices] - faces.centroids[contact_faces]),
    )


def _leading_slots(mesh: Mesh) -> IntArray:
    """For each slot, itself; but for the parts into which boundary conditions split a plane face, the first of them."""
    faces = mesh.faces
    leaders = np.arange(len(mesh.faces.signs))
    slots = np.flatnonzero(faces.on_boundary[faces.of_cells.values])
    parts = faces.of_cells.values[slots]
    origins = mesh.fragment.labels.origins[faces.label_rows[parts]]
    wholes, first = number_rows(np.column_stack([faces.of_cells.rows[slots], origins]))
    projected = np.linalg.norm(sum_by(wholes, faces.normals[parts], len(first)), axis=1)
    plane = (projected >= (1 - _FLAT) * sum_by(wholes, faces.areas[parts], len(first)))[wholes]
    leaders[slots[plane]] = slots[first[wholes[plane]]]
    return leaders


def outer_sums(labels: IntArray, vectors: FloatArray, count: int) -> FloatArray:
    """Shape (count, d, d): the sum of v vᵀ over the vectors of each label."""
    return np.stack([sum_by(labels, vectors * column[:, None], count) for column in vectors.T], axis=1)


def _unit_normals(mesh: Mesh, shapes: CellShapes, slots: IntArray) -> FloatArray:
    """Of these slots, in coordinates in which each one's cell is round."""
    cells = mesh.faces.of_cells.rows
    factors = np.linalg.cholesky(outer_sums(cells, shapes.arms, mesh.local_count))
    normals = np.einsum("nji,nj->ni", factors[cells[slots]], shapes.normals[slots])
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _fixes_a_gradient(
    mesh: Mesh, shapes: CellShapes, is_dirichlet: BoolArray, *, slots: IntArray, vertices: IntArray
) -> BoolArray:
    """Whether the data around each vertex fix a gradient. They do not where only two cells meet, as inside a face.

    Neighbouring cells fix its component along the line between them, Dirichlet data that along the arm, and Neumann
    data that along the normal. Lengths are measured against the cells' own, so that thin cells count as round.
    `slots` and `vertices` list each slot with each of its vertices.
    """
    faces = mesh.faces
    d = mesh.dimension
    vertex_count = len(mesh.submesh.points)
    cells = faces.of_cells.rows[slots]

    # A vertex is a candidate if some cell has at least d faces there.
    corners, corner_starts = number_rows(np.column_stack([vertices, cells]))
    face_counts = np.bincount(corners, minlength=len(corner_starts))
    candidates = np.zeros(vertex_count, bool)
    candidates[vertices[corner_starts[face_counts >= d]]] = True

    # Where an inner surface ends in a face, its part and the rest are two faces with one normal, which fix no gradient.
    if surfaces := surfaces_of(mesh):
        sides = np.flatnonzero(in_zones(mesh, *(surface.zones for surface in surfaces)))
        spans = outer_sums(corners, _unit_normals(mesh, shapes, slots), len(corner_starts))
        has_corner = used_points(vertices[corner_starts[np.linalg.eigvalsh(spans)[:, 0] > SPANNING]], vertex_count)
        candidates &= has_corner | ~used_points(mesh.submesh.side_vertices(sides), vertex_count)

    # In the coordinates L⁻¹x, the cells around a vertex are round on average.
    cell_spreads = outer_sums(faces.of_cells.rows, shapes.arms, mesh.local_count)
    vertex_spreads = sum_by(vertices[corner_starts], cell_spreads[cells[corner_starts]], vertex_count)
    factors = np.tile(np.eye(d), (vertex_count, 1, 1))
    factors[candidates] = np.linalg.cholesky(vertex_spreads[candidates])

    # The direction that each face fixes at each candidate, from the slot out of which the face points.
    chosen = np.flatnonzero(candidates[vertices] & (faces.signs[slots] > 0))
    slots = slots[chosen]
    vertices = vertices[chosen]
    slot_faces = faces.of_cells.values[slots]
    lines = faces.slot_sums(faces.signs[:, None] * shapes.arms)[slot_faces]
    directions = np.einsum("nij,nj->ni", np.linalg.inv(factors)[vertices], lines)
    neumann = np.flatnonzero((faces.on_boundary & ~is_dirichlet)[slot_faces])
    directions[neumann] = np.einsum("nji,nj->ni", factors[vertices[neumann]], shapes.normals[slots[neumann]])
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), np.finfo(float).tiny)

    spans = outer_sums(vertices, directions, vertex_count)[candidates]
    candidates[candidates] = np.linalg.eigvalsh(spans)[:, 0] > SPANNING
    return candidates
