"""The residual that is due to S ∂ζ/∂t, which differs from what the scheme has stored.

For a potential in P2, a mixed solve carries that difference out of the cells. The polygonal estimate solves nothing: it
writes the difference in each cell as S times a constant ρ, whose norm in S adds to the root of the bound. That norm is
of second order in the cells' size. In both, what is left has the mean zero in each cell, and is lifted there.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..elements.kernels import SimplexForms, batches
from ..elements.lifting import lift
from ..estimators.exchange_residual import ExchangeResidual
from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray
from ..problems import inequalities
from ..reconstruction.exchange_fluxes import DiscreteFlux
from .frame import Carried, Frame
from .potentials import Potentials, StepFlux

# The forest will carry the difference if that costs less than this share of the mismatch.
_NEGLIGIBLE = 1e-3


class Lifted(NamedTuple):
    """`StorageTerms.within_cells` in two parts. The first may join V, in any cell where that gives less.

    Attributes:
        outflows: Of an RT0 flux on the local simplices, which passes nothing from one cell to another.
        rest: By owned cell, the term of R for what it leaves.
    """

    outflows: FloatArray
    rest: FloatArray


class StorageTerms(NamedTuple):
    """Norms are by owned cell.

    Attributes:
        flux: V, which balances the residual of the data at the end of the piece in every cell and face.
        norms: Of V.
        within_cells: The term of R for what the storage and the exchanges leave within cells and faces.
        stored_rate: The norm in S of ρ, but for the drift of the `levels`.
        own_squares: The square of what the storage has added to R, for the components.
        levels: By connected piece of the domain, those of V.
        lifted: For a potential in P2.
    """

    flux: DiscreteFlux
    norms: FloatArray
    within_cells: FloatArray
    stored_rate: FloatArray
    own_squares: FloatArray
    levels: FloatArray
    lifted: Lifted | None = None


class StorageResidual:
    """For one method's potentials."""

    def __init__(self, potentials: Potentials) -> None:
        self._potentials = potentials
        self._frame = frame = potentials.frame
        is_plain = potentials.is_linear and frame.storage.conductance.masses is None and not frame.data.exchanges
        self._affine = _AffineRates(frame) if is_plain else None

    def __call__(
        self, step: StepFlux, imbalance: Carried, offset: Carried | None, rate: FloatArray, mismatch: float
    ) -> StorageTerms:
        """The terms for ∂ζ/∂t = `rate`, which is a potential. The others are as in `PieceFlux`. Collective."""
        frame = self._frame
        storage = self._frame.storage
        count = frame.cells.owned_count
        carried = [imbalance] if offset is None else [imbalance, offset]
        if self._affine is not None and offset is None:
            return self._affine.terms(step, imbalance, rate)
        rates = self._potentials.stored(rate)
        difference = frame.capacities * step.head_rate - storage.by_group(
            frame.cells, storage.moments(rates).sum(axis=1)
        )
        stored_rate, own_squares = np.zeros((2, count))
        if self._potentials.is_linear:
            shifts = difference / np.where(frame.capacities > 0, frame.capacities, np.inf)
            rates += shifts[storage.groups(frame.cells), None]
            stored_rate = np.sqrt(frame.capacities * shifts**2)[:count]
        else:
            carried.append(frame.carry(difference, np.zeros(len(frame.cells.faces)), _NEGLIGIBLE * mismatch))
            own_squares = carried[-1].norms ** 2

        flux = sum((part.flux for part in carried[1:]), imbalance.flux)
        levels = np.sum([part.levels for part in carried], axis=0)
        operators = frame.with_storage(rates + frame.level_rates(levels))
        drives = (step.flux + flux).drives
        residual = frame.residual(operators, drives)
        unknown = frame.unknown_levels(operators.data, drives)
        if frame.is_drained.any():
            stored_rate = stored_rate + frame.drift(frame.level_uncertainty(operators.data, drives))
        within_cells = residual.by_cell(frame.cells) + unknown
        lifted = None
        if not self._potentials.is_linear:
            lifted = Lifted(residual.carrier.outflows, self._without_lifting(residual).by_cell(frame.cells) + unknown)
        norms = imbalance.norms if len(carried) == 1 else frame.flux_norms(flux)
        return StorageTerms(flux, norms, within_cells, stored_rate, own_squares + within_cells**2, levels, lifted)

    def _without_lifting(self, residual: ExchangeResidual) -> ExchangeResidual:
        """With only the bubbles left of its explicit flux."""
        carrier = residual.carrier
        kernels = SimplexForms(carrier.submesh, self._frame.data.permeability.weakest())
        squares = np.empty(len(carrier.norms))
        for rows in batches(len(squares)):
            squares[rows] = kernels.bubble_energy(rows, 0 * carrier.outflows[rows], carrier.divergences[rows])
        return replace(residual, carrier=replace(carrier, norms=np.sqrt(np.abs(squares))))


class _AffineRates:
    """The same terms at far less cost, where ζ is in P1, S is constant on each simplex, and there is no exchange.

    S ∂ζ/∂t is then affine on a simplex. Its means are lifted, and Poincaré's inequality bounds the rest.
    """

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        submesh = frame.mesh.submesh
        storage = frame.storage
        self._totals = sum_by(storage.sites.simplices, storage.conductance.totals, len(submesh.simplices))
        owned = submesh.layout.owned
        corner_count = submesh.dimension + 1
        constants = inequalities.poincare(submesh.dimension) * frame.data.permeability.diameters(submesh, owned)
        # An affine function with the mean zero has the mean square Σ δᵢ²/((d + 1)(d + 2)), for its values δ at the
        # vertices.
        self._weights = (
            constants * self._totals[owned] / np.sqrt(submesh.volumes[owned] * corner_count * (corner_count + 1))
        )
        self._masses = np.empty((len(owned), corner_count, corner_count))
        for rows in batches(len(owned)):
            self._masses[rows] = frame.operators.kernels.flux_mass(rows)

    def terms(self, step: StepFlux, imbalance: Carried, rate: FloatArray) -> StorageTerms:
        """As `StorageResidual`. Not collective."""
        frame = self._frame
        cells = frame.cells
        submesh = cells.submesh
        values = rate[submesh.simplices]
        means = values @ np.full(values.shape[1], 1 / values.shape[1])
        difference = frame.capacities * step.head_rate - cells.cell_sums(self._totals * means)
        shifts = difference / np.where(frame.capacities > 0, frame.capacities, np.inf)
        levels = imbalance.levels[frame.data.floating.pieces]
        stored = self._totals * (means + shifts[cells.simplex_cells] + levels)
        stored -= (cells.cell_sums(stored) / cells.volumes)[cells.simplex_cells] * submesh.volumes

        owned = slice(submesh.owned_count)
        outflows = lift(cells, frame.operators.kernels, np.zeros(values.shape), stored).outflows[owned]
        lifted = np.einsum("ni,ni->n", np.einsum("nij,nj->ni", self._masses, outflows), outflows)
        deviations = values[owned] - means[owned, None]
        rest = self._weights * np.sqrt(np.einsum("ni,ni->n", deviations, deviations))
        within_cells = frame.by_cell((np.sqrt(np.abs(lifted)) + rest) ** 2)
        stored_rate = np.sqrt(frame.capacities * shifts**2)[: cells.owned_count]
        return StorageTerms(
            imbalance.flux, imbalance.norms, within_cells, stored_rate, within_cells**2, imbalance.levels
        )
