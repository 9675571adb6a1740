"""The residual that is due to S ∂ζ/∂t, which differs from what the scheme has stored.

For a potential in P2, a mixed solve carries that difference out of the cells. The polygonal estimate solves nothing: it
writes the difference in each cell as S times a constant ρ, whose norm in S adds to the root of the bound. That norm is
of second order in the cells' size. In both, what is left has the mean zero in each cell, and is lifted there.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.types import FloatArray
from ..reconstruction.exchange_fluxes import DiscreteFlux
from .frame import Carried
from .potentials import Potentials, StepFlux

# The forest will carry the difference if that costs less than this share of the mismatch.
_NEGLIGIBLE = 1e-3


class StorageTerms(NamedTuple):
    """Norms are by owned cell.

    Attributes:
        flux: V, which balances the residual of the data at the end of the piece in every cell and face.
        norms: Of V.
        within_cells: The term of R for what the storage and the exchanges leave within cells and faces.
        stored_rate: The norm in S of ρ.
        own_squares: The square of what the storage has added to R, for the components.
    """

    flux: DiscreteFlux
    norms: FloatArray
    within_cells: FloatArray
    stored_rate: FloatArray
    own_squares: FloatArray


class StorageResidual:
    """For one method's potentials."""

    def __init__(self, potentials: Potentials) -> None:
        self._potentials = potentials
        self._frame = potentials.frame

    def __call__(
        self, step: StepFlux, imbalance: Carried, offset: Carried | None, rate: FloatArray, mismatch: float
    ) -> StorageTerms:
        """The terms for ∂ζ/∂t = `rate`, which is a potential. The others are as in `PieceFlux`. Collective."""
        frame, storage = self._frame, self._frame.storage
        count = frame.cells.owned_count
        carried = [imbalance] if offset is None else [imbalance, offset]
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
        whole = Carried(step.flux + flux, sum((part.levels for part in carried[1:]), imbalance.levels), imbalance.norms)
        within_cells = frame.whole_residual(whole, rates)
        norms = imbalance.norms if len(carried) == 1 else frame.flux_norms(flux)
        return StorageTerms(flux, norms, within_cells, stored_rate, own_squares + within_cells**2)
