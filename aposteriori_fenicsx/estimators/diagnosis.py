"""Why a solution is off, where the mesh is not the reason.

The solution is set against the mixed method's on the same polytopes. A cause is named only if the two differ by more
than the mesh can account for, and undoing that cause removes most of the difference. No bound depends on any of it.
"""

import math
import time
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..errors import ComputationError
from ..kernels.types import FloatArray
from ..reconstruction.flux import mean_flux
from ..reconstruction.operators import Operators
from ..schemes import diagnosis as conventions
from ..schemes import tpfa
from ..schemes.cell_shapes import cell_shapes
from ..schemes.linear_solve import solve_system
from ..schemes.registry import SCHEMES
from ..schemes.solution import Solution
from ..schemes.two_point_fluxes import consistency_error, two_point_factor, two_point_misfit, usual_transmissibilities
from ..schemes.warped_faces import whole_faces
from . import findings
from .bound import Bound
from .findings import Finding
from .mismatch_fits import (
    Fit,
    departure,
    explains,
    fits_as_well,
    flux_factors,
    gravity_fit,
    pressure_fit,
    pressure_norm,
)
from .mixed_reference import MixedReference

# A discrepancy below this share of the flux is not looked into.
_NEGLIGIBLE = 5e-3
# Nor is one below this share of the estimate, which is then nearly all the mesh's.
_MINOR = 0.2
# Sound schemes differ from the mixed method by about its own error. A mistake must be this many times larger,
_BEYOND_MESH = 2.0
# and one that no fit explains, this many.
_FAR_BEYOND_MESH = 10.0
# Fluxes are two-point fluxes if they miss the formula by less than this share of what the mixed method's do.
_RECOGNISED = 0.1
# The inconsistency of such fluxes can cause an error of up to so many times its own norm.
_AMPLIFIED = 3.0
# Cell pressures are means to one scheme and point values to another, so they may differ by this share in any case.
_PRESSURE_SLACK = 0.05
# Two ways of measuring one factor may differ by this share on a coarse mesh.
_SAME_FACTOR = 0.5


def diagnosed(bound: Bound, operators: Operators) -> Bound:
    """The bound with its `diagnosis`, and with the warnings that explain it and its brackets. Collective.

    `operators` are those of the mesh that the fluxes live on. Our own consistent schemes cost nothing here.
    """
    started = time.perf_counter()
    finding = None
    if _is_suspect(bound):
        try:
            finding = _Inquiry(bound, MixedReference(operators)).finding()
        except ComputationError:
            # The bound stands without the reference.
            finding = findings.named_convention(bound.warnings)
    finding = finding or Finding()
    warnings = [text for text in bound.warnings if text not in finding.withdrawn]
    explained = [*warnings, *finding.warnings, *findings.outside_brackets(bound.boundary_flux)]
    explained += findings.probes_outside_brackets(bound.probes)
    seconds = {**bound.stage_seconds, "diagnosis": time.perf_counter() - started}
    return replace(bound, diagnosis=finding.diagnosis, warnings=tuple(explained), stage_seconds=seconds)


def _is_suspect(bound: Bound) -> bool:
    """Whether the solution is another program's or inconsistent, and not already known to be close."""
    solution = bound.solution
    if solution.data.exchanges:
        # The reference and the fits know face fluxes only.
        return False
    if solution.scheme in SCHEMES:
        return tpfa.warns_of_inconsistency(solution.warnings) and solution.data.law is None
    # Of the estimates, `polygonal` is the one that is small only if the pressures are right too.
    return bound.estimates.get("polygonal", np.inf) > _NEGLIGIBLE * bound.flux_norm


@dataclass(frozen=True, eq=False)
class _Inquiry:
    """A solution's face fluxes U beside the mixed method's U*. Every method and attribute is collective."""

    bound: Bound
    reference: MixedReference

    @cached_property
    def solution(self) -> Solution:
        """With its heads as pressures, as the reference has them."""
        solution = self.bound.solution.on_simplices or self.bound.solution
        return replace(solution, pressure=solution.head)

    @cached_property
    def distance(self) -> float:
        """‖U - U*‖."""
        return self.reference.operators.norm(self.solution.face_flux - self.reference.solution.face_flux)

    @cached_property
    def honest_share(self) -> float:
        """The relative discrepancy up to which the mesh, or K's variation within cells, may be the reason."""
        mesh_share = self.reference.mesh_error / self.reference.norm if self.reference.norm else 0.0
        return max(_BEYOND_MESH * (mesh_share + self.reference.averaging_error(self.solution.face_flux)), _NEGLIGIBLE)

    def finding(self) -> Finding | None:
        """The first cause that fits, from the most to the least specific."""
        bound = self.bound
        own = self.solution.scheme in SCHEMES
        if self.solution.data.law is not None:
            return findings.named_convention(bound.warnings) or self._imbalance()
        off = self.distance > max(_NEGLIGIBLE * bound.flux_norm, _MINOR * bound.estimates[bound.method])
        if own:
            return self._inconsistency() if off else None
        if not off:
            return self._pressures() or self._scaled_law() or self._imbalance()
        if self._two_point is not None:
            # These fluxes obey the case's own law, so only the sources can be at fault.
            return self._inconsistency() or self._mistake(by_law=False) or self._imbalance()
        if inconsistent := self._inconsistency():
            return self._scaled_law() or inconsistent
        return (
            self._mistake(by_law=True)
            or self._scaled_law()
            or self._imbalance()
            or self._other_problem()
            or self._pressures()
        )

    @cached_property
    def _two_point(self) -> FloatArray | None:
        """The transmissibilities by which the fluxes follow from the solution's pressures, if a usual formula does."""
        mesh = self.solution.mesh
        given = self.reference.operators.cell_data
        for candidate in usual_transmissibilities(mesh, cell_shapes(mesh, self.solution.data.permeability)):
            own, mixed = (
                two_point_misfit(mesh, given, candidate, solution.face_flux, solution.pressure)
                for solution in (self.solution, self.reference.solution)
            )
            if own < _RECOGNISED * min(mixed, self.distance):
                return candidate
        return None

    @cached_property
    def _law_factor(self) -> float | None:
        """If the fluxes are two-point fluxes of the solution's pressures but for a factor: that factor, exactly."""
        solution = self.solution
        shapes = cell_shapes(solution.mesh, solution.data.permeability)
        return two_point_factor(solution.mesh, shapes, solution.face_flux, solution.pressure)

    def _scaled_law(self) -> Finding | None:
        """That factor, which shows even where the mesh's own error hides it from a fit by the reference."""
        factor = self._law_factor
        reference = self.reference
        if factor is None or not reference.norm:
            return None
        averaging = _BEYOND_MESH * reference.averaging_error(self.solution.face_flux)
        if departure(factor) <= _PRESSURE_SLACK + reference.coarseness + averaging:
            return None
        scaled = math.log(self.bound.flux_norm / reference.norm)
        if abs(scaled - math.log(factor)) < abs(scaled):
            return findings.flux_factor(Fit((factor,), 0.0, 0.0), "whole")
        return findings.pressure_factor(Fit((1 / factor,), 0.0, 0.0))

    def _sharpened(self, fit: Fit, power: int) -> Fit:
        """The fit with the exact factor of the law to this power, if that is the factor that it has found."""
        if self._law_factor is None or departure(fit.coefficients[0] / self._law_factor**power) > _SAME_FACTOR:
            return fit
        return replace(fit, coefficients=(self._law_factor**power,), uncertainty=0.0)

    def _inconsistency(self) -> Finding | None:
        """Two-point fluxes, if their consistency error on this mesh accounts for ‖U - U*‖."""
        operators = self.reference.operators
        mesh = self.solution.mesh
        shapes = cell_shapes(mesh, operators.data.permeability)
        transmissibilities = self._two_point
        if transmissibilities is None:
            # The pressures may be missing or the solver stopped early. Our own two-point fluxes tell without them.
            ours = solve_system(tpfa.discretise(mesh, operators.data, operators.cell_data)).face_flux
            if not operators.norm(self.solution.face_flux - ours) < self.distance / _AMPLIFIED:
                return None
            transmissibilities = next(usual_transmissibilities(mesh, shapes))
        error = consistency_error(mesh, operators.cell_data, shapes, transmissibilities, mean_flux(self.solution))
        if self.distance > _AMPLIFIED * operators.norm(error) or self.distance < self.reference.mesh_error / 2:
            return None
        own = self.solution.scheme in SCHEMES
        return findings.inconsistent(self.distance, self.reference.mesh_error, self.bound.flux_norm, own)

    def _mistake(self, by_law: bool) -> Finding | None:
        """A factor, gravity, or a convention of signs or areas. Unless `by_law`, only a factor on the sources."""
        flux = self.solution.face_flux
        reference = self.reference
        size = max(self.bound.flux_norm, reference.norm)
        fits = flux_factors(reference, flux, self.solution.pressure)
        factors = {part: fit for part, fit in fits.items() if explains(fit, self._threshold(part))}
        if not by_law and conventions.named_imbalance(self.bound.warnings) is None:
            factors = {}
        part = min(factors, key=lambda part: factors[part].residual, default=None)
        factor = None if part is None else self._sharpened(factors[part], 1)
        gravity = gravity_fit(reference, flux) if by_law and self._beyond_mesh else None

        convention = findings.named_convention(self.bound.warnings, factor)
        if convention and self._convention_fits([*factors.values(), *filter(None, [gravity])]):
            return convention
        withdrawn = tuple(text for text in self.bound.warnings if text in conventions.CONVENTIONS)
        found = None
        if gravity and not fits_as_well(fits[part or "whole"], gravity, size):
            found = findings.gravity(gravity)
        elif gravity and fits_as_well(gravity, fits[part or "whole"], size):
            found = findings.factor_or_gravity(factor, part or "whole", gravity)
        elif factor and part:
            found = findings.flux_factor(factor, part)
        return found and replace(found, withdrawn=withdrawn)

    @property
    def _beyond_mesh(self) -> bool:
        """Whether U is further from U* than a sound scheme's fluxes could be."""
        return self.distance > self.honest_share * self.reference.norm

    def _threshold(self, part: str) -> float:
        """How far from 1 a factor on this part of the flux must be. On a mere part, it must also show in the whole."""
        return self.honest_share if part == "whole" or self._beyond_mesh else np.inf

    def _convention_fits(self, rivals: list[Fit]) -> bool:
        """Whether the convention that the warnings name, once undone, leaves no more than these fits do."""
        undone = conventions.undone(
            self.bound.warnings, self.solution.face_flux, lambda: whole_faces(self.solution.mesh)
        )
        if undone is None or not rivals or not self.reference.norm:
            return True
        left = self.reference.operators.norm(undone - self.reference.solution.face_flux) / self.reference.norm
        return left <= _BEYOND_MESH * min(fit.uncertainty for fit in rivals) + self.honest_share

    def _imbalance(self) -> Finding | None:
        """Fluxes that are not equilibrated, if that is the largest component and no early stop of ours explains it."""
        components = self.bound.components
        if self.bound.solution.parts or components["algebraic"] < max(components.values()):
            return None
        return findings.imbalance(conventions.named_imbalance(self.bound.warnings))

    def _other_problem(self) -> Finding | None:
        """The last resort: the fluxes balance, and are far from U* for no reason that a fit has found."""
        components = self.bound.components
        mesh_error = self.reference.mesh_error
        if self.bound.solution.parts or components["spatial"] < max(components.values()):
            return None
        if not self._beyond_mesh or self.distance < _FAR_BEYOND_MESH * mesh_error:
            return None
        return findings.other_problem(mesh_error, self.reference.norm)

    def _pressures(self) -> Finding | None:
        """Where the fluxes are as good as the mesh allows: a factor, or gravity, in the pressures alone."""
        reference = self.reference
        pressure = self.solution.pressure
        mesh = self.solution.mesh
        expected = reference.solution.pressure
        factor = pressure_fit(reference, pressure, [expected])
        slack = _PRESSURE_SLACK + reference.coarseness
        # The first test spares most solutions the cost of the second.
        if not explains(factor, slack) or not explains(factor, slack + self.honest_share):
            return None
        factor = self._sharpened(replace(factor, uncertainty=factor.uncertainty + reference.coarseness), -1)
        heights = [x * (k == mesh.dimension - 1) for k, x in enumerate(mesh.centroids.T)]
        gravity = pressure_fit(reference, pressure - expected, heights)
        size = pressure_norm(reference)(pressure)
        if not fits_as_well(gravity, factor, size):
            return findings.pressure_factor(factor)
        if fits_as_well(factor, gravity, size):
            return findings.pressure_factor_or_gravity(factor, gravity)
        return findings.hydrostatic(gravity)
