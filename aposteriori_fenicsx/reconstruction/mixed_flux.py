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
        solved: What a solver found, in so many `iterations`.
        carried: What was left for the forest.
        energies: Of their sum, in each owned cell.
    """

    solved: FloatArray
    carried: FloatArray
    energies: FloatArray
    iterations: int = 0


def carry_imbalance(operators: Operators, given: CellData, face_flux: FloatArray) -> FloatArray:
    """The forest's fluxes that make these ones meet the given sources and flux conditions. Collective."""
    return operators.forest.carry(given.source, face_flux, np.where(given.has_flux, given.flux - face_flux, 0.0))


def solve_mixed(operators: Operators, given: CellData, tolerance: float) -> Balance:
    """The scheme whose element matrices are A_MFE. Its lifted flux is the best of all with those balances."""
    return balance(HybridSystem(operators.mesh, given, operators.conductance), tolerance=tolerance)


def correct_balance(operators: Operators, face_flux: FloatArray, negligible: float) -> Correction:
    """The forest's correction if its norm is negligible; else that of least energy, to that accuracy. Collective."""
    faces, given, none = operators.mesh.faces, operators.given, np.zeros(len(face_flux))
    carried = carry_imbalance(operators, given, face_flux)
    energies = operators.energies(carried)
    norm = math.sqrt(total(operators.mesh.comm, energies))
    if norm <= negligible:
        return Correction(none, carried, energies)
    source, flux = given.source - faces.divergence(face_flux), np.where(given.has_flux, given.flux - face_flux, 0.0)
    rest = replace(given, source=source, reference=0.0, pressure=none, flux=flux)
    found = solve_mixed(operators, rest, float(np.clip(negligible / norm / 100, 1e-10, 1e-4)))
    solved = found.face_flux
    left = carry_imbalance(operators, rest, solved)
    least = operators.energies(solved + left)
    if total(operators.mesh.comm, least) < norm**2:
        return Correction(solved, left, least, found.iterations)
    return Correction(none, carried, energies, found.iterations)
