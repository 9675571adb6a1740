"""Bounds of R, the dual norm of the residual (f - div u_h, φ) - <g_N - u_h·n, φ>.

Each term is a number for each owned cell, such that its part of the residual is at most the sum over the cells of
that number times ‖K∇φ‖ in the cell. So terms add cell by cell, and R is at most the root of the sum of squares.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays.types import FloatArray
from ..elements.kernels import Kernels, batches
from ..problems.moments import quadratic_means
from ..reconstruction.flux import lift_data, lift_flux
from ..reconstruction.operators import Operators


@dataclass(frozen=True, eq=False)
class ResidualFlux:
    """An explicit flux that carries, within each cell, what is quadratic of f on each simplex and the means of g_N.

    Attributes:
        outflows: Of its part in RT0, on each local simplex.
        divergences: The nodal values of the divergence of its part in `bubbles`, on each owned simplex.
        norms: Of the whole, on each owned simplex.
    """

    outflows: FloatArray
    divergences: FloatArray
    norms: FloatArray


def residual_flux(operators: Operators, face_flux: FloatArray | None = None) -> ResidualFlux:
    """With the lifting of some face fluxes added, if they are given. Not collective."""
    submesh, data = operators.mesh.submesh, operators.data
    outflows, divergences, squares = lift_data(operators), data.source.variation, np.zeros(submesh.owned_count)
    if face_flux is not None:
        lifted = lift_flux(operators, face_flux, np.zeros(operators.mesh.local_count)).outflows
        outflows = lifted if outflows is None else outflows + lifted
    vanishes, nodes = outflows is None and divergences is None, len(quadratic_means(submesh.dimension))
    outflows = np.broadcast_to(0.0, submesh.simplices.shape) if outflows is None else outflows
    divergences = (
        np.broadcast_to(0.0, (len(squares), nodes))
        if divergences is None
        else divergences * data.source.smooth[:, None]
    )
    kernels = Kernels(submesh, data.permeability.weakest())
    for rows in batches(0 if vanishes else len(squares)):
        squares[rows] = kernels.bubble_energy(rows, outflows[rows], divergences[rows])
    return ResidualFlux(outflows, divergences, np.sqrt(np.abs(squares)))


def data_term(operators: Operators) -> FloatArray:
    """On each owned simplex, for what f and g_N have beyond their means by cell and face. Not collective."""
    return residual_flux(operators).norms + operators.data.source.oscillation + operators.data.boundary.oscillation
