"""Discrete fluxes with exchanges: what the exchanges take from each simplex and side, and how to equilibrate them."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray
from ..mesh.mesh import Mesh
from ..parallel.exchange import reduced, total
from ..problems.cell_data import CellData, Leakance, Wetness
from ..problems.data import Data
from ..problems.exchanges import Drives, Sites, combined, exchange_energies
from ..problems.laws import Forchheimer
from ..problems.leakance import drive_of_flows, leakance_of
from ..problems.moments import quadratic_means, quadratic_projection
from ..schemes.leak_drives import leak_state, line_flows
from .equilibration import correction_tolerance, equilibrate_along_forest, solve_mixed
from .operators import Operators


@dataclass(frozen=True, eq=False)
class DiscreteFlux:
    """U_h = (u_h, s_h): the face fluxes, and the drives of the exchanges.

    Through a barrier or a Robin face, the exchange's flow is the face's flux.
    """

    face_flux: FloatArray
    drives: Drives

    def __add__(self, other: "DiscreteFlux") -> "DiscreteFlux":
        return DiscreteFlux(self.face_flux + other.face_flux, combined(self.drives, 1.0, other.drives))


class Sinks(NamedTuple):
    """What exchanges take out of the domain, in the form in which the residual's terms take a source.

    Attributes:
        by_simplex: The flow into leaks in each local simplex.
        by_side: Shape (local simplices, d + 1): the flow into exchanges through each side.
        variation: As `Source.variation`, of the first.
        oscillation: As `Source.oscillation`, for all that the three leave out.
        unresolved: For each local simplex, the most by which its true flows differ from those.
    """

    by_simplex: FloatArray
    by_side: FloatArray
    variation: FloatArray
    oscillation: FloatArray
    unresolved: FloatArray


def discrete_flux(
    operators: Operators,
    face_flux: FloatArray,
    head: FloatArray,
    line_flow: FloatArray | None,
    vertical_flow: FloatArray | None = None,
) -> tuple[DiscreteFlux, Wetness]:
    """U_h of a scheme's solution, and where its one-sided leaks are wet. Collective."""
    leaks = leak_state(operators.mesh, operators.data, face_flux, head, line_flow, vertical_flow)
    return DiscreteFlux(face_flux, leaks.drives | _face_drives(operators, face_flux)), leaks.wetness


def _face_drives(operators: Operators, face_flux: FloatArray) -> Drives:
    """The drives with which the barriers and the Robin faces pass these fluxes."""
    faces = operators.mesh.faces
    resistance = operators.cell_data.resistance
    drives = {}
    for exchange in operators.data.exchanges:
        if exchange.kind in ("boundary", "barrier") and resistance is not None:
            signs = faces.signs[faces.side_slots.ravel()[exchange.sites.sides]]
            drives[exchange.subject] = signs[:, None] * exchange.uniform(operators.mesh, resistance * face_flux)
    return drives


def _vertical_drives(operators: Operators, vertical_flow: FloatArray | None) -> Drives:
    """The drive with which the leakance, if there is one, passes these flows down out of the cells."""
    leakance = leakance_of(operators.data.exchanges)
    if leakance is None or vertical_flow is None:
        return {}
    return {leakance.subject: drive_of_flows(operators.mesh, leakance, vertical_flow)}


def sinks_of(mesh: Mesh, data: Data, drives: Drives) -> Sinks:
    """Split the exchange fluxes s = c y as a source or Neumann data are split. Not collective."""
    submesh = mesh.submesh
    owned_count = mesh.submesh.owned_count
    exponent = 1.5 if isinstance(data.law, Forchheimer) else 2
    sinks = Sinks(
        by_simplex=np.zeros(len(submesh.simplices)),
        by_side=np.zeros(submesh.simplices.shape),
        variation=np.zeros((owned_count, len(quadratic_means(mesh.dimension)))),
        oscillation=np.zeros(owned_count),
        unresolved=np.zeros(len(submesh.simplices)),
    )
    for exchange in data.exchanges:
        if exchange.subject not in drives:
            continue
        sites = exchange.sites
        conductance = exchange.conductance
        k = exchange.sites.dimension
        # All of a barrier's flow passes through either side, although each has half the conductance.
        drive = drives[exchange.subject] * (2 if exchange.kind == "barrier" else 1)
        moments = exchange.moments(drive)
        flows = moments.sum(axis=1)
        variation = quadratic_projection(moments / sites.measures[:, None], k) - (flows / sites.measures)[:, None]
        # With m the mean drive, c y less the quadratic (Π c) m + (the mean of c) (y - m) is at most this in L².
        means = flows / conductance.totals
        rest = conductance.unfitted * np.abs(means) + conductance.deviation * exchange.peaks(drive - means[:, None])
        unknown = conductance.unresolved * exchange.peaks(drive)
        if exchange.floor is not None:
            # Where such a leak is dry, the energy does not see a change of its data. It is a source then.
            rest += np.sqrt(conductance.greatest) * exchange.misfit
            unknown += np.sqrt(conductance.totals) * exchange.misfit
        diameters = data.permeability.diameters(submesh, sites.simplices)
        if sites.sides is None:
            sinks.by_simplex[sites.simplices] += flows
            is_owned = sites.simplices < owned_count
            sinks.variation[sites.simplices[is_owned]] += variation[is_owned]
        else:
            sinks.by_side.ravel()[sites.sides] += flows
            sinks.oscillation[:] += exchange.by_simplex(sites.side_oscillations(variation, diameters, exponent))
            # What is unknown on a side is moved into its simplex, which the trace inequality pays for too.
            rest += unknown / np.sqrt(sites.measures)
        sinks.oscillation[:] += exchange.by_simplex(sites.oscillation_constants(diameters, exponent) * rest)
        sinks.unresolved[:] += sum_by(sites.simplices, unknown, len(submesh.simplices))
        if exchange.twins is not None:
            # What leaves a simplex enters its twin.
            below = Sites(submesh, exchange.twins.simplices)
            is_owned = below.simplices < owned_count
            constants = below.oscillation_constants(data.permeability.diameters(submesh, below.simplices), exponent)
            sinks.by_simplex[below.simplices] -= flows
            sinks.variation[below.simplices[is_owned]] -= variation[is_owned]
            sinks.oscillation[below.simplices[is_owned]] += (constants * rest)[is_owned]
            sinks.unresolved[below.simplices] += unknown
    return sinks


def leak_losses(mesh: Mesh, data: Data, drives: Drives) -> FloatArray:
    """What each local cell loses to the leaks in it and on its faces, and to other layers."""
    losses = np.zeros(mesh.local_count)
    for leak in data.exchanges:
        if (leak.is_leak or leak.twins) and leak.subject in drives:
            flows = leak.moments(drives[leak.subject]).sum(axis=1)
            losses += sum_by(mesh.simplex_cells[leak.sites.simplices], flows, mesh.local_count)
            if leak.twins:
                losses -= sum_by(mesh.simplex_cells[leak.twins.simplices], flows, mesh.local_count)
    return losses


def slot_outflows(mesh: Mesh, data: Data, flux: DiscreteFlux) -> FloatArray:
    """The flow out of each cell through each of its faces, by slot."""
    faces = mesh.faces
    return faces.outflow(flux.face_flux) + line_flows(mesh, data, flux.drives)[faces.of_cells.values] / 2


def energies_of(operators: Operators, flux: DiscreteFlux) -> FloatArray:
    """‖U_h‖² in each owned cell. Collective."""
    mesh = operators.mesh
    data = operators.data
    lifted = np.abs(operators.a_mfe().quadratic(slot_outflows(mesh, data, flux)))
    exchanged = mesh.cell_sums(exchange_energies(data.exchanges, flux.drives, mesh.submesh.owned_count))
    return (lifted + exchanged)[: mesh.owned_count]


def defects_of(operators: Operators, flux: DiscreteFlux) -> CellData:
    """The problem that a correction of U_h solves: its sources are the cells' imbalances, and its pressures zero."""
    mesh = operators.mesh
    cell_data = operators.cell_data
    imbalances = (
        cell_data.source - leak_losses(mesh, operators.data, flux.drives) - mesh.faces.divergence(flux.face_flux)
    )
    return with_sources(
        cell_data, imbalances, np.where(cell_data.is_neumann, cell_data.neumann_flux - flux.face_flux, 0)
    )


def with_sources(cell_data: CellData, source: FloatArray, neumann_flux: FloatArray) -> CellData:
    """The same conductances and boundary parts, with these sources and with zero for every given pressure."""

    def homogeneous(leaks: Leakance | None) -> Leakance | None:
        return leaks and Leakance(leaks.conductance, 0 * leaks.offset)

    return replace(
        cell_data,
        source=source,
        neumann_flux=neumann_flux,
        dirichlet_pressure=np.zeros(len(neumann_flux)),
        reference_pressure=0.0,
        cell_leaks=homogeneous(cell_data.cell_leaks),
        line_leaks=homogeneous(cell_data.line_leaks),
    )


def by_piece(operators: Operators, defects: CellData) -> FloatArray:
    """What the sources of each connected piece of the domain leave over after its Neumann data. Collective."""
    mesh = operators.mesh
    floating = operators.data.floating
    faces = np.flatnonzero(defects.is_neumann)
    excess = defects.source - sum_by(mesh.faces.cells[faces, 0], defects.neumann_flux[faces], mesh.local_count)
    pieces = floating.pieces[mesh.simplex_offsets[: mesh.owned_count]]
    return reduced(mesh.comm, sum_by(pieces, excess[: mesh.owned_count], len(floating.floats)))


def carried_away(operators: Operators, defects: CellData) -> DiscreteFlux:
    """A flux that balances these sources exactly, with no solver and no one-sided leak. Collective.

    It runs along the spanning forest to the Dirichlet and Robin faces. In a piece that has none, one drive on all its
    two-sided leaks takes what is left over.
    """
    mesh = operators.mesh
    data = operators.data
    floating = operators.data.floating
    leaks = [exchange for exchange in data.exchanges if exchange.is_leak and exchange.floor is None]
    drives: Drives = {}
    if floating.is_only_leaky.any():
        totals = sum((leak.by_simplex(leak.conductance.totals) for leak in leaks), np.zeros(mesh.submesh.owned_count))
        totals = reduced(mesh.comm, sum_by(floating.pieces[: len(totals)], totals, len(floating.floats)))
        levels = by_piece(operators, defects) / np.where(floating.is_only_leaky, totals, np.inf)
        for leak in leaks:
            drives[leak.subject] = levels[floating.pieces[leak.sites.simplices], None] + 0 * leak.outer
    remaining = replace(defects, source=defects.source - leak_losses(mesh, data, drives))
    flows = equilibrate_along_forest(operators, remaining, np.zeros(len(operators.forest().faces)))
    face_flux, vertical_flow = np.split(flows, [len(mesh.faces)])
    drives |= _vertical_drives(operators, vertical_flow)
    return DiscreteFlux(face_flux, drives | _face_drives(operators, face_flux))


def correction_for(operators: Operators, defects: CellData, negligible: float) -> tuple[DiscreteFlux, FloatArray]:
    """As `equilibrate`: a flux that balances the defects, and its squared norm in each owned cell. Collective."""
    mesh = operators.mesh
    along_forest = carried_away(operators, defects)
    energies = energies_of(operators, along_forest)
    norm = math.sqrt(total(mesh.comm, energies))
    if norm <= negligible:
        return along_forest, energies

    mixed = solve_mixed(operators, defects, correction_tolerance(negligible, norm))
    drives = _face_drives(operators, mixed.face_flux) | _vertical_drives(operators, mixed.vertical_flow)
    face_heads = mesh.faces.layout.update(mixed.system.face_pressures(mixed.state))
    for leak in operators.data.exchanges:
        if leak.is_leak and leak.floor is None:
            drives[leak.subject] = leak.uniform(mesh, mixed.pressure if leak.kind == "cells" else face_heads)
    solved = DiscreteFlux(mixed.face_flux, drives)
    left = defects.source - leak_losses(mesh, operators.data, drives) - mesh.faces.divergence(solved.face_flux)
    solved += carried_away(operators, replace(defects, source=left, neumann_flux=0 * defects.neumann_flux))
    least = energies_of(operators, solved)
    return (solved, least) if total(mesh.comm, least) < norm**2 else (along_forest, energies)
