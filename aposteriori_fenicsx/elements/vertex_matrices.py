"""S_FE and M_FE: the P1 matrices of each polytope."""

from ..arrays.blocks import Blocks
from ..arrays.compiled import compiled
from ..arrays.types import FloatArray, IntArray
from ..mesh.mesh import Mesh


def vertex_matrices(mesh: Mesh, cells: slice, tensors: FloatArray) -> Blocks:
    """Sum P1 element matrices over a range of cells: S_FE from the stiffness matrices, M_FE from the mass matrices."""
    vertices, slots = mesh.cell_vertices
    bounds = slice(cells.start, cells.stop + 1)
    rows = vertices.offsets[bounds] - vertices.offsets[cells.start]
    blocks = Blocks.zeros(rows, rows)
    _sum_by_cell(mesh.simplex_offsets[bounds], vertices.offsets[bounds], slots, tensors, blocks.values, blocks.offsets)
    return blocks


@compiled
def _sum_by_cell(
    simplex_offsets: IntArray,
    vertex_offsets: IntArray,
    slots: IntArray,
    tensors: FloatArray,
    values: FloatArray,
    offsets: IntArray,
) -> None:
    for cell in range(len(offsets) - 1):
        first, size = vertex_offsets[cell], vertex_offsets[cell + 1] - vertex_offsets[cell]
        for s in range(simplex_offsets[cell], simplex_offsets[cell + 1]):
            for i in range(slots.shape[1]):
                for j in range(slots.shape[1]):
                    place = offsets[cell] + (slots[s, i] - first) * size + slots[s, j] - first
                    values[place] += tensors[s - simplex_offsets[0], i, j]
