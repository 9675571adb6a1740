"""The paper's two guaranteed estimates. Both evaluate the Prager–Synge inequality (Section 4.5),

    ‖u - u_h‖ ≤ ‖u_h + K∇ζ‖,

which holds for an equilibrated flux u_h and any potential ζ with the Dirichlet data, in the norm of K⁻¹. Where u_h is
not exactly equilibrated, or ζ only interpolates the data, `estimators/terms.py` adds what that may cost.
"""

from typing import Any, NamedTuple

import numpy as np
import ufl

from ..elements import forms
from ..kernels.types import FloatArray
from .element_matrices import ElementMatrices
from .linear_algebra import times, vector
from .potentials import Potentials

# The rounding of the matrices and their products, as a share of the sizes of the terms that are summed.
_ROUNDING = 16 * float(np.finfo(float).eps)


class PolytopalEstimate(NamedTuple):
    """PETSc vectors by polytope.

    Attributes:
        squares: η², as computed.
        rounding: What that may be off by. Only `squares + rounding` is a bound.
        energies: ‖u_h‖².
    """

    squares: Any
    rounding: Any
    energies: Any


def simplicial_estimate(potentials: Potentials, flux: Any, potential: Any) -> FloatArray:
    """Theorem "A guaranteed a posteriori error estimate", Section 4.10: ‖u_h + K∇ζ‖² on each simplex.

    With the lifted flux and the averaged P2 potential, it is the "triangular estimate" of Section 5.10. The theorem's
    second term, the oscillation of f, is in `estimators/residual.py`.
    """
    spaces = potentials.spaces
    form = forms.mismatch(spaces.medium, flux, potentials.shifted(potential), ufl.TestFunction(spaces.constants))
    return np.abs(spaces.by_simplex(form))


def polytopal_estimate(matrices: ElementMatrices, outflows: FloatArray, point_values: FloatArray) -> PolytopalEstimate:
    """Theorem "A guaranteed a posteriori error estimate with inexpensive implementation and evaluation", Section 5.9.

        η² = Uᵀ A_MFE U + Zᵀ S_FE Z + 2 Uᵀ Z^ext - 2 (F/volume) 1ᵀ M_FE Z

    in each polytope. By Green's theorem that is ‖u_h + K∇ζ‖², though neither u_h nor ζ is at hand. F is the sum of U,
    where the paper has the integral of f, so that this also holds for fluxes that do not balance.

    The terms are of the size of ‖u_h‖², and cancel. So the result comes with its rounding.

    Args:
        matrices: Of the polytopes.
        outflows: U, by slot.
        point_values: Shape (simplices, d + 1): the P1 potential ζ at the vertices.
    """
    m = matrices
    comm = matrices.a_mfe.comm
    values = np.empty(len(m.vertex_cells))
    values[m.corners] = point_values
    # A constant in a polytope changes nothing but the rounding, so its mean is taken off.
    means = np.bincount(m.vertex_cells, values) / np.bincount(m.vertex_cells)
    z = vector(comm, values - means[m.vertex_cells])
    u = vector(comm, outflows)

    flux_energy = times(m.slot_sums, u * times(m.a_mfe, u))
    potential_energy = times(m.vertex_sums, z * times(m.s_fe, z))
    boundary_term = times(m.slot_sums, u * times(m.face_means, z))
    source_term = times(m.slot_sums, u) / m.volumes * times(m.vertex_sums, times(m.m_fe, z))
    squares = flux_energy + potential_energy + 2 * boundary_term - 2 * source_term

    # The same four terms, with nothing cancelling.
    flux_size = times(m.slot_sums, abs(u) * m.flux_sizes)
    sizes = flux_size * flux_size + times(m.vertex_sums, z * z * m.s_fe.getDiagonal())
    sizes += 2 * times(m.slot_sums, abs(u) * times(m.face_means, abs(z)))
    sizes += 2 * times(m.slot_sums, abs(u)) / m.volumes * times(m.vertex_sums, times(m.m_fe, abs(z)))
    return PolytopalEstimate(squares, _ROUNDING * sizes, flux_energy)
