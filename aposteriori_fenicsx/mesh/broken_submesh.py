"""The submesh of potentials that may jump across some facets."""

import numpy as np

from ..kernels.graphs import components
from ..kernels.types import IntArray
from .submesh import SIDE_VERTICES, Submesh


def broken_along(submesh: Submesh, sides: IntArray) -> Submesh:
    """The same simplices, with a copy of a vertex for each part into which these sides divide the simplices around it.

    The copies of a vertex follow each other, so every simplex keeps the order of its corners and of its sides. The
    ghost layer holds all the simplices around a vertex of an owned one, so the ranks agree on those. Not collective.
    """
    corner_count = submesh.dimension + 1
    joined = submesh.facet_sides[submesh.facet_sides[:, 1] >= 0]
    joined = joined[~np.isin(joined, sides).any(axis=1)]
    simplices, local = np.divmod(joined, corner_count)
    # Shape (facets, 2, d): the flat indices of each facet's corners, as either simplex has them.
    corners = simplices[:, :, None] * corner_count + SIDE_VERTICES[submesh.dimension][local]
    parts = components(corners.transpose(0, 2, 1).reshape(-1, 2), submesh.simplices.size)
    vertices = np.empty(parts.max(initial=-1) + 1, np.int64)
    vertices[parts] = submesh.simplices.ravel()
    order = np.argsort(vertices, kind="stable")
    copies = np.argsort(order)[parts].reshape(submesh.simplices.shape)
    return Submesh(submesh.points[vertices[order]], copies, submesh.layout)
