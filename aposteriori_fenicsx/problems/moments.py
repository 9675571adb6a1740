"""Quadratics on a simplex, by their values at its vertices and then at its edges' midpoints, as in Basix."""

from functools import cache

import basix
import numpy as np

from ..arrays.types import FloatArray
from ..mesh.submesh import EDGE_VERTICES


@cache
def quadratic_nodes(d: int) -> FloatArray:
    """Shape (nodes, d + 1): the nodes' barycentric coordinates."""
    vertices = np.eye(d + 1)
    return np.concatenate([vertices, vertices[EDGE_VERTICES[d]].mean(axis=1)])


def quadratic_basis(barycentric: FloatArray) -> FloatArray:
    """From coordinates of shape (d + 1, ...) to the basis functions' values, of shape (nodes, ...)."""
    a, b = EDGE_VERTICES[len(barycentric) - 1].T
    return np.concatenate([barycentric * (2 * barycentric - 1), 4 * barycentric[a] * barycentric[b]])


@cache
def _mass(d: int) -> FloatArray:
    points, weights = basix.make_quadrature(basix.CellType.triangle if d == 2 else basix.CellType.tetrahedron, 4)
    basis = quadratic_basis(np.column_stack([1 - points.sum(axis=1), points]).T)
    return (basis * weights) @ basis.T / weights.sum()


def quadratic_means(d: int) -> FloatArray:
    """The mean of each basis function."""
    return _mass(d).sum(axis=1)


def quadratic_projection(means: FloatArray, d: int) -> FloatArray:
    """The nodal values of a function's L² projection, from the means of its products with the basis (last axis)."""
    return means @ np.linalg.inv(_mass(d))
