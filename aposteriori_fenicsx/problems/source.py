"""The source on each simplex: its integral, and a bound of what that leaves out."""

from dataclasses import dataclass

import numpy as np

from ..arrays.types import BoolArray, FloatArray, IntArray
from ..mesh.mesh import Mesh
from . import inequalities
from .fields import refuse_simplices
from .formulas.expression import Expression
from .formulas.program import Program
from .moments import quadratic_basis, quadratic_means, quadratic_projection
from .permeability import Permeability
from .quadrature import UNCONTROLLED, Pieces, corners_of, integrate
from .rough_source import rough_oscillation

_SUBJECT = "the source"
# The q of L^q, by dimension and `cubic`: near the least that Sobolev's inequality allows, to admit the most sources.
_EXPONENTS = {(2, False): 1.1, (3, False): 1.25, (2, True): 1.3, (3, True): 1.6}


@dataclass(frozen=True, eq=False)
class Source:
    """The source f.

    Attributes:
        expression: f as given.
        integrals: Over each local simplex.
        variation: Shape (owned simplices, nodes): the nodal values of the L² projection of f onto the quadratics, less
            its mean. None where f is constant on every simplex.
        smooth: For each owned simplex, whether q below is that variation; else it is zero.
        oscillation: For each owned simplex, a C with ∫ (f - its mean - q) φ ≤ C ‖K^½∇φ‖ there, for all φ.
        size: The integral of |f| over the whole mesh.
        uncertainty: The estimated quadrature error of the integrals, summed over the whole mesh.
        doubts: Why no bound is proven with this source, if so.
    """

    expression: Expression
    integrals: FloatArray
    variation: FloatArray | None
    smooth: BoolArray
    oscillation: FloatArray
    size: float
    uncertainty: float = 0.0
    doubts: tuple[str, ...] = ()


def sample_source(mesh: Mesh, expression: Expression, permeability: Permeability, cubic: bool) -> Source:
    """Integrate the source. Collective.

    What the quadratics leave of f is bounded by Poincaré's inequality, or f is treated as in `rough_source`,
    whichever gives less.

    With `cubic`, the oscillation holds for |T|^(-1/6) times the norm of K^½∇φ in L^(3/2), which is the weaker norm
    that goes with fluxes in L³.
    """
    submesh, d, program = mesh.submesh, mesh.dimension, Program([expression])
    owned, means, q = submesh.layout.owned, quadratic_means(d), _EXPONENTS[d, cubic]
    volumes = submesh.volumes[owned]
    places = submesh.centroids[owned].T if expression.degree else np.broadcast_to(0.0, (d, len(owned)))
    central = program(places[:, None], owned)[0, 0]
    if expression.degree == 0:
        refuse_simplices(mesh, ~np.isfinite(central), f"{_SUBJECT} is not a finite number")
        size = mesh.comm.allreduce(np.abs(central) @ volumes)
        return Source(
            expression, submesh.layout.spread(central * volumes), None, owned >= 0, np.zeros(len(owned)), size
        )

    # Any c will do, and one near the mean avoids cancellation. The least of a few values is not on a singularity.
    corners = corners_of(submesh.points, submesh.simplices)
    aside = submesh.centroids[owned] + 0.1 * (submesh.points[submesh.simplices[owned, 0]] - submesh.centroids[owned])
    aside = program(aside.T[:, None], owned)[0, 0]
    central = np.nan_to_num(np.where(np.abs(central) <= np.abs(aside), central, aside), posinf=0.0, neginf=0.0)

    def integrand(pieces: Pieces) -> FloatArray:
        values = pieces.evaluate(program, pieces.parents)[0]
        rest = values - central[pieces.parents]
        powers = np.stack([rest, rest * rest, np.abs(rest) ** q, values])
        return np.concatenate([powers, rest * quadratic_basis(pieces.barycentric)])

    def metrics(simplices: IntArray) -> FloatArray:
        return permeability.weakest_inverse[permeability.rows[simplices]]

    floors, tolerances = (
        np.zeros(4 + len(means)),
        [UNCONTROLLED, UNCONTROLLED, 1e-2, 1e-6] + [UNCONTROLLED] * len(means),
    )
    floors[2] = 1e-6 * mesh.comm.allreduce(np.abs(central) ** q @ volumes)
    found = integrate(
        mesh.comm, corners, volumes, integrand, tolerances, programs=[program], subject=_SUBJECT, floors=floors
    )
    integrals, moments, p = found.values[:, 3], found.values[:, 4:], 1.5 if cubic else 2
    projection = quadratic_projection(moments / volumes[:, None], d)
    fitted, scales = np.einsum("ni,ni->n", projection, moments), permeability.diameters(submesh, owned)
    oscillation = (
        np.sqrt(np.abs(found.values[:, 1] - fitted) + found.errors[:, 1]) * inequalities.oscillation(d, 2, p) * scales
    )
    rough, doubtful = rough_oscillation(found.generations, volumes, metrics, (p, q))
    # The flux that carries the variation is not built yet, but Poincaré's inequality tells its size well enough.
    carried = np.sqrt(np.abs(fitted - found.values[:, 0] ** 2 / volumes)) * inequalities.poincare(d) * scales / 2
    smooth = ~doubtful & (oscillation + carried <= rough)
    doubt = "The source is too singular, or has a feature too narrow, to be integrated on this mesh."
    return Source(
        expression=expression,
        integrals=submesh.layout.spread(integrals),
        variation=projection - (projection @ means)[:, None],
        smooth=smooth,
        oscillation=np.where(smooth, oscillation, rough),
        size=float(found.sizes[3]),
        uncertainty=mesh.comm.allreduce(found.errors[:, 3].sum()),
        doubts=(doubt,) if found.failed else (),
    )
