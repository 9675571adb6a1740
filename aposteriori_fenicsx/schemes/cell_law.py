"""A nonlinear flow law in a hybrid scheme, which is one case of the flux balance of the paper's Section 6.4.

With the element matrix Â, the outflows U, the pressure p and the face pressures λ, each cell has

    k(r) Â U = p - λ,    r² = UᵀÂ U/|cell|.

These are the conditions for the least Σ |cell| Ψ(r) among the balanced fluxes. So the scheme has one solution for
any monotone law, is exact for a linear pressure, and is the linear scheme where k is constant.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..kernels.types import FloatArray
from ..parallel.exchange import total
from ..problems.laws import FlowLaw
from .hybrid import HybridSystem
from .linear_solve import LinearSolveResult, solve_system
from .linearization import LinearisedLaw, Sites
from .system import SchemeState, System

# Newton's method converges faster than linearly, so a step of this share of the flux leaves far less.
_LAST_STEP = 1e-6
_MAX_NEWTON_STEPS = 100


@dataclass(frozen=True, eq=False)
class CellLaw:
    """A flow law in a hybrid scheme. Its `Sites` are the local cells, and their vectors the outflows, by slot.

    Attributes:
        linear: The scheme for Darcy's law.
        law: k.
    """

    linear: HybridSystem
    law: FlowLaw

    @cached_property
    def sites(self) -> Sites:
        """The cells, with the metric Â/|cell|."""
        mesh = self.linear.mesh
        metric = self.linear.conductance.inverse().scaled(1 / mesh.volumes)
        return Sites(comm=mesh.comm, law=self.law, metric=metric, weights=mesh.volumes * mesh.layout.is_owned)

    def system(self, tangent: LinearisedLaw) -> System:
        """The linear system of one step of Newton's method or the fixed point. Not collective."""
        # The drive is W (p - λ), so its component along u₀ is (W n)·(p - λ).
        darcy = self.linear.conductance
        conductance = darcy.scaled(1 / tangent.across).minus_outer(-tangent.softening, darcy @ tangent.dual)
        return replace(self.linear, conductance=conductance, offset=tangent.offset)

    def linear_drive(self, state: SchemeState) -> FloatArray:
        """The drive W (p - λ) of each cell, in a state of `linear`. There it is the outflow."""
        return state.outflow

    def drive(self, tangent: LinearisedLaw, state: SchemeState) -> FloatArray:
        """The drive W (p - λ) of each cell, in a state of `system(tangent)`."""
        return tangent.drive(state.outflow)

    def face_flux(self, system: System, flux: FloatArray) -> FloatArray:
        """From the cells' outflows to one flux for each local face; right for the owned ones."""
        return system.face_flux(SchemeState(outflow=flux, pressure=np.zeros(0), unknowns=np.zeros(0)))

    def solve(self, start: SchemeState | None, tolerance: float) -> LinearSolveResult:
        """Newton's method with no estimators, from a state of `linear` or from zero. Collective.

        Returns:
            The last linear solve. Each is run to this tolerance.
        """
        sites = self.sites
        drive = np.zeros(len(sites.rows)) if start is None else self.linear_drive(start)
        tangent = sites.tangent(sites.flux(drive), drive, newton=True)
        for count in range(_MAX_NEWTON_STEPS):
            system = self.system(tangent)
            state = system.start() if start is None else system.start() + system.response(start.unknowns)
            result = solve_system(system, state, tolerance=tolerance)
            start = result.state
            drive = self.drive(tangent, start)
            flux = tangent.flux(drive)
            step = flux - tangent.point
            change, size = (total(sites.comm, sites.weights * sites.metric.quadratic(own)) for own in (step, flux))
            if not change > _LAST_STEP**2 * size:
                break
            # From the second step on, both ends of the line balance the sources.
            length = sites.step_length(tangent.point, step, drive) if count else 1.0
            tangent = sites.tangent(tangent.point + length * step, drive, newton=True)
        return result
