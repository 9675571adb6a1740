"""The local Neumann problem, which lifts the fluxes through a polytope's faces to an RT0 flux inside it.

This is the paper's definition "Flux reconstruction on polytopal meshes" (Section 5.6):

    u_h = argmin ‖K^(-1/2) v‖ over the v in RT0 on the cell's simplices with the given outflows and divergence.

The paper solves a saddle point system, as `paper_matrices.lifting_operator` does, and the kernels here equal that
function. They use the null space method. A spanning tree of the simplices (`cell_tree`) gives one flux with the right
divergence. Every other differs from it by flows around the cycles that the chords close, and the energy is minimised
over those. So the flux is equilibrated to rounding, however badly shaped the simplices are.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..kernels.compiled import njit_inline, njit_noalloc
from ..kernels.cursors import aligned_zeros, at
from ..kernels.dense import PANEL, clear, eliminate, padded, substitute
from ..kernels.lanes import LANES, Lanes, filled, first, lane, load, store
from ..kernels.types import FloatArray, IntArray
from ..mesh.mesh import Mesh
from ..parallel.exchange import largest
from .cell_tree import Tree, empty_tree, grow_tree, other_sides, outflows_of, sweep_tree
from .kernels import SimplexForms
from .simplex_roots import CORNERS, DELTA, simplex_roots

# The system of a cell's cycles is dense: its memory grows as the square of this number, and its time as the cube.
MAX_SIMPLICES_IN_CELL = 6_000
# The roots of so many simplices stay in the processor's second cache.
_SIMPLICES_AT_ONCE = 2048


def check_cell_sizes(mesh: Mesh) -> None:
    """Refuse a mesh whose dense local problems would be too large. Collective."""
    most = largest(mesh.comm, np.diff(mesh.simplex_offsets))
    if most > MAX_SIMPLICES_IN_CELL:
        raise InputError(
            f"a cell of the mesh is made of {most:.0f} simplices, and the limit is {MAX_SIMPLICES_IN_CELL}; "
            "agglomerate into more cells"
        )


class CellBatch(NamedTuple):
    """The local cells from `start` up to `stop`, with the `simplex_roots` of their simplices."""

    start: int
    stop: int
    roots: FloatArray


def cell_batches(mesh: Mesh, kernels: SimplexForms, cells: slice, potentials: bool = False) -> Iterator[CellBatch]:
    """Cut a range of local cells into batches that stay in the cache. `potentials` is that of `simplex_roots`."""
    offsets = mesh.simplex_offsets
    starts = np.searchsorted(offsets, np.arange(offsets[cells.start], offsets[cells.stop], _SIMPLICES_AT_ONCE))
    for start, stop in pairwise(np.unique(np.append(starts, cells.stop)).tolist()):
        yield CellBatch(start, stop, simplex_roots(kernels, slice(offsets[start], offsets[stop]), potentials))


@njit_inline
def rows_in_batch(batch: CellBatch, simplex_offsets: IntArray, cell: int) -> slice:
    """The rows of a batch's roots that belong to one of its cells."""
    origin = simplex_offsets[batch.start]
    return slice(simplex_offsets[cell] - origin, simplex_offsets[cell + 1] - origin)


class LocalProblem(NamedTuple):
    """The workspace in which the local Neumann problem of one cell after the other is solved.

    Attributes:
        tree: Of the cell's simplices.
        system: A row for each cycle: its energy products with the cycles, and then with the tree's flux for each face.
    """

    tree: Tree
    system: FloatArray


def empty_local_problem(mesh: Mesh, cells: slice, face_count: int) -> LocalProblem:
    """Allocate the workspace for any of these local cells, if it has at most so many faces."""
    simplex_count = int(np.diff(mesh.simplex_offsets[cells.start : cells.stop + 1]).max(initial=1))
    # At most every two sides make an interior facet, and the tree takes one facet less than there are simplices.
    chord_count = simplex_count * (mesh.dimension + 1) // 2 - simplex_count + 1
    return LocalProblem(
        tree=empty_tree(simplex_count, face_count + simplex_count + chord_count),
        system=aligned_zeros((chord_count + PANEL) * (padded(chord_count + face_count) + LANES)),
    )


@njit_noalloc
def factor_cycles(
    problem: LocalProblem, roots: FloatArray, neighbours: np.ndarray, first_simplex: int, face_count: int
) -> int:
    """Grow a cell's tree, assemble the system of its cycles, and factor it by Cholesky's method.

    The arguments are those of `grow_tree`. Returns the number of chords.
    """
    tree = problem.tree
    simplex_count = len(roots)
    chord_count = grow_tree(tree, roots, neighbours, first_simplex, face_count)
    first_chord = face_count + simplex_count
    width = chord_count + face_count
    stride = padded(width)
    system = at(problem.system, 0)
    flux = at(tree.flux, 0)
    drives = at(tree.drives, 0)

    # Each sweep gives `LANES` columns: those of a unit flow through a chord, or else through a face.
    for k in range(0, width if chord_count else 0, LANES):
        for vector in (flux, drives):
            clear(vector, face_count * LANES)
            clear(at(vector, first_chord * LANES), chord_count * LANES)
        for column in range(k, min(k + LANES, width)):
            flow = first_chord + column if column < chord_count else column - chord_count
            flux[flow * LANES + column - k] = 1.0
        # A cycle has no divergence.
        source = filled(1.0) - first(filled(1.0), chord_count - k)
        sweep_tree(tree, simplex_count, source)
        for row in range(min(chord_count, k + LANES)):
            store(system, row * stride + k, load(drives, (first_chord + row) * LANES))
    clear(at(system, chord_count * stride), (-chord_count % PANEL) * stride)
    eliminate(system, stride, chord_count, width)
    return chord_count


@njit_noalloc
def lift_faces(problem: LocalProblem, simplex_count: int, chord_count: int, face_count: int, first_face: int) -> Lanes:
    """After `factor_cycles`, put into the tree the liftings of unit outflows through `LANES` consecutive faces.

    Returns:
        What `sweep_tree` does: with a constant divergence, the mean pressure of each lifting.
    """
    flux = at(problem.tree.flux, 0)
    drives = at(problem.tree.drives, 0)
    chord_flows = at(flux, (face_count + simplex_count) * LANES)
    stride = padded(chord_count + face_count)
    substitute(at(problem.system, 0), stride, chord_count, chord_count + first_face, chord_flows)
    clear(flux, face_count * LANES)
    clear(drives, face_count * LANES)
    for face in range(first_face, min(first_face + LANES, face_count)):
        flux[face * LANES + face - first_face] = 1.0
    return sweep_tree(problem.tree, simplex_count, filled(1.0))


class Lifting(NamedTuple):
    """The mixed finite element solution of the local Neumann problems.

    Attributes:
        outflows: Shape (simplices, d + 1): the flow of u_h out of each simplex through each of its sides.
        pressures: Shape (simplices,): the Lagrange multiplier p_h, with mean zero in each cell.
    """

    outflows: FloatArray
    pressures: FloatArray


def lift(mesh: Mesh, kernels: SimplexForms, outflows: FloatArray, divergences: FloatArray) -> Lifting:
    """Solve the local Neumann problem of every local cell. Not collective.

    Args:
        mesh: The polytopes.
        kernels: The forms on their submesh.
        outflows: Shape (simplices, d + 1): the Neumann data. Only the sides on the polytopes' boundaries count.
        divergences: Shape (simplices,): the net outflow of each simplex. In each cell they add up to the cell's.
    """
    lifting = Lifting(outflows.copy(), np.zeros(len(divergences)))
    if mesh.cell_count == mesh.simplex_count:
        return lifting
    cells = slice(0, mesh.local_count)
    problem = empty_local_problem(mesh, cells, face_count=1)
    for batch in cell_batches(mesh, kernels, cells):
        _lift_batch(
            batch,
            simplex_offsets=mesh.simplex_offsets,
            neighbours=mesh.submesh.neighbours,
            volumes=mesh.submesh.volumes,
            divergences=divergences,
            problem=problem,
            lifting=lifting,
        )
    return lifting


@njit_inline
def _lift_batch(
    batch: CellBatch,
    simplex_offsets: IntArray,
    neighbours: np.ndarray,
    volumes: FloatArray,
    divergences: FloatArray,
    problem: LocalProblem,
    lifting: Lifting,
) -> None:
    """Fill in the lifting's interior outflows and its pressures, on the cells of one batch.

    The whole boundary of a cell counts as one face, whose shares are the outflows. So only the first lane is used.
    """
    tree = problem.tree
    outflows, pressures = lifting
    corner_count = outflows.shape[1]
    for cell in range(batch.start, batch.stop):
        start = simplex_offsets[cell]
        stop = simplex_offsets[cell + 1]
        roots = batch.roots[rows_in_batch(batch, simplex_offsets, cell)]
        for s in range(stop - start):
            tree.net_outflows[s] = divergences[start + s]
            for i in range(corner_count):
                tree.flows[CORNERS * s + i] = 0
                tree.shares[CORNERS * s + i] = outflows[start + s, i]
        chord_count = factor_cycles(problem, roots, neighbours[start:stop], start, face_count=1)
        lift_faces(problem, stop - start, chord_count, face_count=1, first_face=0)

        integral = 0.0
        volume = 0.0
        for step in range(stop - start):
            s, out = divmod(tree.order[step], CORNERS)
            place = tree.places[CORNERS * step]
            i, j, k = other_sides(out)
            a, b, c = outflows_of(tree, step)
            sides = (out, i, j, k)
            flows = (tree.flux[place], lane(a, 0), lane(b, 0), lane(c, 0))
            # The simplex's pressure is that on its exit, plus the exit's row of the mass matrix times the outflows.
            pressure = tree.drives[place] + roots[s, 0, DELTA] * tree.net_outflows[s]
            for row in range(1, roots.shape[1]):
                p = at(roots, (s * roots.shape[1] + row) * LANES)
                pressure += p[out] * (p[out] * flows[0] + p[i] * flows[1] + p[j] * flows[2] + p[k] * flows[3])
            for m in range(CORNERS):
                if tree.facing[CORNERS * s + sides[m]] >= 0:
                    at(outflows, (start + s) * corner_count)[sides[m]] = flows[m]
            pressures[start + s] = pressure
            integral += volumes[start + s] * pressure
            volume += volumes[start + s]
        for s in range(start, stop):
            pressures[s] -= integral / volume
