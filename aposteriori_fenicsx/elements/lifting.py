"""The local Neumann problem: the RT0 flux of least energy in a polytope, given its divergence and its outflow.

A spanning tree of the polytope's simplices gives one flux with that divergence. Every other differs from it by flows
around the cycles that the remaining facets close, and the energy is minimised over those. So the divergence is met to
rounding, however badly shaped the simplices are.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..arrays.compiled import Size, size_of, tight
from ..arrays.dense import eliminate, padded, substitute
from ..arrays.lanes import LANES, filled, load, store
from ..arrays.types import FloatArray, IndexArray, IntArray
from ..errors import ComputationError, InputError
from ..mesh.mesh import Mesh
from ..parallel.exchange import largest
from .kernels import SIMPLICES_AT_ONCE, Kernels

MAX_SIMPLICES_IN_CELL = 6_000
_NONE = np.uint32(2**32 - 1)


def check_cell_sizes(mesh: Mesh) -> None:
    """Refuse a mesh whose dense local problems would be too large. Collective."""
    most = largest(mesh.comm, np.diff(mesh.simplex_offsets))
    if most > MAX_SIMPLICES_IN_CELL:
        raise InputError(
            f"a cell of the mesh is made of {most:.0f} simplices, and the limit is {MAX_SIMPLICES_IN_CELL}; "
            "agglomerate into more cells"
        )


def cell_batches(mesh: Mesh) -> Iterator[tuple[slice, slice]]:
    """Ranges of local cells, and those of their simplices."""
    offsets = mesh.simplex_offsets
    starts = np.unique(
        np.append(np.searchsorted(offsets, np.arange(0, offsets[-1], SIMPLICES_AT_ONCE)), len(offsets) - 1)
    )
    return ((slice(a, b), slice(offsets[a], offsets[b])) for a, b in pairwise(starts))


class Room(NamedTuple):
    """Work arrays for one cell at a time. Its sides and simplices count from zero, and a column is one problem.

    Attributes:
        corners: d + 1.
        facing: The side that faces each side, or -1 on the cell's boundary.
        order: The simplices, each after its parent in the tree.
        exits: The side that leads to each one's parent.
        chords: One side of each facet that the tree leaves out.
        costs: For growing the tree.
        flux: The outflow through each side.
        net: Each simplex's net outflow.
        pressures: Of each simplex.
        drops: From a simplex's pressure to that on each of its sides, for `LANES` problems.
        cycles: Outflows, for `LANES` unit flows through chords.
        system: The cycles' energy products with each other, and then with the fluxes.
    """

    corners: Size
    facing: IndexArray
    order: IndexArray
    exits: IndexArray
    chords: IndexArray
    costs: FloatArray
    flux: FloatArray
    net: FloatArray
    pressures: FloatArray
    drops: FloatArray
    cycles: FloatArray
    system: FloatArray


def room_for(mesh: Mesh, cells: slice, problems: int) -> Room:
    """For so many problems in any of these cells."""
    n, c = int(np.diff(mesh.simplex_offsets[cells.start : cells.stop + 1]).max()), mesh.dimension + 1
    chords, width = n * c // 2 - n + 1, padded(problems)
    return Room(
        corners=size_of(c),
        facing=np.empty(n * c, np.uint32),
        order=np.empty(n, np.uint32),
        exits=np.empty(n, np.uint32),
        chords=np.empty(chords, np.uint32),
        costs=np.empty(n),
        flux=np.zeros((n * c, width)),
        net=np.zeros((n, width)),
        pressures=np.zeros((n, width)),
        drops=np.zeros((n * c, LANES)),
        cycles=np.zeros((n * c, LANES)),
        system=np.zeros((chords, padded(chords) + width)),
    )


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
    outflows, pressures = outflows.copy(), np.zeros(len(divergences))
    for cells, rows in cell_batches(mesh) if mesh.cell_count < mesh.simplex_count else ():
        offsets, shapes = (
            mesh.simplex_offsets[cells.start : cells.stop + 1],
            (mesh.submesh.neighbours, mesh.submesh.volumes),
        )
        _lift(offsets, kernels.flux_mass(rows), *shapes, outflows, divergences, pressures, room_for(mesh, cells, 1))
    return outflows, pressures


@tight
def _lift(
    offsets: IntArray,
    mass: FloatArray,
    neighbours: IntArray,
    volumes: FloatArray,
    outflows: FloatArray,
    divergences: FloatArray,
    pressures: FloatArray,
    room: Room,
) -> None:
    c = len(room.corners)
    for cell in range(len(offsets) - 1):
        a, b = offsets[cell], offsets[cell + 1]
        for s in range(b - a):
            store(room.net, (s, 0), filled(divergences[a + s]))
            for i in range(c):
                store(room.flux, (s * c + i, 0), filled(outflows[a + s, i]))
        lift_in_cell(mass[a - offsets[0] : b - offsets[0]], neighbours[a:b], a, volumes[a:b], 1, room)
        for s in range(b - a):
            pressures[a + s] = room.pressures[s, 0]
            for i in range(c):
                outflows[a + s, i] = room.flux[s * c + i, 0]


@tight
def lift_in_cell(
    mass: FloatArray, neighbours: IntArray, first: int, volumes: FloatArray, problems: int, room: Room
) -> None:
    """Complete `room.flux` for `room.net`, and find `room.pressures`, in the cell whose simplices start at `first`."""
    n, c, flux, system = len(mass), len(room.corners), room.flux, room.system
    m = _spanning_tree(mass, neighbours, first, room)
    right = padded(m)
    for k in range(0, m, LANES):
        for side in range(n * c):
            store(room.cycles, (side, 0), filled(0.0))
        for lane in range(min(LANES, m - k)):
            room.cycles[room.chords[k + lane], lane], room.cycles[room.facing[room.chords[k + lane]], lane] = 1.0, -1.0
        _carry(n, room.cycles, 0, 0.0, room)
        _jumps(mass, room.cycles, 0, min(m, k + LANES), k, room)
    for k in range(0, problems if m else 0, LANES):
        for chord in room.chords[:m]:
            store(flux, (chord, k), filled(0.0))
            store(flux, (room.facing[chord], k), filled(0.0))
        _carry(n, flux, k, 1.0, room)
        _jumps(mass, flux, k, m, right + k, room)
    eliminate(system, m, right + problems)
    substitute(system, m, right, right + problems)

    for k in range(0, problems, LANES):
        for row in range(m):
            store(flux, (room.chords[row], k), -1.0 * load(system, (row, right + k)))
            store(flux, (room.facing[room.chords[row]], k), load(system, (row, right + k)))
        _carry(n, flux, k, 1.0, room)
        _jumps(mass, flux, k, 0, 0, room)
        integral, volume = filled(0.0), 0.0
        for s in range(n):
            integral, volume = integral + volumes[s] * load(room.pressures, (s, k)), volume + volumes[s]
        for s in range(n):
            store(room.pressures, (s, k), load(room.pressures, (s, k)) - 1 / volume * integral)


@tight
def _spanning_tree(mass: FloatArray, neighbours: IntArray, first: int, room: Room) -> int:
    """Grow Prim's tree of least resistance, and return the number of chords.

    Slivers end up as leaves, where their large entries cannot swamp the energy of the other cycles.
    """
    n, c = len(mass), np.uint64(len(room.corners))
    facing, order, exits, costs = room.facing, room.order, room.exits, room.costs
    for s in range(n):
        order[s], exits[s], costs[s] = 0, _NONE, np.inf
        for i in range(len(room.corners)):
            other = neighbours[s, i] - first * len(room.corners)
            facing[s * len(room.corners) + i] = other if 0 <= other < n * len(room.corners) else _NONE
    # The simplices that the tree can reach wait in `order` behind those that it has.
    costs[0], reached, m = 0.0, 1, 0
    for done in range(n):
        if done == reached:
            raise ComputationError("a cell of the mesh is made of parts that share no face")
        best, least = done, np.inf
        for k in range(done, reached):
            cost = costs[order[np.uint64(k)]]
            best, least = k if cost < least else best, min(cost, least)
        s = order[best]
        order[best], order[done], costs[s] = order[done], s, -1.0
        for i in range(c):
            other = facing[s * c + i]
            if other == _NONE or s * c + i == exits[s]:
                continue
            if costs[other // c] < 0:
                room.chords[m], m = other, m + 1
                continue
            if exits[other // c] == _NONE:
                order[reached], reached = other // c, reached + 1
            cost = abs(mass[s, i, i] + mass[other // c, other % c, other % c])
            if exits[other // c] == _NONE or cost < costs[other // c]:
                costs[other // c], exits[other // c] = cost, other
    return m


@tight
def _carry(n: int, flux: FloatArray, column: int, share: float, room: Room) -> None:
    """From the leaves up, set the flux to each simplex's parent so that its net outflow is this share of `net`."""
    c = np.uint64(len(room.corners))
    for k in range(n - 1, 0, -1):
        s = room.order[np.uint64(k)]
        way, left = room.exits[s], share * load(room.net, (s, column))
        store(flux, (way, column), filled(0.0))
        for i in range(c):
            left -= load(flux, (s * c + i, column))
        store(flux, (way, column), left)
        store(flux, (room.facing[way], column), -1.0 * left)


@tight
def _jumps(mass: FloatArray, flux: FloatArray, column: int, chords: int, target: int, room: Room) -> None:
    """The pressures that drive these fluxes along the tree, and their jumps across so many chords, into `system`.

    The jump across a chord is the energy product of the flux with that chord's cycle.
    """
    c, drops, pressures = np.uint64(len(room.corners)), room.drops, room.pressures
    pressure_drops(mass, flux, column, room)
    store(pressures, (0, column), filled(0.0))
    for s in room.order[1 : len(mass)]:
        way, back = room.exits[s], room.facing[room.exits[s]]
        step = load(drops, (way, 0)) - load(drops, (back, 0))
        store(pressures, (s, column), load(pressures, (back // c, column)) + step)
    for row in range(chords):
        way, back = room.chords[row], room.facing[room.chords[row]]
        apart = load(pressures, (back // c, column)) - load(pressures, (way // c, column))
        store(room.system, (row, target), apart + load(drops, (way, 0)) - load(drops, (back, 0)))


@tight
def pressure_drops(mass: FloatArray, flux: FloatArray, column: int, room: Room) -> None:
    """Set `room.drops` to each simplex's mass matrix times its outflows."""
    c = len(room.corners)
    for s in range(len(mass)):
        for i in range(c):
            drop = mass[s, i, 0] * load(flux, (s * c, column))
            for j in range(1, c):
                drop += mass[s, i, j] * load(flux, (s * c + j, column))
            store(room.drops, (s * c + i, 0), drop)
