"""A flux that carries each cell's imbalance to the pressure boundary, along a spanning forest of the cells."""

import heapq
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..arrays.compiled import compiled
from ..arrays.ragged import sum_by
from ..arrays.types import BoolArray, FloatArray, IntArray
from ..mesh.mesh import Mesh
from ..parallel.components import Parts, connected_parts
from ..parallel.exchange import reduced


@dataclass(frozen=True, eq=False)
class _Tree:
    """Nodes, each after the one that it drains into; and for each node that one, or -1."""

    order: IntArray
    targets: IntArray

    def accumulate(self, amounts: FloatArray) -> FloatArray:
        """What leaves each node: its own amount and all that drains into it. It overwrites the amounts."""
        return _accumulate(amounts, self.order, self.targets)


@dataclass(frozen=True, eq=False)
class Forest:
    """Paths of least resistance from every owned cell to a held face.

    A connected part of a rank's cells that has no held face drains, through one *gate*, into a part that is nearer to
    one. Only the small tree of those parts is known to all ranks.

    Attributes:
        mesh: The cells.
        cells: The tree of the owned cells.
        exits: The face through which each owned cell drains, and its sign there.
        parts: The tree of all ranks' parts.
        cell_parts: The part of each local cell.
        gates: The slots, on owned and on ghost cells, through which parts drain.
    """

    mesh: Mesh
    cells: _Tree
    exits: tuple[IntArray, FloatArray]
    parts: _Tree
    cell_parts: IntArray
    gates: IntArray

    def carry(self, source: FloatArray, face_flux: FloatArray, walls: IntArray, flows: FloatArray) -> FloatArray:
        """Face fluxes whose sum with `face_flux` balances each cell's source. Collective.

        They are `flows` on the boundary faces `walls`, and zero on the others that are not held. A floating piece's
        anchor takes what rounding leaves over in that piece.
        """
        mesh, faces, slots = self.mesh, self.mesh.faces, self.mesh.faces.of_cells
        flux, excess = np.zeros(len(faces)), source - faces.divergence(face_flux)
        flux[walls] = flows
        np.subtract.at(excess, faces.cells[walls, 0], flows)
        if mesh.comm.size > 1:
            by_part = sum_by(self.cell_parts[: mesh.owned_count], excess[: mesh.owned_count], len(self.parts.order))
            handed = self.parts.accumulate(reduced(mesh.comm, by_part))[self.cell_parts[slots.rows[self.gates]]]
            flux[slots.values[self.gates]] = faces.signs[self.gates] * handed
            pairs = faces.cells[slots.values[self.gates]]
            np.subtract.at(excess, slots.rows[self.gates], handed)
            np.add.at(excess, pairs.sum(axis=1) - slots.rows[self.gates], handed)
        _send_out(flux, self.cells.accumulate(excess[: mesh.owned_count]), *self.exits)
        return faces.layout.update(flux)


def grow_forest(mesh: Mesh, held: BoolArray, resistances: FloatArray) -> Forest:
    """The forest for these held faces, and these resistances by face. Collective."""
    faces, slots = mesh.faces, mesh.faces.of_cells
    parts = connected_parts(mesh.layout, faces.cells[(faces.cells >= 0).all(axis=1)])
    beyond = faces.cells[slots.values, (faces.signs > 0).astype(np.int64)]
    outlets = np.flatnonzero(held[slots.values] & (slots.rows < mesh.owned_count))
    part_tree = _tree_of_parts(
        parts, reduced(mesh.comm, sum_by(parts.of_nodes[slots.rows[outlets]], outlets >= 0, parts.count)) > 0
    )

    # Each part's gate is its best face towards its target. Its owner chooses, and tells all ranks the face's number.
    own_parts = parts.of_nodes[slots.rows]
    towards = np.flatnonzero((beyond >= 0) & (parts.of_nodes[beyond] == part_tree.targets[own_parts]))
    mine = towards[slots.rows[towards] < mesh.owned_count]
    mine = mine[np.argsort(resistances[slots.values[mine]], kind="stable")]
    mine = mine[np.unique(own_parts[mine], return_index=True)[1]]
    numbers = np.full(parts.count, -1)
    numbers[own_parts[mine]] = faces.layout.numbers[slots.values[mine]]
    numbers = reduced(mesh.comm, numbers, MPI.MAX)
    gates = towards[faces.layout.numbers[slots.values[towards]] == numbers[own_parts[towards]]]

    starts = np.concatenate([outlets, mine])
    exits = _shortest_paths(
        slots.offsets[: mesh.owned_count + 1], slots.values, beyond, resistances, starts, slots.rows[starts]
    )
    targets = np.where(beyond[exits] < mesh.owned_count, np.maximum(beyond[exits], -1), -1)
    return Forest(
        mesh,
        _Tree(_downhill(targets), targets),
        (slots.values[exits], faces.signs[exits]),
        part_tree,
        parts.of_nodes,
        gates,
    )


def _tree_of_parts(parts: Parts, has_outlet: BoolArray) -> _Tree:
    if has_outlet.all():
        return _Tree(np.arange(parts.count), np.full(parts.count, -1))
    # These take a tenth of a small run's time to import.
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import breadth_first_order

    outside = parts.count
    links = np.concatenate([parts.links, np.column_stack(np.broadcast_arrays(np.flatnonzero(has_outlet), outside))])
    graph = coo_array((np.ones(len(links), bool), tuple(links.T)), shape=(outside + 1, outside + 1))
    order, targets = breadth_first_order(graph, outside, directed=False)
    return _Tree(order[1:].astype(np.int64), np.where(targets == outside, -1, targets)[:-1].astype(np.int64))


@compiled
def _shortest_paths(
    offsets: IntArray, faces: IntArray, beyond: IntArray, resistances: FloatArray, outlets: IntArray, cells: IntArray
) -> IntArray:
    """Dijkstra's algorithm from the slots `outlets`, of the given cells. Returns the slot of each cell's exit."""
    count = len(offsets) - 1
    exits, distances = np.empty(count, np.int64), np.full(count, np.inf)
    heap = [(0.0, 0)][:0]
    for k in range(len(outlets)):
        if resistances[faces[outlets[k]]] < distances[cells[k]]:
            distances[cells[k]], exits[cells[k]] = resistances[faces[outlets[k]]], outlets[k]
            heapq.heappush(heap, (distances[cells[k]], cells[k]))
    done = 0
    while heap:
        distance, cell = heapq.heappop(heap)
        if distance > distances[cell]:
            continue
        distances[cell] = -1.0
        done += 1
        for slot in range(offsets[cell], offsets[cell + 1]):
            other, through = beyond[slot], distance + resistances[faces[slot]]
            if 0 <= other < count and through < distances[other]:
                distances[other] = through
                heapq.heappush(heap, (through, other))
                for back in range(offsets[other], offsets[other + 1]):
                    if faces[back] == faces[slot]:
                        exits[other] = back
    assert done == count
    return exits


@compiled
def _downhill(targets: IntArray) -> IntArray:
    """An order for a `_Tree` that is close to that of the nodes' numbers, which the cache prefers."""
    waiting, order, place = np.zeros(len(targets) + 1, np.int64), np.empty_like(targets), len(targets)
    for target in targets:
        waiting[target] += 1
    for last in range(len(targets)):
        node = last
        while 0 <= node <= last and not waiting[node]:
            place -= 1
            order[place], node = node, targets[node]
            waiting[node] -= 1
    return order


@compiled
def _accumulate(amounts: FloatArray, order: IntArray, targets: IntArray) -> FloatArray:
    for node in order[::-1]:
        if targets[node] >= 0:
            amounts[targets[node]] += amounts[node]
    return amounts


@compiled
def _send_out(flux: FloatArray, amounts: FloatArray, faces: IntArray, signs: FloatArray) -> None:
    for cell in range(len(faces)):
        flux[faces[cell]] += signs[cell] * amounts[cell]
