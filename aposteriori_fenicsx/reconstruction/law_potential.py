"""Lower the duality gap of a flux over the P2 potentials, by Newton's method."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..arrays.types import FloatArray, IntArray
from ..parallel.exchange import total
from ..problems.fields import SYMMETRIC_ENTRIES
from ..problems.moments import barycentric_rule, quadratic_basis, quadratic_projection, quadratic_slopes
from .flux import sampled, vertex_fluxes
from .law_fields import LawFields
from .quadratic import QuadraticSpace

type _Samples = tuple[IntArray, FloatArray, FloatArray, FloatArray, FloatArray, FloatArray]

_MOST_STEPS = 30
_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class _Gap:
    """Twice the gap of one flux, by one fixed rule. Any potential gives a bound, so the rule need not be exact."""

    fields: LawFields
    space: QuadraticSpace
    flux: FloatArray

    def _samples(self, potential: FloatArray, count: int) -> Iterator[_Samples]:
        """For some simplices at a time: their weights, the tensors, σ, the flux v of the potential, and its speed."""
        rule, weights = barycentric_rule(self.space.submesh.dimension, 4)
        gradients = self.fields.vertex_gradients(potential[self.space.unknowns])
        for start in range(0, count, _AT_ONCE):
            rows = np.arange(start, min(start + _AT_ONCE, count))
            tensors = self.fields.at_rule(rule, rows)
            flux, gradient = (sampled(field[:, :, rows], rule.T[:, :, None]) for field in (self.flux, gradients))
            scaled = np.outer(weights, self.space.submesh.volumes[rows])
            yield rows, scaled, tensors, flux, *self.fields.flux_of(tensors, gradient)

    def value(self, potential: FloatArray) -> float:
        samples = self._samples(potential, self.space.submesh.owned_count)
        parts = [np.vdot(weights, self.fields.distance(k, u, v, speed)) for _, weights, k, u, v, speed in samples]
        return total(self.space.layout.comm, np.array(parts))

    def linearised(self, potential: FloatArray) -> tuple[QuadraticSpace, FloatArray]:
        """The space whose stiffness stands for the Hessian of half the value, and that half's slopes.

        Along the flow, the law's chord between the speeds of v and σ replaces its tangent. Where the law bends
        sharply, the tangent would send v far past σ.
        """
        fields, law, submesh = self.fields, self.fields.law, self.space.submesh
        d, permeability = submesh.dimension, self.space.data.permeability
        rule = barycentric_rule(d, 4)[0]
        slopes, nodal = np.empty(self.space.unknowns.shape), np.zeros((*self.space.unknowns.shape, 2, d * (d + 1) // 2))
        for rows, weights, tensors, flux, v, speed in self._samples(potential, len(slopes)):
            partials = np.einsum("nik,ksn->nsi", fields.hats[rows], weights * (flux - v))
            slopes[rows] = np.tensordot(partials, quadratic_slopes(rule), ((1, 2), (1, 2)))

            other = fields.speeds(tensors, flux)
            (across, along), apart = law.coefficients(speed), np.abs(other - speed) > 1e-4 * speed
            along = np.divide(law.coefficients(other)[0] * other - across * speed, other - speed, along, where=apart)
            softening = (1 / along - 1 / across) / np.maximum(speed**2, np.finfo(float).tiny)
            columns = [fields.times(tensors, np.broadcast_to(axis[:, None, None], v.shape)) for axis in np.eye(d)]
            entries = np.array([columns[j][i] / across + softening * v[i] * v[j] for i, j in SYMMETRIC_ENTRIES[d]])
            means = (entries * (weights / submesh.volumes[rows])).transpose(2, 0, 1) @ quadratic_basis(rule.T).T
            nodal[rows, :, 0] = quadratic_projection(means, d).transpose(0, 2, 1)
        tangent = replace(permeability, rows=np.arange(len(nodal)), nodal=nodal)
        return replace(self.space, data=replace(self.space.data, permeability=tangent)), self.space.summed(slopes)


def lowered(fields: LawFields, space: QuadraticSpace, outflows: FloatArray, potential: FloatArray) -> FloatArray:
    """The potential after Newton steps on the gap, until one gains too little to expect more. Collective."""
    gap = _Gap(fields, space, vertex_fluxes(space.submesh, outflows))
    value = gap.value(potential)
    for _ in range(_MOST_STEPS):
        tangent, slopes = gap.linearised(potential)
        (direction, promised), previous = tangent.step(-slopes, space.gain, value), value
        for length in 0.4 ** np.arange(8):
            if (trial := gap.value(potential + length * direction)) < value:
                potential, value = potential + length * direction, trial
                break
        # If the step gained what its model promised, the model is good, and its minimum is the gap's.
        if min(previous - value, abs(previous - value - promised)) <= 2 * space.gain * value:
            break
    return potential
