"""A spanning tree of one polytope's simplices, and the fluxes and pressures along it.

The flux through each *chord*, a facet that the tree leaves out, and through the cell's faces may be chosen freely. That
through a simplex's *exit*, the side towards the root, then follows from its net outflow. A *flow* is one of all these
numbers: the faces come first, then the exits by simplex, then the chords. Kernels treat `LANES` fluxes at once.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ..arrays.compiled import tight
from ..arrays.cursors import aligned_zeros, at
from ..arrays.lanes import LANES, Lanes, filled, load, store
from ..arrays.types import FloatArray
from ..errors import ComputationError
from .roots import CORNERS, MASSES, ROWS

_CLASSES, _TERMS = 64, 16


class Tree(NamedTuple):
    """Work arrays. Simplices count from the cell's first, and side i of simplex s is `CORNERS` s + i.

    Attributes:
        nets: The net outflow of each simplex.
        flows: By side: the flow that passes through it.
        shares: By side: its outflow for a unit of that flow.
        facing: By side: the one that faces it, or -1 on the cell's boundary.
        queues: The first and the last waiting side of each class of resistance, and then the next after each side.
        exits: By simplex: its exit, or -1 while the tree lacks it.
        order: The exits, each after its parent's.
        places: In that order: where the flows of the exit and of the three other sides are in `flux` and `drives`.
        terms: In that order: the shares of those three sides, and the simplex's energy as a quadratic in their flows.
        flux: `Lanes` for each flow.
        drives: `Lanes` for each flow: the pressure on an exit, and else the flux's energy product with a unit of it.
    """

    nets: FloatArray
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


def empty_tree(simplices: int, flows: int) -> Tree:
    """For cells with at most so many."""
    sides = CORNERS * simplices
    return Tree(
        nets=np.zeros(simplices),
        flows=np.zeros(sides, np.int32),
        shares=np.zeros(sides),
        facing=np.zeros(sides, np.int32),
        queues=np.zeros(2 * _CLASSES + sides + 1, np.int32),
        exits=np.zeros(simplices, np.int32),
        order=np.zeros(simplices, np.int32),
        places=np.zeros(sides, np.int32),
        terms=aligned_zeros(simplices * _TERMS),
        flux=aligned_zeros((flows + LANES) * LANES),
        drives=aligned_zeros((flows + LANES) * LANES),
    )


@tight
def other_sides(way: int) -> tuple[int, int, int]:
    """The three of a simplex beside this one, all counted within it."""
    return way ^ 1, way ^ 2, way ^ 3


@tight
def grow(tree: Tree, roots: FloatArray, neighbours: np.ndarray, first: int, faces: int) -> int:
    """Complete a tree that has the nets, and the boundary's flows and shares. Returns the number of chords.

    It is Prim's tree of least resistance, up to a factor of 4. Slivers end up as leaves, where their large entries
    cannot swamp the energy of the other cycles. The root's exit is on the boundary, and takes what rounding leaves.
    """
    (n, c), stride, table = neighbours.shape, roots.shape[1] * LANES, at(roots, MASSES)
    flows, shares, facing, exits = at(tree.flows, 0), at(tree.shares, 0), at(tree.facing, 0), at(tree.exits, 0)
    heads, tails, after = at(tree.queues, 0), at(tree.queues, _CLASSES), at(tree.queues, 2 * _CLASSES + 1)
    way, least = 0, np.inf
    for s in range(n):
        exits[s], facing[CORNERS * s + 3] = -1, -1
        for i in range(c):
            other, cost = at(neighbours, s * c)[i] - first * c, table[s * stride + i]
            inside = 0 <= other < n * c
            facing[CORNERS * s + i] = (other + np.uint32(other) // np.uint32(3) * (c == 3)) if inside else -1
            if not inside and cost < least:
                way, least = CORNERS * s + i, cost

    waiting, middle, chords = 0, _class_of(least) - _CLASSES // 2, 0
    for done in range(n):
        s = way // CORNERS
        at(tree.order, 0)[done] = exits[s] = way
        for i in other_sides(way % CORNERS):
            side, other = CORNERS * s + i, facing[CORNERS * s + i]
            if other < 0:
                continue
            if exits[other // CORNERS] >= 0:
                flows[side] = flows[other] = faces + n + chords
                shares[side], shares[other], chords = 1.0, -1.0, chords + 1
                continue
            cost = table[s * stride + i] + table[other // CORNERS * stride + other % CORNERS]
            kind = min(max(_class_of(cost) - middle, 0), _CLASSES - 1)
            queued = waiting >> kind & 1
            after[tails[kind] if queued else -1], heads[kind] = other, heads[kind] if queued else other
            tails[kind], waiting = other, waiting | 1 << kind
        if done == n - 1:
            break
        while exits[way // CORNERS] >= 0:
            if not waiting:
                raise ComputationError("a cell of the mesh is made of parts that share no face")
            kind = trailing_zeros(waiting)
            way = heads[kind]
            heads[kind], waiting = after[way], waiting ^ (way == tails[kind]) << kind
        flows[facing[way]], shares[facing[way]] = faces + way // CORNERS, -1.0
    _tabulate(tree, roots, faces)
    return chords


@tight
def _class_of(cost: float) -> int:
    """The exponent of a positive number, to the base 4."""
    return int(np.float64(cost).view(np.int64)) >> 53


@tight
def _tabulate(tree: Tree, roots: FloatArray, faces: int) -> None:
    for t in range(len(roots)):
        s, way = at(tree.order, t)[0] // CORNERS, at(tree.order, t)[0] % CORNERS
        (i, j, k), own, net = other_sides(way), at(roots, s * roots.shape[1] * LANES), at(tree.nets, s)[0]
        flows, shares, places = at(tree.flows, CORNERS * s), at(tree.shares, CORNERS * s), at(tree.places, CORNERS * t)
        places[0], places[1], places[2], places[3] = (
            LANES * (faces + s),
            LANES * flows[i],
            LANES * flows[j],
            LANES * flows[k],
        )
        aa = ab = ac = bb = bc = cc = an = bn = cn = 0.0
        for row in range(roots.shape[1] - 1):
            p = at(own, ROWS + row * LANES)
            a, b, c, e = (
                shares[i] * (p[i] - p[way]),
                shares[j] * (p[j] - p[way]),
                shares[k] * (p[k] - p[way]),
                net * p[way],
            )
            aa, ab, ac, bb, bc, cc = aa + a * a, ab + a * b, ac + a * c, bb + b * b, bc + b * c, cc + c * c
            an, bn, cn = an + a * e, bn + b * e, cn + c * e
        terms = (
            shares[i],
            shares[j],
            shares[k],
            net,
            aa,
            ab,
            ac,
            bb,
            bc,
            cc,
            an,
            bn,
            cn,
            own[MASSES + way] * net * net,
        )
        for term in range(len(terms)):
            at(tree.terms, t * _TERMS)[term] = terms[term]


@tight
def outflows_of(tree: Tree, t: int) -> tuple[Lanes, Lanes, Lanes]:
    """Of the simplex at this place in the order, through its `other_sides`."""
    places, shares, flux = at(tree.places, CORNERS * t), at(tree.terms, t * _TERMS), at(tree.flux, 0)
    return shares[0] * load(flux, places[1]), shares[1] * load(flux, places[2]), shares[2] * load(flux, places[3])


@tight
def respond(tree: Tree, n: int, sourced: Lanes) -> Lanes:
    """From the flux through faces and chords, and `sourced` times the nets, find that through exits, and the drives.

    Those of faces and chords are added to what they hold. Returns the sum of the nets times the simplices' pressures.
    """
    flux, drives = at(tree.flux, 0), at(tree.drives, 0)
    for t in range(n - 1, -1, -1):
        place, (a, b, c) = at(tree.places, CORNERS * t)[0], outflows_of(tree, t)
        store(flux, place, at(tree.terms, t * _TERMS)[3] * sourced - a - b - c)
        store(drives, place, filled(0.0))
    total = filled(0.0)
    for t in range(n):
        places, e = at(tree.places, CORNERS * t), at(tree.terms, t * _TERMS)
        i, j, k, pressure = places[1], places[2], places[3], load(drives, places[0])
        a, b, c = load(flux, i), load(flux, j), load(flux, k)
        total += e[13] * sourced + e[10] * a + e[11] * b + e[12] * c + e[3] * pressure
        x = e[10] * sourced + e[4] * a + e[5] * b + e[6] * c - e[0] * pressure
        y = e[11] * sourced + e[5] * a + e[7] * b + e[8] * c - e[1] * pressure
        z = e[12] * sourced + e[6] * a + e[8] * b + e[9] * c - e[2] * pressure
        store(drives, i, load(drives, i) + x)
        store(drives, j, load(drives, j) + y)
        store(drives, k, load(drives, k) + z)
    return total
