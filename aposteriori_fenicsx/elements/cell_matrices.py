"""All the matrices of each polytope that the polygonal estimator needs, condensed from those of its simplices.

Let U be a cell's outflows, u_h their lifting, and Z the values of a P1 potential ζ at the cell's vertices. The theorem
"A guaranteed a posteriori error estimate with inexpensive implementation and evaluation" (Section 5.9) evaluates the
*mismatch* of the Prager–Synge inequality, in the energy norm, as

    ‖u_h + K∇ζ‖² = UᵀA U + ZᵀS Z + 2 ZᵀC U.

A is A_MFE, S is S_FE, and ZᵀC U = (u_h, ∇ζ) stands for the theorem's last two terms. That formula is a small difference
of large numbers, so it is stored as a sum of squares. With S = L Lᵀ,

    ‖u_h + K∇ζ‖² = |LᵀZ + L⁻¹C U|² + |R U|² = |F (Z, U)|²,    F = [[Lᵀ, L⁻¹C], [0, R]].

|R U| is the least mismatch that any ζ has with U. R comes from a QR factorisation of those least mismatches themselves,
so nothing is ever subtracted. A constant ζ has no gradient, so Z counts from its value at vertex 0, which has no row.

|F (Z, U)|² equals `estimators.polygonal.paper_estimator` with the matrices of `paper_matrices`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..kernels.block_diagonal import BlockDiagonal
from ..kernels.compiled import njit_inline, njit_noalloc
from ..kernels.cursors import Cursor, aligned_zeros, at
from ..kernels.dense import PANEL, clear, eliminate, orthogonalise, padded, substitute, weighted_inverse_trace
from ..kernels.lanes import LANES, Lanes, filled, lane, load, load_quad, quad, store
from ..kernels.ragged import Ragged, offsets_of
from ..kernels.types import FloatArray, IntArray
from ..mesh.mesh import Mesh
from .cell_tree import Tree, other_sides, outflows_of
from .flux_matrices import MeshArrays, factor_local_problem, mesh_arrays, store_energies
from .kernels import SimplexForms
from .lifting import CellBatch, LocalProblem, cell_batches, empty_local_problem, lift_faces, rows_in_batch
from .simplex_roots import CORNERS, DELTA, MASSES, ROWS

# The rounding error of summing and factoring S, as a share of its diagonal.
_ENTRY_ERROR = 8 * float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class CellMatrices:
    """The matrices of a range of local cells, in the notation of this module. Each has a block or a row for each cell.

    Attributes:
        flux: A_MFE: UᵀA U is the squared energy norm of the lifted flux u_h.
        mismatch: The upper triangular F, packed by rows, with ‖u_h + K∇ζ‖ = |F (Z₁ - Z₀, Z₂ - Z₀, ..., U)|.
        vertex_weights: The diagonal of S_FE, in the order of `Mesh.cell_vertices`.
        vertex_corrections: A matrix of shape (vertices, faces), stored by rows. It takes U to the sum, over the
            simplices at each vertex, of the post-processed pressure there less the cell's pressure, times the simplex's
            part of the vertex's weight.
        rounding: κ, for which |xᵀ(S - L Lᵀ) y| ≤ κ |Lᵀx| |Lᵀy|; infinite where a pivot was lost. The true mismatch is
            at most (1 + κ/2) |F (Z, U)| + κ |F (0, U)|. κ is large in thin cells, and at high contrast within one.
        widest: The most columns that any F has. The values of F and of the corrections end in more zeros than that,
            so that a kernel may read whole `Lanes` past the last cell.
    """

    flux: BlockDiagonal
    mismatch: Ragged
    vertex_weights: Ragged
    vertex_corrections: Ragged
    rounding: FloatArray
    widest: int


class _Output(NamedTuple):
    """The arrays of `CellMatrices`, as a kernel can take them. Entry 0 of each belongs to the local cell `first_cell`.

    `vertex_offsets` are those of `Mesh.cell_vertices`, so they need not start at zero.
    """

    first_cell: int
    a_mfe: FloatArray
    a_mfe_offsets: IntArray
    factors: FloatArray
    factor_offsets: IntArray
    weights: FloatArray
    vertex_offsets: IntArray
    corrections: FloatArray
    correction_offsets: IntArray
    rounding: FloatArray


class _Workspace(NamedTuple):
    """Arrays for one cell at a time. Faces are treated in strips of `LANES`.

    Attributes:
        corners: For each corner of each simplex, its vertex, counted within the cell.
        stiffnesses: By corner: the diagonal of the simplex's stiffness matrix.
        factor: F, with a row and a column for vertex 0 too.
        best_potentials: `Lanes` for each vertex: for each face of a strip, the ζ that best fits its lifting.
        corrections: `Lanes` for each vertex; first for one strip, then for the next.
        mismatches: For each face, a column whose length is the least mismatch of its lifting.
    """

    corners: np.ndarray
    stiffnesses: FloatArray
    factor: FloatArray
    best_potentials: FloatArray
    corrections: FloatArray
    mismatches: FloatArray


def entry_counts(vertex_counts: IntArray, face_counts: IntArray) -> tuple[IntArray, IntArray]:
    """The numbers of entries of F and of the vertex corrections, for cells with so many vertices and faces."""
    columns = vertex_counts + face_counts - 1
    return columns * (columns + 1) // 2, vertex_counts * face_counts


def build_cell_matrices(mesh: Mesh, kernels: SimplexForms, cells: slice) -> CellMatrices:
    """Build the matrices of a range of local cells; the module's docstring has the formulas. Not collective."""
    vertices, corners = mesh.cell_vertices
    vertex_offsets = vertices.offsets[cells.start : cells.stop + 1]
    slot_offsets = mesh.faces.of_cells.offsets[cells.start : cells.stop + 1]
    vertex_counts = np.diff(vertex_offsets)
    face_counts = np.diff(slot_offsets)
    factor_sizes, correction_sizes = entry_counts(vertex_counts, face_counts)
    widest = int((vertex_counts + face_counts - 1).max(initial=0))
    matrices = CellMatrices(
        flux=BlockDiagonal.zeros(slot_offsets - slot_offsets[0]),
        mismatch=_empty_rows(factor_sizes, padding=padded(widest + 1)),
        vertex_weights=_empty_rows(vertex_counts, padding=0),
        vertex_corrections=_empty_rows(correction_sizes, padding=padded(widest + 1)),
        rounding=np.empty(cells.stop - cells.start),
        widest=widest,
    )
    output = _Output(
        first_cell=cells.start,
        a_mfe=matrices.flux.values,
        a_mfe_offsets=matrices.flux.offsets,
        factors=matrices.mismatch.values,
        factor_offsets=matrices.mismatch.offsets,
        weights=matrices.vertex_weights.values,
        vertex_offsets=vertex_offsets,
        corrections=matrices.vertex_corrections.values,
        correction_offsets=matrices.vertex_corrections.offsets,
        rounding=matrices.rounding,
    )

    most_vertices = int(vertex_counts.max(initial=0))
    most_faces = int(face_counts.max(initial=0))
    problem = empty_local_problem(mesh, cells, most_faces)
    most_simplices = len(problem.tree.net_outflows)
    root_rows = LANES if kernels.permeability.degree else mesh.dimension
    work = _Workspace(
        corners=np.zeros(CORNERS * most_simplices, np.int32),
        stiffnesses=np.zeros(CORNERS * most_simplices),
        factor=aligned_zeros((padded(widest + 1) + LANES) ** 2),
        best_potentials=aligned_zeros((most_vertices + PANEL) * LANES),
        corrections=aligned_zeros(most_vertices * padded(most_faces)),
        mismatches=aligned_zeros((most_simplices * root_rows + 2) * padded(most_faces)),
    )
    for batch in cell_batches(mesh, kernels, cells, potentials=True):
        _condense(batch, mesh_arrays(mesh), corners, problem=problem, work=work, output=output)

    # The kernel writes whole `Lanes`, so it has spilt into the padding.
    for rows in (matrices.mismatch, matrices.vertex_corrections):
        rows.values[rows.offsets[-1] :] = 0.0
    return matrices


def _empty_rows(sizes: IntArray, padding: int) -> Ragged:
    """Unfilled rows of these sizes, with so many spare values after the last."""
    offsets = offsets_of(sizes)
    return Ragged(np.empty(offsets[-1] + padding), offsets)


@njit_inline
def _condense(
    batch: CellBatch, mesh: MeshArrays, corners: np.ndarray, problem: LocalProblem, work: _Workspace, output: _Output
) -> None:
    """Write the matrices of one batch of cells. `corners` is the second part of `Mesh.cell_vertices`."""
    corner_count = corners.shape[1]
    factor = at(work.factor, 0)
    best_potentials = at(work.best_potentials, 0)
    for cell in range(batch.start, batch.stop):
        k = cell - output.first_cell
        roots = batch.roots[rows_in_batch(batch, mesh.simplex_offsets, cell)]
        first_simplex = mesh.simplex_offsets[cell]
        simplex_count = len(roots)
        first_vertex = output.vertex_offsets[k]
        vertex_count = output.vertex_offsets[k + 1] - first_vertex
        face_count = mesh.slot_offsets[cell + 1] - mesh.slot_offsets[cell]
        width = vertex_count + face_count
        stride = padded(width) + LANES

        chord_count = factor_local_problem(problem, mesh, cell, roots)
        for s in range(simplex_count):
            for i in range(corner_count):
                at(work.corners, CORNERS * s)[i] = at(corners, (first_simplex + s) * corner_count)[i] - first_vertex

        # The upper rows of F: from [S, C] to [Lᵀ, L⁻¹C]. A zero row fixes the potential at vertex 0.
        _assemble_vertex_rows(roots, corner_count, problem.tree, vertex_count, face_count, stride, work)
        weights = at(output.weights, first_vertex - output.vertex_offsets[0])
        for v in range(vertex_count):
            weights[v] = factor[v * stride + v]
        clear(factor, stride)
        eliminate(factor, stride, vertex_count, width)
        condition = weighted_inverse_trace(factor, stride, vertex_count, weights, best_potentials)
        output.rounding[k] = _ENTRY_ERROR * condition

        # For each face: its lifting, the potential -S⁻¹C that fits it best, and the mismatch of the two. That has the
        # rows of each simplex's root and one for the divergence, and is padded to an even height.
        height = (simplex_count * (roots.shape[1] - 1) + 2) & -2  # x & -2 rounds x down to an even number.
        clear(at(work.corrections, 0), vertex_count * padded(face_count))
        for first_face in range(0, face_count, LANES):
            mean_pressure = lift_faces(problem, simplex_count, chord_count, face_count, first_face)
            store_energies(problem, face_count, first_face, mean_pressure, at(output.a_mfe, output.a_mfe_offsets[k]))
            substitute(factor, stride, vertex_count, vertex_count + first_face, best_potentials)
            mismatches = at(work.mismatches, first_face * height)
            corrections = at(work.corrections, first_face * vertex_count)
            store(mismatches, (height - 1) * LANES, filled(0.0))
            _postprocess_liftings(roots, corner_count - 1, problem.tree, mean_pressure, work, corrections, mismatches)

        # The lower rows of F: R.
        orthogonalise(at(work.mismatches, 0), height, face_count, at(factor, vertex_count * (stride + 1)), stride)

        # Pack F by rows, each from its diagonal entry on, without the row of vertex 0.
        packed = at(output.factors, output.factor_offsets[k])
        for i in range(1, width):
            for j in range(0, width - i, LANES):
                store(packed, j, load(factor, i * (stride + 1) + j))
            packed = at(packed, width - i)
        # The corrections go from strips of faces to one row for each vertex.
        for v in range(vertex_count):
            row = output.correction_offsets[k] + v * face_count
            for face in range(0, face_count, LANES):
                store(output.corrections, row + face, load(work.corrections, face * vertex_count + v * LANES))


@njit_noalloc
def _assemble_vertex_rows(
    roots: FloatArray, corner_count: int, tree: Tree, vertex_count: int, face_count: int, stride: int, work: _Workspace
) -> None:
    """Assemble [S, C] in `work.factor`, with the upper triangle of S only.

    For the lifting v of a unit outflow through a face and a hat function ψ, Green's theorem gives the entry of C:
    (v, ∇ψ) is the mean of ψ over that face less its mean over the cell.
    """
    system = at(work.factor, 0)
    cell_means = at(work.corrections, 0)
    clear(system, ((vertex_count + PANEL - 1) & -PANEL) * stride)
    clear(cell_means, vertex_count)
    for s in range(len(roots)):
        vertices = at(work.corners, CORNERS * s)
        diagonal = at(work.stiffnesses, CORNERS * s)
        # The rows of the simplex's stiffness matrix QᵀQ.
        row0 = row1 = row2 = row3 = quad(0.0, 0.0, 0.0, 0.0)
        for row in range(1, roots.shape[1]):
            q = at(roots, (s * roots.shape[1] + row) * LANES + CORNERS)
            whole = load_quad(q, 0)
            row0 = row0 + q[0] * whole
            row1 = row1 + q[1] * whole
            row2 = row2 + q[2] * whole
            row3 = row3 + q[3] * whole
        diagonal[0], diagonal[1], diagonal[2], diagonal[3] = lane(row0, 0), lane(row1, 1), lane(row2, 2), lane(row3, 3)
        for i in range(corner_count):
            system[vertices[i] * (stride + 1)] += diagonal[i]
            # The net outflow is the simplex's share of the cell's volume.
            cell_means[vertices[i]] += at(tree.net_outflows, s)[0] / corner_count
        for i, entries in enumerate((row0, row1, row2)):
            for j in range(i + 1, CORNERS):
                system[min(vertices[i], vertices[j]) * stride + max(vertices[i], vertices[j])] += lane(entries, j)

    # C follows S in each row. First come the means over the cell, and then each side on a face adds its share of the
    # mean over that face.
    for v in range(vertex_count):
        for face in range(0, face_count, LANES):
            store(system, v * stride + vertex_count + face, filled(-cell_means[v]))
    for s in range(len(roots)):
        for i in range(corner_count):
            side = CORNERS * s + i
            if at(tree.facing, side)[0] < 0:
                column = at(system, vertex_count + at(tree.flows, side)[0])
                face_mean = at(tree.shares, side)[0] / (corner_count - 1)
                for j in range(corner_count):
                    column[at(work.corners, CORNERS * s)[j] * stride] += face_mean * (j != i)


@njit_noalloc
def _postprocess_liftings(
    roots: FloatArray,
    d: int,
    tree: Tree,
    mean_pressure: Lanes,
    work: _Workspace,
    corrections: Cursor,
    mismatches: Cursor,
) -> None:
    """Add up the vertex corrections of the tree's liftings, and write their mismatches with the best potentials.

    On a simplex, let f be the outflows, p the pressure and M the RT0 mass matrix. The post-processed pressure of the
    remark "Piecewise quadratic potential reconstruction" (Section 5.8) is the quadratic p̃ with -K∇p̃ = u and the mean p.
    At the vertices it has the values p + d (M f - diag M Σf/2).

    The mismatch has the rows P f + Q z, with the P, Q and δ of `simplex_roots`. Its part δ (Σf)² is the same for all
    faces, and takes one last row.
    """
    potentials = at(work.best_potentials, 0)
    divergence_energy = 0.0
    for step in range(len(roots)):
        s = at(tree.order, step)[0] // CORNERS
        out = at(tree.order, step)[0] % CORNERS
        i, j, k = other_sides(out)
        place = at(tree.places, CORNERS * step)[0]
        net = at(tree.net_outflows, s)[0]
        root = at(roots, s * roots.shape[1] * LANES)
        vertices = at(work.corners, CORNERS * s)

        f_out = load(tree.flux, place)
        f_i, f_j, f_k = outflows_of(tree, step)
        z_out = load(potentials, vertices[out] * LANES)
        z_i = load(potentials, vertices[i] * LANES) - z_out
        z_j = load(potentials, vertices[j] * LANES) - z_out
        z_k = load(potentials, vertices[k] * LANES) - z_out

        # The entries of M f = PᵀP f + δ Σf, which are the pressure drops from the simplex to its sides.
        drop_out = drop_i = drop_j = drop_k = filled(root[DELTA] * net)
        for row in range(roots.shape[1] - 1):
            p = at(root, ROWS + row * LANES)
            q = at(p, CORNERS)
            u = p[out] * f_out + p[i] * f_i + p[j] * f_j + p[k] * f_k
            drop_out = drop_out + p[out] * u
            drop_i = drop_i + p[i] * u
            drop_j = drop_j + p[j] * u
            drop_k = drop_k + p[k] * u
            store(mismatches, 0, u + q[i] * z_i + q[j] * z_j + q[k] * z_k)
            mismatches = at(mismatches, LANES)
        divergence_energy += root[DELTA] * net * net

        pressure = load(tree.drives, place) - mean_pressure + drop_out
        for corner, drop in ((out, drop_out), (i, drop_i), (j, drop_j), (k, drop_k)):
            postprocessed = pressure + float(d) * (drop - filled(root[MASSES + corner] * net / 2))
            weight = at(work.stiffnesses, CORNERS * s)[corner]
            vertex = vertices[corner] * LANES
            store(corrections, vertex, load(corrections, vertex) + weight * postprocessed)
    store(mismatches, 0, filled(np.sqrt(divergence_energy)))
