"""Face fluxes that balance to rounding: by the mixed method on the polytopes, and by the forest."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..arrays.types import FloatArray
from ..parallel.exchange import total
from ..problems.data import CellData
from ..schemes.balance import Balance, balance
from ..schemes.hybrid import HybridSystem
from .operators import Operators


@dataclass(frozen=True, eq=False)
class Correction:
    """Two face fluxes whose sum with some others balances every cell's source and meets every flux condition.

    Attributes:
        carried: What was left for the forest.
        energies: Of their sum, in each owned cell.
        solved: What a solver found, in so many `iterations`; None if that is not used.
    """

    carried: FloatArray
    energies: FloatArray
    solved: FloatArray | None = None
    iterations: int = 0

    @property
    def flux(self) -> FloatArray:
        """Their sum."""
        return self.carried if self.solved is None else self.solved + self.carried


def carry_imbalance(operators: Operators, given: CellData, face_flux: FloatArray) -> FloatArray:
    """The forest's fluxes that make these ones meet the given sources and flux conditions. Collective."""
    faces = np.flatnonzero(given.has_flux)
    return operators.forest.carry(given.source, face_flux, faces, given.flux[faces] - face_flux[faces])


def solve_mixed(operators: Operators, given: CellData, tolerance: float) -> Balance:
    """The scheme whose element matrices are A_MFE. Its lifted flux is the best of all with those balances."""
    return balance(HybridSystem(operators.mesh, given, operators.conductance), tolerance=tolerance)


def correct_balance(
    operators: Operators, face_flux: FloatArray, negligible: float, forest: Correction | None = None
) -> Correction:
    """The forest's correction if its norm is negligible; else that of least energy, to that accuracy. Collective.

    `forest` is the first of those, if the caller has it.
    """
    faces, given = operators.mesh.faces, operators.given
    if forest is None:
        carried = carry_imbalance(operators, given, face_flux)
        forest = Correction(carried, operators.energies(carried))
    norm = math.sqrt(total(operators.mesh.comm, forest.energies))
    if norm <= negligible:
        return forest
    source, flux = given.source - faces.divergence(face_flux), np.where(given.has_flux, given.flux - face_flux, 0.0)
    rest = replace(given, source=source, reference=0.0, pressure=np.zeros(len(flux)), flux=flux)
    found = solve_mixed(operators, rest, float(np.clip(negligible / norm / 100, 1e-10, 1e-4)))
    solved = found.face_flux
    left = carry_imbalance(operators, rest, solved)
    least = operators.energies(solved + left)
    if total(operators.mesh.comm, least) < norm**2:
        return Correction(left, least, solved, found.iterations)
    return replace(forest, iterations=found.iterations)
