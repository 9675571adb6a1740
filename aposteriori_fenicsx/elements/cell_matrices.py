"""The matrices of each polytope, condensed from the element matrices of its simplices."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays.blocks import Blocks
from ..arrays.compiled import called, tight
from ..arrays.cursors import Cursor, aligned_zeros, at
from ..arrays.dense import PANEL, clear, eliminate, orthogonalise, padded, substitute, weighted_inverse_trace
from ..arrays.lanes import LANES, Lanes, filled, lane, load, load_quad, quad, store
from ..arrays.ragged import Ragged, offsets_of
from ..arrays.types import FloatArray, IntArray
from ..mesh.mesh import Mesh
from .cell_tree import Tree, other_sides, outflows_of
from .flux_matrices import Shapes, pose_faces, put_energies, shapes_of
from .kernels import Kernels
from .lifting import Room, cell_batches, lift_faces, room_for
from .roots import CORNERS, DELTA, MASSES, ROWS

# Of summing and factoring S, as a share of its diagonal.
_ENTRY_ERROR = 8 * float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class CellMatrices:
    """For each of some local cells, with U its outflows by slot and Z the values of a P1 potential ζ at its vertices.

    Attributes:
        flux: A_MFE: UᵀA U is the energy of the lifted flux u_h.
        mismatch: An upper triangular F, packed by rows, with ‖u_h + K∇ζ‖ = |F (Z₁ - Z₀, Z₂ - Z₀, ..., U)|.
        vertex_weights: For each vertex of each cell, the diagonal of S_FE.
        vertex_corrections: From U to the sum, with those weights, of the post-processed pressures at each vertex,
            less the cell's pressure. It is stored by rows.
        rounding: κ, for which |xᵀ(S - L Lᵀ) y| ≤ κ |Lᵀx| |Lᵀy|; infinite where a pivot was lost. The true mismatch is
            at most (1 + κ/2) |F (Z, U)| + κ |F (0, U)|. κ is large in thin cells, and at high contrast within one.
        widest: The most columns that any F has. The values of F and of the corrections end in more zeros than that.
    """

    flux: Blocks
    mismatch: Ragged
    vertex_weights: Ragged
    vertex_corrections: Ragged
    rounding: FloatArray
    widest: int


class _Work(NamedTuple):
    """Arrays for one cell at a time.

    Attributes:
        corners: The cell's vertex at each corner of each simplex.
        stiffnesses: By corner: the diagonal of the simplex's stiffness matrix.
        factor: F, with a row and a column for vertex 0 too.
        best: `Lanes` for each vertex: the potentials that fit some faces' fluxes best.
        corrections: `Lanes` for each vertex; first for some faces, then for the next.
        mismatches: For each face, a vector whose length is the least mismatch of its flux.
    """

    corners: np.ndarray
    stiffnesses: FloatArray
    factor: FloatArray
    best: FloatArray
    corrections: FloatArray
    mismatches: FloatArray


def entry_counts(hats: IntArray, faces: IntArray) -> tuple[IntArray, IntArray]:
    """Of F and of the corrections, for cells with so many vertices and faces."""
    return (hats + faces) * (hats + faces - 1) // 2, hats * faces


def condense(mesh: Mesh, kernels: Kernels, cells: slice) -> CellMatrices:
    """Build the matrices of a range of local cells. Not collective.

    The paper's formula ‖u_h + K∇ζ‖² = UᵀA U + ZᵀS Z + 2 ZᵀC U, with C from Green's theorem, is a small difference of
    large numbers. With S = L Lᵀ it equals |LᵀZ + L⁻¹C U|² + |R U|², where |R U| is the least mismatch that any ζ has
    with U. R comes from those least mismatches themselves, so nothing is ever subtracted.
    """
    (vertices, corners), bounds = mesh.cell_vertices, slice(cells.start, cells.stop + 1)
    vertex_offsets, slot_offsets = vertices.offsets[bounds], mesh.faces.of_cells.offsets[bounds]
    counts = np.diff(vertex_offsets), np.diff(slot_offsets)
    factor_offsets, correction_offsets = map(offsets_of, entry_counts(*counts))
    widest = int((counts[0] + counts[1] - 1).max(initial=0))
    factors, corrections = (
        np.empty(offsets[-1] + padded(widest + 1)) for offsets in (factor_offsets, correction_offsets)
    )
    matrices = CellMatrices(
        flux=Blocks.zeros(slot_offsets - slot_offsets[0]),
        mismatch=Ragged(factors, factor_offsets),
        vertex_weights=Ragged(np.empty(vertex_offsets[-1] - vertex_offsets[0]), vertex_offsets - vertex_offsets[0]),
        vertex_corrections=Ragged(corrections, correction_offsets),
        rounding=np.empty(cells.stop - cells.start),
        widest=widest,
    )
    hats, faces = (int(count.max(initial=0)) for count in counts)
    room, side = room_for(mesh, cells, faces), padded(matrices.widest + 1) + LANES
    n, rows = len(room.tree.nets), LANES if kernels.permeability.degree else mesh.dimension
    work = _Work(
        corners=np.zeros(CORNERS * n, np.int32),
        stiffnesses=np.zeros(CORNERS * n),
        factor=aligned_zeros(side * side),
        best=aligned_zeros((hats + PANEL) * LANES),
        corrections=aligned_zeros(hats * padded(faces)),
        mismatches=aligned_zeros((n * rows + 2) * padded(faces)),
    )
    results = (matrices.flux.values, factors, matrices.vertex_weights.values, corrections, matrices.rounding)
    offsets = (matrices.flux.offsets, factor_offsets, vertex_offsets, correction_offsets)
    for start, end, roots in cell_batches(mesh, kernels, cells, potentials=True):
        _condense((cells.start, start, end), shapes_of(mesh), corners, roots, results, offsets, room, work)
    factors[factor_offsets[-1] :] = corrections[correction_offsets[-1] :] = 0.0
    return matrices


@tight
def _condense(
    cells: tuple[int, int, int],
    shapes: Shapes,
    corners: np.ndarray,
    roots: FloatArray,
    results: tuple[FloatArray, ...],
    offsets: tuple[IntArray, ...],
    room: Room,
    work: _Work,
) -> None:
    """The cells are the first of the results, and the range of those that have these roots."""
    simplex_offsets, slot_offsets, c, factor = shapes[0], shapes[1], corners.shape[1], at(work.factor, 0)
    for cell in range(cells[1], cells[2]):
        a, n, k = simplex_offsets[cell], simplex_offsets[cell + 1] - simplex_offsets[cell], cell - cells[0]
        hats, faces = offsets[2][k + 1] - offsets[2][k], slot_offsets[cell + 1] - slot_offsets[cell]
        own = roots[a - simplex_offsets[cells[1]] :][:n]
        chords, stride = pose_faces(cell, shapes, own, room), padded(hats + faces) + LANES
        for s in range(n):
            for i in range(c):
                at(work.corners, CORNERS * s)[i] = at(corners, (a + s) * c)[i] - offsets[2][k]

        _assemble_vertices(own, c, room.tree, hats, faces, stride, work)
        weights = at(results[2], offsets[2][k] - offsets[2][0])
        for v in range(hats):
            weights[v] = factor[v * stride + v]
        # Vertex 0 is held, which a zero row does.
        clear(factor, stride)
        eliminate(factor, stride, hats, hats + faces)
        results[4][k] = _ENTRY_ERROR * weighted_inverse_trace(factor, stride, hats, weights, at(work.best, 0))

        height = (n * (roots.shape[1] - 1) + 2) & -2
        clear(at(work.corrections, 0), hats * padded(faces))
        for face in range(0, faces, LANES):
            mean, strip = lift_faces(room, n, chords, faces, face), at(work.mismatches, face * height)
            put_energies(room, faces, face, mean, at(results[0], offsets[0][k]))
            substitute(factor, stride, hats, hats + face, at(work.best, 0))
            store(strip, (height - 1) * LANES, filled(0.0))
            _compare_fields(own, c - 1, room.tree, mean, work, at(work.corrections, face * hats), strip)
        orthogonalise(at(work.mismatches, 0), height, faces, at(factor, hats * (stride + 1)), stride)

        packed = at(results[1], offsets[1][k])
        for i in range(1, hats + faces):
            for j in range(0, hats + faces - i, LANES):
                store(packed, j, load(factor, i * (stride + 1) + j))
            packed = at(packed, hats + faces - i)
        for v in range(hats):
            for face in range(0, faces, LANES):
                store(results[3], offsets[3][k] + v * faces + face, load(work.corrections, face * hats + v * LANES))


@called
def _assemble_vertices(roots: FloatArray, c: int, tree: Tree, hats: int, faces: int, stride: int, work: _Work) -> None:
    """The rows [S, C]. C has the product of each face's flux with the gradient of each hat, by Green's theorem."""
    system, means = at(work.factor, 0), at(work.corrections, 0)
    clear(system, ((hats + PANEL - 1) & -PANEL) * stride)
    clear(means, hats)
    for s in range(len(roots)):
        vertices, diagonal = at(work.corners, CORNERS * s), at(work.stiffnesses, CORNERS * s)
        # The rows of QᵀQ.
        ru = rv = rw = rx = quad(0.0, 0.0, 0.0, 0.0)
        for row in range(1, roots.shape[1]):
            q = at(roots, (s * roots.shape[1] + row) * LANES + CORNERS)
            whole = load_quad(q, 0)
            ru, rv, rw, rx = ru + q[0] * whole, rv + q[1] * whole, rw + q[2] * whole, rx + q[3] * whole
        diagonal[0], diagonal[1], diagonal[2], diagonal[3] = lane(ru, 0), lane(rv, 1), lane(rw, 2), lane(rx, 3)
        for i in range(c):
            system[vertices[i] * (stride + 1)] += diagonal[i]
            means[vertices[i]] += at(tree.nets, s)[0] / c
        for i, entries in enumerate((ru, rv, rw)):
            for j in range(i + 1, CORNERS):
                system[min(vertices[i], vertices[j]) * stride + max(vertices[i], vertices[j])] += lane(entries, j)
    for v in range(hats):
        for k in range(0, faces, LANES):
            store(system, v * stride + hats + k, filled(-means[v]))
    for s in range(len(roots)):
        for i in range(c):
            side = CORNERS * s + i
            if at(tree.facing, side)[0] < 0:
                column, share = at(system, hats + at(tree.flows, side)[0]), at(tree.shares, side)[0] / (c - 1)
                for j in range(c):
                    column[at(work.corners, CORNERS * s)[j] * stride] += share * (j != i)


@called
def _compare_fields(
    roots: FloatArray, d: int, tree: Tree, mean: Lanes, work: _Work, corrections: Cursor, strip: Cursor
) -> None:
    """The corrections and the mismatches of the fluxes in the tree, whose pressures have this mean.

    With M the mass matrix, the quadratic p̃ with -K∇p̃ = u and the mean p has the value p + d (M F - diag M ΣF/2) at
    the vertices. The part of the mismatch that is due to the divergence is the same for all faces, and takes one row.
    """
    best, swelling = at(work.best, 0), 0.0
    for t in range(len(roots)):
        s, way = at(tree.order, t)[0] // CORNERS, at(tree.order, t)[0] % CORNERS
        (i, j, k), place, net = other_sides(way), at(tree.places, CORNERS * t)[0], at(tree.nets, s)[0]
        own, vertices = at(roots, s * roots.shape[1] * LANES), at(work.corners, CORNERS * s)
        f, (fi, fj, fk), z = load(tree.flux, place), outflows_of(tree, t), load(best, vertices[way] * LANES)
        zi, zj, zk = (
            load(best, vertices[i] * LANES) - z,
            load(best, vertices[j] * LANES) - z,
            load(best, vertices[k] * LANES) - z,
        )
        m = mi = mj = mk = filled(own[DELTA] * net)
        for row in range(roots.shape[1] - 1):
            p, q = at(own, ROWS + row * LANES), at(own, ROWS + row * LANES + CORNERS)
            u = p[way] * f + p[i] * fi + p[j] * fj + p[k] * fk
            m, mi, mj, mk = m + p[way] * u, mi + p[i] * u, mj + p[j] * u, mk + p[k] * u
            store(strip, 0, u + q[i] * zi + q[j] * zj + q[k] * zk)
            strip = at(strip, LANES)
        pressure, swelling = load(tree.drives, place) - mean + m, swelling + own[DELTA] * net * net
        for corner, drop in ((way, m), (i, mi), (j, mj), (k, mk)):
            value, vertex = (
                pressure + float(d) * (drop - filled(own[MASSES + corner] * net / 2)),
                vertices[corner] * LANES,
            )
            store(corrections, vertex, load(corrections, vertex) + at(work.stiffnesses, CORNERS * s)[corner] * value)
    store(strip, 0, filled(np.sqrt(swelling)))
