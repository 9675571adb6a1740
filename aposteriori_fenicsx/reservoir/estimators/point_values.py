"""The phase pressures' values at the vertices of the submesh (the paper's Section 7.8).

They define the continuous pressure ζ_p of Section 7.9. The paper's definition "Potential point values on polytopal
meshes" (Section 5.7) averages the cells' pressures. Here each cell's pressure is first corrected by its fluxes, so that
an affine pressure is reproduced.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.compiled import Size, njit_inline
from ...kernels.lanes import load_quad, store_quad
from ...kernels.ragged import sum_by
from ...kernels.types import FloatArray, IndexArray, IntArray
from ...mesh.mesh import Mesh
from ...parallel.exchange import Route
from .face_fluxes import CellLists, SlotFlows, list_span, slot_outflows


class CellGeometry(NamedTuple):
    """What the kernels know of the shapes of the owned cells.

    Attributes:
        vertices: The list of each cell's vertices in the submesh.
        corners: The entries of those lists.
        sinking: By slot: the outflow of K g ∇z. A phase's flux -K∇P is its velocity less its density times that.
    """

    vertices: CellLists
    corners: IndexArray
    sinking: FloatArray


class PointMaps(NamedTuple):
    """`CellMatrices.vertex_weights` and `CellMatrices.vertex_corrections` of all owned cells, flat."""

    weights: FloatArray
    corrections: FloatArray


class MergedCells(NamedTuple):
    """The cells that were solved for, as the fine cells see them.

    Attributes:
        quads: Those of each owned merged cell.
        parents: See `Merging`.
        levels: Likewise.
        shares: Likewise.
        drops: Likewise.
        gravity: g.
    """

    quads: FloatArray
    parents: IntArray
    levels: IntArray
    shares: FloatArray
    drops: FloatArray
    gravity: float


class PointValues:
    """Averages the cells' values at the vertices, over all ranks. Collective."""

    def __init__(self, mesh: Mesh, geometry: CellGeometry, maps: PointMaps) -> None:
        self._comm = mesh.comm
        self._geometry = geometry
        self._maps = maps
        layout = mesh.submesh.vertex_layout
        corners = mesh.cell_vertices[0].values[: len(maps.weights)]
        weights = sum_by(corners, maps.weights, len(mesh.submesh.points))
        self._ghosts = np.flatnonzero((weights > 0) & ~layout.is_owned)
        self._route = Route(mesh.comm, layout.owners[self._ghosts])
        self._originals = layout.owned[self._route.send(layout.numbers[self._ghosts]) - layout.offsets[mesh.comm.rank]]
        self._inverse_weights = 1 / np.maximum(self._over_ranks(weights[:, None]), 1e-300)

    def of(self, size: Size, flows: SlotFlows, cells: MergedCells, work: FloatArray) -> FloatArray:
        """Shape (vertices, 4): each phase's point values. They are right on the vertices of the owned cells."""
        points = np.zeros((len(self._inverse_weights), 4))
        _add_cell_values(size, self._geometry, self._maps, flows, cells, work, points)
        points = self._over_ranks(points)
        points *= self._inverse_weights
        return points

    def _over_ranks(self, sums: FloatArray) -> FloatArray:
        """Complete sums by vertex in place."""
        if self._comm.size > 1:
            np.add.at(sums, self._originals, self._route.send(sums[self._ghosts]))
            sums[self._ghosts] = self._route.reply(sums[self._originals])
        return sums


@njit_inline
def _add_cell_values(
    size: Size,
    geometry: CellGeometry,
    maps: PointMaps,
    flows: SlotFlows,
    cells: MergedCells,
    work: FloatArray,
    points: FloatArray,
) -> None:
    """Add each cell's weighted values to its vertices."""
    width = 1 + len(size)
    place = 0
    for cell in range(len(cells.levels)):
        first_slot, sides = list_span(flows.slots.lists, cell)
        first_corner, corners = list_span(geometry.vertices, cell)
        pressure = load_quad(cells.quads, cells.parents[cell] * 2 * width)
        density = load_quad(cells.quads, cells.parents[cell] * 2 * width + 1)
        if cells.levels[cell]:
            pressure = (
                pressure + cells.gravity * cells.drops[cell] * density + load_quad(flows.potentials, cell * width)
            )
        for i in range(sides):
            slot_outflows(flows, cell, first_slot + i, width, 1, work, i)
            store_quad(work, i, load_quad(work, i) - geometry.sinking[np.uint64(first_slot + i)] * density)
        for v in range(corners):
            value = maps.weights[np.uint64(first_corner + v)] * pressure
            vertex = geometry.corners[np.uint64(first_corner + v)]
            for i in range(sides):
                value = value + maps.corrections[np.uint64(place + i)] * load_quad(work, i)
            place += sides
            store_quad(points, vertex, load_quad(points, vertex) + value)
