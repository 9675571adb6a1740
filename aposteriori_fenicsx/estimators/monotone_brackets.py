"""Proven limits of flows and of mean pressures under a nonlinear law. docs/nonlinear.md has the proofs.

J and the adjoint pair (Σ*, ζ*) are as in `brackets`, and v is the law's flux for ζ. Green's theorem gives

    J = (f, ζ*) - <g_N, ζ*> + (f*, ζ) + (u, ∇ζ*) + (σ*, Ψ′(u) - Ψ′(v)) + the exchanges' terms + r*(p - ζ).

`pair_distance` bounds 2 D(Σ, U) + 2 D(U, V) by S². Each unknown term X then has a computable W, by Fenchel's
inequality, with ±2 t X ≤ S² + W(±t) for all t > 0. There are two ways to use that.

- Of first order, for any law: a flow takes Σ* = 0, and a probe takes ζ* = 0.
- Of second order, where the law's curvature is known: with its tangent H at v, the two terms in u are
  (v, ∇ζ*) + (u - v, ∇ζ* + Hσ*), and a remainder that is a multiple of D(u, v). The adjoint pair is that of the
  linear problem with the permeability H⁻¹, so ∇ζ* + Hσ* is its mismatch, and small.

The bracket is what the two have in common.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..kernels.types import FloatArray
from ..parallel.exchange import largest, total
from ..problems.adjoint import all_dry
from ..problems.data import Data
from ..problems.exchanges import exchange_energies
from ..problems.quadrature import UNCONTROLLED, Pieces
from ..reconstruction.best_pair import FluxAndPotential, HigherOrder
from ..reconstruction.flux import evaluate_affine
from ..reconstruction.law_fields import LawFields, Tangent, dot
from ..reconstruction.law_potential import Gap
from ..reconstruction.operators import Operators
from .brackets import CENTRE_ROUNDING, UNRESOLVED, Bracket, adjoint_pair, load_term
from .pair_distance import SQUARED_ROUNDING, LawResidual, PairIntegrals, as_shares, law_residual, pair_distance
from .residual_energy import has_limited_growth

# Of the part of the centre that needs quadrature. That part is as large as a bracket of first order is wide.
_CENTRE_TOLERANCE = 3e-5
# Of W, whose estimated error is added to it.
_GROWTH_TOLERANCE = 1e-2
# The best t makes W about S². Within this factor of that, the width is within 1% of its least.
_CLOSE_ENOUGH = 1.3
# Any t gives a bound, so this only limits the time.
_MOST_SCALES = 6
# W grows as t² for small t, and as t³ at most. So t is corrected by this power of S²/W.
_SCALE_EXPONENT = 0.4

_NO_LIMIT = (
    "{!r} has no bracket: the law has no upper limit C of (k r)′, which is needed where a probe covers only a part "
    "of a cell, or the data vary within one. Give C."
)


class _Reach(NamedTuple):
    """A bound of an unknown term's size, and the owned simplices' shares in the adjoint's part of it."""

    size: float
    shares: FloatArray


@dataclass(frozen=True, eq=False)
class _FluxTest:
    """The terms (u, ∇ζ*) + (σ*, H(u - v)). With m = ∇ζ* + Hσ*, they are (σ, ∇ζ*) + (v - σ, ∇ζ*) + (u - v, m).

    The three affine fields are given at the vertices. The methods take the arguments of a `Density`.
    """

    fields: LawFields
    flux: FloatArray
    dual_gradient: FloatArray
    dual_flux: FloatArray

    def known(self, pieces: Pieces, tensors: FloatArray, v: FloatArray, speed: FloatArray) -> FloatArray:
        """The densities of (v - σ, ∇ζ*), and of W(t)/t² for small t."""
        tangent = self._tangent(tensors, v, speed)
        mismatch = self._mismatch(pieces, tangent)
        centre = dot(v - _at(self.flux, pieces), _at(self.dual_gradient, pieces))
        return np.stack([centre, dot(mismatch, tangent.conductance(mismatch))])

    def growth(self, t: float, pieces: Pieces, tensors: FloatArray, v: FloatArray, speed: FloatArray) -> FloatArray:
        """Those of W(t) and W(-t). The largest t (u - v)·m - D(u, v) is D(v, the law's flux for Ψ′(v) + t m)."""
        fields = self.fields
        force = fields.force(tensors, v, speed)
        step = t * self._mismatch(pieces, self._tangent(tensors, v, speed))
        return np.stack([fields.distance(tensors, v, *fields.flux_of(tensors, -force + own)) for own in (step, -step)])

    def _tangent(self, tensors: FloatArray, v: FloatArray, speed: FloatArray) -> Tangent:
        across, along = self.fields.law.coefficients(speed)
        return Tangent(self.fields, tensors, v, speed, across=across, along=along)

    def _mismatch(self, pieces: Pieces, tangent: Tangent) -> FloatArray:
        return _at(self.dual_gradient, pieces) + tangent.resistance(_at(self.dual_flux, pieces))


@dataclass(frozen=True, eq=False)
class _PressureTest:
    """As `_FluxTest`, for the term (σ*, Ψ′(u) - Ψ′(v)) = (σ*, Ψ′(σ) - Ψ′(v)) + (σ*, Ψ′(u) - Ψ′(σ))."""

    fields: LawFields
    flux: FloatArray
    dual_flux: FloatArray

    def known(self, pieces: Pieces, tensors: FloatArray, v: FloatArray, speed: FloatArray) -> FloatArray:
        """The densities of (σ*, Ψ′(σ) - Ψ′(v)), and of W(t)/t² for small t."""
        fields = self.fields
        flux = _at(self.flux, pieces)
        dual = _at(self.dual_flux, pieces)
        own_speed = fields.speeds(tensors, flux)
        across, along = fields.law.coefficients(own_speed)
        tangent = Tangent(fields, tensors, flux, own_speed, across=across, along=along)
        excess = fields.force(tensors, flux, own_speed) - fields.force(tensors, v, speed)
        return np.stack([dot(dual, excess), dot(dual, tangent.resistance(dual))])

    def growth(self, t: float, pieces: Pieces, tensors: FloatArray, v: FloatArray, speed: FloatArray) -> FloatArray:
        """Those of W(t) and W(-t). The largest t σ*·(Ψ′(u) - Ψ′(σ)) - D(σ, u) is D(σ + t σ*, σ)."""
        flux = _at(self.flux, pieces)
        step = t * _at(self.dual_flux, pieces)
        own_speed = self.fields.speeds(tensors, flux)
        return np.stack([self.fields.distance(tensors, flux + own, flux, own_speed) for own in (step, -step)])


class MonotoneBrackets:
    """The `Bracketing` under a nonlinear law. Making one is collective, and so is every method.

    Attributes:
        higher_order: The problem and its better pair.
    """

    def __init__(self, higher_order: HigherOrder) -> None:
        mesh = higher_order.operators.mesh
        data = higher_order.operators.data
        assert data.law is not None
        self.higher_order = replace(higher_order, drives_vary=has_limited_growth(data.law))
        self._integrals = integrals = PairIntegrals(self.higher_order)
        self._distance = pair_distance(integrals)
        self._gradient = integrals.fields.vertex_gradients(integrals.nodal)

        gap = Gap(integrals.fields, higher_order.potentials, {})
        space = gap.tangent_space(integrals.flux, self.higher_order.primal.gradient.potential)
        self._linearised = replace(self.higher_order, operators=Operators(mesh, space.data), potentials=space)

        # v is not a function of an affine gradient where the boundary extension lives, so it may be slow there.
        speeds = integrals.fields.least_speeds(self._gradient)
        speeds[integrals.extension.simplices] = 0.0
        self._remainder_ratios = data.law.remainder_ratio(speeds)

    def limits(self, name: str, adjoint: Data, dirichlet_values: FloatArray) -> Bracket | str:
        """See `Bracketing`."""
        integrals = self._integrals
        operators = self.higher_order.operators
        refusal = (UNRESOLVED if has_limited_growth(integrals.fields.law) else _NO_LIMIT).format(name)
        if self._distance.unproven_reasons or not integrals.is_integrated:
            return refusal
        linearised = replace(adjoint, law=None, permeability=self._linearised.operators.data.permeability)
        _, dual = adjoint_pair(self._linearised, linearised, dirichlet_values)
        # The residual of Σ* does not depend on the medium that it was found in, but its norm does.
        size = integrals.squared_size(self._at_vertices(dual), dual.flux.drives)
        residual = law_residual(integrals, operators.for_data(all_dry(adjoint)), dual.flux.drives, size)

        is_probe = adjoint.source.size > 0
        brackets = []
        if not is_probe:
            brackets.append(self._bracket(replace(dual, flux=0.0 * dual.flux), None))
        if not residual.unproven_reasons:
            if is_probe:
                without_potential = replace(dual, gradient=0.0 * dual.gradient, reference=0.0)
                brackets.append(self._bracket(without_potential, residual, tests_pressure=True))
            if self._remainder_ratios is not None:
                brackets.append(self._bracket(dual, residual, is_second_order=True))
        return _intersection([bracket for bracket in brackets if bracket is not None]) or refusal

    def _at_vertices(self, pair: FluxAndPotential) -> FloatArray:
        assert not pair.carries_variation, "the tangent varies within simplices, so the flux is affine"
        return self.higher_order.curls.at_vertices(pair.flux.outflows, pair.flux.stream)

    def _bracket(
        self,
        dual: FluxAndPotential,
        residual: LawResidual | None,
        *,
        tests_pressure: bool = False,
        is_second_order: bool = False,
    ) -> Bracket | None:
        """For one adjoint pair, whose residual is None if it vanishes. None if quadrature fails."""
        higher_order = self.higher_order
        integrals = self._integrals
        distance = self._distance
        operators = higher_order.operators
        fields = integrals.fields
        mesh = operators.mesh
        comm = operators.mesh.comm
        dual_flux = self._at_vertices(dual)
        dual_gradient = fields.vertex_gradients(dual.gradient.potential[higher_order.potentials.unknowns])
        test = (
            _PressureTest(fields, integrals.flux, dual_flux)
            if tests_pressure
            else _FluxTest(fields, integrals.flux, dual_gradient, dual_flux)
        )

        load = load_term(higher_order, dual)
        exchanged = _exchange_terms(higher_order, dual)
        scale = exchanged.size + self._product(np.abs(integrals.flux), np.abs(dual_gradient))
        scale += self._product(np.abs(dual_flux), np.abs(self._gradient))
        rounding = CENTRE_ROUNDING * scale
        known = integrals.integrate(test.known, (_CENTRE_TOLERANCE, UNCONTROLLED), (rounding, 0.0))
        if known.failed:
            return None
        centre = load.value + exchanged.value + self._product(integrals.flux, dual_gradient)
        centre += total(comm, known.values[:, 0])
        unknown = load.unresolved + exchanged.unknown + known.errors[:, 0]

        def growth(t: float) -> FloatArray:
            both = integrals.integrate(
                lambda *sampled: test.growth(t, *sampled),
                (_GROWTH_TOLERANCE,) * 2,
                (_GROWTH_TOLERANCE * distance.square,) * 2,
            )
            larger = max((both.values + both.errors).T, key=lambda values: total(comm, values))
            return np.full(len(larger), np.inf) if both.failed else larger + t**2 * exchanged.mismatches

        reaches = []
        if distance.square:
            # A mismatch that is only rounding must not be magnified until quadrature tries to resolve it.
            least = SQUARED_ROUNDING * scale**2 / (integrals.squared_norm + distance.square)
            reaches.append(self._reach(growth, total(comm, known.values[:, 1] + exchanged.mismatches), least))
            if residual is not None:
                reaches.append(self._reach(residual.by_simplex, total(comm, residual.by_simplex(1.0)), 0.0))
        remainder = 0.0
        if is_second_order and self._remainder_ratios is not None:
            remainder = largest(comm, self._remainder_ratios * fields.greatest_speeds(dual_flux)) * distance.square / 2

        width = remainder + sum(reach.size for reach in reaches)
        radius = width + total(comm, unknown) + load.uncertainty + rounding
        if not math.isfinite(radius + centre):
            return None
        # Refining does not shrink the adjoint's factor in a bracket of first order, nor under one-sided leaks.
        adjoint_shrinks = is_second_order and not operators.data.has_one_sided_leak
        shares = 2 * unknown + 2 * width * distance.shares
        for own in reaches if adjoint_shrinks else reaches[1:]:
            shares += own.size * (own.shares - distance.shares)
        return Bracket(centre - radius, centre + radius, np.maximum(mesh.cell_sums(shares)[: mesh.owned_count], 0.0))

    def _reach(self, growth: Callable[[float], FloatArray], slope: float, least_slope: float) -> _Reach:
        """About the least (S² + W(t))/(2t).

        Args:
            growth: From t to W on each owned simplex.
            slope: About W(t)/t², for the first t.
            least_slope: No t is tried that is too large for this one.
        """
        operators = self.higher_order.operators
        square = self._distance.square
        best = _Reach(math.inf, self._distance.shares)
        if not (slope := max(slope, least_slope)):
            return best._replace(size=0.0)
        t = math.sqrt(square / slope)
        for _ in range(_MOST_SCALES):
            values = growth(t)
            whole = total(operators.mesh.comm, values)
            if (size := (square + whole) / (2 * t)) < best.size:
                best = _Reach(size, as_shares(operators, values))
            ratio = square / max(whole, least_slope * t**2, np.finfo(float).tiny)
            if not 0 < ratio < math.inf or 1 / _CLOSE_ENOUGH < ratio < _CLOSE_ENOUGH:
                break
            t *= ratio**_SCALE_EXPONENT
        return best

    def _product(self, a: FloatArray, b: FloatArray) -> float:
        """∫ a·b over the mesh, for affine fields at the vertices."""
        submesh = self._integrals.fields.submesh
        d = submesh.dimension
        count = submesh.owned_count
        sums = (a * (b + b.sum(axis=1, keepdims=True))).sum(axis=(0, 1))
        return total(submesh.comm, (submesh.volumes * sums)[:count]) / ((d + 1) * (d + 2))


class _ExchangeTerms(NamedTuple):
    """The exchanges' terms of J, ∫ c y μ - ∫ c y* (D(ζ + w) - p_out), with the adjoint's mismatch μ = y* - Dζ* + p*.

    Attributes:
        value: With Σ's drive for the true y.
        size: What the rounding of that is relative to.
        mismatches: ∫ c μ² on each owned simplex.
        unknown: On each, the most that the extension w and what is unresolved can add.
    """

    value: float
    size: float
    mismatches: FloatArray
    unknown: FloatArray


def _exchange_terms(higher_order: HigherOrder, dual: FluxAndPotential) -> _ExchangeTerms:
    operators = higher_order.operators
    primal = higher_order.primal
    exchanges = operators.data.exchanges
    count = operators.mesh.submesh.owned_count
    mismatch = dual.flux + dual.gradient
    values, sizes = np.zeros((2, count))
    unknown = higher_order.unresolved_product(primal.flux, mismatch)
    unknown += higher_order.unresolved_product(primal.gradient, dual.flux)
    for exchange in exchanges:
        none = np.zeros(exchange.outer.shape)
        drive, opposed = (field.drives[exchange.subject] for field in (primal.flux, primal.gradient))
        dual_drive, miss = (field.drives.get(exchange.subject, none) for field in (dual.flux, mismatch))
        values += exchange.by_simplex(exchange.products(drive, miss) + exchange.products(opposed, dual_drive))
        sizes += exchange.by_simplex(exchange.norms(drive) * exchange.norms(miss))
        sizes += exchange.by_simplex(exchange.norms(opposed) * exchange.norms(dual_drive))
        if exchange.floor is None:
            missed = exchange.added_mismatch + operators.extension().on_sites(exchange, is_linear=False)
            unknown += exchange.by_simplex(missed * exchange.norms(dual_drive))
        else:
            unknown += exchange.by_simplex(exchange.misfit * exchange.norms(miss))
    comm = operators.mesh.comm
    mismatches = exchange_energies(exchanges, mismatch.drives, count)
    return _ExchangeTerms(total(comm, values), total(comm, sizes), mismatches, unknown)


def _at(field: FloatArray, pieces: Pieces) -> FloatArray:
    """An affine field at the samples, from its values at the vertices."""
    return evaluate_affine(field[:, :, pieces.parents], pieces.barycentric)


def _intersection(brackets: list[Bracket]) -> Bracket | None:
    """With the narrowest one's shares, scaled to the new width."""
    if not brackets:
        return None
    narrowest = min(brackets, key=lambda bracket: bracket.upper - bracket.lower)
    lower = max(bracket.lower for bracket in brackets)
    upper = min(bracket.upper for bracket in brackets)
    return Bracket(lower, upper, narrowest.shares * (upper - lower) / (narrowest.upper - narrowest.lower or 1.0))
