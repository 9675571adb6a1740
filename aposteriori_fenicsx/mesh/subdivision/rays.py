"""Rays through facets, which tell the inside of a closed surface from its outside."""

import numpy as np

from ...arrays.types import BoolArray, FloatArray

# No mesh has edges or faces along this direction, whose components have no simple ratios.
DIRECTION = np.array([1.0, np.pi / 7, np.e / 11])


def crossings(corners: FloatArray) -> tuple[BoolArray, BoolArray]:
    """Test the ray from the origin along `DIRECTION` against facets with corners of shape (facets, d, d).

    Returns:
        Whether the ray runs with each facet's normal, and whether it meets the facet.
    """
    if corners.shape[1] == 2:
        duals = corners[:, ::-1, ::-1] * [[1.0, -1.0], [-1.0, 1.0]]
    else:
        duals = np.cross(corners[:, [1, 2, 0]], corners[:, [2, 0, 1]])
    # The direction is the sum of the corners, times these weights, over the determinant.
    weights = duals @ DIRECTION[: corners.shape[1]]
    determinants = np.einsum("ij,ij->i", duals[:, 0], corners[:, 0])
    return weights.sum(axis=1) > 0, (weights * np.sign(determinants)[:, None] > 0).all(axis=1)
