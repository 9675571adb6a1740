"""Quadratics on a simplex, by their values at its vertices and then at its edges' midpoints, as in Basix."""

from functools import cache

import basix
import numpy as np

from ..kernels.types import FloatArray, IntArray
from ..mesh.submesh import EDGE_VERTICES, Submesh


@cache
def quadratic_nodes(d: int) -> FloatArray:
    """Shape (nodes, d + 1): the nodes' barycentric coordinates."""
    vertices = np.eye(d + 1)
    return np.concatenate([vertices, vertices[EDGE_VERTICES[d]].mean(axis=1)])


def quadratic_basis(barycentric: FloatArray) -> FloatArray:
    """From coordinates of shape (d + 1, ...) to the basis functions' values, of shape (nodes, ...)."""
    a, b = EDGE_VERTICES[len(barycentric) - 1].T
    return np.concatenate([barycentric * (2 * barycentric - 1), 4 * barycentric[a] * barycentric[b]])


def bernstein_coefficients(nodal: FloatArray, d: int) -> FloatArray:
    """From a quadratic's nodal values (last axis) to coefficients between whose extremes it lies on its simplex."""
    at_vertices = nodal[..., : d + 1]
    at_edges = nodal[..., d + 1 :]
    return np.concatenate([at_vertices, 2 * at_edges - at_vertices[..., EDGE_VERTICES[d]].mean(axis=-1)], axis=-1)


def quadratic_slopes(barycentric: FloatArray) -> FloatArray:
    """From coordinates (points, d + 1) to the basis functions' derivatives by them, (nodes, points, d + 1)."""
    d = barycentric.shape[1] - 1
    identity = np.eye(d + 1)[:, None]
    a, b = EDGE_VERTICES[d].T
    coordinates = barycentric.T[:, :, None]
    return np.concatenate(
        [(4 * coordinates - 1) * identity, 4 * (coordinates[a] * identity[b] + coordinates[b] * identity[a])]
    )


@cache
def barycentric_rule(k: int, degree: int) -> tuple[FloatArray, FloatArray]:
    """A quadrature rule on a simplex of dimension k: points (samples, k + 1), and positive weights that add up to 1."""
    cell = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)[k - 1]
    family = basix.QuadratureType.gauss_jacobi if k == 1 else basix.QuadratureType.xiao_gimbutas
    points, weights = basix.make_quadrature(cell, degree, rule=family)
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()


@cache
def quadratic_mass(d: int) -> FloatArray:
    """The means of the basis functions' products."""
    points, weights = barycentric_rule(d, 4)
    basis = quadratic_basis(points.T)
    return (basis * weights) @ basis.T


def quadratic_means(d: int) -> FloatArray:
    """The mean of each basis function."""
    return quadratic_mass(d).sum(axis=1)


def quadratic_projection(means: FloatArray, d: int) -> FloatArray:
    """The nodal values of a function's L² projection, from the means of its products with the basis (last axis)."""
    return means @ np.linalg.inv(quadratic_mass(d))


def hat_gradients(submesh: Submesh, simplices: IntArray | slice) -> FloatArray:
    """Shape (n, d + 1, d): the gradients of the simplices' barycentric coordinates."""
    corners = submesh.points[submesh.simplices[simplices]]
    gradients = np.linalg.inv(corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    return np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
