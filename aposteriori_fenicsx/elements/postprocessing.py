"""The post-processed pressure: on each simplex, the quadratic p̃ with -K∇p̃ = u for an RT0 flux u.

This is the paper's definition "Potential postprocessing" (Section 4.9), with the K of the remark "Piecewise quadratic
potential reconstruction" (Section 5.8). Here p̃ has mean zero, and the caller adds the simplex's pressure.
"""

import numpy as np

from ..kernels.compiled import Size, njit_cached, size_of
from ..kernels.types import FloatArray, IntArray
from .kernels import SimplexForms


def node_matrices(kernels: SimplexForms, rows: slice, nodes: FloatArray) -> FloatArray:
    """The matrices from a simplex's outflows to the values of p̃ at some nodes. Not collective.

    A unit flow out of side i alone is (x - xᵢ)/(d |T|). With eᵢ from the centroid to vertex i and Gᵢⱼ = eᵢ·K⁻¹eⱼ, its
    p̃ at the node μ is ((G μ)ᵢ - (μ·G μ - tr G/((d + 1)(d + 2)))/2)/(d |T|). A varying K⁻¹ enters by its mean.

    Args:
        kernels: The submesh and K.
        rows: A range of local simplices.
        nodes: Shape (nodes, d + 1): barycentric coordinates.

    Returns:
        Shape (simplices, nodes, d + 1).
    """
    submesh = kernels.submesh
    return _node_matrices(
        points=submesh.points,
        simplices=submesh.simplices[rows],
        volumes=submesh.volumes[rows],
        inverses=kernels.permeability.mean_inverse,
        inverse_rows=kernels.permeability.rows[rows],
        nodes=nodes,
        corners=size_of(submesh.dimension + 1),
    )


@njit_cached
def _node_matrices(
    points: FloatArray,
    simplices: IntArray,
    volumes: FloatArray,
    inverses: FloatArray,
    inverse_rows: IntArray,
    nodes: FloatArray,
    corners: Size,
) -> FloatArray:
    """The formula of `node_matrices`. Simplex s has K⁻¹ = `inverses[inverse_rows[s]]`."""
    corner_count = len(corners)
    d = corner_count - 1
    matrices = np.empty((len(simplices), len(nodes), corner_count))
    arms = np.empty((corner_count, d))
    weighted_arm = np.empty(d)
    gram = np.empty((corner_count, corner_count))
    for s in range(len(simplices)):
        for k in range(d):
            total = 0.0
            for i in range(corner_count):
                arms[i, k] = points[simplices[s, i], k] - points[simplices[s, 0], k]
                total += arms[i, k]
            for i in range(corner_count):
                arms[i, k] -= total * (1 / corner_count)

        # G/(d |T|), and its trace.
        scale = 1 / (d * volumes[s])
        trace = 0.0
        for i in range(corner_count):
            for k in range(d):
                entry = 0.0
                for m in range(d):
                    entry += inverses[inverse_rows[s], k, m] * arms[i, m]
                weighted_arm[k] = scale * entry
            for j in range(i + 1):
                entry = 0.0
                for k in range(d):
                    entry += weighted_arm[k] * arms[j, k]
                gram[i, j] = gram[j, i] = entry
            trace += gram[i, i]

        for node in range(len(nodes)):
            quadratic_part = -trace * (1 / (corner_count * (corner_count + 1)))
            for i in range(corner_count):
                entry = 0.0
                for j in range(corner_count):
                    entry += gram[i, j] * nodes[node, j]
                matrices[s, node, i] = entry
                quadratic_part += nodes[node, i] * entry
            for i in range(corner_count):
                matrices[s, node, i] -= quadratic_part / 2
    return matrices
