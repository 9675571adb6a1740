"""The local Neumann problem: the RT0 flux of least energy in a polytope, given its divergence and its outflow.

A spanning tree of the polytope's simplices gives one flux with that divergence. Every other differs from it by flows
around the cycles that the remaining facets close, and the energy is minimised over those. So the divergence is met to
rounding, however badly shaped the simplices are.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ..arrays.compiled import compiled
from ..arrays.dense import cholesky, solve_lower, solve_upper
from ..arrays.types import FloatArray, IntArray
from ..errors import ComputationError, InputError
from ..mesh.mesh import Mesh
from ..parallel.exchange import largest
from .kernels import SIMPLICES_AT_ONCE, Kernels

MAX_SIMPLICES_IN_CELL = 6_000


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
    outflows, pressures = outflows.copy(), np.empty(len(divergences))
    if mesh.cell_count == mesh.simplex_count:
        return outflows, np.zeros(len(divergences))
    for cells, rows in cell_batches(mesh):
        offsets = mesh.simplex_offsets[cells.start : cells.stop + 1]
        submesh = mesh.submesh
        _lift(offsets, kernels.flux_mass(rows), submesh.neighbours, submesh.volumes, outflows, divergences, pressures)
    return outflows, pressures


@compiled
def _lift(
    offsets: IntArray,
    mass: FloatArray,
    neighbours: IntArray,
    volumes: FloatArray,
    outflows: FloatArray,
    divergences: FloatArray,
    pressures: FloatArray,
) -> None:
    for cell in range(len(offsets) - 1):
        a, b = offsets[cell], offsets[cell + 1]
        flux, net = outflows[a:b].reshape(b - a, -1, 1), divergences[a:b].reshape(-1, 1)
        found = lift_in_cell(mass[a - offsets[0] : b - offsets[0]], neighbours[a:b], a, volumes[a:b], flux, net)
        for s in range(b - a):
            pressures[a + s] = found[s, 0]


@compiled
def lift_in_cell(
    mass: FloatArray, neighbours: IntArray, first: int, volumes: FloatArray, outflows: FloatArray, net: FloatArray
) -> FloatArray:
    """Solve r problems in one cell of n simplices, of which the first is `first`. Returns the pressures, (n, r).

    `outflows` has shape (n, d + 1, r) and is completed in place; the divergences `net` have shape (n, r).
    """
    n, c, r = outflows.shape
    facing = np.empty(n * c, np.int64)
    for side in range(n * c):
        other = neighbours[side // c, side % c] - first * c
        facing[side] = other if 0 <= other < n * c else -1
    order, exits = _spanning_tree(mass, facing)
    chords, m = np.empty(n * c, np.int64), 0
    for side in range(n * c):
        if facing[side] > side and exits[side // c] != side and exits[facing[side] // c] != facing[side]:
            chords[m] = side
            m += 1
    flux = outflows.reshape(n * c, r)
    for k in range(m):
        flux[chords[k]] = flux[facing[chords[k]]] = 0.0
    _carry(flux, net, facing, order, exits)

    if m:
        cycles = np.zeros((n * c, m))
        for k in range(m):
            cycles[chords[k], k], cycles[facing[chords[k]], k] = 1.0, -1.0
        _carry(cycles, np.zeros((0, m)), facing, order, exits)
        energy, slopes = _cycle_system(mass, cycles, flux)
        cholesky(energy)
        solve_lower(energy, slopes)
        solve_upper(energy, slopes)
        for k in range(m):
            for j in range(r):
                flux[chords[k], j], flux[facing[chords[k]], j] = -slopes[k, j], slopes[k, j]
        _carry(flux, net, facing, order, exits)

    # Both simplices of a facet see the same pressure on it: their own, less that row of mass times outflows.
    pressures = np.zeros((n, r))
    for s in order[1:]:
        parent = facing[exits[s]] // c
        for j in range(r):
            pressures[s, j] = pressures[parent, j]
            for i in range(c):
                pressures[s, j] += mass[s, exits[s] % c, i] * outflows[s, i, j]
                pressures[s, j] -= mass[parent, facing[exits[s]] % c, i] * outflows[parent, i, j]
    for j in range(r):
        integral, volume = 0.0, 0.0
        for s in range(n):
            integral += volumes[s] * pressures[s, j]
            volume += volumes[s]
        for s in range(n):
            pressures[s, j] -= integral / volume
    return pressures


@compiled
def _spanning_tree(mass: FloatArray, facing: IntArray) -> tuple[IntArray, IntArray]:
    """Prim's tree of least resistance: the simplices, parents first, and the side that leads to each one's parent.

    Slivers end up as leaves, where their large entries cannot swamp the energy of the other cycles.
    """
    n, c = mass.shape[0], mass.shape[1]
    order, exits, costs = np.arange(n), np.full(n, -1, np.int64), np.full(n, np.inf)
    costs[0] = 0.0
    for done in range(n):
        best = done
        for k in range(done + 1, n):
            if costs[order[k]] < costs[order[best]]:
                best = k
        s = order[best]
        if costs[s] == np.inf:
            raise ComputationError("a cell of the mesh is made of parts that share no face")
        order[best], order[done], costs[s] = order[done], s, -1.0
        for i in range(c):
            other = facing[s * c + i]
            if other >= 0:
                cost = mass[s, i, i] + mass[other // c, other % c, other % c]
                if cost < costs[other // c]:
                    costs[other // c], exits[other // c] = cost, other
    return order, exits


@compiled
def _carry(flux: FloatArray, net: FloatArray, facing: IntArray, order: IntArray, exits: IntArray) -> None:
    """From the leaves up, set the flux to each simplex's parent so that its net outflow is `net`, or zero."""
    c = len(facing) // len(order)
    for k in range(len(order) - 1, 0, -1):
        s = order[k]
        way, back = exits[s], facing[exits[s]]
        for j in range(flux.shape[1]):
            flux[way, j] = net[s, j] if len(net) else 0.0
        for side in range(s * c, s * c + c):
            if side != way:
                for j in range(flux.shape[1]):
                    flux[way, j] -= flux[side, j]
        for j in range(flux.shape[1]):
            flux[back, j] = -flux[way, j]


@compiled
def _cycle_system(mass: FloatArray, cycles: FloatArray, flux: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The energy products of the cycles with each other (lower triangle), and with the fluxes."""
    c, m = mass.shape[1], cycles.shape[1]
    energy, slopes = np.zeros((m, m)), np.zeros((m, flux.shape[1]))
    passing, weighted = np.empty(m, np.int64), np.empty(c)
    for s in range(len(mass)):
        count = 0
        for k in range(m):
            size = 0.0
            for i in range(c):
                size += abs(cycles[s * c + i, k])
            if size == 0:
                continue
            passing[count] = k
            count += 1
            for i in range(c):
                weighted[i] = 0.0
                for j in range(c):
                    weighted[i] += mass[s, i, j] * cycles[s * c + j, k]
            for i in range(c):
                for other in range(count):
                    energy[k, passing[other]] += weighted[i] * cycles[s * c + i, passing[other]]
                for j in range(flux.shape[1]):
                    slopes[k, j] += weighted[i] * flux[s * c + i, j]
    return energy, slopes
