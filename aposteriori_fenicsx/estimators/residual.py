"""Bounds of R, the dual norm of the residual (f - div u_h, φ) - <g_N - u_h·n, φ>.

Each term is a number for each owned cell, such that its part of the residual is at most the sum over the cells of
that number times ‖K∇φ‖ in the cell. So terms add cell by cell, and R is at most the root of the sum of squares.
"""

import numpy as np

from ..arrays.types import FloatArray
from ..elements.kernels import Kernels, batches
from ..problems.moments import quadratic_means
from ..reconstruction.flux import lift_data
from ..reconstruction.operators import Operators


def data_term(operators: Operators) -> FloatArray:
    """On each owned simplex, for what f and g_N have beyond their means by cell and face. Not collective.

    That is the norm of an explicit flux, which carries all of f that is quadratic on each simplex and the means of g_N
    on each side, plus the bounds of the rest.
    """
    submesh, data = operators.mesh.submesh, operators.data
    outflows, variation, squares = lift_data(operators), data.source.variation, np.zeros(submesh.owned_count)
    if outflows is not None or variation is not None:
        kernels, none = Kernels(submesh, data.permeability.weakest()), np.zeros((len(squares), 1))
        outflows = none if outflows is None else outflows
        variation = none * quadratic_means(submesh.dimension) if variation is None else variation
        for rows in batches(len(squares)):
            squares[rows] = kernels.bubble_energy(rows, outflows[rows], variation[rows])
    return np.sqrt(np.abs(squares)) + data.source.oscillation + data.boundary.oscillation
