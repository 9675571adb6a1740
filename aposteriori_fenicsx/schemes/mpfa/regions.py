"""The interaction regions of the O-method: the cells and the parts of faces around each vertex."""

from dataclasses import dataclass

import numpy as np

from ...arrays.numbering import number_rows
from ...arrays.ragged import sum_by
from ...arrays.types import BoolArray, FloatArray, IntArray
from ...mesh.mesh import Mesh
from ...problems.fields import refuse_simplices
from ..cell_shapes import CellShapes

# Unit vectors count as spanning a direction if the sum of the squares of their components along it is above this.
SPANNING = 1e-4
ADVICE = "use hfv, which takes any polytope"


@dataclass(frozen=True, eq=False)
class Regions:
    """The regions around the vertices of the owned cells.

    A *subface* is a face's part at one vertex, a *corner* is a cell's, and a *contact* is a subface as one corner sees
    it. Subfaces and corners are in the order of their regions, and contacts in that of their corners.

    Attributes:
        vertices: Of each region.
        subface_offsets: Of each region's subfaces.
        corner_offsets: Of each region's corners.
        contact_offsets: Of each corner's contacts.
        faces: Of each subface.
        shares: Each subface's share of its face.
        leans: How far from its face's centroid towards the vertex a subface's pressure is continuous, from 0 to 1.
        cells: Of each corner.
        subfaces: Of each contact.
        slots: Of each contact.
        arms: For each contact, from its cell's centroid to the point of continuity.
    """

    vertices: IntArray
    subface_offsets: IntArray
    corner_offsets: IntArray
    contact_offsets: IntArray
    faces: IntArray
    shares: FloatArray
    leans: FloatArray
    cells: IntArray
    subfaces: IntArray
    slots: IntArray
    arms: FloatArray


def find_regions(mesh: Mesh, shapes: CellShapes, held: BoolArray, upright: BoolArray) -> Regions:
    """Share the faces among those vertices around which a gradient is determined. Collective.

    Args:
        mesh: The cells.
        shapes: Their measures.
        held: Whether each face has a given pressure. The other boundary faces have a given flux.
        upright: The faces whose pressure is known at their centroids alone.

    Raises:
        InputError: If a face with an unknown flux has no such vertex.
    """
    faces, submesh, d = mesh.faces, mesh.submesh, mesh.dimension
    sides = np.flatnonzero(faces.side_slots >= 0)
    side_slots, side_vertices = faces.side_slots.ravel()[sides], submesh.side_vertices(sides)
    numbers, first = number_rows(np.column_stack([side_slots.repeat(d), side_vertices.ravel()]))
    slots, vertices = side_slots[first // d], side_vertices.ravel()[first]
    active = submesh.vertex_layout.update(_determined(mesh, shapes, held, slots, vertices))

    # A facet's area goes in equal parts to its active vertices. On a fanned face, that gives the usual quadrilaterals.
    parts = active[side_vertices] * faces.side_shares.ravel()[sides, None]
    shares = sum_by(numbers, (parts / np.maximum(active[side_vertices].sum(axis=1), 1)[:, None]).ravel(), len(slots))
    covered = sum_by(slots, shares, len(faces.signs))
    stranded = (covered == 0) & (held | ~faces.on_boundary)[faces.of_cells.values]
    refuse_simplices(
        mesh,
        (sum_by(faces.of_cells.rows, stranded, mesh.local_count) > 0)[mesh.simplex_cells],
        f"the scheme mpfa needs each face to have a vertex where enough cells meet to fix a gradient ({ADVICE}); "
        "a face has none",
    )

    wanted = np.zeros(len(active), bool)
    wanted[submesh.simplices[: submesh.owned_count]] = True
    rows = np.flatnonzero((active & wanted)[vertices])
    rows = rows[np.lexsort([slots[rows], vertices[rows]])]
    slots, vertices, shares = slots[rows], vertices[rows], shares[rows] / covered[slots[rows]]
    cells, of_contacts = faces.of_cells.rows[slots], faces.of_cells.values[slots]
    subfaces, first_contacts = number_rows(np.column_stack([vertices, of_contacts]))
    corners = number_rows(np.column_stack([vertices, cells]))[1]
    centres = vertices[np.flatnonzero(np.diff(vertices, prepend=-1))]

    # Between simplices, these points of continuity make the matrix symmetric and positive definite.
    simple = np.append(np.diff(mesh.simplex_offsets) == 1, [True, True])
    leans = (simple[faces.cells].all(axis=1) & ~upright)[of_contacts] / (d + 1)
    return Regions(
        vertices=centres,
        subface_offsets=np.append(np.searchsorted(vertices[first_contacts], centres), len(first_contacts)),
        corner_offsets=np.append(np.searchsorted(vertices[corners], centres), len(corners)),
        contact_offsets=np.append(corners, len(slots)),
        faces=of_contacts[first_contacts],
        shares=shares[first_contacts],
        leans=leans[first_contacts],
        cells=cells[corners],
        subfaces=subfaces,
        slots=slots,
        arms=shapes.arms[slots] + leans[:, None] * (submesh.points[vertices] - faces.centroids[of_contacts]),
    )


def outer_sums(labels: IntArray, vectors: FloatArray, count: int) -> FloatArray:
    """Shape (count, d, d): the sum of v vᵀ over the vectors of each label."""
    return np.stack([sum_by(labels, vectors * column[:, None], count) for column in vectors.T], axis=1)


def _determined(mesh: Mesh, shapes: CellShapes, held: BoolArray, slots: IntArray, vertices: IntArray) -> BoolArray:
    """Whether the data around each vertex fix a gradient. They do not where only two cells meet, as inside a face.

    Neighbouring cells fix its component along the line between them, a given pressure that along the arm, and a given
    flux that along the normal. Lengths are measured against the cells' own, so that thin cells count as round.
    """
    faces, count, d = mesh.faces, len(mesh.submesh.points), mesh.dimension
    cells, of_slots = faces.of_cells.rows[slots], faces.of_cells.values[slots]
    corners, first = number_rows(np.column_stack([vertices, cells]))
    candidates = np.zeros(count, bool)
    candidates[vertices[first[np.bincount(corners, minlength=len(first)) >= d]]] = True

    spreads = outer_sums(faces.of_cells.rows, shapes.arms, mesh.local_count)
    factors = np.tile(np.eye(d), (count, 1, 1))
    factors[candidates] = np.linalg.cholesky(sum_by(vertices[first], spreads[cells[first]], count)[candidates])
    rows = np.flatnonzero(candidates[vertices] & (faces.signs[slots] > 0))
    slots, vertices, of_slots = slots[rows], vertices[rows], of_slots[rows]
    lines = faces.slot_sums(faces.signs[:, None] * shapes.arms)[of_slots]
    lines = np.einsum("nij,nj->ni", np.linalg.inv(factors)[vertices], lines)
    walls = np.flatnonzero((faces.on_boundary & ~held)[of_slots])
    lines[walls] = np.einsum("nji,nj->ni", factors[vertices[walls]], shapes.normals[slots[walls]])
    lines /= np.maximum(np.linalg.norm(lines, axis=1, keepdims=True), np.finfo(float).tiny)
    candidates[candidates] = np.linalg.eigvalsh(outer_sums(vertices, lines, count)[candidates])[:, 0] > SPANNING
    return candidates
