"""What all the steps on one mesh share: the medium, the storage, and the means to bound a residual.

The storage term S ∂ζ/∂t has the form of a leak's flow c y, so S is held as an `Exchange`. It is no part of the energy
norm: to the estimator it is a source.

In a piece of the domain with no pressure condition and no leak, adding a function of time to ζ changes no flux. So any
residual may give up its total there, as S times a constant rate, the piece's *level*. No correction may
rely on a one-sided leak, so a piece with only those has a level too. But there ζ cannot take it up for nothing: it is a
residual of the form S ρ, the *drift*.
"""

import math
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..estimators.exchange_residual import ExchangeResidual, exchange_residual
from ..estimators.polygonal import cover_rounding, polygonal_squares
from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray
from ..mesh.mesh import Mesh
from ..parallel.exchange import anywhere, reduced
from ..problems.assumptions import sampled_assumptions
from ..problems.cell_data import CellData
from ..problems.data import Data, gravity_of, sample
from ..problems.exchange_data import Statement, sample_exchange
from ..problems.exchanges import Drives, Exchange, Sites, exchange_energies
from ..problems.formulas.expression import coordinate, summed
from ..problems.transient.timeline import Timeline
from ..reconstruction.exchange_fluxes import (
    DiscreteFlux,
    by_piece,
    carried_away,
    correction_for,
    energies_of,
    sinks_of,
    with_sources,
)
from ..reconstruction.operators import Operators
from ..reconstruction.point_values import DiscreteSolution
from ..schemes.leak_drives import line_flows

# Where the polygonal matrices may have lost more than this share of a norm to rounding, they are not used.
_MOST_ROUNDING = 1e-7


class Carried(NamedTuple):
    """A flux that balances some sources in every cell and face.

    Attributes:
        flux: With its exchange fluxes.
        levels: By connected piece of the domain; zero unless the piece floats.
        norms: Of the flux, in each owned cell.
    """

    flux: DiscreteFlux
    levels: FloatArray
    norms: FloatArray


def one_sided(data: Data) -> list[Exchange]:
    """The leaks that have a floor."""
    return [exchange for exchange in data.exchanges if exchange.floor is not None]


class Frame:
    """A transient problem's medium on a mesh. Making one is collective, and so are its methods unless they say not.

    Attributes:
        mesh: The polytopes.
        cells: Those that the solution lives on: the same, or their simplices.
        timeline: The problem.
        operators: Of the steady problem on `cells` whose data are all zero.
        gravity: G.
        elevation: G·x, which is taken off every pressure.
        storage: S. Its `outer` is a quadratic near the initial head, and its `misfit` the distance in the norm of S.
        capacities: ∫ S over each local cell.
        probes: As in `Data`.
        is_drained: For each connected piece of the domain, whether one-sided leaks are its only outlets.
        unproven_reasons: Why no bound is proven, if so. The parts of a run add to it as they go.
        assumes: Likewise, what the bound is conditional on.
    """

    def __init__(self, mesh: Mesh, timeline: Timeline, on_simplices: bool, polygonal: bool) -> None:
        self.mesh = mesh
        self.cells = mesh.as_simplices() if on_simplices else mesh
        self.timeline = timeline
        self._polygonal = polygonal
        problem = timeline.problem
        data = sample(mesh, replace(timeline.steady({}), probes=problem.probes), has_storage=True)
        self.operators = Operators(self.cells, replace(data, probes={}))
        self.probes = data.probes
        self.gravity = gravity_of(mesh, problem)
        self.elevation = summed(component * coordinate(axis) for axis, component in enumerate(self.gravity))

        formulas = timeline.storage, timeline.initial - self.elevation
        everywhere = Sites(mesh.submesh, np.arange(len(mesh.submesh.simplices)))
        self.storage, reasons = sample_exchange(mesh, Statement("", "storage", everywhere, formulas), may_be_empty=True)
        self.capacities = self.storage.by_group(self.cells, self.storage.conductance.totals)
        self.unproven_reasons = dict.fromkeys((*data.unproven_reasons, *reasons))
        sampled = sampled_assumptions({"the storage": formulas[:1], "the initial pressure": formulas[1:]})
        self.assumes = dict.fromkeys((*mesh.fragment.catalogue.assumes, *data.assumes, *sampled))

        conductance = self.storage.conductance
        self._piece_capacities = self._by_piece(self.storage.by_simplex(conductance.totals))
        self._least_capacities = self._by_piece(self.storage.by_simplex(conductance.totals - conductance.unresolved))
        if (data.floating.floats & ~(self._least_capacities > 0)).any():
            raise InputError(
                "a piece of the domain has no storage, no leak without a floor and no pressure condition to fix its "
                "pressure"
            )
        self.is_drained = np.zeros_like(data.floating.floats)
        for leak in one_sided(data):
            self.is_drained |= data.floating.floats & (self._by_piece(leak.by_simplex(leak.conductance.totals)) > 0)

    @property
    def data(self) -> Data:
        """Of `operators`. Not collective."""
        return self.operators.data

    @cached_property
    def has_matrices(self) -> bool:
        """Whether the polygonal matrices serve: they are asked for, know all the fluxes, and keep their digits."""
        if not self._polygonal or self.data.has_inner_exchanges:
            return False
        rounding = self.operators.matrices().rounding[: self.cells.owned_count]
        return not anywhere(self.mesh.comm, ~(rounding < _MOST_ROUNDING))

    def operators_with(self, data: Data, cell_data: CellData) -> Operators:
        """The operators of other data, which share all that is built of the medium. Not collective."""
        other = copy(self.operators)
        other.data = data
        other.cell_data = cell_data
        other.built = {name: built for name, built in other.built.items() if name not in ("extension", "oscillation")}
        return other

    def by_cell(self, squares: FloatArray) -> FloatArray:
        """From squared norms on the owned simplices to norms on the owned cells. Not collective."""
        return np.sqrt(self.cells.cell_sums(squares)[: self.cells.owned_count])

    def on_cells(self, exchange: Exchange, norms: FloatArray) -> FloatArray:
        """From norms on an exchange's sites to norms on the owned cells. Not collective."""
        return self.by_cell(exchange.by_simplex(norms**2))

    def norm(self, norms: FloatArray) -> float:
        """Over the whole mesh, from those on the owned cells."""
        return math.sqrt(self.mesh.comm.allreduce(float(norms @ norms)))

    def line_flow(self, flux: DiscreteFlux) -> FloatArray | None:
        """As `Solution.line_flow`. Not collective."""
        has_lines = any(exchange.kind == "line" for exchange in self.data.exchanges)
        return line_flows(self.cells, self.data, flux.drives) if has_lines else None

    def polygonal_mismatch(self, face_flux: FloatArray, potential: FloatArray) -> FloatArray:
        """A bound of ‖u + K∇ζ‖² in each owned cell, for a P1 potential. Not collective once `has_matrices` is known."""
        squares = polygonal_squares(DiscreteSolution(self.operators, face_flux, np.empty(0)), potential)
        cover_rounding(self.operators.matrices().rounding, squares)
        return squares[0]

    def flux_norms(self, flux: DiscreteFlux) -> FloatArray:
        """‖U‖ in each owned cell."""
        if not self.has_matrices:
            return np.sqrt(energies_of(self.operators, flux))
        squares = self.polygonal_mismatch(flux.face_flux, np.zeros(len(self.mesh.submesh.points)))
        if flux.drives:
            exchanged = exchange_energies(self.data.exchanges, flux.drives, self.mesh.submesh.owned_count)
            squares += self.by_cell(exchanged) ** 2
        return np.sqrt(squares)

    def carry(self, source: FloatArray, neumann_flux: FloatArray, negligible: float) -> Carried:
        """Balance these sources by cell and flows by face: along the forest if that has a `negligible` norm."""
        defects = with_sources(self.operators.cell_data, source, neumann_flux)
        floats = self.data.floating.floats
        levels = np.zeros(len(floats))
        if floats.any():
            levels = by_piece(self.operators, defects) / np.where(floats, self._piece_capacities, np.inf)
            pieces = self.data.floating.pieces[self.cells.simplex_offsets[:-1]]
            defects = replace(defects, source=source - self.capacities * levels[pieces])
        if negligible and self.has_matrices:
            flux = carried_away(self.operators, defects)
            if self.norm(norms := self.flux_norms(flux)) <= negligible:
                return Carried(flux, levels, norms)
        flux, energies = correction_for(self.operators, defects, negligible)
        return Carried(flux, levels, np.sqrt(energies))

    def level_rates(self, levels: FloatArray) -> FloatArray:
        """Shape (storage sites, 1): the levels of the sites' pieces. Not collective."""
        return levels[self.data.floating.pieces[self.storage.sites.simplices], None]

    def with_storage(self, rates: FloatArray) -> Operators:
        """Those of the source -S ∂ζ/∂t, for rates on the storage's sites, by node or as a column. Not collective."""
        rates = np.broadcast_to(rates, self.storage.outer.shape)
        sinks = sinks_of(self.cells, replace(self.data, exchanges=(self.storage,)), {self.storage.subject: rates})
        source = replace(self.data.source, variation=-sinks.variation, oscillation=sinks.oscillation)
        data = replace(self.data, source=source, source_integrals=-sinks.by_simplex, unresolved_source=sinks.unresolved)
        cell_data = replace(self.operators.cell_data, source=self.cells.cell_sums(data.source_integrals))
        return self.operators_with(data, cell_data)

    def residual(self, operators: Operators, drives: Drives) -> ExchangeResidual:
        """What some data less some exchange fluxes have beyond their means in the cells and faces."""
        residual = exchange_residual(operators, drives)
        self.unproven_reasons |= dict.fromkeys(residual.unproven_reasons)
        return residual

    def residual_norms(self, operators: Operators, drives: Drives) -> FloatArray:
        """The term of R for that, by owned cell."""
        return self.residual(operators, drives).by_cell(self.cells) + self.unknown_levels(operators.data, drives)

    def level_uncertainty(self, data: Data, drives: Drives) -> FloatArray:
        """By connected piece, the most that what is unresolved of the data and one-sided leaks adds to its level."""
        floating = self.data.floating
        if not floating.floats.any():
            return np.zeros(len(floating.floats))
        amounts = np.zeros(len(floating.pieces))
        if data.unresolved_source is not None:
            simplices = data.boundary.sides // (self.mesh.dimension + 1)
            amounts += data.unresolved_source + sum_by(simplices, data.boundary.unresolved, len(amounts))
        if self.is_drained.any():
            amounts += sinks_of(self.cells, replace(data, exchanges=tuple(one_sided(data))), drives).unresolved
        totals = self._by_piece(amounts[: self.mesh.submesh.owned_count])
        return totals / np.where(floating.floats, self._least_capacities, np.inf)

    def unknown_levels(self, data: Data, drives: Drives) -> FloatArray | float:
        """The term of R for the `level_uncertainty`."""
        level = float(self.level_uncertainty(data, drives).max())
        return level * self._unit_level if level else 0.0

    def drift(self, levels: FloatArray) -> FloatArray:
        """By owned cell, the norm in S of these levels in the pieces that are `is_drained`. Not collective."""
        count = self.cells.owned_count
        pieces = self.data.floating.pieces[self.cells.simplex_offsets[:count]]
        return np.sqrt(self.capacities[:count]) * np.abs(self.is_drained * levels)[pieces]

    @cached_property
    def _unit_level(self) -> FloatArray:
        """The term of R for S times a rate of at most 1 and of unknown sign, in the floating pieces."""
        storage = self.storage
        floating = self.data.floating
        floats = floating.floats[floating.pieces[storage.sites.simplices]]
        diameters = self.data.permeability.diameters(self.mesh.submesh, storage.sites.simplices)
        varying = storage.sites.oscillation_constants(diameters, 2) * storage.conductance.deviation
        amounts = sum_by(storage.sites.simplices, floats * storage.conductance.totals, len(floating.pieces))
        source = replace(self.data.source, oscillation=storage.by_simplex(floats * varying))
        data = replace(self.data, source=source, unresolved_source=amounts)
        return exchange_residual(self.operators_with(data, self.operators.cell_data), {}).by_cell(self.cells)

    def whole_residual(self, carried: Carried, rates: FloatArray | None = None) -> FloatArray:
        """The terms of R for a carried flux: what its exchanges, its levels and these rates leave within the cells."""
        if carried.levels.any():
            rates = self.level_rates(carried.levels) + (0.0 if rates is None else rates)
        if rates is None and not carried.flux.drives:
            return np.zeros(self.cells.owned_count)
        return self.residual_norms(self.operators if rates is None else self.with_storage(rates), carried.flux.drives)

    def of_unknown_sign(self, in_simplices: FloatArray, on_sides: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The term of R, and the `drift`, for any source and Neumann data of at most these sizes.

        The sizes are by local simplex and by boundary side. The residual is at most ∫ e |φ|, and |φ| is a test function
        of no greater norm than φ.
        """
        cells = self.cells
        boundary = self.data.boundary
        if self.data.floating.floats.any():
            boundary = replace(boundary, unresolved=on_sides * boundary.areas)
            data = replace(self.data, boundary=boundary, unresolved_source=in_simplices * cells.submesh.volumes)
            norms = self.residual_norms(self.operators_with(data, self.operators.cell_data), {})
            return norms, self.drift(self.level_uncertainty(data, {}))
        in_cells = np.maximum.reduceat(in_simplices, cells.simplex_offsets[:-1]) if len(in_simplices) else in_simplices
        on_faces = np.zeros(len(cells.faces))
        np.maximum.at(on_faces, cells.faces.of_sides(boundary.sides), on_sides)
        carried = self.carry(in_cells * cells.volumes, -on_faces * cells.faces.areas, 0.0)
        return carried.norms + self.whole_residual(carried), np.zeros(cells.owned_count)

    def _by_piece(self, values: FloatArray) -> FloatArray:
        """Sum values by owned simplex over each connected piece of the domain."""
        floating = self.data.floating
        return reduced(self.mesh.comm, sum_by(floating.pieces[: len(values)], values, len(floating.floats)))
