"""A good P2 potential and a good flux for a nonlinear flow law: minimise the duality gap by Newton's method.

The gap is to a law what ‖σ + K∇ζ‖²/2 is to Darcy's. It is the Bregman distance between the flux σ and the flux v that
the law gives for ∇ζ, and is convex in ζ and in σ. Every pair gives a guaranteed bound, so nothing needs to be exact.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..kernels.types import FloatArray, IntArray
from ..parallel.exchange import total
from ..problems.exchanges import Drives, exchange_energies
from ..problems.fields import SYMMETRIC_ENTRIES
from ..problems.moments import (
    barycentric_rule,
    quadratic_basis,
    quadratic_means,
    quadratic_projection,
    quadratic_slopes,
)
from ..problems.permeability import Permeability, unpacked
from .curls import CurlSpace, curl_products
from .flux import evaluate_affine
from .law_fields import LawFields, Tangent
from .quadratic_potential import QuadraticSpace

# This only limits the time: the bound holds wherever the iteration stops.
_MAX_NEWTON_STEPS = 30
# Steps on both ζ and σ end when a round gains less than this share of the gap, which is 2.5% of its root.
_PAIR_GAIN = 0.05
# CG on the stream function stops when further steps promise less than this share of the gap.
_STREAM_GAIN = 0.02
# However much of the gap is the exchanges', CG's share of gain is cut by no more than this.
_LEAST_SHARE = 1e-4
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
class Gap:
    """Twice the duality gap of a flux σ and a potential ζ, by one fixed quadrature rule. Methods are collective.

    They take σ as from `vertex_fluxes`, and ζ by local unknown.

    Attributes:
        fields: The law and K.
        space: The P2 potentials.
        targets: Each of the space's exchanges adds ∫ c (Dζ - its target)² to the gap.
    """

    fields: LawFields
    space: QuadraticSpace
    targets: Drives

    def value(self, flux: FloatArray, potential: FloatArray) -> float:
        """Over the whole mesh."""
        integrals = [
            np.vdot(at.weights, self.fields.distance(at.tensors, at.flux, at.law_flux, at.law_speed))
            for at in self._samples(flux, potential, self.space.submesh.owned_count)
        ]
        return total(self.space.layout.comm, np.array(integrals)) + self._exchanged(potential)

    def minimise_in_potential(self, flux: FloatArray, potential: FloatArray) -> FloatArray:
        """Improve ζ by damped Newton steps, until one gains too little to expect more. Its Dirichlet values stay."""
        value = self.value(flux, potential)
        for _ in range(_MAX_NEWTON_STEPS):
            previous = value
            potential, value, predicted_gain = self._potential_step(flux, potential, value, self.space.gain)
            # If the step gained what its model predicted, the model is good, and its minimum is the gap's.
            gain = previous - value
            if min(gain, abs(gain - predicted_gain)) <= 2 * self.space.gain * value:
                break
        return potential

    def minimise_in_both(
        self, curls: CurlSpace, outflows: FloatArray, potential: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Improve ζ, and σ = u + curl ψ for an RT0 flux u, by a Newton step on each in turn. Returns ζ and ψ.

        Gains are held against the gap without the exchanges' part, since their drives will be made to follow ζ.
        """
        stream = np.zeros(len(curls.fixed))
        flux = curls.at_vertices(outflows, stream)
        value = self.value(flux, potential)
        for _ in range(_MAX_NEWTON_STEPS):
            previous = value
            share = self.space.gain * max(1 - self._exchanged(potential) / (value or 1.0), _LEAST_SHARE)
            potential, value, _ = self._potential_step(flux, potential, value, share)
            step, value = self._stream_step(curls, flux, potential, value)
            stream += step
            flux = curls.at_vertices(outflows, stream)
            if not previous - value > _PAIR_GAIN * (value - self._exchanged(potential)):
                break
        return potential, stream

    def tangent_space(self, flux: FloatArray, potential: FloatArray) -> QuadraticSpace:
        """The potentials of the linear problem that has the law's tangent H⁻¹ for its permeability."""
        nodal = self._empty_tensors()
        for at in self._samples(flux, potential, len(nodal)):
            tangent = self._tangent(at)
            nodal[at.simplices, :, 0] = self._projected(at, tangent.conductance)
            nodal[at.simplices, :, 1] = self._projected(at, tangent.resistance)
        return self._space_with(nodal)

    def _potential_step(
        self, flux: FloatArray, potential: FloatArray, value: float, share: float
    ) -> tuple[FloatArray, float, float]:
        """The next ζ, its gap, and the gain that Newton's model predicted. The gap's slope is (σ - v, ∇φ)."""
        space = self.space
        rule, _ = barycentric_rule(space.submesh.dimension, _QUADRATURE_DEGREE)
        slopes = np.empty(space.unknowns.shape)
        nodal = self._empty_tensors()
        for at in self._samples(flux, potential, len(slopes)):
            rows = at.simplices
            partials = np.einsum("nik,ksn->nsi", self.fields.hat_gradients[rows], at.weights * (at.flux - at.law_flux))
            slopes[rows] = np.tensordot(partials, quadratic_slopes(rule), ((1, 2), (1, 2)))
            nodal[rows, :, 0] = self._projected(at, self._tangent(at).conductance)
        downhill = -space.assemble_vector(slopes) - space.exchange_loads(space.exchanges, self._misses(potential))
        direction, predicted_gain = self._space_with(nodal).step(downhill, share, value)
        length, value = _line_search(lambda length: self.value(flux, potential + length * direction), value)
        return (potential + length * direction if length else potential), value, predicted_gain

    def _stream_step(
        self, curls: CurlSpace, flux: FloatArray, potential: FloatArray, value: float
    ) -> tuple[FloatArray, float]:
        """The change of ψ, and the gap after it. The gap's slope is (Ψ′(σ) - Ψ′(v), curl χ)."""
        fields = self.fields
        submesh = self.space.submesh
        rule, _ = barycentric_rule(submesh.dimension, _QUADRATURE_DEGREE)
        slopes = np.empty(curls.unknowns.shape)
        nodal = self._empty_tensors()
        for at in self._samples(flux, potential, len(slopes)):
            excess = fields.force(at.tensors, at.flux, fields.speeds(at.tensors, at.flux))
            excess -= fields.force(at.tensors, at.law_flux, at.law_speed)
            slopes[at.simplices] = curl_products(submesh, at.simplices, (rule.T @ (at.weights * excess)).T)
            nodal[at.simplices, :, 1] = self._projected(at, self._tangent(at).resistance)
        in_cells = abs(value - self._exchanged(potential))
        direction = CurlSpace(self._space_with(nodal)).best_stream(slopes, _STREAM_GAIN, in_cells)
        change = curls.at_vertices(np.zeros(submesh.simplices.shape), direction)
        length, value = _line_search(lambda length: self.value(flux + length * change, potential), value)
        return (length * direction if length else np.zeros(len(direction))), value

    def _samples(self, flux: FloatArray, potential: FloatArray, count: int) -> Iterator[_Samples]:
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
                flux=evaluate_affine(flux[:, :, simplices], points),
                law_flux=law_flux,
                law_speed=law_speed,
            )

    def _misses(self, potential: FloatArray) -> Drives:
        nodal = potential[self.space.unknowns]
        return {own.subject: own.difference(nodal) - self.targets[own.subject] for own in self.space.exchanges}

    def _exchanged(self, potential: FloatArray) -> float:
        """The exchanges' part of the gap."""
        space = self.space
        squares = exchange_energies(space.exchanges, self._misses(potential), space.submesh.owned_count)
        return total(space.layout.comm, squares)

    def _tangent(self, at: _Samples) -> Tangent:
        """At v, with the law's chord between the speeds of v and σ in the place of φ′.

        Where the law bends sharply, the tangent itself would send v far past σ.
        """
        law = self.fields.law
        speed = at.law_speed
        flux_speed = self.fields.speeds(at.tensors, at.flux)
        across, along = law.coefficients(speed)
        rise = law.coefficients(flux_speed)[0] * flux_speed - across * speed
        apart = np.abs(flux_speed - speed) > _CLOSE_SPEEDS * speed
        along = np.divide(rise, flux_speed - speed, out=along, where=apart)
        return Tangent(self.fields, at.tensors, at.law_flux, speed, across=across, along=along)

    def _empty_tensors(self) -> FloatArray:
        """As `Permeability.nodal`, with a row for each simplex. A half that no form reads may stay zero."""
        return np.zeros((*self.space.unknowns.shape, 2, len(SYMMETRIC_ENTRIES[self.space.submesh.dimension])))

    def _projected(self, at: _Samples, tensor_times: Callable[[FloatArray], FloatArray]) -> FloatArray:
        """Shape (n, nodes, entries): the projections onto P2 of a tensor's `SYMMETRIC_ENTRIES`."""
        d = self.space.submesh.dimension
        rule, weights = barycentric_rule(d, _QUADRATURE_DEGREE)
        columns = [tensor_times(np.broadcast_to(axis[:, None, None], at.flux.shape)) for axis in np.eye(d)]
        weighted = np.array([columns[j][i] for i, j in SYMMETRIC_ENTRIES[d]]) * weights[:, None]
        return quadratic_projection(weighted.transpose(2, 0, 1) @ quadratic_basis(rule.T).T, d).transpose(0, 2, 1)

    def _space_with(self, nodal: FloatArray) -> QuadraticSpace:
        """No bound rests on this medium, so the mean of its inverse may stand for the upper limit."""
        data = self.space.data
        d = self.space.submesh.dimension
        inverse = unpacked(quadratic_means(d) @ nodal[:, :, 1], d)
        medium = Permeability(data.permeability.expressions, np.arange(len(nodal)), nodal, inverse)
        return replace(self.space, data=replace(data, law=None, permeability=medium))


def _line_search(value_at: Callable[[float], float], value: float) -> tuple[float, float]:
    """The first of `_STEP_LENGTHS` that lowers the value, or else zero; and the value there."""
    for length in _STEP_LENGTHS:
        if (trial := value_at(length)) < value:
            return length, trial
    return 0.0, value
