"""Bounds of R, the dual norm of the residual (f - div u_h, φ) - <g_N - u_h·n, φ>.

Each term is a number for each owned cell, such that its part of the residual is at most the sum over the cells of
that number times ‖K∇φ‖ in the cell. So terms add cell by cell, and R is at most the root of the sum of squares.
"""

import numpy as np

from ..arrays.types import FloatArray
from ..elements.kernels import Kernels, batches
from ..reconstruction.flux import lift_data
from ..reconstruction.operators import Operators


def data_term(operators: Operators) -> FloatArray:
    """On each owned simplex, for what f and g_N have beyond their means by cell and face. Not collective.

    That is the norm of an explicit flux, which carries all of f that is affine on each simplex and the means of g_N
    on each side, plus the bounds of the rest.
    """
    submesh, data = operators.mesh.submesh, operators.data
    outflows, tilts, squares = lift_data(operators), data.source.tilts, np.zeros(submesh.owned_count)
    if outflows is not None or tilts is not None:
        kernels, none = Kernels(submesh, data.permeability.weakest()), np.zeros(submesh.simplices.shape)
        for rows in batches(len(squares)):
            parts = ((none if part is None else part)[rows] for part in (outflows, tilts))
            squares[rows] = kernels.tilted_energy(rows, *parts)
    return np.sqrt(np.abs(squares)) + data.source.oscillation + data.boundary.oscillation
