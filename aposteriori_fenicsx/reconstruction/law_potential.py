"""A good P2 potential for a nonlinear flow law: minimise the duality gap with a fixed flux, by Newton's method.

The gap is to a law what ‖σ + K∇ζ‖²/2 is to Darcy's. It is the Bregman distance between the flux σ and the flux v that
the law gives for ∇ζ, and is convex in ζ. Every ζ gives a guaranteed bound, so nothing here needs to be exact.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..kernels.types import FloatArray, IntArray
from ..parallel.exchange import total
from ..problems.fields import SYMMETRIC_ENTRIES
from ..problems.moments import barycentric_rule, quadratic_basis, quadratic_projection, quadratic_slopes
from .flux import evaluate_affine, vertex_fluxes
from .law_fields import LawFields
from .quadratic_potential import QuadraticSpace

# This only limits the time: the bound holds wherever the iteration stops.
_MAX_NEWTON_STEPS = 30
# The line search tries these in turn, and takes the first that lowers the gap.
_STEP_LENGTHS = 0.4 ** np.arange(8)
# Exact for the projection of a quadratic coefficient onto P2.
_QUADRATURE_DEGREE = 4
# The samples of so many simplices stay in the processor's cache.
_SIMPLICES_AT_ONCE = 4096
# Speeds that differ by less than this share are too close for a difference quotient, so the tangent is used.
_CLOSE_SPEEDS = 1e-4


class _Samples(NamedTuple):
    """The fields at the quadrature points of n simplices.

    Attributes:
        simplices: Shape (n,).
        weights: Shape (samples, n): the quadrature's, times the volumes.
        tensors: The values of `LawFields.tensors`.
        flux: Shape (d, samples, n): σ.
        law_flux: The same shape: v.
        law_speed: Shape (samples, n): the speed of v.
    """

    simplices: IntArray
    weights: FloatArray
    tensors: FloatArray
    flux: FloatArray
    law_flux: FloatArray
    law_speed: FloatArray


@dataclass(frozen=True, eq=False)
class _Gap:
    """Twice the duality gap as a function of ζ, by one fixed quadrature rule. `flux` is σ, as from `vertex_fluxes`."""

    fields: LawFields
    space: QuadraticSpace
    flux: FloatArray

    def _samples(self, potential: FloatArray, count: int) -> Iterator[_Samples]:
        """Of the first so many local simplices, some at a time."""
        submesh = self.space.submesh
        rule, weights = barycentric_rule(submesh.dimension, _QUADRATURE_DEGREE)
        points = rule.T[:, :, None]
        gradients = self.fields.vertex_gradients(potential[self.space.unknowns])
        for start in range(0, count, _SIMPLICES_AT_ONCE):
            simplices = np.arange(start, min(start + _SIMPLICES_AT_ONCE, count))
            tensors = self.fields.at_rule(rule, simplices)
            law_flux, law_speed = self.fields.flux_of(tensors, evaluate_affine(gradients[:, :, simplices], points))
            yield _Samples(
                simplices=simplices,
                weights=np.outer(weights, submesh.volumes[simplices]),
                tensors=tensors,
                flux=evaluate_affine(self.flux[:, :, simplices], points),
                law_flux=law_flux,
                law_speed=law_speed,
            )

    def value(self, potential: FloatArray) -> float:
        """Over the whole mesh. Collective."""
        integrals = [
            np.vdot(at.weights, self.fields.distance(at.tensors, at.flux, at.law_flux, at.law_speed))
            for at in self._samples(potential, self.space.submesh.owned_count)
        ]
        return total(self.space.layout.comm, np.array(integrals))

    def linearised(self, potential: FloatArray) -> tuple[QuadraticSpace, FloatArray]:
        """The linear problem of a Newton step.

        Returns:
            The space whose stiffness matrix stands for the gap's Hessian, and the gap's gradient (σ - v, ∇φ) for each
            local basis function φ.
        """
        submesh = self.space.submesh
        d = submesh.dimension
        rule, _ = barycentric_rule(d, _QUADRATURE_DEGREE)
        slopes = np.empty(self.space.unknowns.shape)
        # As `Permeability.nodal`. The stiffness matrix needs no inverse, so that half stays zero.
        nodal = np.zeros((*self.space.unknowns.shape, 2, len(SYMMETRIC_ENTRIES[d])))
        for at in self._samples(potential, len(slopes)):
            rows = at.simplices
            partials = np.einsum("nik,ksn->nsi", self.fields.hat_gradients[rows], at.weights * (at.flux - at.law_flux))
            slopes[rows] = np.tensordot(partials, quadratic_slopes(rule), ((1, 2), (1, 2)))
            weighted = self._tangent_permeability(at) * (at.weights / submesh.volumes[rows])
            moments = weighted.transpose(2, 0, 1) @ quadratic_basis(rule.T).T
            nodal[rows, :, 0] = quadratic_projection(moments, d).transpose(0, 2, 1)
        tangent = replace(self.space.data.permeability, rows=np.arange(len(nodal)), nodal=nodal)
        return replace(self.space, data=replace(self.space.data, permeability=tangent)), self.space.assemble_vector(
            slopes
        )

    def _tangent_permeability(self, at: _Samples) -> FloatArray:
        """The `SYMMETRIC_ENTRIES` of -∂v/∂∇ζ = K/k + (1/φ′ - 1/k) v vᵀ/r², where r is the speed of v.

        The law's chord between the speeds of v and σ replaces φ′. Where the law bends sharply, the tangent would send v
        far past σ.
        """
        law = self.fields.law
        d = self.space.submesh.dimension
        v = at.law_flux
        speed = at.law_speed
        flux_speed = self.fields.speeds(at.tensors, at.flux)
        across, along = law.coefficients(speed)
        rise = law.coefficients(flux_speed)[0] * flux_speed - across * speed
        apart = np.abs(flux_speed - speed) > _CLOSE_SPEEDS * speed
        along = np.divide(rise, flux_speed - speed, out=along, where=apart)
        softening = (1 / along - 1 / across) / np.maximum(speed**2, np.finfo(float).tiny)
        columns = [self.fields.times(at.tensors, np.broadcast_to(axis[:, None, None], v.shape)) for axis in np.eye(d)]
        return np.array([columns[j][i] / across + softening * v[i] * v[j] for i, j in SYMMETRIC_ENTRIES[d]])


def minimise_gap(fields: LawFields, space: QuadraticSpace, outflows: FloatArray, potential: FloatArray) -> FloatArray:
    """Improve a potential by damped Newton steps on the gap, until one gains too little to expect more. Collective.

    Args:
        fields: The law and K.
        space: The P2 potentials.
        outflows: Shape (simplices, d + 1): the RT0 flux σ.
        potential: The first ζ, by local unknown. Its Dirichlet values are kept.
    """
    gap = _Gap(fields, space, vertex_fluxes(space.submesh, outflows))
    value = gap.value(potential)
    for _ in range(_MAX_NEWTON_STEPS):
        previous = value
        tangent, slopes = gap.linearised(potential)
        direction, predicted_gain = tangent.step(-slopes, space.gain, value)
        for length in _STEP_LENGTHS:
            trial = potential + length * direction
            trial_value = gap.value(trial)
            if trial_value < value:
                potential = trial
                value = trial_value
                break
        # If the step gained what its model predicted, the model is good, and its minimum is the gap's.
        gain = previous - value
        if min(gain, abs(gain - predicted_gain)) <= 2 * space.gain * value:
            break
    return potential
