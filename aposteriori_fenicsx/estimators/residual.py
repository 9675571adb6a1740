"""Bounds of R, the dual norm of the residual (f - div u_h, φ) - <g_N - u_h·n, φ>.

Each term is a number for each owned cell, such that its part of the residual is at most the sum over the cells of
that number times ‖K∇φ‖ in the cell. So terms add cell by cell, and R is at most the root of the sum of squares.
"""

import numpy as np

from ..arrays.types import FloatArray
from ..reconstruction.flux import balancing_flux, lift_data, simplex_energies
from ..reconstruction.operators import Operators


def data_term(operators: Operators) -> FloatArray:
    """For what f and g_N have beyond their means by cell and face. Not collective."""
    mesh, data = operators.mesh, operators.data
    by_simplex = data.source.oscillation + data.boundary.oscillation
    flux = lift_data(operators)
    if flux is not None:
        by_simplex = by_simplex + np.sqrt(simplex_energies(operators.kernels, flux))
    return np.sqrt(mesh.cell_sums(by_simplex**2)[: mesh.owned_count])


def imbalance_term(operators: Operators, face_flux: FloatArray, negligible: float) -> FloatArray:
    """For fluxes that do not balance those means. Below `negligible`, a rough bound will do. Collective."""
    return np.sqrt(operators.energies(balancing_flux(operators, face_flux, negligible)))
