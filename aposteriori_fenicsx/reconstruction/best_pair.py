"""The best flux and potential that a mesh allows at modest cost, whatever scheme the user solved with.

The lower bound and the brackets need a pair that is much nearer to the exact solution than the user's. The paper has
neither; `docs/mathematics.md` states them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..errors import ComputationError
from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray
from ..parallel.exchange import anywhere
from ..problems.cell_data import Wetness, cell_data
from ..problems.exchanges import Drives, Exchange
from ..problems.loads import quadratic_loads
from ..problems.moments import bernstein_coefficients
from ..schemes.cell_law import CellLaw
from ..schemes.hybrid import HybridSystem
from ..schemes.leak_drives import all_wet, line_flows, solve_until_wetness_settles
from ..schemes.linear_solve import LinearSolveResult, solve_system
from ..schemes.linked import with_links
from ..schemes.system import SchemeState, System
from .curls import CurlSpace, VectorField
from .equilibration import equilibrate_along_forest
from .exchange_fluxes import DiscreteFlux, carried_away, defects_of, discrete_flux, sinks_of
from .flux import lift_data, lift_flux
from .law_fields import LawFields
from .law_potential import Gap
from .one_sided import drain_correction
from .operators import Operators
from .quadratic_potential import QuadraticSpace, linearised_exchanges
from .vertical_flows import source_variation, varying_drive

# Of the mixed solve. What it leaves is carried by the forest at a cost in energy, which this makes negligible.
_MIXED_TOLERANCE = 1e-10
# CG on the stream function stops when further steps promise less than this share of the squared mismatch, which is
# 1% of the mismatch.
_CURL_GAIN = 0.02
# A conductance that is this many times its cell's mean has an edge in the cell, or is not resolved by the cells.
_UNEVEN = 1.1


@dataclass(frozen=True, eq=False)
class FluxAndPotential:
    """An equilibrated flux σ, and a P2 potential ζ that interpolates the Dirichlet data.

    σ balances the source of each cell and meets the Neumann data of each face.

    Attributes:
        face_flux: The face fluxes of the mixed method. With a leak, its cells may be the simplices.
        flux: σ, with its exchange fluxes.
        gradient: The negative of the flux of ζ, so that `flux + gradient` is the pair's mismatch. That is K∇ζ, and
            c (p_out - Dζ) in an exchange. A one-sided leak has the negative of σ's own flux there, so no mismatch.
        reference: The pressure from which `gradient.potential` counts.
        carries_variation: Whether σ includes the flux of `HigherOrder.carrier`, which then is no part of its residual.
    """

    face_flux: FloatArray
    flux: VectorField
    gradient: VectorField
    reference: float
    carries_variation: bool = False


@dataclass(frozen=True, eq=False)
class HigherOrder:
    """The spaces and the pair that the lower bound and the brackets share. Methods and attributes are collective.

    Attributes:
        operators: Of the problem.
        potentials: Its P2 space.
        drives_vary: Whether an exchange's flow may vary within a cell or face. That leaves a residual.
        carries_source: Whether the primal flux includes `carrier` for a plain source too. R is then of higher order.
    """

    operators: Operators
    potentials: QuadraticSpace
    drives_vary: bool = True
    carries_source: bool = False

    @cached_property
    def curls(self) -> CurlSpace:
        """The space of stream functions."""
        return CurlSpace(self.potentials)

    def loads(self, operators: Operators) -> FloatArray:
        """The load vector (f, φ) - <g_N, φ> of some data, by local P2 basis function φ; right for the owned ones."""
        return self.potentials.assemble_vector(quadratic_loads(self.potentials.submesh, operators.data))

    @cached_property
    def primal(self) -> FluxAndPotential:
        """The pair of the problem itself."""
        return self.pair(self.operators, self.potentials.dirichlet_values)

    def pair(self, operators: Operators, dirichlet_values: FloatArray) -> FluxAndPotential:
        """Solve a problem by mixed finite elements, and improve first ζ and then σ by CG steps on ‖σ + K∇ζ‖².

        Under a nonlinear law, Newton steps on the duality gap take their place.

        Args:
            operators: Of any data that have the problem's own boundary parts.
            dirichlet_values: ζ at each local P2 unknown; NaN off the Dirichlet boundary.
        """
        reference = operators.cell_data.reference_pressure
        carries_variation = self._can_carry(operators)
        if carries_variation and _has_uneven_leak(operators):
            operators = self._on_simplices.for_data(operators.data)
        mesh = operators.mesh
        data = operators.data
        flux, head, wetness = _mixed_solution(operators)
        line_flow = line_flows(mesh, data, flux.drives) if data.exchanges else None
        lifted = lift_flux(operators, flux.face_flux, head - reference, line_flow)

        space = self.potentials
        exchanges = linearised_exchanges(mesh, data, wetness)
        # A one-sided leak is wet in other places for this pair, and is treated otherwise by an adjoint problem.
        if self.operators.data.has_one_sided_leak:
            space = replace(space, data=replace(space.data, floating=data.floating), exchanges=exchanges)
        targets = {own.subject: flux.drives[own.subject] + own.outer_above(reference) for own in exchanges}
        plain = self.curls.field(lifted.outflows)
        curl = None
        if data.law is None:
            averaged = space.averaged(lifted, dirichlet_values - reference)
            start = plain + self.carrier(operators, flux.drives) if carries_variation else plain
            potential = space.improved(start.outflows, averaged, targets=targets, bubbles=start.bubbles)
        else:
            energies = operators.a_mfe().quadratic(mesh.faces.outflow(flux.face_flux))
            stiffness = data.law.coefficients(np.sqrt(np.abs(energies) / mesh.volumes))[0]
            averaged = space.averaged(lifted.driving(mesh, stiffness, head - reference), dirichlet_values - reference)
            gap = Gap(LawFields(mesh.submesh, data), space, targets)
            potential, stream = gap.minimise_in_both(self.curls, lifted.outflows, averaged)
            curl = replace(self.curls.field(), stream=stream)

        drives: Drives = {}
        opposed: Drives = {}
        for exchange in data.exchanges:
            of_potential = exchange.difference(potential[space.unknowns]) - exchange.outer_above(reference)
            drive = flux.drives[exchange.subject]
            drives[exchange.subject] = (
                _following(operators, exchange, drive, of_potential) if self.drives_vary else drive
            )
            opposed[exchange.subject] = -(of_potential if exchange.floor is None else drives[exchange.subject])
        balanced = plain + self.carrier(operators, drives) if carries_variation else plain
        curl = curl or self.curls.best_curl(balanced, potential, _CURL_GAIN)
        return FluxAndPotential(
            face_flux=flux.face_flux,
            flux=replace(balanced, drives=drives) + curl,
            gradient=self.curls.field(potential=potential, drives=opposed),
            reference=reference,
            carries_variation=carries_variation,
        )

    @cached_property
    def _on_simplices(self) -> Operators:
        """The problem's operators with each simplex as a cell."""
        operators = Operators(self.operators.mesh.as_simplices(), self.operators.data)
        operators.conductance()
        return operators

    def carrier(self, operators: Operators, drives: Drives) -> VectorField:
        """The flux that carries, within each cell, what is quadratic of f - s on each simplex. Not collective."""
        mesh = operators.mesh
        source = operators.data.source
        sinks = sinks_of(mesh, operators.data, drives)
        bubbles = -sinks.variation
        if source.variation is not None:
            bubbles += source.variation * source.smooth[:, None]
        return replace(self.curls.field(lift_data(operators, sinks)), bubbles=bubbles)

    def _can_carry(self, operators: Operators) -> bool:
        """Whether `carrier` can be measured, and pays: for a leak's flow or a probe, which vary within cells.

        A well's flux is measured together with the carrier, so that stays in the residual.
        """
        data = operators.data
        varies = bool(data.exchanges) or (operators is not self.operators and bool(self.operators.data.probes))
        varies |= self.carries_source and operators is self.operators
        return varies and not data.permeability.degree and data.source.wells is None and data.law is None

    @cached_property
    def unknown_norms(self) -> FloatArray:
        """On each owned simplex, a bound of what the flux of the primal ζ lacks.

        That is the flux of the extension w, and c times what the quadratics miss of the outer pressures.
        """
        extension = self.operators.extension()
        squares = extension.by_simplex(self.operators.mesh.submesh.owned_count) ** 2
        for exchange in self.operators.data.exchanges:
            missed = exchange.added_mismatch + extension.on_sites(exchange, is_linear=False)
            squares += exchange.by_simplex(missed**2)
        return np.sqrt(squares)

    def extension_product(self, field: VectorField) -> FloatArray:
        """Bound the product of that unknown flux with the field, on each owned simplex, by Cauchy–Schwarz."""
        norms = self.unknown_norms
        return norms * np.sqrt(self.curls.energies(field)) if norms.any() else norms

    def unresolved_product(self, a: VectorField, b: VectorField) -> FloatArray:
        """On each owned simplex, the most by which a product is off because a conductance is not resolved."""
        errors = np.zeros(self.operators.mesh.submesh.owned_count)
        for exchange in self.operators.data.exchanges:
            if exchange.subject in a.drives and exchange.subject in b.drives:
                peaks = exchange.peaks(a.drives[exchange.subject]) * exchange.peaks(b.drives[exchange.subject])
                errors += exchange.by_simplex(exchange.conductance.unresolved * peaks)
        return errors


def _has_uneven_leak(operators: Operators) -> bool:
    """Whether a leak is much stronger in one simplex of a cell than in the cell as a whole. Collective.

    The mixed method on the polytopes does not see where in a cell the water leaves, and that on the simplices does.
    """
    mesh = operators.mesh
    for leak in operators.data.exchanges:
        if leak.kind == "cells":
            means = (leak.by_group(mesh, leak.conductance.totals) / mesh.volumes)[leak.groups(mesh)]
            if anywhere(mesh.comm, leak.conductance.totals > _UNEVEN * means * leak.sites.measures):
                return True
    return False


def _mixed_solution(operators: Operators) -> tuple[DiscreteFlux, FloatArray, Wetness]:
    """The mixed method's flux, equilibrated to rounding; its heads by local cell; and where its leaks are wet."""
    mesh = operators.mesh
    data = operators.data

    def solve(system: System, start: SchemeState | None) -> LinearSolveResult:
        if data.law is None:
            return solve_system(system, start, tolerance=_MIXED_TOLERANCE)
        assert isinstance(system, HybridSystem)
        return CellLaw(system, data.law).solve(start, _MIXED_TOLERANCE)

    if not data.exchanges:
        mixed = solve(HybridSystem(mesh, operators.cell_data, operators.conductance()), None)
        face_flux = mixed.face_flux + equilibrate_along_forest(operators, operators.cell_data, mixed.face_flux)
        return DiscreteFlux(face_flux, {}), mixed.pressure, {}

    system = with_links(HybridSystem(mesh, cell_data(mesh, data, all_wet(mesh, data)), operators.conductance()))
    mixed, _ = solve_until_wetness_settles(system, data, None, solve)
    flux, wetness = discrete_flux(operators, mixed.face_flux, mixed.pressure, mixed.line_flow, mixed.vertical_flow)
    drained = drain_correction(operators, flux)
    if drained is None:
        raise ComputationError("the mixed method found no flow into the drains of a piece that has no other outlet")
    flux += drained
    return flux + carried_away(operators, defects_of(operators, flux)), mixed.pressure, wetness


def _following(operators: Operators, exchange: Exchange, drive: FloatArray, of_potential: FloatArray) -> FloatArray:
    """A drive with the same flow in each cell or face, which varies there as the potential's does, as far as it pays.

    A share θ of that variation v leaves (1 - θ) ‖v‖ of mismatch, and costs θ times its oscillation in the residual.
    Where √(K/c) is far below the cell's size, the second is the larger, and θ is small.
    """
    mesh = operators.mesh
    if exchange.kind == "leakance":
        sources = source_variation(mesh, operators.data)
        return drive + varying_drive(mesh, operators.data, exchange, of_potential - drive, sources)
    sites = exchange.sites
    groups = exchange.groups(operators.mesh)
    layout = mesh.layout if sites.sides is None else mesh.faces.layout

    def by_group(values: FloatArray) -> FloatArray:
        """The two sides of a face must agree, and only its owner has both for certain."""
        return layout.update(sum_by(groups, values, len(layout.numbers)))

    # The two sides of a barrier have opposite drives.
    signs = np.ones((len(sites), 1))
    if exchange.kind == "barrier":
        signs = mesh.faces.signs[mesh.faces.side_slots.ravel()[sites.sides], None]
    variation = signs * (of_potential - drive)
    totals = by_group(exchange.conductance.totals)
    variation -= (by_group(exchange.moments(variation).sum(axis=1))[groups] / totals[groups])[:, None]

    squares = exchange.norms(variation) ** 2
    constants = sites.oscillation_constants(operators.data.permeability.diameters(sites.submesh, sites.simplices), 2)
    gains = by_group(squares)
    costs = by_group(constants**2 * exchange.conductance.greatest * squares)
    shares = gains / np.where(gains > 0, gains + costs, 1.0)
    if exchange.floor is not None:
        # The drive must stay in the law's range.
        room = np.maximum((drive - exchange.least_drive).min(axis=1), 0.0)
        dips = np.maximum(-bernstein_coefficients(variation, sites.dimension).min(axis=1), np.finfo(float).tiny)
        np.minimum.at(shares, groups, np.minimum(room, dips) / dips)
        layout.update(shares)
    return drive + signs * shares[groups, None] * variation
