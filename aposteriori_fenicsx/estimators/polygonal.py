"""The paper's estimator: one small triangular matrix times a vector in each cell."""

import numpy as np

from ..arrays.compiled import tight
from ..arrays.lanes import LANES, lane_sum, load, load_first, store
from ..arrays.types import FloatArray, IntArray
from ..reconstruction.operators import Operators


def polygonal_squares(operators: Operators, outflow: FloatArray, potential: FloatArray) -> FloatArray:
    """‖u_h + K∇ζ‖² in each owned cell, from the outflows by slot and ζ at the vertices. Not collective."""
    mesh, factors = operators.mesh, operators.matrices.mismatch.values
    vertices, slot_offsets = mesh.cell_vertices[0], mesh.faces.of_cells.offsets
    squares, x = np.empty(mesh.owned_count), np.zeros(operators.matrices.widest + LANES)
    _squares(factors, vertices.offsets, vertices.values, potential, slot_offsets, outflow, x, squares)
    return squares


@tight
def _squares(
    factors: FloatArray,
    vertex_offsets: IntArray,
    vertices: IntArray,
    potential: FloatArray,
    slot_offsets: IntArray,
    outflow: FloatArray,
    x: FloatArray,
    squares: FloatArray,
) -> None:
    place = 0
    for cell in range(len(squares)):
        first, free = vertex_offsets[cell], vertex_offsets[cell + 1] - vertex_offsets[cell] - 1
        size, base, square = free + slot_offsets[cell + 1] - slot_offsets[cell], potential[vertices[first]], 0.0
        for i in range(np.uint64(free)):
            x[i] = potential[np.uint64(vertices[np.uint64(first + 1) + i])] - base
        for k in range(0, size - free, LANES):
            store(x, free + k, load_first(outflow, slot_offsets[cell] + k, size - free - k))
        for i in range(size):
            entry = load_first(factors, place, size - i) * load(x, i)
            for k in range(LANES, size - i, LANES):
                entry += load_first(factors, place + k, size - i - k) * load(x, i + k)
            place, square = place + size - i, square + lane_sum(entry) ** 2
        squares[cell] = square
