"""The source on each simplex: its integral, and a bound of what that leaves out."""

from dataclasses import dataclass

import numpy as np

from ..arrays.types import FloatArray
from ..mesh.mesh import Mesh
from . import inequalities
from .fields import refuse_simplices
from .formulas.expression import Expression
from .formulas.program import Program
from .moments import quadratic_basis, quadratic_means, quadratic_projection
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
        variation: Shape (owned simplices, nodes): the nodal values of a quadratic q with mean zero, which is close to
            f less its mean. None where f is constant on every simplex.
        oscillation: For each owned simplex, a C with ∫ (f - its mean - q) φ ≤ C ‖K^½∇φ‖ there, for all φ.
        size: The integral of |f| over the whole mesh.
        uncertainty: The estimated quadrature error of the integrals, summed over the whole mesh.
        doubts: Why no bound is proven with this source, if so.
    """

    expression: Expression
    integrals: FloatArray
    variation: FloatArray | None
    oscillation: FloatArray
    size: float
    uncertainty: float = 0.0
    doubts: tuple[str, ...] = ()


def sample_source(mesh: Mesh, expression: Expression, permeability: Permeability) -> Source:
    """Integrate the source. Collective.

    With any constant c, ∫ (f - its mean - q) φ = ∫ (f - c - q)(φ - its mean). Away from singularities, f - c is
    projected onto the quadratics, which gives q, and what is left is bounded in L² by Poincaré's inequality.
    Near them it need not be in L², and is bounded in L^(3/2) by Sobolev's.
    """
    submesh, d, program = mesh.submesh, mesh.dimension, Program([expression])
    owned, means = submesh.layout.owned, quadratic_means(d)
    volumes = submesh.volumes[owned]
    central = program(submesh.centroids[owned].T[:, None], owned)[0, 0]
    if expression.degree == 0:
        refuse_simplices(mesh, ~np.isfinite(central), f"{_SUBJECT} is not a finite number")
        size = mesh.comm.allreduce(np.abs(central) @ volumes)
        return Source(expression, submesh.layout.spread(central * volumes), None, np.zeros(len(owned)), size)

    # Any c will do, and one near the mean avoids cancellation. The least of a few values is not on a singularity.
    corners = corners_of(submesh.points, submesh.simplices)
    aside = submesh.centroids[owned] + 0.1 * (submesh.points[submesh.simplices[owned, 0]] - submesh.centroids[owned])
    aside = program(aside.T[:, None], owned)[0, 0]
    central = np.nan_to_num(np.where(np.abs(central) <= np.abs(aside), central, aside), posinf=0.0, neginf=0.0)

    def integrand(pieces: Pieces) -> FloatArray:
        values = pieces.evaluate(program, pieces.parents)[0]
        rest = values - central[pieces.parents]
        samples = np.zeros((3 + len(means), *rest.shape))
        samples[0] = values
        if pieces.depth < _NEAR:
            samples[1], samples[3:] = rest * rest, rest * quadratic_basis(pieces.barycentric)
        else:
            samples[2] = np.abs(rest) ** 1.5
        return samples

    whole = mesh.comm.allreduce(np.abs(central) @ volumes)
    floors = np.zeros(3 + len(means))
    floors[1:3] = 1e-20 * whole**2 / mesh.volume, 1e-4 * whole**1.5 / np.sqrt(mesh.volume) / mesh.simplex_count
    tolerances = [1e-6, 1e-4, 1e-4] + [UNCONTROLLED] * len(means)
    found = integrate(
        mesh.comm, corners, volumes, integrand, tolerances, programs=[program], subject=_SUBJECT, floors=floors
    )
    integrals, moments = found.values[:, 0], found.values[:, 3:]
    square, power = (found.values + found.errors)[:, 1:3].T
    projection = quadratic_projection(moments / volumes[:, None], d)
    spread = np.sqrt(np.abs(square - np.einsum("ni,ni->n", projection, moments)))
    oscillation = inequalities.poincare(d) * spread + inequalities.sobolev(d, volumes) * power ** (2 / 3)
    doubt = "The source is too singular, or has a feature too narrow, to be integrated on this mesh."
    return Source(
        expression=expression,
        integrals=submesh.layout.spread(integrals),
        variation=projection - (projection @ means)[:, None],
        oscillation=oscillation * permeability.diameters(submesh, owned),
        size=float(found.sizes[0]),
        uncertainty=mesh.comm.allreduce(found.errors[:, 0].sum()),
        doubts=(doubt,) if found.failed else (),
    )
