"""The iterative linearization of a flow law (the paper's Section 6.4), by Newton's method or by the fixed point.

A scheme applies the law at its *sites*, which are its cells (`cell_law`) or its faces (`face_law`). Each site has a
short vector for its flux, and a norm that gives the speed. An array holds the vectors of all local sites, one after the
other. k, φ and Ψ are those of `problems.laws`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI

from ..kernels.block_diagonal import BlockDiagonal
from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray, IntArray
from ..parallel.exchange import total
from ..problems.laws import FlowLaw

# A line search at most doubles the step: beyond that, a new linearization is the better guide.
_LONGEST_STEP = 2.0
# The full step is taken if the energy's slope at its end is below this share of that at its start.
_FLAT_SLOPE = 0.01
# The step length is wanted only to this share of itself, since the energy is flat near its minimum.
_LENGTH_TOLERANCE = 0.02
# So many bisections reach rounding.
_MAX_BISECTIONS = 60


@dataclass(frozen=True, eq=False)
class Sites:
    """At each site, the law is k(|u|) u = G for the flux u and the drive G, which is what Darcy's law would give.

    Attributes:
        comm: The ranks.
        law: k.
        metric: A block M for each site, with which the speed is |u| = √(uᵀM u).
        weights: Shape (sites,): the volume that each site stands for; zero for a ghost.
    """

    comm: MPI.Comm
    law: FlowLaw
    metric: BlockDiagonal
    weights: FloatArray

    @cached_property
    def rows(self) -> IntArray:
        """The site of each entry of a vector."""
        return np.repeat(np.arange(len(self.weights)), np.diff(self.metric.rows))

    def products(self, a: FloatArray, b: FloatArray) -> FloatArray:
        """aᵀ M b at each site."""
        return sum_by(self.rows, a * (self.metric @ b), len(self.weights))

    def flux(self, drive: FloatArray) -> FloatArray:
        """The flux u with k(|u|) u = G at each site, for the drive G."""
        speed = self.law.speed(np.sqrt(np.abs(self.metric.quadratic(drive))))
        return drive / self.law.coefficients(speed)[0][self.rows]

    def step_length(self, start: FloatArray, step: FloatArray, drive: FloatArray) -> float:
        """Line search: the t for which start + t step has the least energy Σ Ψ, less the drive's work. Collective.

        If both ends balance the sources, the drive does no work and this is the least energy on the line.
        """
        start_square = self.metric.quadratic(start)
        cross_term = self.products(start, step)
        step_square = self.metric.quadratic(step)
        work = self.products(drive, step)

        def slope_at(t: float) -> float:
            speed = np.sqrt(np.abs(start_square + t * (2 * cross_term + t * step_square)))
            k = self.law.coefficients(speed)[0]
            return total(self.comm, self.weights * (k * (cross_term + t * step_square) - work))

        # The energy is convex, so bisect on the sign of its slope. The first bisection upwards tries the longest step.
        low = 0.0
        high = 2 * _LONGEST_STEP - 1
        t = 1.0
        for _ in range(_MAX_BISECTIONS):
            slope = slope_at(t)
            if t == 1 and abs(slope) <= _FLAT_SLOPE * abs(slope_at(0.0)):
                break
            if slope > 0:
                high = t
            else:
                low = t
            t = (low + high) / 2
            if high - low < _LENGTH_TOLERANCE * t:
                break
        return min(t, _LONGEST_STEP)

    def tangent(self, point: FloatArray, drive: FloatArray, newton: bool) -> "LinearisedLaw":
        """Linearise the law at the flux `point`: by Newton's method, or else with k frozen, for the fixed point.

        Where the law is softer along the flow than across it, Newton's method overshoots. So the softness is used
        only as far as the last drive agrees with the flux, which it does ever better. For total variation, which the
        saturating law resembles, that is the method of Chan, Golub and Mulet.
        """
        square = np.abs(self.metric.quadratic(point))
        across, along = self.law.coefficients(np.sqrt(square))
        dual = (self.metric @ point) / np.where(square > 0, square, np.inf)[self.rows]
        agreement = np.clip(sum_by(self.rows, dual * drive, len(square)) / across, 0.0, 1.0)
        damped = np.where(along < across, along + (1 - agreement) * (across - along), along)
        return LinearisedLaw(sites=self, point=point, dual=dual, across=across, along=damped if newton else across)


@dataclass(frozen=True, eq=False)
class LinearisedLaw:
    """The linearised law, which gives the flux u for the drive G:

        u = G/k + (1/k′ - 1/k) u₀ (n·G) + (1 - k/k′) u₀

    Attributes:
        sites: Where it holds.
        point: The flux u₀ at which it was linearised.
        dual: n = M u₀/|u₀|², so that n·v is the component of v along u₀.
        across: Shape (sites,): k, the law's slope across the flow.
        along: Shape (sites,): k′, its slope along the flow. That is φ′ for Newton's method, and k for the fixed point.
    """

    sites: Sites
    point: FloatArray
    dual: FloatArray
    across: FloatArray
    along: FloatArray

    @cached_property
    def offset(self) -> FloatArray:
        """(1 - k/k′) u₀: the flux with no drive."""
        return (1 - self.across / self.along)[self.sites.rows] * self.point

    @cached_property
    def softening(self) -> FloatArray:
        """(1/k′ - 1/k) u₀: the extra flux for a unit component of the drive along u₀."""
        return (1 / self.along - 1 / self.across)[self.sites.rows] * self.point

    def flux(self, drive: FloatArray) -> FloatArray:
        """The flux u for a drive G."""
        return drive / self.across[self.sites.rows] + self.softening * self._component(drive) + self.offset

    def drive(self, flux: FloatArray) -> FloatArray:
        """The drive G for a flux u: the inverse of `flux`."""
        rows = self.sites.rows
        change_along = self._component(flux - self.point)
        return self.across[rows] * flux + (self.along - self.across)[rows] * self.point * change_along

    def _component(self, vector: FloatArray) -> FloatArray:
        """n·v of each site, repeated for each of its entries."""
        return sum_by(self.sites.rows, self.dual * vector, len(self.across))[self.sites.rows]
