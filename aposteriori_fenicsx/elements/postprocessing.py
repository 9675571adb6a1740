"""The quadratic p̃ on a simplex with -K∇p̃ = u, for an RT0 flux u, and with mean zero."""

import numpy as np

from ..arrays.compiled import Size, compiled, size_of
from ..arrays.types import FloatArray, IntArray
from .kernels import Kernels


def node_matrices(kernels: Kernels, rows: slice, nodes: FloatArray) -> FloatArray:
    """Shape (n, nodes, d + 1): p̃ at the nodes, which are barycentric coordinates, for unit outflows.

    The flux out of side i alone is (x - xᵢ)/(d |T|). With eᵢ from the centroid to the vertices, Gᵢⱼ = eᵢ·K⁻¹eⱼ and μ
    the node, its p̃ is ((G μ)ᵢ - (μ·G μ - tr G/((d + 1)(d + 2)))/2)/(d |T|). A varying K⁻¹ enters by its mean.
    """
    submesh, permeability = kernels.submesh, kernels.permeability
    inverses = (permeability.mean_inverse, permeability.rows[rows])
    return _node_matrices(
        submesh.points, submesh.simplices[rows], submesh.volumes[rows], *inverses, nodes, size_of(submesh.dimension + 1)
    )


@compiled
def _node_matrices(
    points: FloatArray,
    simplices: IntArray,
    volumes: FloatArray,
    inverses: FloatArray,
    rows: IntArray,
    nodes: FloatArray,
    corners: Size,
) -> FloatArray:
    c = len(corners)
    d = c - 1
    result, e, pulled, gram = np.empty((len(simplices), len(nodes), c)), np.empty((c, d)), np.empty(d), np.empty((c, c))
    for s in range(len(simplices)):
        for k in range(d):
            mean = 0.0
            for i in range(c):
                e[i, k] = points[simplices[s, i], k] - points[simplices[s, 0], k]
                mean += e[i, k]
            for i in range(c):
                e[i, k] -= mean * (1 / c)
        trace, scale = 0.0, 1 / (d * volumes[s])
        for i in range(c):
            for k in range(d):
                entry = 0.0
                for m in range(d):
                    entry += inverses[rows[s], k, m] * e[i, m]
                pulled[k] = scale * entry
            for j in range(i + 1):
                entry = 0.0
                for k in range(d):
                    entry += pulled[k] * e[j, k]
                gram[i, j] = gram[j, i] = entry
            trace += gram[i, i]
        for node in range(len(nodes)):
            square = -trace * (1 / (c * (c + 1)))
            for i in range(c):
                entry = 0.0
                for j in range(c):
                    entry += gram[i, j] * nodes[node, j]
                result[s, node, i] = entry
                square += nodes[node, i] * entry
            for i in range(c):
                result[s, node, i] -= square / 2
    return result
