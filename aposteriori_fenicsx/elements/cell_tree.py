"""A spanning tree of one polytope's simplices, which gives the RT0 fluxes with a prescribed divergence.

The local Neumann problem of `lifting` minimises the energy over such fluxes. The tree turns that constrained problem
into a free one, as the loop method does for an electrical network. Its nodes are the simplices, and its links are
facets between them.

- A simplex's *exit* is its side towards the root.
- A *chord* is an interior facet that the tree leaves out. It closes one cycle.
- A *flow* is the flux through a face of the cell, an exit or a chord. Flows are numbered in that order: the faces,
  then the exits by simplex, then the chords.

The flows through faces and chords may be chosen freely. That through each exit then follows from its simplex's mass
balance, from the leaves to the root. The kernels treat `LANES` fluxes at once.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ..errors import ComputationError
from ..kernels.compiled import njit_inline
from ..kernels.cursors import aligned_zeros, at
from ..kernels.lanes import LANES, Lanes, filled, load, store
from ..kernels.types import FloatArray
from .simplex_roots import CORNERS, MASSES, ROWS

# Sides wait in one queue for each power of 4 of their resistance. One bit of an integer tells whether it is empty.
_BUCKETS = 64

# The columns of `Tree.terms`. With a, b and c the flows through a simplex's `other_sides`, and n the factor of its net
# outflow, `_AB` is the energy product of a unit of a with a unit of b, and so on. Each of those leaves by the exit.
_SHARE_A, _SHARE_B, _SHARE_C, _NET, _AA, _AB, _AC, _BB, _BC, _CC, _AN, _BN, _CN, _NN = range(14)
# A row is padded to whole cache lines.
_TERMS = 16


class Tree(NamedTuple):
    """One cell's tree at a time. Simplices count from the cell's first, and side i of simplex s is `CORNERS` s + i.

    Attributes:
        net_outflows: By simplex: the integral of the prescribed divergence.
        flows: By side: the number of the flow that passes through it.
        shares: By side: its outflow for a unit of that flow.
        facing: By side: the side that faces it, or -1 on the cell's boundary.
        queues: For `grow_tree`: the first and the last waiting side of each bucket, and then the next after each side.
        exits: By simplex: its exit, or -1 while the tree lacks it.
        order: The exits from the root to the leaves, each after its parent's.
        places: In that order: where the flows of the exit and of the three other sides are in `flux` and `drives`.
        terms: In that order: the shares of those three sides, and the simplex's energy as a quadratic in their flows.
        flux: `Lanes` for each flow: its value.
        drives: `Lanes` for each flow. For an exit it is the pressure on that facet. For a face or a chord it is the
            energy product of the flux with a unit of that flow, which is the pressure drop along its path.
    """

    net_outflows: FloatArray
    flows: np.ndarray
    shares: FloatArray
    facing: np.ndarray
    queues: np.ndarray
    exits: np.ndarray
    order: np.ndarray
    places: np.ndarray
    terms: FloatArray
    flux: FloatArray
    drives: FloatArray


def empty_tree(simplex_count: int, flow_count: int) -> Tree:
    """Allocate a tree for any cell with at most so many simplices and flows."""
    side_count = CORNERS * simplex_count
    return Tree(
        net_outflows=np.zeros(simplex_count),
        flows=np.zeros(side_count, np.int32),
        shares=np.zeros(side_count),
        facing=np.zeros(side_count, np.int32),
        queues=np.zeros(2 * _BUCKETS + side_count + 1, np.int32),
        exits=np.zeros(simplex_count, np.int32),
        order=np.zeros(simplex_count, np.int32),
        places=np.zeros(side_count, np.int32),
        terms=aligned_zeros(simplex_count * _TERMS),
        flux=aligned_zeros((flow_count + LANES) * LANES),
        drives=aligned_zeros((flow_count + LANES) * LANES),
    )


@njit_inline
def other_sides(side: int) -> tuple[int, int, int]:
    """The three numbers from 0 to 3 other than this one. A triangle has a fourth side, through which nothing flows."""
    return side ^ 1, side ^ 2, side ^ 3


@njit_inline
def grow_tree(tree: Tree, roots: FloatArray, neighbours: np.ndarray, first_simplex: int, face_count: int) -> int:
    """Span a cell's simplices by Prim's tree of least resistance, up to a factor of 4.

    A side's resistance is its diagonal entry of the RT0 mass matrix. Slivers so end up as leaves, where their large
    entries cannot swamp the energy of the other cycles. The root's exit is on the boundary, and takes what rounding
    leaves.

    Args:
        tree: Has the net outflows, and the flows and shares of the sides on the cell's boundary. The rest is filled.
        roots: The `simplex_roots` of the cell's simplices.
        neighbours: Their rows of `Submesh.neighbours`.
        first_simplex: The number of the first of them in the submesh.
        face_count: The number of the cell's faces.

    Returns:
        The number of chords.
    """
    simplex_count = len(neighbours)
    stride = roots.shape[1] * LANES
    resistances = at(roots, MASSES)
    flows = at(tree.flows, 0)
    shares = at(tree.shares, 0)
    facing = at(tree.facing, 0)
    exits = at(tree.exits, 0)
    heads = at(tree.queues, 0)
    tails = at(tree.queues, _BUCKETS)
    successors = at(tree.queues, 2 * _BUCKETS + 1)

    exit_side, root_resistance = _connect_sides(tree, roots, neighbours, first_simplex)
    lowest_exponent = _exponent(root_resistance) - _BUCKETS // 2
    occupied = 0  # Bit b is set while a side waits in bucket b.
    chord_count = 0
    for step in range(simplex_count):
        s = exit_side // CORNERS
        at(tree.order, 0)[step] = exits[s] = exit_side

        # Each other side of the new simplex is on the boundary, or closes a cycle, or leads to a candidate.
        for i in other_sides(exit_side % CORNERS):
            side = CORNERS * s + i
            other = facing[side]
            if other < 0:
                continue
            if exits[other // CORNERS] >= 0:
                flows[side] = flows[other] = face_count + simplex_count + chord_count
                shares[side] = 1.0
                shares[other] = -1.0
                chord_count += 1
                continue
            resistance = resistances[s * stride + i] + resistances[other // CORNERS * stride + other % CORNERS]
            bucket = min(max(_exponent(resistance) - lowest_exponent, 0), _BUCKETS - 1)
            # An empty queue writes to the spare entry -1, which saves a branch.
            queued = occupied >> bucket & 1
            successors[tails[bucket] if queued else -1] = other
            heads[bucket] = heads[bucket] if queued else other
            tails[bucket] = other
            occupied |= 1 << bucket
        if step == simplex_count - 1:
            break

        # The next exit is the waiting side of least resistance whose simplex is not yet in the tree.
        while exits[exit_side // CORNERS] >= 0:
            if not occupied:
                raise ComputationError("a cell of the mesh is made of parts that share no face")
            bucket = trailing_zeros(occupied)
            exit_side = heads[bucket]
            occupied ^= (exit_side == tails[bucket]) << bucket
            heads[bucket] = successors[exit_side]
        entrance = facing[exit_side]
        flows[entrance] = face_count + exit_side // CORNERS
        shares[entrance] = -1.0
    _tabulate_energies(tree, roots, face_count)
    return chord_count


@njit_inline
def _connect_sides(tree: Tree, roots: FloatArray, neighbours: np.ndarray, first_simplex: int) -> tuple[int, float]:
    """Fill `facing` and clear `exits`. Returns the boundary side of least resistance, and that resistance."""
    simplex_count, corner_count = neighbours.shape
    stride = roots.shape[1] * LANES
    resistances = at(roots, MASSES)
    facing = at(tree.facing, 0)
    best_side = 0
    least = np.inf
    for s in range(simplex_count):
        at(tree.exits, 0)[s] = -1
        facing[CORNERS * s + 3] = -1
        for i in range(corner_count):
            other = at(neighbours, s * corner_count)[i] - first_simplex * corner_count
            resistance = resistances[s * stride + i]
            inside = 0 <= other < simplex_count * corner_count
            # The submesh counts three sides to a triangle, and the tree four.
            facing[CORNERS * s + i] = (other + np.uint32(other) // np.uint32(3) * (corner_count == 3)) if inside else -1
            if not inside and resistance < least:
                best_side = CORNERS * s + i
                least = resistance
    return best_side, least


@njit_inline
def _exponent(resistance: float) -> int:
    """The exponent of a positive number to the base 4, plus a constant, read from its bits."""
    return int(np.float64(resistance).view(np.int64)) >> 53


@njit_inline
def _tabulate_energies(tree: Tree, roots: FloatArray, face_count: int) -> None:
    """Fill `places` and `terms`: eliminate each simplex's exit from its energy |P F|² by its mass balance."""
    for step in range(len(roots)):
        s = at(tree.order, step)[0] // CORNERS
        out = at(tree.order, step)[0] % CORNERS
        i, j, k = other_sides(out)
        root = at(roots, s * roots.shape[1] * LANES)
        net = at(tree.net_outflows, s)[0]
        flows = at(tree.flows, CORNERS * s)
        shares = at(tree.shares, CORNERS * s)

        places = at(tree.places, CORNERS * step)
        places[0] = LANES * (face_count + s)
        places[1] = LANES * flows[i]
        places[2] = LANES * flows[j]
        places[3] = LANES * flows[k]

        aa = ab = ac = bb = bc = cc = an = bn = cn = 0.0
        for row in range(roots.shape[1] - 1):
            p = at(root, ROWS + row * LANES)
            a = shares[i] * (p[i] - p[out])
            b = shares[j] * (p[j] - p[out])
            c = shares[k] * (p[k] - p[out])
            n = net * p[out]
            aa = aa + a * a
            ab = ab + a * b
            ac = ac + a * c
            bb = bb + b * b
            bc = bc + b * c
            cc = cc + c * c
            an = an + a * n
            bn = bn + b * n
            cn = cn + c * n
        nn = root[MASSES + out] * net * net
        terms = (shares[i], shares[j], shares[k], net, aa, ab, ac, bb, bc, cc, an, bn, cn, nn)
        for column in range(len(terms)):
            at(tree.terms, step * _TERMS)[column] = terms[column]


@njit_inline
def outflows_of(tree: Tree, step: int) -> tuple[Lanes, Lanes, Lanes]:
    """The flows out of the simplex at this place in the tree's order, through the `other_sides` of its exit."""
    places = at(tree.places, CORNERS * step)
    terms = at(tree.terms, step * _TERMS)
    flux = at(tree.flux, 0)
    return (
        terms[_SHARE_A] * load(flux, places[1]),
        terms[_SHARE_B] * load(flux, places[2]),
        terms[_SHARE_C] * load(flux, places[3]),
    )


@njit_inline
def sweep_tree(tree: Tree, simplex_count: int, source: Lanes) -> Lanes:
    """Complete the fluxes whose flows through faces and chords are in `tree.flux`, and find their `drives`.

    The drives of faces and chords are added to what they hold. Pressures are zero on the root's exit.

    Args:
        tree: From `grow_tree`.
        simplex_count: The cell's.
        source: For each flux, the factor of `net_outflows` in its divergence.

    Returns:
        The sum over the simplices of `net_outflows` times pressure. Where those are the simplices' shares of the
        volume, that is the cell's mean pressure.
    """
    flux = at(tree.flux, 0)
    drives = at(tree.drives, 0)
    # From the leaves to the root, each mass balance gives the flow through an exit.
    for step in range(simplex_count - 1, -1, -1):
        place = at(tree.places, CORNERS * step)[0]
        a, b, c = outflows_of(tree, step)
        store(flux, place, at(tree.terms, step * _TERMS)[_NET] * source - a - b - c)
        store(drives, place, filled(0.0))

    # From the root to the leaves, Darcy's law gives the pressure on the other sides from that on the exit.
    mean_pressure = filled(0.0)
    for step in range(simplex_count):
        places = at(tree.places, CORNERS * step)
        e = at(tree.terms, step * _TERMS)
        i, j, k = places[1], places[2], places[3]
        pressure = load(drives, places[0])
        a = load(flux, i)
        b = load(flux, j)
        c = load(flux, k)
        mean_pressure += e[_NN] * source + e[_AN] * a + e[_BN] * b + e[_CN] * c + e[_NET] * pressure
        drive_a = e[_AN] * source + e[_AA] * a + e[_AB] * b + e[_AC] * c - e[_SHARE_A] * pressure
        drive_b = e[_BN] * source + e[_AB] * a + e[_BB] * b + e[_BC] * c - e[_SHARE_B] * pressure
        drive_c = e[_CN] * source + e[_AC] * a + e[_BC] * b + e[_CC] * c - e[_SHARE_C] * pressure
        store(drives, i, load(drives, i) + drive_a)
        store(drives, j, load(drives, j) + drive_b)
        store(drives, k, load(drives, k) + drive_c)
    return mean_pressure
