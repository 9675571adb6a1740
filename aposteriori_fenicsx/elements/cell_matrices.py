"""The matrices of each polytope, condensed from the element tensors of its simplices."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays.blocks import Blocks
from ..arrays.compiled import Size, tight
from ..arrays.dense import eliminate, padded, substitute, triangular_factor
from ..arrays.lanes import LANES, filled, load, load_first, store
from ..arrays.ragged import Ragged, offsets_of
from ..arrays.types import FloatArray, IntArray
from ..mesh.mesh import Mesh
from .flux_matrices import Shapes, lift_faces, room_for_faces, shapes_of
from .kernels import Kernels
from .lifting import Room, cell_batches
from .postprocessing import node_matrices
from .vertex_matrices import vertex_matrices


@dataclass(frozen=True, eq=False)
class CellMatrices:
    """For each local cell, with U its outflows by slot and Z the values of a P1 potential ζ at its vertices.

    Attributes:
        flux: A_MFE: UᵀA U is the energy of the lifted flux u_h.
        mismatch: An upper triangular F, packed by rows, with ‖u_h + K∇ζ‖ = |F (Z₁ - Z₀, Z₂ - Z₀, ..., U)|.
        vertex_weights: For each vertex of each cell, the diagonal of S_FE.
        vertex_corrections: From U to the sum, with those weights, of the post-processed pressures at each vertex,
            less the cell's pressure.
        widest: The most columns that any F has.
    """

    flux: Blocks
    mismatch: Ragged
    vertex_weights: FloatArray
    vertex_corrections: Blocks
    widest: int


class _Work(NamedTuple):
    """Arrays for one cell at a time, with a column for each face; `system` has one for each vertex before those."""

    system: FloatArray
    best: FloatArray
    corrections: FloatArray
    mismatches: FloatArray
    row: FloatArray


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
        widest=int(sizes.max(initial=0)),
    )
    for cells, rows in cell_batches(mesh):
        mass, stiffness = kernels.flux_mass(rows), kernels.linear_stiffness(rows)
        s_fe, m_fe = vertex_matrices(mesh, cells, stiffness), vertex_matrices(mesh, cells, kernels.linear_mass(rows))
        matrices.vertex_weights[vertices.offsets[cells.start] : vertices.offsets[cells.stop]] = s_fe.diagonal()
        at_vertices = node_matrices(kernels, rows, np.eye(mesh.dimension + 1))
        room, (transfer, remainder) = room_for_faces(mesh, cells), _projected_gradients(kernels, rows, mass, stiffness)
        hats, width = int(np.diff(s_fe.rows).max()), room.flux.shape[1]
        work = _Work(
            system=np.zeros((hats, padded(hats) + width)),
            best=np.zeros((hats, width)),
            corrections=np.zeros((hats, width)),
            mismatches=np.zeros((len(room.flux) + len(room.net) * remainder.shape[1], width)),
            row=np.zeros(width),
        )
        _condense(
            cells.start,
            cells.stop,
            shapes_of(mesh),
            (vertices.offsets, slots),
            (mass, stiffness, transfer, remainder, at_vertices),
            (s_fe.values, s_fe.offsets, m_fe @ np.ones(m_fe.rows[-1])),
            (matrices.flux.values, matrices.mismatch.values, matrices.vertex_corrections.values),
            (matrices.flux.offsets, factor_offsets, matrices.vertex_corrections.offsets),
            room,
            work,
        )
    return matrices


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


@tight
def _condense(
    start: int,
    end: int,
    shapes: Shapes,
    vertices: tuple[IntArray, IntArray],
    tensors: tuple[FloatArray, FloatArray, FloatArray, FloatArray, FloatArray],
    vertex_forms: tuple[FloatArray, IntArray, FloatArray],
    results: tuple[FloatArray, FloatArray, FloatArray],
    result_offsets: tuple[IntArray, IntArray, IntArray],
    room: Room,
    work: _Work,
) -> None:
    simplex_offsets, slot_offsets, _, side_slots, volumes, shares = shapes
    (vertex_offsets, vertex_slots), (s_fe, s_offsets, hat_integrals) = vertices, vertex_forms
    mass, stiffness, transfer, remainder, at_vertices = tensors
    system, best, corrections, mismatches, row = work
    c, extra, flux = len(room.corners), remainder.shape[1], room.flux
    for cell in range(start, end):
        a, b, v0 = simplex_offsets[cell], simplex_offsets[cell + 1], vertex_offsets[cell]
        n, nv, nf = b - a, vertex_offsets[cell + 1] - v0, slot_offsets[cell + 1] - slot_offsets[cell]
        t0, right, volume = a - simplex_offsets[start], padded(nv - 1), 0.0
        lift_faces(cell, shapes, mass[t0 : t0 + n], results[0][result_offsets[0][cell] :], room)

        # With vertex 0 held, [S, C]: C has the product of each of those fluxes with the gradient of each hat function,
        # by Green's theorem.
        for s in range(a, b):
            volume += volumes[s]
        for v in range(1, nv):
            for k in range(0, nv - 1, LANES):
                store(system, (v - 1, k), load_first(s_fe, s_offsets[cell - start] + v * nv + 1 + k, nv - 1 - k))
            for k in range(0, nf, LANES):
                store(system, (v - 1, right + k), filled(-hat_integrals[v0 - vertex_offsets[start] + v] / volume))
        for s in range(a, b):
            for i in range(c):
                for j in range(c if side_slots[s, i] >= 0 else 0):
                    if j != i and vertex_slots[s, j] > v0:
                        column = right + side_slots[s, i] - slot_offsets[cell]
                        system[vertex_slots[s, j] - v0 - 1, column] += shares[s, i] / (c - 1)

        # The rows [Lᵀ, L⁻¹C] of the factor, and then S⁻¹C: minus the best potentials.
        eliminate(system, nv - 1, right + nf)
        factor, place = results[1], np.uint64(result_offsets[1][cell])
        for i in range(np.uint64(nv - 1)):
            for j in range(i, np.uint64(nv - 1)):
                factor[place], place = system[i, j], place + np.uint64(1)
            for j in range(np.uint64(right), np.uint64(right + nf)):
                factor[place], place = system[i, j], place + np.uint64(1)
        substitute(system, nv - 1, right, right + nf)
        for k in range(0, nf, LANES):
            for v in range(nv):
                store(best, (v, k), load(system, (v - 1, right + k)) if v else filled(0.0))
                store(corrections, (v, k), filled(0.0))

        # The least mismatch of each basis flux, as a vector whose length is its energy norm.
        for s in range(n):
            t, own, root = np.uint64(t0 + s), vertex_slots[a + s], room.drops
            _upper_root(mass[t], root, room.corners)
            for k in range(0, nf, LANES):
                for i in range(c):
                    value, residual = load(room.pressures, (s, k)), filled(0.0)
                    here = load(best, (own[i] - v0, k))
                    for j in range(c):
                        value += at_vertices[t, i, j] * load(flux, (s * c + j, k))
                        residual += transfer[t, i, j] * (here - load(best, (own[j] - v0, k)))
                    store(
                        corrections, (own[i] - v0, k), load(corrections, (own[i] - v0, k)) + stiffness[t, i, i] * value
                    )
                    store(mismatches, (s * c + i, k), residual + load(flux, (s * c + i, k)))
                for i in range(c):
                    mismatch = root[i, i] * load(mismatches, (s * c + i, k))
                    for j in range(i + 1, c):
                        mismatch += root[i, j] * load(mismatches, (s * c + j, k))
                    store(mismatches, (s * c + i, k), mismatch)
                for i in range(extra):
                    mismatch = filled(0.0)
                    for j in range(1, c):
                        mismatch += remainder[t, i, j] * (load(best, (own[0] - v0, k)) - load(best, (own[j] - v0, k)))
                    store(mismatches, (n * c + s * extra + i, k), mismatch)
        triangular_factor(mismatches, n * (c + extra), nf, factor[np.int64(place) :], row)
        place = np.uint64(result_offsets[2][cell])
        for v in range(np.uint64(nv)):
            for f in range(np.uint64(nf)):
                results[2][place], place = corrections[v, f], place + np.uint64(1)


@tight
def _upper_root(mass: FloatArray, root: FloatArray, corners: Size) -> None:
    """Lᵀ of one simplex, unrolled. As in `eliminate`, a lost pivot gives a zero row."""
    for i in range(len(corners)):
        for j in range(i, len(corners)):
            entry = mass[i, j]
            for k in range(i):
                entry -= root[k, i] * root[k, j]
            root[i, j] = entry
        scale = 1 / np.sqrt(root[i, i]) if root[i, i] > 1e-15 * mass[i, i] else 0.0
        for j in range(i, len(corners)):
            root[i, j] *= scale
