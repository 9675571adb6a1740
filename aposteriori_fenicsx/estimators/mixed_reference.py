"""The mixed method's solution on the same polytopes, against which another solution is diagnosed.

Its flux U* is the best of all face fluxes that balance. So the error of any other balanced U has two orthogonal parts,

    ‖u - U‖² = ‖u - U*‖² + ‖U* - U‖²,

of which only the first is the mesh's doing.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..errors import ComputationError
from ..kernels.types import FloatArray
from ..parallel.exchange import total
from ..problems.cell_data import CellData
from ..reconstruction.equilibration import solve_mixed
from ..reconstruction.operators import Operators
from ..schemes.solution import Solution
from ..schemes.two_point_fluxes import pressure_drops
from .nonconformity import Reconstructions
from .terms import linear_terms

# Of the linear solver. A factor is named to four digits at most.
_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class MixedReference:
    """Each attribute is collective on first use, and raises `ComputationError` if its solver fails."""

    operators: Operators

    @cached_property
    def solution(self) -> Solution:
        """For the problem as stated."""
        return self._solved(self.operators.cell_data)

    @cached_property
    def norm(self) -> float:
        """‖U*‖."""
        return self.operators.norm(self.solution.face_flux)

    @cached_property
    def mesh_error(self) -> float:
        """The estimate `sharp` of ‖u - U*‖."""
        terms = linear_terms(Reconstructions(self.operators, self.solution), ["sharp"])
        return math.sqrt(total(self.operators.mesh.comm, terms.estimate("sharp") ** 2))

    @cached_property
    def pressure_driven(self) -> Solution:
        """The part of the solution that the given pressures drive, without the source and the given fluxes."""
        given = self.operators.cell_data
        return self._solved(replace(given, source=0 * given.source, neumann_flux=0 * given.neumann_flux))

    @cached_property
    def gravity_fluxes(self) -> list[FloatArray]:
        """For each axis, what a unit G along it adds to the fluxes of u = −K(∇p − G).

        The potential p − G·x obeys the law without gravity, and its boundary values are lower by G·x.
        """
        mesh = self.operators.mesh
        given = self.operators.cell_data
        unforced = replace(given, source=0 * given.source, neumann_flux=0 * given.neumann_flux, reference_pressure=0.0)
        places = mesh.faces.centroids - mesh.bounds.mean(axis=0)
        return [self._solved(replace(unforced, dirichlet_pressure=-x * given.is_dirichlet)).face_flux for x in places.T]

    @cached_property
    def coarseness(self) -> float:
        """(h/L)², where L is the length over which the pressure varies: its steps between cells over its variance.

        The cell pressures of sound schemes differ by about that share.
        """
        mesh = self.operators.mesh
        pressure = self.solution.pressure
        faces = mesh.faces
        volumes = mesh.volumes[: mesh.owned_count]
        mean = total(mesh.comm, volumes * pressure[: mesh.owned_count]) / mesh.volume
        variance = total(mesh.comm, volumes * (pressure[: mesh.owned_count] - mean) ** 2)
        steps = faces.slot_sums(mesh.volumes[faces.of_cells.rows]) / 2 * pressure_drops(mesh, pressure) ** 2
        return total(mesh.comm, steps[faces.layout.is_owned & ~faces.on_boundary]) / variance if variance else math.inf

    def averaging_error(self, face_flux: FloatArray) -> float:
        """The share by which these fluxes may be off because a scheme takes one value of K in each cell.

        That is how far the arithmetic mean of K exceeds the harmonic one, averaged over the cells by the energy of
        these fluxes or of U*. Collective.
        """
        mesh = self.operators.mesh
        permeability = self.operators.data.permeability
        d = self.operators.mesh.dimension
        means, inverses = (
            mesh.cell_means(tensors.reshape(-1, d * d)[permeability.rows])
            for tensors in (permeability.mean, permeability.mean_inverse)
        )
        excess = np.abs(np.einsum("ni,ni->n", means, inverses) / d - 1)[: mesh.owned_count]
        energies = [self.operators.energies(flux) for flux in (face_flux, self.solution.face_flux)]
        return max(total(mesh.comm, excess * part) / (total(mesh.comm, part) or 1.0) for part in energies)

    def _solved(self, given: CellData) -> Solution:
        found = solve_mixed(self.operators, given, _TOLERANCE)
        if not found.converged:
            raise ComputationError("the mixed method's solver did not converge")
        return Solution(self.operators.mesh, self.operators.data, "mixed", found.face_flux, found.pressure)
