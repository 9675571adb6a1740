"""The local Neumann problem: the RT0 flux of least energy in a polytope, given its divergence and its outflow.

A spanning tree of the polytope's simplices gives one flux with that divergence. Every other differs from it by flows
around the cycles that the chords close, and the energy is minimised over those. So the divergence is met to rounding,
however badly shaped the simplices are.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..arrays.compiled import called, tight
from ..arrays.cursors import aligned_zeros, at
from ..arrays.dense import PANEL, clear, eliminate, padded, substitute
from ..arrays.lanes import LANES, Lanes, filled, first, lane, load, store
from ..arrays.types import FloatArray, IntArray
from ..errors import InputError
from ..mesh.mesh import Mesh
from ..parallel.exchange import largest
from .cell_tree import Tree, empty_tree, grow, other_sides, outflows_of, respond
from .kernels import Kernels
from .roots import CORNERS, DELTA, simplex_roots

MAX_SIMPLICES_IN_CELL = 6_000
# Their roots stay in the second cache.
_SIMPLICES_AT_ONCE = 2048


def check_cell_sizes(mesh: Mesh) -> None:
    """Refuse a mesh whose dense local problems would be too large. Collective."""
    most = largest(mesh.comm, np.diff(mesh.simplex_offsets))
    if most > MAX_SIMPLICES_IN_CELL:
        raise InputError(
            f"a cell of the mesh is made of {most:.0f} simplices, and the limit is {MAX_SIMPLICES_IN_CELL}; "
            "agglomerate into more cells"
        )


def cell_batches(
    mesh: Mesh, kernels: Kernels, cells: slice, potentials: bool = False
) -> Iterator[tuple[int, int, FloatArray]]:
    """Ranges within these local cells, and the `simplex_roots` of them."""
    offsets = mesh.simplex_offsets
    starts = np.searchsorted(offsets, np.arange(offsets[cells.start], offsets[cells.stop], _SIMPLICES_AT_ONCE))
    for a, b in pairwise(np.unique(np.append(starts, cells.stop)).tolist()):
        yield a, b, simplex_roots(kernels, slice(offsets[a], offsets[b]), potentials)


class Room(NamedTuple):
    """Work arrays for one cell at a time.

    Attributes:
        tree: Of its simplices.
        system: The cycles' energy products with each other, and then with the tree's fluxes for each face.
    """

    tree: Tree
    system: FloatArray


def room_for(mesh: Mesh, cells: slice, faces: int) -> Room:
    """For any of these cells, if it has at most so many faces."""
    n = int(np.diff(mesh.simplex_offsets[cells.start : cells.stop + 1]).max(initial=1))
    chords = n * (mesh.dimension + 1) // 2 - n + 1
    return Room(empty_tree(n, faces + n + chords), aligned_zeros((chords + PANEL) * (padded(chords + faces) + LANES)))


@called
def factor_cycles(room: Room, roots: FloatArray, neighbours: np.ndarray, start: int, faces: int) -> int:
    """`grow` the tree of the cell whose simplices begin at `start`, and eliminate its chords. Returns their number."""
    tree, system, n = room.tree, at(room.system, 0), len(roots)
    chords = grow(tree, roots, neighbours, start, faces)
    stride, flux, drives = padded(chords + faces), at(tree.flux, 0), at(tree.drives, 0)
    for k in range(0, chords + faces if chords else 0, LANES):
        for vector in (flux, drives):
            clear(vector, faces * LANES)
            clear(at(vector, (faces + n) * LANES), chords * LANES)
        for column in range(k, min(k + LANES, chords + faces)):
            flux[(faces + n + column if column < chords else column - chords) * LANES + column - k] = 1.0
        respond(tree, n, filled(1.0) - first(filled(1.0), chords - k))
        for row in range(min(chords, k + LANES)):
            store(system, row * stride + k, load(drives, (faces + n + row) * LANES))
    clear(at(system, chords * stride), (-chords % PANEL) * stride)
    eliminate(system, stride, chords, chords + faces)
    return chords


@called
def lift_faces(room: Room, n: int, chords: int, faces: int, face: int) -> Lanes:
    """After `factor_cycles`, fill the tree with the least fluxes of `LANES` faces from this one on; see `respond`."""
    flux, drives = at(room.tree.flux, 0), at(room.tree.drives, 0)
    substitute(at(room.system, 0), padded(chords + faces), chords, chords + face, at(flux, (faces + n) * LANES))
    clear(flux, faces * LANES)
    clear(drives, faces * LANES)
    for column in range(face, min(face + LANES, faces)):
        flux[column * LANES + column - face] = 1.0
    return respond(room.tree, n, filled(1.0))


def lift(mesh: Mesh, kernels: Kernels, outflows: FloatArray, divergences: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Solve the local problem of every local cell. Not collective.

    Args:
        mesh: The polytopes.
        kernels: The forms on their submesh.
        outflows: Shape (simplices, d + 1); only the sides on the polytopes' boundaries count.
        divergences: The net outflow of each simplex. In each cell they add up to the cell's.

    Returns:
        The outflows through all sides, and the mixed pressure of each simplex, with mean zero in each cell.
    """
    outflows, pressures, cells = outflows.copy(), np.zeros(len(divergences)), slice(0, mesh.local_count)
    shapes, room = (mesh.submesh.neighbours, mesh.submesh.volumes), room_for(mesh, cells, 1)
    for start, end, roots in cell_batches(mesh, kernels, cells) if mesh.cell_count < mesh.simplex_count else ():
        _lift(mesh.simplex_offsets[start : end + 1], roots, *shapes, outflows, divergences, pressures, room)
    return outflows, pressures


@tight
def _lift(
    offsets: IntArray,
    roots: FloatArray,
    neighbours: np.ndarray,
    volumes: FloatArray,
    outflows: FloatArray,
    divergences: FloatArray,
    pressures: FloatArray,
    room: Room,
) -> None:
    """The whole boundary of a cell counts as one face, whose shares are the outflows."""
    tree, c = room.tree, outflows.shape[1]
    for cell in range(len(offsets) - 1):
        a, n = offsets[cell], offsets[cell + 1] - offsets[cell]
        for s in range(n):
            tree.nets[s] = divergences[a + s]
            for i in range(c):
                tree.flows[CORNERS * s + i], tree.shares[CORNERS * s + i] = 0, outflows[a + s, i]
        own = roots[a - offsets[0] : a - offsets[0] + n]
        lift_faces(room, n, factor_cycles(room, own, neighbours[a : a + n], a, 1), 1, 0)
        integral, volume = 0.0, 0.0
        for t in range(n):
            (s, way), place = divmod(tree.order[t], CORNERS), tree.places[CORNERS * t]
            (i, j, k), (x, y, z), fluxes = other_sides(way), outflows_of(tree, t), at(outflows, (a + s) * c)
            pressure = tree.drives[place] + own[s, 0, DELTA] * tree.nets[s]
            sides, flows = (way, i, j, k), (tree.flux[place], lane(x, 0), lane(y, 0), lane(z, 0))
            for row in range(1, own.shape[1]):
                p = at(own, (s * own.shape[1] + row) * LANES)
                pressure += p[way] * (p[way] * flows[0] + p[i] * flows[1] + p[j] * flows[2] + p[k] * flows[3])
            for side in range(CORNERS):
                if tree.facing[CORNERS * s + sides[side]] >= 0:
                    fluxes[sides[side]] = flows[side]
            pressures[a + s], integral, volume = pressure, integral + volumes[a + s] * pressure, volume + volumes[a + s]
        for s in range(a, a + n):
            pressures[s] -= integral / volume
