"""Proven limits of a flow out of the domain, and of the mean pressure on a probe.

Each is J = <u·n, g*> + (s, p*) + (f*, p), for the data of an adjoint problem: g* is 1 on the Dirichlet part that is
asked about, p* is 1 beyond the leak, and f* is 1 on the probe; all else is 0. Write U = (u, s) for the true fluxes, Z
and Z* for the fluxes of potentials ζ and ζ* with the traces g and g*, and Σ* for a flux with the adjoint's residual r*.
With d* = Σ* - Z*, Green's theorem gives

    J = (f, ζ*) - <g_N, ζ*> + (f*, ζ) - (Σ*, Z) + (U, d*) + r*(p - ζ).

Only the last two terms are unknown. Let Σ be any flux with the residual R, and η = ‖Σ - Z‖. Then U lies within η/2 + R
of m = (Σ + Z)/2, and p within η + R of ζ. So the width is a product of the errors of the two problems.

A one-sided leak has no linear relation between its flux and p. There Σ* must vanish, and U is known only to lie near Σ.
The formula holds, but d* does not fall under refinement, so the width is of first order in the error of Σ.

That is `DarcyBrackets`. `monotone_brackets` has the counterpart for a nonlinear law, and shares all else.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ..kernels.types import BoolArray, FloatArray
from ..parallel.exchange import anywhere, largest, total
from ..problems.adjoint import adjoint_of_flow, adjoint_of_probe, all_dry, all_wet
from ..problems.data import Data
from ..problems.loads import unresolved_loads
from ..problems.moments import bernstein_coefficients, quadratic_nodes
from ..reconstruction.best_pair import FluxAndPotential, HigherOrder
from ..reconstruction.one_sided import exchange_mismatch
from ..reconstruction.operators import Operators
from .exchange_residual import exchange_residual
from .residual import data_term, residual_flux

# A share of the sizes of the centre's terms that covers their rounding.
CENTRE_ROUNDING = 1e-12

_TOUCHING = (
    "The flow through {!r} has no bracket: that part touches another with a given pressure, and where they meet the "
    "flow cannot be told apart with finite energy. Put a wall between them."
)
_ONLY_DRAINS = (
    "The probe {!r} has no bracket: it lies in a piece of the domain that has only one-sided leaks, where a small "
    "error of the flux does not limit that of the pressure."
)
UNRESOLVED = "{!r} has no bracket: too much of its data, or of a leak's, could not be resolved on this mesh."


@dataclass(frozen=True, eq=False)
class Bracket:
    """The limits, and each owned cell's share of the distance between them."""

    lower: float
    upper: float
    shares: FloatArray


class Bracketing(Protocol):
    """What brackets J under one kind of flow law."""

    @property
    def higher_order(self) -> HigherOrder:
        """The problem and its better pair."""

    def limits(self, name: str, adjoint: Data, dirichlet_values: FloatArray) -> Bracket | str:
        """The limits of J less (f*, ζ), or a sentence that says why there are none. Collective.

        Args:
            name: What the sentence calls J.
            adjoint: The adjoint problem.
            dirichlet_values: g* at each local P2 unknown; NaN off the Dirichlet boundary.
        """


class _Adjoint(NamedTuple):
    """An adjoint problem's pair (Σ*, ζ*), and the term of R* in each owned cell."""

    pair: FluxAndPotential
    residual: FloatArray


class LoadTerm(NamedTuple):
    """(f, ζ*) - <g_N, ζ*>, and how far it may be off.

    Attributes:
        value: Over the whole mesh.
        unresolved: On each owned simplex, the error from data that are not resolved.
        uncertainty: The rounding, and the estimated error of quadrature, over the whole mesh.
    """

    value: float
    unresolved: FloatArray
    uncertainty: float


class PairResidual(NamedTuple):
    """The term of R of a pair in each owned cell; what `ExchangeResidual` adds for drains; whether all is proven."""

    norms: FloatArray
    slack: float = 0.0
    shift: float = 0.0
    is_proven: bool = True


def pair_residual(operators: Operators, pair: FluxAndPotential) -> PairResidual:
    """Of a pair that `HigherOrder.pair` has made from these operators. Collective."""
    if not operators.data.exchanges:
        if pair.carries_variation:
            return PairResidual(data_term(operators, np.zeros(operators.mesh.submesh.owned_count)))
        return PairResidual(data_term(operators, residual_flux(operators).net_norms()))
    residual = exchange_residual(operators, pair.flux.drives, is_carried=pair.carries_variation)
    return PairResidual(residual.by_cell(operators.mesh), residual.slack, residual.shift, not residual.unproven_reasons)


@dataclass(frozen=True, eq=False)
class DarcyBrackets:
    """The `Bracketing` under Darcy's law. `residual` is that of `higher_order.primal`."""

    higher_order: HigherOrder
    residual: PairResidual

    def limits(self, name: str, adjoint: Data, dirichlet_values: FloatArray) -> Bracket | str:
        """See `Bracketing`."""
        higher_order = self.higher_order
        operators, pair = adjoint_pair(higher_order, adjoint, dirichlet_values)
        residual = pair_residual(operators, pair)
        if not (residual.is_proven and self.residual.is_proven):
            return UNRESOLVED.format(name)
        drop = _pressure_drop(higher_order.operators, adjoint)
        primal = higher_order.primal if drop is None else _scaled(drop, pair)
        return _bracket(higher_order, primal, self.residual, _Adjoint(pair, residual.norms))


def flow_bracket(bracketing: Bracketing, name: str) -> Bracket | str:
    """Bracket the flow out through a boundary or into a leak; or say in a sentence why it has none. Collective."""
    higher_order = bracketing.higher_order
    operators = higher_order.operators
    mesh = operators.mesh
    boundary = operators.data.boundary
    names = [condition.name for condition in boundary.conditions]
    asked = boundary.chosen == (names.index(name) if name in names else len(names))
    is_exchange = any(own.name == name and not own.is_jump for own in operators.data.exchanges)
    if not is_exchange and not boundary.conditions[names.index(name)].is_dirichlet:
        asked &= boundary.sides // (mesh.dimension + 1) < mesh.submesh.owned_count
        centre = total(mesh.comm, boundary.flux[asked])
        reach = total(mesh.comm, CENTRE_ROUNDING * np.abs(boundary.flux[asked]) + boundary.unresolved[asked])
        reach += boundary.uncertainty
        return Bracket(centre - reach, centre + reach, np.zeros(mesh.owned_count))

    asked &= boundary.is_dirichlet
    dirichlet_values = _unit_trace(higher_order, asked)
    if dirichlet_values is None:
        return _TOUCHING.format(name)
    return bracketing.limits(name, adjoint_of_flow(operators.data, name), dirichlet_values)


def probe_bracket(bracketing: Bracketing, name: str, value: float) -> Bracket | str:
    """As `flow_bracket`, for the mean pressure on a probe, which is near this value."""
    higher_order = bracketing.higher_order
    operators = higher_order.operators
    space = higher_order.potentials
    primal = higher_order.primal
    mesh = operators.mesh
    data = operators.data
    probe = operators.data.probes[name]
    submesh = mesh.submesh
    comm = mesh.comm
    count = mesh.submesh.owned_count
    unresolved = np.zeros(count) if probe.unresolved is None else probe.unresolved
    extents = probe.integrals[:count] + unresolved
    if anywhere(comm, (extents > 0) & data.floating.is_only_drained[data.floating.pieces[:count]]):
        return _ONLY_DRAINS.format(name)
    if probe.unproven_reasons or probe.unbounded_at:
        return UNRESOLVED.format(name)
    adjoint = adjoint_of_probe(mesh, data, probe)
    rest = bracketing.limits(name, adjoint, np.where(np.isnan(space.dirichlet_values), np.nan, 0.0))
    if isinstance(rest, str):
        return rest

    # (f*, ζ) is taken for ∫ (p - value) over the probe, so that what is unresolved of the probe's edge counts little.
    measure = total(comm, probe.integrals[:count])
    doubt = total(comm, unresolved)
    elevations = np.zeros(len(space.dirichlet_values))
    elevations[space.unknowns] = (submesh.points @ data.gravity)[submesh.simplices] @ quadratic_nodes(mesh.dimension).T
    pressure = primal.gradient.potential + primal.reference + elevations
    terms = (higher_order.loads(operators.for_data(adjoint)) * pressure)[space.layout.owned]
    centre = total(comm, terms) - value * measure

    nodal = pressure[space.unknowns[:count]]
    offsets = np.abs(bernstein_coefficients(nodal - value, mesh.dimension)).max(axis=1, initial=0.0)
    unknown = unresolved * offsets + np.sqrt(np.maximum(extents, 0.0)) * operators.extension().sizes[1, :count]
    reach = total(comm, unknown) + CENTRE_ROUNDING * (total(comm, np.abs(terms)) + abs(value) * measure)
    reach += probe.uncertainty * largest(comm, offsets)
    if data.floating.floats.any():
        reach += doubt * largest(comm, np.abs(bernstein_coefficients(nodal, mesh.dimension)))

    ends = [
        (end + centre) / (measure + sign * doubt)
        for end in (rest.lower - reach, rest.upper + reach)
        for sign in (-1, 1)
    ]
    shares = (rest.shares + 2 * mesh.cell_sums(unknown)[: mesh.owned_count]) / measure
    return Bracket(value + min(ends), value + max(ends), shares)


def _bracket(higher_order: HigherOrder, primal: FluxAndPotential, residual: PairResidual, adjoint: _Adjoint) -> Bracket:
    """The limits of J less (f*, ζ)."""
    operators = higher_order.operators
    curls = higher_order.curls
    mesh = operators.mesh
    data = operators.data
    comm = operators.mesh.comm
    dual = adjoint.pair

    def by_cell(values: FloatArray) -> FloatArray:
        return mesh.cell_sums(values)[: mesh.owned_count]

    def norm(squares: FloatArray) -> float:
        return math.sqrt(total(comm, squares))

    is_monotone = data.has_one_sided_leak
    mismatch = dual.flux + dual.gradient
    middle = primal.flux if is_monotone else 0.5 * (primal.flux - primal.gradient)
    load = load_term(higher_order, dual)
    centre = load.value + curls.product(primal.gradient, dual.flux) + curls.product(middle, mismatch)

    own_squares = pair_mismatch(higher_order, primal)
    mismatch_squares = curls.energies(mismatch)
    # What the centre may be off by, on each simplex: for the unknown part of Z, and for data that are not resolved.
    unknown = higher_order.extension_product(dual.flux) + load.unresolved
    unknown += higher_order.unresolved_product(primal.gradient, dual.flux)
    unknown += higher_order.unresolved_product(middle, mismatch)
    estimated = load.uncertainty
    if (uncertain := data.permeability.uncertainty) is not None:
        # Every form is that of K as integrated, whose error is relative to the energies of the two terms.
        a, b = (np.sqrt(curls.energies(pair.flux) + curls.energies(pair.gradient)) for pair in (primal, dual))
        own_squares += uncertain[: len(a)] * a**2
        mismatch_squares += uncertain[: len(a)] * b**2
        estimated += 2 * total(comm, uncertain[: len(a)] * a * b)
        if (overestimate := data.permeability.overestimate) is not None:
            unknown += overestimate[: len(a)] * a * b

    # Half of the unknown part of Z moves m, and half widens the distance.
    own = np.sqrt(own_squares) * ((1 + residual.slack) if is_monotone else 0.5) + higher_order.unknown_norms
    squares = [by_cell(own**2), residual.norms**2]
    distance = norm(squares[0]) + norm(squares[1]) + residual.shift
    adjoint_squares = [by_cell(mismatch_squares), adjoint.residual**2]
    size = norm(adjoint_squares[0])
    width = distance * size + 2 * distance * norm(adjoint_squares[1])
    rounding = (curls.norm(primal.flux) + curls.norm(primal.gradient)) * (size + curls.norm(dual.flux))
    reach = width + total(comm, unknown) + CENTRE_ROUNDING * rounding + estimated

    shares = 2 * by_cell(unknown)
    # Refining does not shrink the adjoint's part under one-sided leaks, so there it gets no share.
    factors = [squares[0] + squares[1]] + [adjoint_squares[0] + adjoint_squares[1]] * (not is_monotone)
    for factor in factors:
        if whole := total(comm, factor):
            shares += 2 / len(factors) * width * factor / whole
    return Bracket(centre - reach, centre + reach, shares)


def pair_mismatch(higher_order: HigherOrder, pair: FluxAndPotential) -> FloatArray:
    """η² of a primal pair on each owned simplex, with the duality gap of the one-sided leaks. Collective."""
    squares = higher_order.curls.energies(pair.flux + pair.gradient)
    nodal = pair.gradient.potential[higher_order.potentials.unknowns]
    for leak in higher_order.operators.data.exchanges:
        if leak.floor is not None:
            squares += leak.by_simplex(
                exchange_mismatch(leak, pair.flux.drives[leak.subject], nodal, pair.reference) ** 2
            )
    return squares


def load_term(higher_order: HigherOrder, dual: FluxAndPotential) -> LoadTerm:
    """For the potential of an adjoint pair. Collective."""
    operators = higher_order.operators
    space = higher_order.potentials
    data = operators.data
    comm = operators.mesh.comm
    potential = dual.gradient.potential + dual.reference
    loads = (higher_order.loads(operators) * potential)[space.layout.owned]
    estimated = (data.source.uncertainty + data.boundary.uncertainty) * max(largest(comm, np.abs(potential)), 0.0)
    return LoadTerm(
        value=total(comm, loads),
        unresolved=unresolved_loads(operators.mesh.submesh, data, potential[space.unknowns]),
        uncertainty=estimated + CENTRE_ROUNDING * total(comm, np.abs(loads)),
    )


def adjoint_pair(
    higher_order: HigherOrder, data: Data, dirichlet_values: FloatArray
) -> tuple[Operators, FluxAndPotential]:
    """The operators of the problem that Σ* balances, and the pair (Σ*, ζ*). Collective.

    With one-sided leaks, ‖d*‖ is least for the ζ* of the problem in which all are wet, and the Σ* of that with none.
    """
    is_monotone = data.has_one_sided_leak
    operators = higher_order.operators.for_data(all_dry(data) if is_monotone else data)
    pair = higher_order.pair(operators, dirichlet_values)
    if is_monotone:
        wet = higher_order.pair(higher_order.operators.for_data(all_wet(data)), dirichlet_values)
        pair = replace(pair, gradient=wet.gradient, reference=wet.reference)
    return operators, pair


def _unit_trace(higher_order: HigherOrder, asked: BoolArray) -> FloatArray | None:
    """g* at the P2 unknowns: 1 on the asked sides and 0 on the other Dirichlet ones. None if those touch."""
    mesh = higher_order.operators.mesh
    space = higher_order.potentials
    boundary = higher_order.operators.data.boundary
    simplices, sides = np.divmod(boundary.sides, mesh.dimension + 1)
    on_side = (quadratic_nodes(mesh.dimension).T == 0)[sides]
    ones, zeros = np.zeros((2, len(space.dirichlet_values)), bool)
    for nodes, rows in ((ones, asked), (zeros, boundary.is_dirichlet & ~asked)):
        nodes[space.unknowns[simplices[rows]][on_side[rows]]] = True
    return None if anywhere(mesh.comm, ones & zeros) else np.where(ones, 1.0, np.where(zeros, 0.0, np.nan))


def _pressure_drop(operators: Operators, adjoint: Data) -> float | None:
    """If the problem is the adjoint one times a number, up to a constant pressure: that number."""
    data = operators.data
    comm = operators.mesh.comm
    boundary = data.boundary
    levels = []
    if data.source.size or boundary.inflow_size or data.unresolved_source is not None or data.exchanges:
        return None
    if adjoint.source.size or anywhere(comm, boundary.deviations):
        return None
    asked = adjoint.boundary.means == 1
    for rows in (asked, boundary.is_dirichlet & ~asked):
        levels.append(largest(comm, boundary.means[rows]))
        if levels[-1] != -largest(comm, -boundary.means[rows]):
            return None
    return levels[0] - levels[1]


def _scaled(factor: float, pair: FluxAndPotential) -> FluxAndPotential:
    return FluxAndPotential(factor * pair.face_flux, factor * pair.flux, factor * pair.gradient, 0.0)
