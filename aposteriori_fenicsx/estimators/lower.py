"""A guaranteed lower bound of the error.

For every w with div w = 0 and w·n = 0 on the flux boundary, N ≥ |(K⁻¹u_h + ∇ζ, w)|/‖w‖, whichever ζ with the trace g
is taken. For every φ that vanishes on the pressure boundary, R ≥ |(f, φ) - <g_N, φ> + (u_h, ∇φ)|/‖K∇φ‖.
"""

import math

import numpy as np

from ..kernels.types import FloatArray
from ..parallel.exchange import total
from ..problems.loads import unresolved_loads
from ..reconstruction.best_pair import HigherOrder
from ..reconstruction.flux import lift_flux
from .nonconformity import Reconstructions


def lower_bound(reconstructions: Reconstructions, higher_order: HigherOrder, balanced: FloatArray) -> float:
    """The root of the two bounds' squares. `balanced` are the solution's face fluxes, made to balance. Collective."""
    return math.hypot(_nonconformity(reconstructions, higher_order, balanced), _residual(reconstructions, higher_order))


def _nonconformity(reconstructions: Reconstructions, higher_order: HigherOrder, balanced: FloatArray) -> float:
    """w is the balanced flux less the best one.

    A curl alone cannot flow around a hole or between two pressure boundaries. The difference of two fluxes can.
    """
    operators, curls, best = reconstructions.operators, higher_order.curls, higher_order.primal
    difference, none = balanced - best.face_flux, np.zeros(operators.mesh.local_count)
    difference[operators.cell_data.is_neumann] = 0.0
    # The difference is small, so it is balanced again, to its own rounding.
    difference += operators.forest().carry(none, difference, np.arange(0), np.empty(0))
    w = curls.field(lift_flux(operators, difference, none).outflows) - (best.flux - curls.field(best.flux.outflows))
    flux = curls.field(reconstructions.flux.outflows)
    product = abs(curls.product(flux + best.gradient, w))
    if (overestimate := operators.data.permeability.overestimate) is not None:
        sizes = np.sqrt(curls.energies(flux) * curls.energies(w))
        product -= total(operators.mesh.comm, overestimate[: len(sizes)] * sizes)
    product -= total(operators.mesh.comm, higher_order.extension_product(w))
    return product / curls.norm(w) if product > 0 else 0.0


def _residual(reconstructions: Reconstructions, higher_order: HigherOrder) -> float:
    """φ comes from CG on the P2 problem with the residual as its load."""
    space, none = reconstructions.space, np.zeros(len(reconstructions.space.dirichlet_values))
    residual = np.where(space.fixed, 0.0, higher_order.loads + space.slopes(reconstructions.flux.outflows, none))
    phi = space.step(residual, 1e-3, 0.0)[0]
    energy = total(space.layout.comm, space.mismatch(0 * reconstructions.flux.outflows, phi))
    product = abs(total(space.layout.comm, (residual * phi)[space.layout.owned]))
    product -= total(space.layout.comm, unresolved_loads(space.submesh, space.data, phi[space.unknowns]))
    return product / math.sqrt(energy) if product > 0 and energy else 0.0
