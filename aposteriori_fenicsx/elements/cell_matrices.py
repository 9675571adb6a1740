"""The matrices of each polytope, condensed from the element tensors of its simplices."""

from dataclasses import dataclass

import numpy as np

from ..arrays.blocks import Blocks
from ..arrays.compiled import compiled
from ..arrays.dense import cholesky, solve_lower, solve_upper, triangular_factor
from ..arrays.ragged import Ragged, offsets_of
from ..arrays.types import FloatArray, IntArray
from ..mesh.mesh import Mesh
from .kernels import Kernels
from .lifting import cell_batches, lift_in_cell
from .postprocessing import node_matrices

type _Shapes = tuple[IntArray, IntArray, IntArray, IntArray, FloatArray, FloatArray]


@dataclass(frozen=True, eq=False)
class CellMatrices:
    """For each local cell, with U its outflows by slot and Z the values of a P1 potential ζ at its vertices.

    Attributes:
        flux: A_MFE: UᵀA U is the energy of the lifted flux u_h.
        mismatch: An upper triangular F, packed by rows, with ‖u_h + K∇ζ‖ = |F (Z₁ - Z₀, Z₂ - Z₀, ..., U)|.
        vertex_weights: For each vertex of each cell, the diagonal of S_FE.
        vertex_corrections: From U to the sum, with those weights, of the post-processed pressures at each vertex,
            less the cell's pressure.
    """

    flux: Blocks
    mismatch: Ragged
    vertex_weights: FloatArray
    vertex_corrections: Blocks


def vertex_matrices(mesh: Mesh, cells: slice, tensors: FloatArray) -> Blocks:
    """Sum P1 element matrices over a range of cells: S_FE from the stiffness matrices, M_FE from the mass matrices."""
    vertices, slots = mesh.cell_vertices
    bounds = slice(cells.start, cells.stop + 1)
    rows = vertices.offsets[bounds] - vertices.offsets[cells.start]
    blocks = Blocks.zeros(rows, rows)
    _sum_by_cell(mesh.simplex_offsets[bounds], vertices.offsets[bounds], slots, tensors, blocks.values, blocks.offsets)
    return blocks


def condense(mesh: Mesh, kernels: Kernels) -> CellMatrices:
    """Build the matrices of all local cells. Not collective.

    The paper's formula ‖u_h + K∇ζ‖² = UᵀA U + ZᵀS Z + 2 ZᵀC U, with C from Green's theorem and M_FE, is a small
    difference of large numbers. With S = L Lᵀ it equals |LᵀZ + L⁻¹C U|² + |R U|², where |R U| is the least mismatch
    that any ζ has with U. R comes from those least mismatches themselves, so nothing is ever subtracted.
    """
    faces, (vertices, slots) = mesh.faces, mesh.cell_vertices
    sizes = vertices.sizes - 1 + faces.of_cells.sizes
    factor_offsets = offsets_of(sizes * (sizes + 1) // 2)
    matrices = CellMatrices(
        flux=Blocks.zeros(faces.of_cells.offsets, faces.of_cells.offsets),
        mismatch=Ragged(np.empty(factor_offsets[-1]), factor_offsets),
        vertex_weights=np.empty(len(vertices.values)),
        vertex_corrections=Blocks.zeros(vertices.offsets, faces.of_cells.offsets),
    )
    for cells, rows in cell_batches(mesh):
        mass, stiffness = kernels.flux_mass(rows), kernels.linear_stiffness(rows)
        s_fe, m_fe = vertex_matrices(mesh, cells, stiffness), vertex_matrices(mesh, cells, kernels.linear_mass(rows))
        matrices.vertex_weights[vertices.offsets[cells.start] : vertices.offsets[cells.stop]] = s_fe.diagonal()
        at_vertices = node_matrices(kernels, rows, np.eye(mesh.dimension + 1))
        _condense(
            cells.start,
            cells.stop,
            _shapes(mesh),
            (vertices.offsets, slots),
            (mass, stiffness, *_projected_gradients(kernels, rows, mass, stiffness), at_vertices),
            (s_fe.values, s_fe.offsets, m_fe @ np.ones(m_fe.rows[-1])),
            (matrices.flux.values, matrices.mismatch.values, matrices.vertex_corrections.values),
            (matrices.flux.offsets, factor_offsets, matrices.vertex_corrections.offsets),
        )
    return matrices


def condense_flux(mesh: Mesh, kernels: Kernels) -> Blocks:
    """A_MFE alone, which takes less than half the time of all the matrices. Not collective."""
    flux = Blocks.zeros(mesh.faces.of_cells.offsets, mesh.faces.of_cells.offsets)
    for cells, rows in cell_batches(mesh):
        _condense_flux(cells.start, cells.stop, _shapes(mesh), kernels.flux_mass(rows), flux.values, flux.offsets)
    return flux


def _shapes(mesh: Mesh) -> _Shapes:
    faces, submesh = mesh.faces, mesh.submesh
    return (
        mesh.simplex_offsets,
        faces.of_cells.offsets,
        submesh.neighbours,
        faces.side_slots,
        submesh.volumes,
        faces.side_shares,
    )


def _projected_gradients(
    kernels: Kernels, rows: slice, mass: FloatArray, stiffness: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """T and D such that, on a simplex, ‖u + K∇ζ‖² = ‖u + (the flux with outflows T z)‖² + |D z|².

    Where K is constant, K∇ζ is in RT0: the normal of side i times its area is -d |T| ∇λᵢ, so T = -d S and D has no row.
    """
    if kernels.permeability.degree == 0:
        return -kernels.submesh.dimension * stiffness, np.empty((len(mass), 0, mass.shape[1]))
    coupling = kernels.linear_coupling(rows)
    transfer = np.linalg.solve(mass, coupling.transpose(0, 2, 1))
    squares, directions = np.linalg.eigh(stiffness - coupling @ transfer)
    return transfer, np.ascontiguousarray((directions * np.sqrt(np.abs(squares))[:, None]).transpose(0, 2, 1))


@compiled
def _lift_faces(cell: int, shapes: _Shapes, mass: FloatArray, energy: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Lift a unit outflow through each face, and put A_MFE into `energy`. Returns outflows and pressures."""
    simplex_offsets, slot_offsets, neighbours, side_slots, volumes, shares = shapes
    a, b, c, nf = (
        simplex_offsets[cell],
        simplex_offsets[cell + 1],
        mass.shape[1],
        slot_offsets[cell + 1] - slot_offsets[cell],
    )
    basis, net, volume = np.zeros((b - a, c, nf)), np.empty((b - a, nf)), volumes[a:b].sum()
    for s in range(b - a):
        for f in range(nf):
            net[s, f] = volumes[a + s] / volume
        for i in range(c):
            if side_slots[a + s, i] >= 0:
                basis[s, i, side_slots[a + s, i] - slot_offsets[cell]] = shares[a + s, i]
    pressures = lift_in_cell(mass, neighbours[a:b], a, volumes[a:b], basis, net)
    for s in range(b - a):
        for i in range(c):
            for f in range(nf):
                weighted = 0.0
                for j in range(c):
                    weighted += mass[s, i, j] * basis[s, j, f]
                for g in range(f + 1):
                    energy[np.uint64(f * nf + g)] += weighted * basis[s, i, g]
    for f in range(nf):
        for g in range(f):
            energy[g * nf + f] = energy[f * nf + g]
    return basis, pressures


@compiled
def _condense_flux(
    start: int, end: int, shapes: _Shapes, mass: FloatArray, values: FloatArray, offsets: IntArray
) -> None:
    first = shapes[0][start]
    for cell in range(start, end):
        _lift_faces(cell, shapes, mass[shapes[0][cell] - first : shapes[0][cell + 1] - first], values[offsets[cell] :])


@compiled
def _sum_by_cell(
    simplex_offsets: IntArray,
    vertex_offsets: IntArray,
    slots: IntArray,
    tensors: FloatArray,
    values: FloatArray,
    offsets: IntArray,
) -> None:
    for cell in range(len(offsets) - 1):
        first, size = vertex_offsets[cell], vertex_offsets[cell + 1] - vertex_offsets[cell]
        for s in range(simplex_offsets[cell], simplex_offsets[cell + 1]):
            for i in range(slots.shape[1]):
                for j in range(slots.shape[1]):
                    place = offsets[cell] + (slots[s, i] - first) * size + slots[s, j] - first
                    values[place] += tensors[s - simplex_offsets[0], i, j]


@compiled
def _condense(
    start: int,
    end: int,
    shapes: _Shapes,
    vertices: tuple[IntArray, IntArray],
    tensors: tuple[FloatArray, FloatArray, FloatArray, FloatArray, FloatArray],
    vertex_forms: tuple[FloatArray, IntArray, FloatArray],
    results: tuple[FloatArray, FloatArray, FloatArray],
    result_offsets: tuple[IntArray, IntArray, IntArray],
) -> None:
    simplex_offsets, slot_offsets, _, side_slots, volumes, shares = shapes
    vertex_offsets, vertex_slots = vertices
    all_mass, stiffness, transfer, remainder, at_vertices = tensors
    s_fe, s_offsets, hat_integrals = vertex_forms
    c, extra = all_mass.shape[1], remainder.shape[1]
    root, residual = np.empty((c, c)), np.empty(c)
    for cell in range(start, end):
        a, b, v0 = simplex_offsets[cell], simplex_offsets[cell + 1], vertex_offsets[cell]
        n, nv, nf = b - a, vertex_offsets[cell + 1] - v0, slot_offsets[cell + 1] - slot_offsets[cell]
        t0, volume = a - simplex_offsets[start], volumes[a:b].sum()

        basis, pressures = _lift_faces(cell, shapes, all_mass[t0 : t0 + n], results[0][result_offsets[0][cell] :])

        # The product of each of those fluxes with the gradient of each hat function, by Green's theorem.
        coupling = np.empty((nv, nf))
        for v in range(nv):
            for f in range(nf):
                coupling[v, f] = -hat_integrals[v0 - vertex_offsets[start] + v] / volume
        for s in range(a, b):
            for i in range(c):
                for j in range(c if side_slots[s, i] >= 0 else 0):
                    if j != i:
                        coupling[vertex_slots[s, j] - v0, side_slots[s, i] - slot_offsets[cell]] += shares[s, i] / (
                            c - 1
                        )

        # With vertex 0 held, the rows [Lᵀ, L⁻¹C] of the factor, and then S⁻¹C: minus the best potentials.
        lower, best = np.empty((nv - 1, nv - 1)), coupling[1:]
        for i in range(nv - 1):
            for j in range(i + 1):
                lower[i, j] = s_fe[s_offsets[cell - start] + (i + 1) * nv + j + 1]
        cholesky(lower)
        solve_lower(lower, best)
        factor, place = results[1], result_offsets[1][cell]
        for i in range(nv - 1):
            for j in range(i, nv - 1):
                factor[place + j - i] = lower[j, i]
            place += nv - 1 - i
            for f in range(nf):
                factor[place + f] = best[i, f]
            place += nf
        solve_upper(lower, best)
        coupling[0] = 0.0

        # The least mismatch of each basis flux, as a vector whose length is its energy norm.
        mismatches = np.empty((nf, n * (c + extra)))
        corrections = results[2][result_offsets[2][cell] : result_offsets[2][cell + 1]].reshape(nv, nf)
        for s in range(n):
            t, own = t0 + s, vertex_slots[a + s]
            for i in range(c):
                for j in range(i + 1):
                    root[i, j] = all_mass[t, i, j]
            cholesky(root)
            for f in range(nf):
                for i in range(c):
                    value, gradient = pressures[s, f], 0.0
                    for j in range(c):
                        value += at_vertices[t, i, j] * basis[s, j, f]
                        gradient += transfer[t, i, j] * (coupling[own[i] - v0, f] - coupling[own[j] - v0, f])
                    corrections[own[i] - v0, f] += stiffness[t, i, i] * value
                    residual[i] = basis[s, i, f] + gradient
                for i in range(c):
                    mismatch = 0.0
                    for j in range(i, c):
                        mismatch += root[j, i] * residual[j]
                    mismatches[f, s * c + i] = mismatch
                for i in range(extra):
                    mismatch = 0.0
                    for j in range(1, c):
                        mismatch += remainder[t, i, j] * (coupling[own[0] - v0, f] - coupling[own[j] - v0, f])
                    mismatches[f, n * c + s * extra + i] = mismatch
        triangular_factor(mismatches, factor[place:])
