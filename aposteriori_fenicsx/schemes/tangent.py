"""A flow law on *sites*: the cells or the faces at which a scheme applies it, each with a vector and a norm."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI

from ..arrays.blocks import Blocks
from ..arrays.ragged import sum_by
from ..arrays.types import FloatArray, IntArray
from ..parallel.exchange import total
from ..problems.laws import FlowLaw

_LONGEST_STEP = 2.0


@dataclass(frozen=True, eq=False)
class Sites:
    """At each site, the law is k(|u|) u = G for the flux u and the drive G, which is what Darcy's law would give.

    Attributes:
        comm: The ranks.
        law: k.
        metric: |u|² = uᵀ M u at each site.
        weights: The volume that each site stands for; zero for a ghost.
    """

    comm: MPI.Comm
    law: FlowLaw
    metric: Blocks
    weights: FloatArray

    @cached_property
    def rows(self) -> IntArray:
        """The site of each entry of a vector."""
        return np.repeat(np.arange(len(self.weights)), np.diff(self.metric.rows))

    def products(self, a: FloatArray, b: FloatArray) -> FloatArray:
        """aᵀ M b at each site."""
        return sum_by(self.rows, a * (self.metric @ b), len(self.weights))

    def flux(self, drive: FloatArray) -> FloatArray:
        """The flux that the law gives for a drive."""
        speed = self.law.speed(np.sqrt(np.abs(self.metric.quadratic(drive))))
        return drive / self.law.coefficients(speed)[0][self.rows]

    def step_length(self, start: FloatArray, step: FloatArray, drive: FloatArray) -> float:
        """The t for which start + t step has the least energy, less the work of the drive. Collective.

        If both ends balance the sources, the drive does no work and this is the least energy on the line.
        """
        square, mixed, length = self.metric.quadratic(start), self.products(start, step), self.metric.quadratic(step)
        work = self.products(drive, step)
        t, low, high = 1.0, 0.0, 2 * _LONGEST_STEP - 1
        for _ in range(60):
            k = self.law.coefficients(np.sqrt(np.abs(square + t * (2 * mixed + t * length))))[0]
            slope = total(self.comm, self.weights * (k * (mixed + t * length) - work))
            if t == 1 and abs(slope) <= 0.01 * abs(
                total(self.comm, self.weights * (self._secant(square) * mixed - work))
            ):
                break
            low, high = (low, t) if slope > 0 else (t, high)
            t = (low + high) / 2
            if high - low < 0.02 * t:
                break
        return min(t, _LONGEST_STEP)

    def _secant(self, squares: FloatArray) -> FloatArray:
        return self.law.coefficients(np.sqrt(np.abs(squares)))[0]

    def tangent(self, point: FloatArray, drive: FloatArray, newton: bool) -> "Tangent":
        """Linearise the law at a flux: by Newton's method, or with k frozen.

        Where the law is softer along the flow than across it, Newton's method overshoots. So the softness is used
        only as far as the last drive agrees with the flux, which it does ever better. For total variation, which the
        saturating law resembles, that is the method of Chan, Golub and Mulet.
        """
        square = np.abs(self.metric.quadratic(point))
        across, along = self.law.coefficients(np.sqrt(square))
        dual = (self.metric @ point) / np.where(square > 0, square, np.inf)[self.rows]
        agreement = np.clip(sum_by(self.rows, dual * drive, len(square)) / across, 0.0, 1.0)
        along = np.where(along < across, along + (1 - agreement) * (across - along), along) if newton else across
        return Tangent(self, point, dual, across, along)


@dataclass(frozen=True, eq=False)
class Tangent:
    """The affine law u = G/k + (1/k′ - 1/k) u₀ (n·G) + (1 - k/k′) u₀.

    Attributes:
        sites: Where it holds.
        point: u₀.
        dual: n = M u₀/|u₀|².
        across: k at each site.
        along: k′ at each site.
    """

    sites: Sites
    point: FloatArray
    dual: FloatArray
    across: FloatArray
    along: FloatArray

    @cached_property
    def offset(self) -> FloatArray:
        """The flux with no drive."""
        return (1 - self.across / self.along)[self.sites.rows] * self.point

    @cached_property
    def softening(self) -> FloatArray:
        """(1/k′ - 1/k) u₀."""
        return (1 / self.along - 1 / self.across)[self.sites.rows] * self.point

    def flux(self, drive: FloatArray) -> FloatArray:
        """u from G."""
        return drive / self.across[self.sites.rows] + self.softening * self._component(drive) + self.offset

    def drive(self, flux: FloatArray) -> FloatArray:
        """G from u."""
        rows = self.sites.rows
        return self.across[rows] * flux + (self.along - self.across)[rows] * self.point * self._component(
            flux - self.point
        )

    def _component(self, vector: FloatArray) -> FloatArray:
        return sum_by(self.sites.rows, self.dual * vector, len(self.across))[self.sites.rows]
