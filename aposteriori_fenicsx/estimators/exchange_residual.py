"""The residual of the data in a problem with exchanges, for a flux that balances every cell and face.

An exchange's flow varies within a cell or a face as a source does, and the same terms bound that. They are taken for
f - s_h as a whole, since the two often nearly cancel.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray
from ..mesh.mesh import Mesh
from ..parallel.exchange import anywhere, largest, reduced, total
from ..problems import inequalities
from ..problems.adjoint import without_data
from ..problems.exchanges import Drives, Sites, combined, exchange_energies
from ..problems.laws import Forchheimer
from ..problems.leakance import leakance_of
from ..reconstruction.curls import CurlSpace
from ..reconstruction.exchange_fluxes import DiscreteFlux, Sinks, carried_away, sinks_of, with_sources
from ..reconstruction.one_sided import drained_flows
from ..reconstruction.operators import Operators
from ..reconstruction.vertical_flows import source_variation, varying_drive
from ..schemes.leak_drives import line_flows
from .residual import ResidualFlux, residual_flux, shortened

# What is unresolved leaves through exchanges that are partly unresolved themselves. Up to this share of it coming back
# is of second order, and is covered by doubling the term.
_MOST_RETURNED = 0.01
# Sources that vary within cells by less than this share of the largest do so by rounding.
_ROUNDING = 1e-12
_NOT_RESOLVED = (
    "Too much of the conductance of a leak, or of the flow into a drain, could not be resolved on this mesh."
)


@dataclass(frozen=True, eq=False)
class ExchangeResidual:
    """On each owned simplex, the residual is at most (`carrier.norms` + `implicit`) ‖K∇φ‖ + `exchanged` ‖φ‖_c.

    Attributes:
        carrier: The explicit flux.
        implicit: The terms that are known by their norms alone.
        exchanged: The norms of the exchange fluxes that carry what is unresolved, or take a variation to other layers.
        slack: The share by which the flow into drains may differ from the given one, where they are the only outlet
            and must take what is unresolved. The duality gap may be larger by that share.
        shift: The norm of that change, and of its effect on the gap. It adds to the bound itself.
        unproven_reasons: Why this is not proven, if so.
    """

    carrier: ResidualFlux
    implicit: FloatArray
    exchanged: FloatArray
    slack: float = 0.0
    shift: float = 0.0
    unproven_reasons: tuple[str, ...] = ()

    def by_cell(self, mesh: Mesh) -> FloatArray:
        """The term of R in each owned cell."""
        squares = (self.carrier.net_norms() + self.implicit) ** 2 + self.exchanged**2
        return np.sqrt(mesh.cell_sums(squares)[: mesh.owned_count])

    def shortened(self, curls: CurlSpace) -> "ExchangeResidual":
        """With the norms of `residual.shortened`. Collective."""
        return replace(self, carrier=replace(self.carrier, norms=shortened(self.carrier, curls), joint=None))


def exchange_residual(
    operators: Operators, drives: Drives, added: DiscreteFlux | None = None, *, is_carried: bool = False
) -> ExchangeResidual:
    """For the balanced flux with these drives. The lifting of `added` is put into the carrier. Collective.

    If the flux `is_carried`, it includes its carrier already, which then is no part of the residual.
    """
    mesh = operators.mesh
    data = operators.data
    sinks = sinks_of(mesh, data, drives)
    passed_on = {} if is_carried else _to_other_layers(operators, sinks)
    if passed_on:
        sinks = sinks_of(mesh, data, combined(drives, 1.0, passed_on))
    if added is None:
        carrier = residual_flux(operators, sinks=sinks)
    else:
        carrier = residual_flux(operators, added.face_flux, sinks, line_flows(mesh, data, added.drives))
    if is_carried:
        carrier = replace(carrier, norms=0 * carrier.norms, joint=None)
    implicit = data.source.oscillation + data.boundary.oscillation + sinks.oscillation
    amounts = sinks.unresolved
    if data.unresolved_source is not None:
        boundary = Sites(mesh.submesh, data.boundary.sides // (mesh.dimension + 1), data.boundary.sides)
        on_sides = data.boundary.unresolved
        amounts = amounts + data.unresolved_source + sum_by(boundary.simplices, on_sides, len(amounts))
        moved = _constants(operators, boundary) * on_sides / np.sqrt(boundary.measures)
        implicit = implicit + sum_by(boundary.simplices, moved, len(amounts))[: len(implicit)]
    known = ExchangeResidual(carrier, implicit, np.sqrt(exchange_energies(data.exchanges, passed_on, len(implicit))))
    return _with_unresolved(operators, known, drives, amounts) if anywhere(mesh.comm, amounts) else known


def _to_other_layers(operators: Operators, sinks: Sinks) -> Drives:
    """The leakance's drive that takes what varies within cells out of a layer that would carry it dearly."""
    mesh = operators.mesh
    data = operators.data
    leakance = leakance_of(data.exchanges)
    if leakance is None:
        return {}
    sources = source_variation(mesh, data, sinks.by_simplex, sinks.variation)
    size = largest(mesh.comm, (np.abs(data.source_integrals) + np.abs(sinks.by_simplex)) / mesh.submesh.volumes)
    if not largest(mesh.comm, np.abs(sources)) > _ROUNDING * size:
        return {}
    return {leakance.subject: varying_drive(mesh, data, leakance, 0 * leakance.outer, sources)}


def _constants(operators: Operators, sites: Sites) -> FloatArray:
    data = operators.data
    diameters = data.permeability.diameters(sites.submesh, sites.simplices)
    return sites.oscillation_constants(diameters, 1.5 if isinstance(data.law, Forchheimer) else 2)


def _with_unresolved(
    operators: Operators, known: ExchangeResidual, drives: Drives, amounts: FloatArray
) -> ExchangeResidual:
    """Add the flux that carries these amounts, by local simplex, out of the domain; see `unresolved`.

    Where only drains take water, their flows change by the unknown share that makes the piece balance. The rest is
    then as in a piece with no outlet.
    """
    mesh = operators.mesh
    data = operators.data
    floating = operators.data.floating
    submesh = mesh.submesh
    count = mesh.submesh.owned_count

    def by_piece(values: FloatArray) -> FloatArray:
        return reduced(mesh.comm, sum_by(floating.pieces[:count], values[:count], len(floating.floats)))

    implicit = known.implicit.copy()
    shift = 0.0
    slack = 0.0
    if floating.is_only_drained.any():
        flows = np.where(floating.is_only_drained, drained_flows(operators, drives), np.inf)
        shares = 2 * by_piece(amounts) / np.maximum(flows, np.finfo(float).tiny)
        slack = float(shares.max())
        amounts = amounts.copy()
        squares = 0.0
        for leak in (exchange for exchange in data.exchanges if exchange.floor is not None):
            change = shares[floating.pieces[leak.sites.simplices], None] * (drives[leak.subject] - leak.least_drive)
            norms = leak.norms(change)
            amounts += sum_by(leak.sites.simplices, leak.moments(change).sum(axis=1), len(amounts))
            implicit += leak.by_simplex(_constants(operators, leak.sites) * np.sqrt(leak.conductance.greatest) * norms)
            squares += total(mesh.comm, leak.by_simplex(norms**2))
        shift = (2 + slack) * math.sqrt(squares)

    anchors = data.boundary.sides[floating.anchors_without_drains] // (mesh.dimension + 1)
    sources = amounts.copy()
    sunk = by_piece(amounts)[floating.pieces[anchors]]
    sources[anchors] -= sunk
    sites = Sites(submesh, anchors)
    implicit += sum_by(anchors, _constants(operators, sites) * sunk / np.sqrt(sites.measures), len(amounts))[:count]

    bare = operators.for_data(replace(without_data(data), source_integrals=sources))
    flux = carried_away(bare, with_sources(operators.cell_data, bare.cell_data.source, np.zeros(len(mesh.faces))))
    sinks = sinks_of(mesh, bare.data, flux.drives)
    carried = residual_flux(bare, flux.face_flux, sinks, line_flows(mesh, data, flux.drives)).norms
    if isinstance(data.law, Forchheimer):
        carried *= inequalities.cubic_inverse(mesh.dimension)
    returned = total(mesh.comm, sinks.unresolved[:count]) / total(mesh.comm, amounts[:count])
    factor = 2.0 if returned else 1.0
    return ExchangeResidual(
        carrier=known.carrier,
        implicit=implicit + factor * (carried + sinks.oscillation),
        exchanged=known.exchanged + factor * np.sqrt(exchange_energies(data.exchanges, flux.drives, count)),
        slack=slack,
        shift=shift,
        unproven_reasons=(_NOT_RESOLVED,) if max(returned, slack / 10) > _MOST_RETURNED else (),
    )
