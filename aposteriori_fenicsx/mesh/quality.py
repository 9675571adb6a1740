"""What a mesh holds, and how good its cells are."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..kernels.compiled import njit_cached
from ..kernels.numbering import number_rows
from ..kernels.types import BoolArray, FloatArray, IntArray
from ..parallel.exchange import largest, total
from .mesh import Mesh
from .submesh import EDGE_VERTICES
from .vectors import dot, minus, point

# In radians. Files with few decimals bend a flat angle by about so much.
_FLAT_ANGLE = 1e-5
# The volume of the regular simplex with edges of length 1, by dimension.
_REGULAR_VOLUME = {2: np.sqrt(3) / 4, 3: np.sqrt(2) / 12}


@dataclass(frozen=True)
class Description:
    """A whole mesh in plain numbers, the same on all ranks. A warped face counts as one face here.

    Attributes:
        bounds: The lowest and the highest corner of the bounding box.
        cell_groups: Name → the number of cells with a simplex in the group.
        face_groups: Name → the number of its faces.
        cell_arrays: The names of the cell arrays.
        faces_per_cell: The least, the mean and the most.
        cell_volumes: The least and the largest.
        non_convex_cells: How many. Nearly every cell with a warped face is one.
        non_star_shaped_cells: How many are not star-shaped about their centroid.
        flat_angle_cells: How many have two faces that meet in one plane, as they do at a hanging node.
        shortest_edge_ratio: The least ratio of a cell's shortest edge to its longest.
        worst_simplex_shape: The least ratio of a simplex's volume to that of the regular one on its longest edge.
        non_orthogonality: The largest angle, in degrees, between an inner face's normal and the line that joins the
            centroids of its cells.
    """

    dimension: int
    cells: int
    simplices: int
    faces: int
    boundary_faces: int
    volume: float
    bounds: list[list[float]]
    cell_groups: dict[str, int]
    face_groups: dict[str, int]
    cell_arrays: list[str]
    faces_per_cell: tuple[int, float, int]
    cell_volumes: tuple[float, float]
    non_convex_cells: int
    non_star_shaped_cells: int
    warped_faces: int
    flat_angle_cells: int
    shortest_edge_ratio: float
    worst_simplex_shape: float
    non_orthogonality: float
    warnings: list[str]


def describe(mesh: Mesh) -> Description:
    """Count and measure a mesh. Collective."""
    comm = mesh.comm
    faces = mesh.faces
    fragment = mesh.fragment
    owned = mesh.owned_count
    origins = np.append(fragment.labels.origins, -1)[faces.label_rows]
    input_faces, first = number_rows(
        np.column_stack([faces.cells, np.where(origins < 0, -1 - np.arange(len(faces)), origins)])
    )
    counted = (faces.cells[first, 0] >= 0) & (faces.cells[first, 0] < owned)
    face_zones = np.append(fragment.labels.zones, -1)[faces.label_rows[first[counted]]]
    neighbours = faces.cells[first].ravel()
    face_counts = np.bincount(neighbours[neighbours >= 0], minlength=owned)[:owned]

    slots = slice(faces.of_cells.offsets[owned])
    slot_faces = faces.of_cells.values[slots]
    slot_cells = faces.of_cells.rows[slots]
    normals = faces.normals[slot_faces] * (faces.signs[slots] / faces.areas[slot_faces])[:, None]
    heights = np.einsum("ij,ij->i", normals, faces.centroids[slot_faces] - mesh.centroids[slot_cells])
    submesh = mesh.submesh
    offsets = mesh.simplex_offsets[: owned + 1]
    reflex, flat, edge_ratios = _inspect_ridges(
        points=submesh.points,
        simplices=submesh.simplices,
        offsets=offsets,
        slots=faces.side_slots,
        normals=normals,
        input_faces=input_faces[slot_faces],
    )

    def count(flags: BoolArray) -> int:
        return int(total(comm, flags))

    return Description(
        dimension=mesh.dimension,
        cells=mesh.cell_count,
        simplices=mesh.simplex_count,
        faces=count(counted),
        boundary_faces=count(counted & faces.on_boundary[first]),
        volume=mesh.volume,
        bounds=mesh.bounds.tolist(),
        cell_groups={
            name: count(mesh.cell_sums(np.isin(fragment.zones, zones))[:owned] > 0)
            for name, zones in fragment.catalogue.cell_groups.items()
        },
        face_groups={name: count(np.isin(face_zones, zones)) for name, zones in fragment.catalogue.face_groups.items()},
        cell_arrays=list(fragment.data),
        faces_per_cell=(
            int(_least(comm, face_counts)),
            total(comm, face_counts) / mesh.cell_count,
            int(largest(comm, face_counts)),
        ),
        cell_volumes=(_least(comm, mesh.volumes[:owned]), largest(comm, mesh.volumes[:owned])),
        non_convex_cells=count(reflex),
        non_star_shaped_cells=count(np.bincount(slot_cells[heights <= 0]) > 0),
        warped_faces=count(counted & (np.bincount(input_faces) > 1)),
        flat_angle_cells=count(flat),
        shortest_edge_ratio=_least(comm, edge_ratios),
        worst_simplex_shape=_least(comm, _simplex_shapes(mesh)),
        non_orthogonality=max(largest(comm, _skews(mesh)), 0.0),
        warnings=list(fragment.catalogue.warnings),
    )


def _simplex_shapes(mesh: Mesh) -> FloatArray:
    """Each local simplex's volume over that of the regular simplex on its longest edge."""
    submesh = mesh.submesh
    longest = np.zeros(len(submesh.simplices))
    for tail, head in submesh.simplices.T[EDGE_VERTICES[mesh.dimension]]:
        edges = submesh.points.take(head, axis=0) - submesh.points.take(tail, axis=0)
        np.maximum(longest, np.einsum("ij,ij->i", edges, edges), out=longest)
    return submesh.volumes / (_REGULAR_VOLUME[mesh.dimension] * np.sqrt(longest) ** mesh.dimension)


def _least(comm: MPI.Comm, values: FloatArray | IntArray) -> float:
    """The least of all ranks' values. Collective."""
    return -largest(comm, -values)


def _skews(mesh: Mesh) -> FloatArray:
    """For each inner face, the angle in degrees between its normal and the line through its cells' centroids."""
    faces = mesh.faces
    inner = np.flatnonzero(np.minimum(faces.cells[:, 0], faces.cells[:, 1]) >= 0)
    lines = mesh.centroids[faces.cells[inner, 1]] - mesh.centroids[faces.cells[inner, 0]]
    normals = faces.normals[inner] / faces.areas[inner, None]
    along = np.einsum("ij,ij->i", lines, normals)
    return np.degrees(np.arctan2(np.linalg.norm(lines - along[:, None] * normals, axis=1), along))


@njit_cached
def _inspect_ridges(
    points: FloatArray,
    simplices: IntArray,
    offsets: IntArray,
    slots: IntArray,
    normals: FloatArray,
    input_faces: IntArray,
) -> tuple[BoolArray, BoolArray, FloatArray]:
    """For each cell: whether it has a reflex angle, whether a flat one, and its shortest edge over its longest.

    A ridge, a side less one vertex, is chained from its higher vertex until the other side on it is met.
    """
    corners = simplices.shape[1]
    count = len(offsets) - 1
    most_simplices = 0
    for cell in range(count):
        most_simplices = max(most_simplices, offsets[cell + 1] - offsets[cell])
    reflex = np.zeros(count, np.bool_)
    flat = np.zeros(count, np.bool_)
    ratios = np.ones(count)
    latest = np.empty(len(points), np.int64)
    latest_cell = np.full(len(points), -1)
    chain = np.empty(12 * most_simplices, np.int64)
    lower = np.empty(12 * most_simplices, np.int64)
    met_slot = np.empty(12 * most_simplices, np.int64)
    for cell in range(count):
        stored = 0
        shortest = np.inf
        longest = 0.0
        for s in range(offsets[cell], offsets[cell + 1]):
            for side in range(corners):
                for tip in range(corners if slots[s, side] >= 0 else 0):
                    if tip == side:
                        continue
                    slot = slots[s, side]
                    low = len(points)
                    high = -1
                    for k in range(corners):
                        if k != side and k != tip:
                            low = min(low, simplices[s, k])
                            high = max(high, simplices[s, k])
                    if latest_cell[high] != cell:
                        latest_cell[high] = cell
                        latest[high] = -1
                    ridge = latest[high]
                    while ridge >= 0 and lower[ridge] != low:
                        ridge = chain[ridge]
                    arm = minus(point(points, simplices[s, tip]), point(points, high))
                    edge = arm if corners == 3 else minus(point(points, low), point(points, high))
                    if corners == 3 or (ridge >= 0 and input_faces[slot] != input_faces[met_slot[ridge]]):
                        shortest = min(shortest, dot(edge, edge))
                        longest = max(longest, dot(edge, edge))
                    if ridge < 0:
                        chain[stored] = latest[high]
                        lower[stored] = low
                        met_slot[stored] = slot
                        latest[high] = stored
                        stored += 1
                        continue
                    bend = minus(point(normals, slot), point(normals, met_slot[ridge]))
                    if dot(bend, bend) <= _FLAT_ANGLE**2:
                        flat[cell] |= input_faces[slot] != input_faces[met_slot[ridge]]
                    else:
                        reflex[cell] |= dot(arm, point(normals, met_slot[ridge])) > 0
        ratios[cell] = np.sqrt(shortest / longest)
    return reflex, flat, ratios
