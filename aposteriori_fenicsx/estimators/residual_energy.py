"""What a residual adds to the squared bound under a nonlinear law.

At a point, τ·(∇ζ - ∇p) - D(u, v) equals D(a, u) - D(a, v), with a = u ± τ. The first is at most ½|τ|² times the law's
stiffness near a, and the second grows as a moves away from v. Each law gives a bound of that, whatever a is.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..kernels.types import FloatArray
from ..parallel.exchange import total
from ..problems import inequalities
from ..problems.laws import FlowLaw, Forchheimer, Saturating
from ..problems.quadrature import Integrals, Pieces
from ..reconstruction.law_fields import LawFields
from .law_integrals import Density
from .residual import ResidualFlux

_NO_LIMIT = (
    "The law has no upper limit C of (k r)′, which the bound needs where the source varies within a cell or a flux "
    "condition within a face; give C, or data that are constant there."
)
_RINGS = (*0.93 ** np.arange(12), *0.4 * 0.75 ** np.arange(11), 0.0)


def has_limited_growth(law: FlowLaw) -> bool:
    """Whether enough is known of the law at high speeds to bound a residual."""
    return law.stiffest < math.inf or isinstance(law, Forchheimer)


@dataclass(frozen=True, eq=False)
class ResidualEnergy:
    """For one flux σ. Collective throughout.

    Attributes:
        fields: The problem.
        flux: σ at the vertices.
        carrier: The explicit part of τ.
        implicit: `Operators.oscillation`: the norms of the rest of τ.
        rounding: A sum of the term over the mesh that is no more than rounding.
    """

    fields: LawFields
    flux: FloatArray
    carrier: ResidualFlux
    implicit: FloatArray
    rounding: float

    @cached_property
    def _stiffness(self) -> FloatArray:
        """On each owned simplex: the law's limit, or else its stiffness at σ's greatest speed there."""
        law = self.fields.law
        if law.stiffest < math.inf:
            return np.full(len(self.implicit), law.stiffest)
        return law.coefficients(self.fields.greatest_speeds(self.flux)).max(axis=0)

    @cached_property
    def _plain(self) -> FloatArray:
        return self._stiffness * (self.carrier.norms + self.implicit) ** 2

    @cached_property
    def _shares(self) -> FloatArray:
        """On each owned simplex, the share of D(u, v) that pays for the part of τ which is known only by its norm."""
        return np.clip(self.implicit / (self.implicit + self.carrier.norms / 2 + np.finfo(float).tiny), 1e-4, 0.5)

    @cached_property
    def unproven_reasons(self) -> tuple[str, ...]:
        """Why the term is not proven, if so."""
        law = self.fields.law
        comm = self.fields.submesh.comm
        if has_limited_growth(law) or total(comm, self._plain) <= self.rounding:
            return ()
        return (_NO_LIMIT,)

    def scaled(self, factor: float) -> "ResidualEnergy":
        """The same for τ times a positive factor."""
        own = self.carrier
        carrier = ResidualFlux(own.submesh, factor * own.outflows, factor * own.divergences, factor * own.norms)
        return replace(self, carrier=carrier, implicit=factor * self.implicit, rounding=factor**2 * self.rounding)

    def by_simplex(self, gaps: FloatArray, integrate: Callable[[Density, float], Integrals]) -> FloatArray:
        """The term on each owned simplex.

        Args:
            gaps: 2 D(σ, v) on each owned simplex.
            integrate: Integrates a function of the pieces, the tensors, v and its speed, to a tolerance.
        """
        law = self.fields.law
        comm = self.fields.submesh.comm
        if isinstance(law, Forchheimer):
            return self._forchheimer(law, gaps)
        if not isinstance(law, Saturating) or total(comm, self._plain) <= 0.01 * total(comm, gaps) + self.rounding:
            return self._plain
        found = integrate(self._saturating, 0.02)
        local = (found.values + found.errors)[:, 0] + law.C * self.implicit**2 / self._shares
        return self._plain if found.failed else np.minimum(self._plain, local)

    def _forchheimer(self, law: Forchheimer, gaps: FloatArray) -> FloatArray:
        """The stiffness is c + 2 beta |a|, and D(a, v) ≥ beta |a - v|³/6. So take (c + 2 beta |v|)|τ|² + 4 beta |τ|³.

        The same inequality bounds v - σ in L³ by the gap. The data's oscillations are already those for τ in L³.
        """
        submesh = self.fields.submesh
        cubic = inequalities.cubic_inverse(submesh.dimension) * self.carrier.norms + self.implicit
        cubic /= submesh.volumes[: len(gaps)] ** (1 / 6)
        return self._plain + 2 * law.beta * (np.cbrt(3 * gaps / law.beta) + 2 * cubic) * cubic**2

    def _saturating(self, pieces: Pieces, tensors: FloatArray, v: FloatArray, speed: FloatArray) -> FloatArray:
        """The stiffness beyond a speed is at most k there. So take the worst of some rings that |a| can lie in."""
        law = self.fields.law
        rest = 1 - self._shares[pieces.parents]
        size = self.fields.speeds(tensors, self.carrier.at(pieces, pieces.parents)) / rest
        worst = np.zeros(speed.shape)
        for outer, inner in pairwise(_RINGS):
            stiffness = law.coefficients(np.maximum(inner * speed - size, 0.0))[0]
            worst = np.maximum(worst, stiffness * size**2 - 2 * law.radial_distance(outer * speed, speed))
        return rest * worst
