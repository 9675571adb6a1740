"""The source f on each simplex: its integral, its projection onto P2, and a bound of the oscillation that is left.

The paper's theorem "A guaranteed a posteriori error estimate" (Section 4.10) has the term (h/π) ‖f - its mean‖. Here a
flux carries the quadratic part of that (`estimators.residual`), and an inequality bounds only the rest.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..kernels.types import BoolArray, FloatArray, IntArray
from ..mesh.mesh import Mesh
from ..parallel.exchange import total
from . import inequalities
from .formulas.expression import Expression, constant
from .formulas.program import Program
from .moments import quadratic_basis, quadratic_mass, quadratic_means, quadratic_projection
from .permeability import Permeability
from .quadrature import UNCONTROLLED, Accuracy, Enclosed, Integrals, Pieces, Slivers, corners_of, integrate_enclosed
from .refusal import refuse_large, refuse_simplices
from .rough_source import rough_oscillation
from .wells import UnitWells, WellSource

_SUBJECT = "the source"
_TOO_SINGULAR = "The source is too singular, or has a feature too narrow, to be integrated on this mesh."
# The q of L^q, by dimension and `cubic`: near the least that Sobolev's inequality allows, to admit the most sources.
_EXPONENTS = {(2, False): 1.1, (3, False): 1.25, (2, True): 1.3, (3, True): 1.6}
# The integrals enter a flow's bracket whole. The tree of pieces serves only the oscillation, and may be far rougher.
_FOR_INTEGRALS = Accuracy(tolerance=1e-5, budget=30_000)
_FOR_OSCILLATION = Accuracy(tolerance=1e-2, budget=50_000)
# The components of the integrand, for a constant c near f. They are followed by f - c times each P2 basis function.
_DEVIATION, _SQUARE, _POWER, _VALUE, _MOMENTS = range(5)  # f - c, (f - c)², |f - c|^q, f
# Quadrature's relative tolerances. The integral of |f - c|^q only enters the oscillation, with its error added.
_POWER_TOLERANCE = 1e-2
_VALUE_TOLERANCE = 1e-6
# By dimension, for `Sieve.followed`.
_FOLLOWED = {2: 600, 3: 800}


@dataclass(frozen=True, eq=False)
class Source:
    """The source f.

    Attributes:
        expression: f as given, without the wells.
        integrals: Over each local simplex.
        variation: Shape (owned simplices, nodes): the nodal values of the L² projection of f onto the quadratics, less
            its mean. None where f is constant on every simplex.
        smooth: For each owned simplex, whether q below is that variation; else it is zero.
        oscillation: For each owned simplex, a C with ∫ (f - its mean - q) φ ≤ C ‖K^½∇φ‖ there, for all φ.
            With wells, that holds for the sum over the simplices, and for the φ that vanish where a pressure is given.
        size: The integral of |f| over the whole mesh, or with wells an upper limit of it.
        wells: The wells' part of f, if it has one. The other attributes include it.
        uncertainty: The estimated quadrature error of the integrals, summed over the whole mesh.
        unresolved: For each owned simplex, the most by which the true integral differs from the given one because
            only a range of f is known in places. `variation` is off by a function of no greater integral. Or None.
        unbounded_at: A place near which f has no finite enclosure, and was only sampled; or None.
        unproven_reasons: Why no bound is proven with this source, if so.
    """

    expression: Expression
    integrals: FloatArray
    variation: FloatArray | None
    smooth: BoolArray
    oscillation: FloatArray
    size: float
    wells: WellSource | None = None
    uncertainty: float = 0.0
    unresolved: FloatArray | None = None
    unbounded_at: str | None = None
    unproven_reasons: tuple[str, ...] = ()


def no_source(local_count: int, owned_count: int) -> Source:
    """f = 0, on so many local and owned simplices."""
    return Source(constant(0.0), np.zeros(local_count), None, np.ones(owned_count, bool), np.zeros(owned_count), 0.0)


def sample_source(
    mesh: Mesh, expression: Expression, permeability: Permeability, cubic: bool, negligible: float = 0.0
) -> Source:
    """Integrate the source. Collective.

    What the quadratics leave of f is bounded by Poincaré's inequality, or f is treated as in `rough_source`,
    whichever gives less.

    With `cubic`, the oscillation holds for |T|^(-1/6) times the norm of K^½∇φ in L^(3/2), which is the weaker norm
    that goes with fluxes in L³. An integral of f that is `negligible` need not be resolved.
    """
    submesh = mesh.submesh
    d = mesh.dimension
    program = Program([expression])
    owned = submesh.layout.owned
    means = quadratic_means(d)
    q = _EXPONENTS[d, cubic]
    volumes = submesh.volumes[owned]
    places = submesh.centroids[owned].T if expression.degree else np.broadcast_to(0.0, (d, len(owned)))
    central = program(places[:, None], owned)[0, 0]
    refuse_large(mesh.comm, central, _SUBJECT)
    if expression.degree == 0:
        refuse_simplices(mesh, ~np.isfinite(central), f"{_SUBJECT} is not a finite number")
        size = mesh.comm.allreduce(np.abs(central) @ volumes)
        return Source(
            expression=expression,
            integrals=submesh.layout.spread(central * volumes),
            variation=None,
            smooth=np.ones(len(owned), bool),
            oscillation=np.zeros(len(owned)),
            size=size,
        )

    # Any c will do, and one near the mean avoids cancellation. The least of a few values is not on a singularity.
    corners = corners_of(submesh.points, submesh.simplices)
    off_centre = submesh.centroids[owned] + 0.1 * (
        submesh.points[submesh.simplices[owned, 0]] - submesh.centroids[owned]
    )
    off_centre = program(off_centre.T[:, None], owned)[0, 0]
    central = np.nan_to_num(
        np.where(np.abs(central) <= np.abs(off_centre), central, off_centre), posinf=0.0, neginf=0.0
    )

    def integrand(pieces: Pieces) -> FloatArray:
        values = pieces.evaluate(program, pieces.parents)[0]
        rest = values - central[pieces.parents]
        powers = np.stack([rest, rest * rest, np.abs(rest) ** q, values])
        return np.concatenate([powers, rest * quadratic_basis(pieces.barycentric)])

    def metrics(simplices: IntArray) -> FloatArray:
        return permeability.weakest_inverse[permeability.rows[simplices]]

    tolerances = [UNCONTROLLED, UNCONTROLLED, _POWER_TOLERANCE, _VALUE_TOLERANCE] + [UNCONTROLLED] * len(means)
    floors = np.zeros(len(tolerances))
    floors[_POWER] = 1e-6 * mesh.comm.allreduce(np.abs(central) ** q @ volumes)
    p = 1.5 if cubic else 2
    diameters = permeability.diameters(submesh, owned)

    def integrated(accuracy: Accuracy, followed: int) -> tuple[Integrals, Slivers | None]:
        enclosed = Enclosed(program, owned, replace(accuracy, floor=negligible), followed=followed)
        return integrate_enclosed(
            mesh.comm, corners, volumes, integrand, tolerances, enclosed=enclosed, subject=_SUBJECT, floors=floors
        )

    def of_slivers(found: Integrals, slivers: Slivers | None) -> FloatArray:
        """The oscillation of δ, by which f may differ from its stand-in on the slivers, where only its range is known.

        With w ≥ |δ| and ψ = |φ - its mean|, ∫ δ (φ - its mean) ≤ ∫ w ψ.
        """
        if slivers is None:
            return np.zeros(len(owned))
        varying = rough_oscillation(slivers.in_tree(found.generations, (1, 2, q)), volumes, metrics, (p, q))[0]
        masses = slivers.deviation(1, len(owned))
        mean = inequalities.oscillation(d, 2, p) * diameters * masses / np.sqrt(volumes)
        return np.where(masses > 0, varying + mean, 0.0)

    found, slivers = integrated(_FOR_OSCILLATION, _FOLLOWED[d])
    rough, is_unresolved = rough_oscillation(found.generations, volumes, metrics, (p, q))
    sliver_oscillation = of_slivers(found, slivers)
    rough += sliver_oscillation
    if slivers is not None and (
        found.failed
        or slivers.unbounded_at
        or total(mesh.comm, slivers.deviation(1, len(owned)))
        > _FOR_INTEGRALS.tolerance * found.sizes[_VALUE] + negligible
    ):
        # A long, thin feature is enclosed far more closely in a few whole simplices than in many pieces.
        first = np.inf if found.failed or slivers.unbounded_at else rough
        found, slivers = integrated(_FOR_INTEGRALS, 0)
        rough, is_unresolved = rough_oscillation(found.generations, volumes, metrics, (p, q))
        sliver_oscillation = of_slivers(found, slivers)
        rough = np.minimum(first, rough + sliver_oscillation)

    # By Pythagoras, what the projection onto P2 leaves has the square ‖f - c‖² - ‖the projection‖².
    moments = found.values[:, _MOMENTS:]
    projection = quadratic_projection(moments / volumes[:, None], d)
    fitted = np.einsum("ni,ni->n", projection, moments)
    unfitted = np.sqrt(np.abs(found.values[:, _SQUARE] - fitted) + found.errors[:, _SQUARE])
    oscillation = unfitted * inequalities.oscillation(d, 2, p) * diameters + sliver_oscillation
    # The flux that carries the variation is not built yet, but Poincaré's inequality tells its size well enough.
    carried = (
        np.sqrt(np.abs(fitted - found.values[:, _DEVIATION] ** 2 / volumes)) * inequalities.poincare(d) * diameters / 2
    )
    smooth = ~is_unresolved & (oscillation + carried <= rough)
    return Source(
        expression=expression,
        integrals=submesh.layout.spread(found.values[:, _VALUE]),
        variation=projection - (projection @ means)[:, None],
        smooth=smooth,
        oscillation=np.where(smooth, oscillation, rough),
        size=float(found.sizes[_VALUE]),
        uncertainty=total(mesh.comm, found.errors[:, _VALUE]),
        unresolved=None if slivers is None else slivers.deviation(1, len(owned)),
        unbounded_at=None if slivers is None else slivers.unbounded_at,
        unproven_reasons=(_TOO_SINGULAR,) if found.failed else (),
    )


def with_wells(source: Source, unit_wells: UnitWells, rates: FloatArray) -> Source:
    """The sum of a source that has no wells, and these at these rates. It takes no quadrature. Collective."""
    submesh = unit_wells.submesh
    d = submesh.dimension
    wells = unit_wells.at(rates)
    near = wells.simplices
    volumes = submesh.volumes[near]
    integrals = np.zeros(submesh.owned_count)
    integrals[near] = wells.loads.sum(axis=1)
    variation = (
        np.zeros((len(integrals), wells.loads.shape[1])) if source.variation is None else source.variation.copy()
    )

    # No bubble fits a well. So where one adds to the variation, Poincaré's inequality takes the other source's.
    is_met = wells.loads.any(axis=1)
    squares = volumes * np.einsum("ni,ij,nj->n", variation[near], quadratic_mass(d), variation[near])
    oscillation = source.oscillation.copy()
    oscillation[near] += (is_met & source.smooth[near]) * unit_wells.poincare * np.sqrt(np.abs(squares))
    oscillation[near] += wells.norms + wells.others
    smooth = source.smooth.copy()
    smooth[near[is_met]] = False
    variation[near] += quadratic_projection(wells.loads / volumes[:, None], d) - (integrals[near] / volumes)[:, None]
    return replace(
        source,
        integrals=source.integrals + submesh.layout.spread(integrals),
        variation=variation,
        smooth=smooth,
        oscillation=oscillation,
        size=source.size + float(np.abs(rates).sum()),
        wells=wells,
        uncertainty=source.uncertainty + wells.uncertainty,
    )
