"""A flow law in a scheme with element matrices Â: k(r) Â U = p - λ in each cell, with r² = UᵀÂ U/|cell|.

These are the conditions for the least Σ |cell| Ψ(r) among the balanced fluxes. So the scheme has one solution for
any monotone law, is exact for a linear pressure, and is the linear scheme where k is constant.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays.types import FloatArray
from ..problems.laws import FlowLaw
from .hybrid import HybridSystem
from .system import State, System
from .tangent import Sites, Tangent


@dataclass(frozen=True, eq=False)
class CellLaw:
    """The sites are the cells, and their vectors the outflows."""

    linear: HybridSystem
    law: FlowLaw

    @cached_property
    def sites(self) -> Sites:
        """See `Sites`."""
        mesh = self.linear.mesh
        metric = self.linear.conductance.inverse().scaled(1 / mesh.volumes)
        return Sites(mesh.comm, self.law, metric, mesh.volumes * mesh.layout.is_owned)

    def system(self, tangent: Tangent) -> System:
        """The scheme with the affine law."""
        # The drive is W (p - λ), so its component along u₀ is (W n)·(p - λ).
        conductance = self.linear.conductance
        conductance = conductance.scaled(1 / tangent.across).less_outer(-tangent.softening, conductance @ tangent.dual)
        return replace(self.linear, conductance=conductance, offset=tangent.offset)

    def linear_drive(self, state: State) -> FloatArray:
        """At the sites, in a state of the linear system."""
        return state.outflow

    def drive(self, tangent: Tangent, state: State) -> FloatArray:
        """At the sites, in a state of that system."""
        return tangent.drive(state.outflow)

    def face_flux(self, system: System, flux: FloatArray) -> FloatArray:
        """From fluxes at the sites to one for each local face; right for the owned ones."""
        return system.face_flux(State(flux, np.zeros(0), np.zeros(0)))
