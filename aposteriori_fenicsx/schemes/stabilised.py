"""The element matrices of hfv, mimetic, hho and vem: a part that is exact for linear pressures, and a stabilisation.

The conductance W of a cell E is the inverse of the element matrix Â of the paper's Section 5.4. It takes the pressure
drops from the cell to its faces to the outflows.

The rows of N are the faces' normals, each as long as its face's area, and the rows of R the arms from the cell's
centroid to the faces'. Then NᵀR = |E| I, and W is exact for linear pressures if W R = N K. That fixes W on d vectors
only. The schemes differ in the diagonal matrix D that makes it positive definite on the rest.
"""

import numpy as np

from ..kernels.block_diagonal import BlockDiagonal
from ..kernels.compiled import njit_cached
from ..kernels.types import FloatArray, IntArray
from ..mesh.mesh import Mesh
from .cell_shapes import CellShapes


def conductance(mesh: Mesh, shapes: CellShapes, weights: FloatArray, fit: FloatArray | None = None) -> BlockDiagonal:
    """W = N K Nᵀ/|E| + Pᵀ D P, where P takes face pressures to their distance from a linear pressure.

    By default that has the gradient of Green's formula: P = I - R Nᵀ/|E|. See `stabilised` for the arguments.
    """
    fit = shapes.normals if fit is None else fit
    return stabilised(mesh, exact=shapes.arms, images=shapes.conormals, duals=shapes.normals, fit=fit, weights=weights)


def stabilised(
    mesh: Mesh, *, exact: FloatArray, images: FloatArray, duals: FloatArray, fit: FloatArray, weights: FloatArray
) -> BlockDiagonal:
    """Y Zᵀ/|E| + Pᵀ D P in each local cell, with P = I - X Fᵀ/|E|. It takes X to Y. Not collective.

    Args:
        mesh: The cells.
        exact: X, of shape (slots, d): the values that linear pressures give to the matrix.
        images: Y, the same shape: what it must make of them.
        duals: Z, the same shape, with ZᵀX = |E| I and Y Zᵀ symmetric.
        fit: F, the same shape, with FᵀX = |E| I, so that P X = 0: P leaves what no linear pressure explains.
        weights: The diagonal of D, by slot.
    """
    offsets = mesh.faces.of_cells.offsets
    blocks = BlockDiagonal.zeros(offsets)
    _fill(
        offsets=offsets,
        volumes=mesh.volumes,
        x=np.ascontiguousarray(exact),
        y=np.ascontiguousarray(images),
        z=np.ascontiguousarray(duals),
        fit=np.ascontiguousarray(fit),
        weights=weights,
        values=blocks.values,
    )
    return blocks


@njit_cached
def _fill(
    offsets: IntArray,
    volumes: FloatArray,
    x: FloatArray,
    y: FloatArray,
    z: FloatArray,
    fit: FloatArray,
    weights: FloatArray,
    values: FloatArray,
) -> None:
    """The formula of `stabilised`, multiplied out so that an entry costs d steps:

    D + (Y Zᵀ + (F G - D X) Fᵀ - F XᵀD)/|E|, with G = XᵀD X/|E|.
    """
    d = x.shape[1]
    gram = np.empty((d, d))
    row = np.empty(d)  # One row of F G - D X.
    place = 0
    for cell in range(len(volumes)):
        start, end = offsets[cell], offsets[cell + 1]
        scale = 1 / volumes[cell]
        gram[:] = 0.0
        for i in range(start, end):
            for k in range(d):
                for m in range(d):
                    gram[k, m] += weights[i] * x[i, k] * x[i, m] * scale
        for i in range(start, end):
            for k in range(d):
                row[k] = -weights[i] * x[i, k]
                for m in range(d):
                    row[k] += gram[k, m] * fit[i, m]
            for j in range(start, end):
                entry = 0.0
                for k in range(d):
                    entry += y[i, k] * z[j, k] + row[k] * fit[j, k] - fit[i, k] * weights[j] * x[j, k]
                values[place] = entry * scale + (weights[i] if i == j else 0.0)
                place += 1
