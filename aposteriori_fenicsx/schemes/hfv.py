"""Hybrid finite volumes (the SUSHI scheme of Eymard, Gallouët and Herbin), on any polytope."""

import numpy as np

from ..arrays.blocks import Blocks
from ..arrays.compiled import compiled
from ..arrays.types import FloatArray, IntArray
from ..mesh.mesh import Mesh
from ..problems.data import CellData, Data
from .cell_shapes import cell_shapes
from .hybrid import HybridSystem


def discretise(mesh: Mesh, data: Data, given: CellData) -> HybridSystem:
    """W = N K Nᵀ/|E| + Pᵀ D P, where the rows of N and R are the normals and arms and P = I - R Nᵀ/|E|.

    The first term is exact for a linear pressure. P takes the face pressures to their distance from a linear one,
    and the diagonal D = |face| n·K n/height makes the scheme the two-point one on a box with a diagonal tensor.
    """
    faces, shapes = mesh.faces, cell_shapes(mesh, data.permeability)
    weights = np.einsum("ni,ni->n", shapes.conormals, shapes.normals) / (
        faces.areas[faces.of_cells.values] * shapes.heights
    )
    w = Blocks.zeros(faces.of_cells.offsets, faces.of_cells.offsets)
    _fill(w.rows, mesh.volumes, shapes.normals, shapes.conormals, shapes.arms, weights, w.values)
    return HybridSystem(mesh, given, w)


@compiled
def _fill(
    offsets: IntArray,
    volumes: FloatArray,
    normals: FloatArray,
    conormals: FloatArray,
    arms: FloatArray,
    weights: FloatArray,
    values: FloatArray,
) -> None:
    d, place = normals.shape[1], 0
    spread, pulled = np.empty((d, d)), np.empty(d)
    for cell in range(len(volumes)):
        start, end, scale = offsets[cell], offsets[cell + 1], 1 / volumes[cell]
        spread[:] = 0.0
        for i in range(start, end):
            for k in range(d):
                for m in range(d):
                    spread[k, m] += weights[i] * arms[i, k] * arms[i, m] * scale
        for i in range(start, end):
            for k in range(d):
                pulled[k] = conormals[i, k] - weights[i] * arms[i, k]
                for m in range(d):
                    pulled[k] += spread[k, m] * normals[i, m]
            for j in range(start, end):
                entry = 0.0
                for k in range(d):
                    entry += pulled[k] * normals[j, k] - normals[i, k] * weights[j] * arms[j, k]
                values[place] = entry * scale + (weights[i] if i == j else 0.0)
                place += 1
