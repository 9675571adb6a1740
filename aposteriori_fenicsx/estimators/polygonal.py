"""The paper's estimator: one small triangular matrix times a vector in each cell."""

import numpy as np

from ..arrays.compiled import compiled
from ..arrays.dense import run_product
from ..arrays.types import FloatArray, IntArray
from ..reconstruction.operators import Operators


def polygonal_squares(operators: Operators, outflow: FloatArray, potential: FloatArray) -> FloatArray:
    """‖u_h + K∇ζ‖² in each owned cell, from the outflows by slot and ζ at the vertices. Not collective."""
    mesh, factors = operators.mesh, operators.matrices.mismatch.values
    vertices, slot_offsets = mesh.cell_vertices[0], mesh.faces.of_cells.offsets
    return _squares(
        factors, vertices.offsets[: mesh.owned_count + 1], vertices.values, potential, slot_offsets, outflow
    )


@compiled
def _squares(
    factors: FloatArray,
    vertex_offsets: IntArray,
    vertices: IntArray,
    potential: FloatArray,
    slot_offsets: IntArray,
    outflow: FloatArray,
) -> FloatArray:
    squares, x, place = np.zeros(len(vertex_offsets) - 1), np.empty(64), 0
    for cell in range(len(squares)):
        first, free = vertex_offsets[cell], vertex_offsets[cell + 1] - vertex_offsets[cell] - 1
        size = free + slot_offsets[cell + 1] - slot_offsets[cell]
        if size > len(x):
            x = np.empty(2 * size)
        for i in range(free):
            x[i] = potential[vertices[first + 1 + i]] - potential[vertices[first]]
        for i in range(free, size):
            x[i] = outflow[slot_offsets[cell] + i - free]
        for i in range(size):
            entry = run_product(factors, place, x, i, size - i)
            place += size - i
            squares[cell] += entry * entry
    return squares
