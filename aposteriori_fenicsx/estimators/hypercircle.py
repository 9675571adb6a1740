"""Bounds of ‖u - v‖ for any square-integrable flux v, from the better pair (σ, ζ) on one mesh.

By Prager and Synge's hypercircle, u lies within ρ = ½‖σ + K∇ζ‖ + R of m = (σ - K∇ζ)/2. So

    ‖v - m‖ - ρ ≤ ‖u - v‖ ≤ ‖v - m‖ + ρ.

Also ‖u - v‖² = N² + R(v)², with N ≤ ‖v + K∇q‖ for any admissible q, and R(v) ≤ ‖σ - v‖ + R. With the user's pressure
for q, that is a second upper bound. `docs/mathematics.md` has the proofs.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..kernels.types import FloatArray
from ..mesh.mesh import Mesh
from ..parallel.exchange import total
from ..problems.data import Data
from ..problems.formulas.expression import Expression
from ..problems.moments import hat_gradients, quadratic_nodes
from ..reconstruction.best_pair import HigherOrder
from ..reconstruction.field_formulas import SimplexFormulas
from ..reconstruction.operators import Operators
from ..reconstruction.quadratic_potential import QuadraticSpace, linearised_exchanges
from ..schemes.leak_drives import all_wet
from .brackets import PairResidual, pair_mismatch, pair_residual
from .field_norms import Vector, difference, squared_norms, weighted_values
from .terms import ROUNDING

# CG on ζ measures its gain against the error of an RT0 flux, which is far larger than that of the finished pair.
_POTENTIAL_GAIN = 1e-7
# A norm below this share of the flux's is rounding, and need not be integrated closely.
_NEGLIGIBLE = 1e-11

_TOO_ROUGH = "The flux could not be integrated on this mesh: it may have infinite energy."
_UNRESOLVED_LEAK = "Too much of a leak's data could not be resolved on this mesh."
_SAMPLED = "Samples of the flux miss nothing between them: no finite range of it could be proven everywhere."


@dataclass(frozen=True, eq=False)
class Hypercircle:
    """A flux v beside the better pair. Arrays hold squared norms on each owned simplex of `mesh`.

    Attributes:
        mesh: The cells of v's mesh, on the pair's own submesh.
        higher_order: The pair and its spaces, with each simplex as a cell.
        residual: R of the pair.
        flux: v.
        centre: m.
        heads: Shape (local simplices, nodes): the user's pressure less G·x at the P2 nodes; or else ζ.
        sizes: Of v.
        most: ‖v - m‖² at most.
        least: And at least.
        radii: The shares of ρ², whose sum is ρ².
        conforming: The shares of the second upper bound's square, if there is one.
        unproven_reasons: Why no bound is proven, if so.
        assumes: What the bounds are conditional on.
    """

    mesh: Mesh
    higher_order: HigherOrder
    residual: PairResidual
    flux: Vector
    centre: Vector
    heads: FloatArray
    sizes: FloatArray
    most: FloatArray
    least: FloatArray
    radii: FloatArray
    conforming: FloatArray | None
    unproven_reasons: tuple[str, ...]
    assumes: tuple[str, ...]

    def norm(self, squares: FloatArray) -> float:
        """The root of the sum over all ranks. Collective."""
        return math.sqrt(total(self.mesh.comm, squares))

    def estimates(self) -> dict[str, FloatArray]:
        """Method → the shares of its upper bound's square. Collective."""
        sharp = {"sharp": shares_of_sum(self.mesh, self.most, self.radii)}
        return sharp if self.conforming is None else sharp | {"conforming": self.conforming}

    def upper(self) -> float:
        """The least of the upper bounds. Collective."""
        return min(map(self.norm, self.estimates().values()))

    def lower(self) -> float:
        """‖v - m‖ - ρ, or zero. Collective."""
        return max(self.norm(self.least) - self.norm(self.radii), 0.0)


def shares_of_sum(mesh: Mesh, *terms: FloatArray) -> FloatArray:
    """From the shares of a², b², ..., those of (a + b + ...)² = (a + b + ...) (a²/a + b²/b + ...). Collective."""
    norms = [math.sqrt(total(mesh.comm, squares)) for squares in terms]
    weights = [sum(norms) / norm if norm else 0.0 for norm in norms]
    return np.tensordot(weights, terms, axes=1)


def hypercircle(mesh: Mesh, data: Data, flux: Vector, pressure: Expression | None) -> Hypercircle:
    """Make the better pair on the mesh's simplices, and measure the flux against it. Collective."""
    submesh = mesh.submesh
    cells = mesh.as_simplices()
    operators = Operators(cells, data)
    exchanges = linearised_exchanges(cells, data, all_wet(cells, data))
    space = QuadraticSpace(data.potential_submesh, data, _POTENTIAL_GAIN, exchanges)
    higher_order = HigherOrder(operators, space, carries_source=True)
    pair = higher_order.primal
    residual = pair_residual(operators, pair)

    tensor = data.permeability.expressions
    formulas = SimplexFormulas(submesh)
    potential = pair.gradient.potential[space.unknowns]
    balanced = formulas.flux(higher_order.curls, pair.flux)
    centre = balanced
    if not data.has_one_sided_leak:
        centre = [0.5 * (a + b) for a, b in zip(balanced, formulas.potential_flux(tensor, potential), strict=True)]

    heads = potential + pair.reference if pressure is None else _nodal_heads(mesh, data, pressure)
    fields = [flux, difference(flux, centre)]
    has_second_bound = pressure is not None and pressure.degree > 0 and not data.exchanges
    if has_second_bound:
        admissible = formulas.potential_flux(tensor, _admissible(space, heads))
        fields += [difference(flux, admissible), difference(flux, balanced)]
    energies = higher_order.curls.energies(pair.flux)
    norms = squared_norms(mesh, tensor, fields, _NEGLIGIBLE**2 * total(mesh.comm, energies))
    sizes = norms.values[0]
    rounding = _rounding(mesh) * (np.sqrt(sizes) + np.sqrt(energies))
    most = (np.sqrt(norms.values + norms.errors) + rounding) ** 2

    conforming = None
    if has_second_bound:
        conforming = (np.sqrt(most[2]) + higher_order.unknown_norms) ** 2 + (np.sqrt(most[3]) + residual.norms) ** 2
    reasons = data.unproven_reasons or operators.extension().unproven_reasons
    return Hypercircle(
        mesh=mesh,
        higher_order=higher_order,
        residual=residual,
        flux=flux,
        centre=centre,
        heads=heads,
        sizes=sizes,
        most=most[1],
        least=np.maximum(np.sqrt(np.maximum(norms.values[1] - norms.errors[1], 0.0)) - rounding, 0.0) ** 2,
        radii=_radii(higher_order, residual),
        conforming=conforming,
        unproven_reasons=reasons + (_TOO_ROUGH,) * norms.failed + (_UNRESOLVED_LEAK,) * (not residual.is_proven),
        assumes=data.assumes + (_SAMPLED,) * (not norms.is_enclosed),
    )


def _radii(higher_order: HigherOrder, residual: PairResidual) -> FloatArray:
    """`Hypercircle.radii`, with all that is unknown of the pair, as in the brackets."""
    mesh = higher_order.operators.mesh
    data = higher_order.operators.data
    curls = higher_order.curls
    pair = higher_order.primal
    squares = pair_mismatch(higher_order, pair)
    if (uncertainty := data.permeability.uncertainty) is not None:
        squares += uncertainty[: len(squares)] * (curls.energies(pair.flux) + curls.energies(pair.gradient))
    own = np.sqrt(squares) * ((1 + residual.slack) if data.has_one_sided_leak else 0.5) + higher_order.unknown_norms
    shift = np.full(len(own), residual.shift**2 / mesh.simplex_count)
    return shares_of_sum(mesh, own**2, residual.norms**2, shift)


def _nodal_heads(mesh: Mesh, data: Data, pressure: Expression) -> FloatArray:
    """`Hypercircle.heads` of a pressure. Where it is singular any value will do."""
    submesh = mesh.submesh
    nodes = quadratic_nodes(mesh.dimension)
    values = weighted_values(submesh, [pressure], nodes, np.eye(len(nodes)))[:, :, 0]
    return np.where(np.isfinite(values), values, 0.0) - (submesh.points @ data.gravity)[submesh.simplices] @ nodes.T


def _admissible(space: QuadraticSpace, heads: FloatArray) -> FloatArray:
    """By simplex and node: the continuous P2 function with the means of these heads, and the Dirichlet data."""
    means = space.assemble_vector(heads) / np.maximum(space.assemble_vector(np.ones(heads.shape)), 1.0)
    given = space.dirichlet_values
    return space.layout.update(np.where(np.isnan(given), means, given))[space.unknowns]


def _rounding(mesh: Mesh) -> FloatArray:
    """For each owned simplex, the share of a field's norm that covers its evaluation.

    Far from the origin, a point's place in its simplex is known to fewer digits.
    """
    submesh = mesh.submesh
    owned = slice(submesh.owned_count)
    steepest = np.abs(hat_gradients(submesh, owned)).max(axis=(1, 2))
    return ROUNDING + np.finfo(float).eps * np.abs(submesh.centroids[owned]).max(axis=1) * steepest
