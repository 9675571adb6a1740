"""A flux that carries each cell's mass defect to the Dirichlet boundary, along a spanning forest of the cells.

Each cell drains through one face, its *exit*, into a neighbour that is nearer to the Dirichlet boundary. The flow
through an exit is the sum of the defects of all cells upstream. That equilibrates any face fluxes exactly, in one pass
and with no linear solve. The paths are those of least resistance, which keeps the correction's energy small.

An *outlet* is a face through which flow may leave: a Dirichlet face, or the one face whose pressure is fixed in a piece
of the domain that has only Neumann conditions.
"""

import heapq
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..kernels.compiled import njit_cached
from ..kernels.ragged import sum_by
from ..kernels.types import BoolArray, FloatArray, IntArray
from ..mesh.faces import Faces
from ..mesh.mesh import Mesh
from ..parallel.components import Parts, connected_parts
from ..parallel.exchange import reduced


@dataclass(frozen=True, eq=False)
class _Tree:
    """Nodes that drain into each other.

    Attributes:
        order: The nodes, each after the one that it drains into.
        targets: For each node, the one that it drains into, or -1 for a root.
    """

    order: IntArray
    targets: IntArray

    def accumulate(self, amounts: FloatArray) -> FloatArray:
        """What leaves each node: its own amount and all that drains into it. It overwrites the amounts."""
        return _accumulate(amounts, self.order, self.targets)


class _Exits(NamedTuple):
    """For each owned cell, the face through which it drains, and 1 or -1 as that face points out of it or in."""

    faces: IntArray
    signs: FloatArray


@dataclass(frozen=True, eq=False)
class Forest:
    """Paths of least resistance from every owned cell to an outlet.

    A *part* is a connected set of one rank's cells. A part that has no outlet drains, through one face, its *gate*,
    into a part that is nearer to one. Only the small tree of the parts is known to all ranks.

    Attributes:
        mesh: The cells.
        faces: The mesh's, and in a stack its links after them. Face fluxes have a value for each.
        cells: The tree of the owned cells.
        exits: Theirs.
        parts: The tree of all ranks' parts.
        cell_parts: The part of each local cell.
        gates: The slots, on owned and on ghost cells, through which parts drain.
    """

    mesh: Mesh
    faces: Faces
    cells: _Tree
    exits: _Exits
    parts: _Tree
    cell_parts: IntArray
    gates: IntArray

    def carry(
        self, source: FloatArray, face_flux: FloatArray, neumann_faces: IntArray, neumann_flux: FloatArray
    ) -> FloatArray:
        """The face fluxes whose sum with `face_flux` balances each cell's source. Collective.

        Args:
            source: Shape (local cells,): the integral of the source.
            face_flux: Shape (local faces,).
            neumann_faces: Boundary faces on which the result is prescribed. It is zero on the other boundary faces
                that are no outlets.
            neumann_flux: Its values there. In a piece with only Neumann conditions, the outlet also takes what
                rounding leaves over.

        Returns:
            Shape (local faces,).
        """
        faces = self.faces
        mass_defect = source - faces.divergence(face_flux)
        correction = np.zeros(len(faces))
        correction[neumann_faces] = neumann_flux
        np.subtract.at(mass_defect, faces.cells[neumann_faces, 0], neumann_flux)
        if self.mesh.comm.size > 1:
            self._pass_gates(mass_defect, correction)
        outflows = self.cells.accumulate(mass_defect[: self.mesh.owned_count])
        _add_at_exits(correction, outflows, self.exits)
        return faces.layout.update(correction)

    def _pass_gates(self, mass_defect: FloatArray, correction: FloatArray) -> None:
        """Set the correction at the gates, and move that much defect to the cells beyond them. Collective."""
        faces = self.faces
        owned = slice(self.mesh.owned_count)
        gate_faces = faces.of_cells.values[self.gates]
        upstream = faces.of_cells.rows[self.gates]
        downstream = faces.cells[gate_faces].sum(axis=1) - upstream
        part_defects = sum_by(self.cell_parts[owned], mass_defect[owned], len(self.parts.order))
        flows = self.parts.accumulate(reduced(self.mesh.comm, part_defects))[self.cell_parts[upstream]]
        correction[gate_faces] = faces.signs[self.gates] * flows
        np.subtract.at(mass_defect, upstream, flows)
        np.add.at(mass_defect, downstream, flows)


def grow_forest(mesh: Mesh, is_outlet: BoolArray, resistances: FloatArray, faces: Faces | None = None) -> Forest:
    """Find the paths of least resistance. Collective.

    Args:
        mesh: The cells.
        is_outlet: Shape (local faces,).
        resistances: Shape (local faces,): the energy of a unit flow through each face.
        faces: As in `Forest`; by default the mesh's.
    """
    faces = mesh.faces if faces is None else faces
    slots = faces.of_cells
    # By slot: the cell on the other side of the face, or a negative number.
    neighbours = faces.cells[slots.values, (faces.signs > 0).astype(np.int64)]
    outlets = np.flatnonzero(is_outlet[slots.values] & (slots.rows < mesh.owned_count))

    parts = connected_parts(mesh.layout, faces.cells[(faces.cells >= 0).all(axis=1)])
    outlet_counts = np.bincount(parts.of_nodes[slots.rows[outlets]], minlength=parts.count)
    part_tree = _tree_of_parts(parts, has_outlet=reduced(mesh.comm, outlet_counts) > 0)

    # Each part's gate is its best face towards its target. Its owner chooses, and tells all ranks the face's number.
    slot_parts = parts.of_nodes[slots.rows]
    candidates = np.flatnonzero((neighbours >= 0) & (parts.of_nodes[neighbours] == part_tree.targets[slot_parts]))
    owned = candidates[slots.rows[candidates] < mesh.owned_count]
    by_resistance = owned[np.argsort(resistances[slots.values[owned]], kind="stable")]
    owned_gates = by_resistance[np.unique(slot_parts[by_resistance], return_index=True)[1]]
    gate_numbers = np.full(parts.count, -1)
    gate_numbers[slot_parts[owned_gates]] = faces.layout.numbers[slots.values[owned_gates]]
    gate_numbers = reduced(mesh.comm, gate_numbers, MPI.MAX)
    gates = candidates[faces.layout.numbers[slots.values[candidates]] == gate_numbers[slot_parts[candidates]]]

    sinks = np.concatenate([outlets, owned_gates])
    exit_slots = _shortest_paths(
        slot_offsets=slots.offsets[: mesh.owned_count + 1],
        faces=slots.values,
        neighbours=neighbours,
        resistances=resistances,
        sinks=sinks,
        sink_cells=slots.rows[sinks],
    )
    downstream = neighbours[exit_slots]
    targets = np.where((downstream >= 0) & (downstream < mesh.owned_count), downstream, -1)
    return Forest(
        mesh=mesh,
        faces=faces,
        cells=_Tree(_roots_first(targets), targets),
        exits=_Exits(slots.values[exit_slots], faces.signs[exit_slots]),
        parts=part_tree,
        cell_parts=parts.of_nodes,
        gates=gates,
    )


def _tree_of_parts(parts: Parts, has_outlet: BoolArray) -> _Tree:
    """Search breadth first from one extra node, the outside, which is linked to every part that has an outlet."""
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


@njit_cached
def _shortest_paths(
    slot_offsets: IntArray,
    faces: IntArray,
    neighbours: IntArray,
    resistances: FloatArray,
    sinks: IntArray,
    sink_cells: IntArray,
) -> IntArray:
    """Dijkstra's algorithm from the slots `sinks`, of the cells `sink_cells`. Returns the slot of each cell's exit."""
    cell_count = len(slot_offsets) - 1
    exits = np.empty(cell_count, np.int64)
    distances = np.full(cell_count, np.inf)
    heap = [(0.0, 0)][:0]  # Empty, but of a type that Numba can tell.
    for k in range(len(sinks)):
        cell = sink_cells[k]
        if resistances[faces[sinks[k]]] < distances[cell]:
            distances[cell] = resistances[faces[sinks[k]]]
            exits[cell] = sinks[k]
            heapq.heappush(heap, (distances[cell], cell))
    settled_count = 0
    while heap:
        distance, cell = heapq.heappop(heap)
        if distance > distances[cell]:
            continue
        # A negative distance marks the cell as settled.
        distances[cell] = -1.0
        settled_count += 1
        for slot in range(slot_offsets[cell], slot_offsets[cell + 1]):
            other = neighbours[slot]
            through_cell = distance + resistances[faces[slot]]
            if 0 <= other < cell_count and through_cell < distances[other]:
                distances[other] = through_cell
                heapq.heappush(heap, (through_cell, other))
                for back in range(slot_offsets[other], slot_offsets[other + 1]):
                    if faces[back] == faces[slot]:
                        exits[other] = back
    assert settled_count == cell_count
    return exits


@njit_cached
def _roots_first(targets: IntArray) -> IntArray:
    """An order for a `_Tree` that follows the nodes' numbers closely, backwards, which the cache prefers."""
    # How many nodes that drain into each are still to be placed. The extra entry is that of the target -1.
    waiting = np.zeros(len(targets) + 1, np.int64)
    for target in targets:
        waiting[target] += 1
    order = np.empty_like(targets)
    place = len(targets)
    for last in range(len(targets)):
        node = last
        while 0 <= node <= last and not waiting[node]:
            place -= 1
            order[place] = node
            node = targets[node]
            waiting[node] -= 1
    return order


@njit_cached
def _accumulate(amounts: FloatArray, order: IntArray, targets: IntArray) -> FloatArray:
    for node in order[::-1]:
        if targets[node] >= 0:
            amounts[targets[node]] += amounts[node]
    return amounts


@njit_cached
def _add_at_exits(face_flux: FloatArray, outflows: FloatArray, exits: _Exits) -> None:
    """`np.add.at(face_flux, exits.faces, exits.signs * outflows)`."""
    for cell in range(len(exits.faces)):
        face_flux[exits.faces[cell]] += exits.signs[cell] * outflows[cell]
