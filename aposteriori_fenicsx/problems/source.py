"""The source on each simplex: its integral, and a bound of what that leaves out."""

from dataclasses import dataclass

import numpy as np

from ..arrays.types import FloatArray
from ..mesh.mesh import Mesh
from . import inequalities
from .fields import refuse_simplices
from .formulas.expression import Expression
from .formulas.program import Program
from .permeability import Permeability
from .quadrature import UNCONTROLLED, Pieces, corners_of, integrate

_SUBJECT = "the source"
# What quadrature has to follow through more halvings than this is a singularity or a narrow peak.
_NEAR = 10


@dataclass(frozen=True, eq=False)
class Source:
    """The source f.

    Attributes:
        expression: f as given.
        integrals: Over each local simplex.
        oscillation: For each owned simplex, a C with ∫ (f - its mean) φ ≤ C ‖K^½∇φ‖ there, for all φ.
        size: The integral of |f| over the whole mesh.
        uncertainty: The estimated quadrature error of the integrals, summed over the whole mesh.
        doubts: Why no bound is proven with this source, if so.
    """

    expression: Expression
    integrals: FloatArray
    oscillation: FloatArray
    size: float
    uncertainty: float = 0.0
    doubts: tuple[str, ...] = ()


def sample_source(mesh: Mesh, expression: Expression, permeability: Permeability) -> Source:
    """Integrate the source. Collective.

    With any constant c, ∫ (f - its mean) φ = ∫ (f - c)(φ - its mean). The part of f - c away from singularities is
    bounded in L², by Poincaré's inequality. The rest need not be in L² and is bounded in L^(3/2), by Sobolev's.
    """
    submesh, d, program = mesh.submesh, mesh.dimension, Program([expression])
    owned = submesh.layout.owned
    volumes = submesh.volumes[owned]
    central = program(submesh.centroids[owned].T[:, None], owned)[0, 0]
    if expression.degree == 0:
        refuse_simplices(mesh, ~np.isfinite(central), f"{_SUBJECT} is not a finite number")
        size = mesh.comm.allreduce(np.abs(central) @ volumes)
        return Source(expression, submesh.layout.spread(central * volumes), np.zeros(len(owned)), size)

    # Any c will do, and one near the mean avoids cancellation. The least of a few values is not on a singularity.
    corners = corners_of(submesh.points, submesh.simplices)
    aside = submesh.centroids[owned] + 0.1 * (submesh.points[submesh.simplices[owned, 0]] - submesh.centroids[owned])
    aside = program(aside.T[:, None], owned)[0, 0]
    central = np.nan_to_num(np.where(np.abs(central) <= np.abs(aside), central, aside), posinf=0.0, neginf=0.0)

    def integrand(pieces: Pieces) -> FloatArray:
        values = pieces.evaluate(program, pieces.parents)[0]
        rest = values - central[pieces.parents]
        power, none = np.abs(rest) * np.sqrt(np.abs(rest)), np.zeros_like(rest)
        if pieces.depth < _NEAR:
            return np.stack([values, rest, rest * rest, none])
        return np.stack([values, none, none, power])

    whole = mesh.comm.allreduce(np.abs(central) @ volumes)
    floors = [0.0, 0.0, 1e-20 * whole**2 / mesh.volume, 1e-4 * whole**1.5 / np.sqrt(mesh.volume) / mesh.simplex_count]
    tolerances = [1e-6, UNCONTROLLED, 1e-4, 1e-4]
    found = integrate(
        mesh.comm, corners, volumes, integrand, tolerances, programs=[program], subject=_SUBJECT, floors=floors
    )
    integrals, far, _, _ = found.values.T
    _, _, square, power = (found.values + found.errors).T
    spread = np.sqrt(np.maximum(square - far**2 / volumes, 0.0))
    oscillation = inequalities.poincare(d) * spread + inequalities.sobolev(d, volumes) * power ** (2 / 3)
    doubt = "The source is too singular, or has a feature too narrow, to be integrated on this mesh."
    return Source(
        expression=expression,
        integrals=submesh.layout.spread(integrals),
        oscillation=oscillation * permeability.diameters(submesh, owned),
        size=float(found.sizes[0]),
        uncertainty=mesh.comm.allreduce(found.errors[:, 0].sum()),
        doubts=(doubt,) if found.failed else (),
    )
