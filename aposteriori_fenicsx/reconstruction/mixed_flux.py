"""Face fluxes that balance to rounding: by the mixed method on the polytopes, and by the forest."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays.types import FloatArray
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
    """

    solved: FloatArray
    carried: FloatArray
    iterations: int = 0


def carry_imbalance(operators: Operators, given: CellData, face_flux: FloatArray) -> FloatArray:
    """The forest's fluxes that make these ones meet the given sources and flux conditions. Collective."""
    imbalance = given.source - operators.mesh.faces.divergence(face_flux)
    return operators.forest.carry(imbalance, np.where(given.has_flux, given.flux - face_flux, 0.0))


def solve_mixed(operators: Operators, given: CellData, tolerance: float) -> Balance:
    """The scheme whose element matrices are A_MFE. Its lifted flux is the best of all with those balances."""
    return balance(HybridSystem(operators.mesh, given, operators.conductance), tolerance=tolerance)


def correct_balance(operators: Operators, face_flux: FloatArray, negligible: float) -> Correction:
    """The forest's correction if its norm is negligible; else that of least energy, to that accuracy. Collective."""
    faces, given, none = operators.mesh.faces, operators.given, np.zeros(len(face_flux))
    carried = carry_imbalance(operators, given, face_flux)
    norm = operators.norm(carried)
    if norm <= negligible:
        return Correction(none, carried)
    source, flux = given.source - faces.divergence(face_flux), np.where(given.has_flux, given.flux - face_flux, 0.0)
    rest = replace(given, source=source, reference=0.0, pressure=none, flux=flux)
    found = solve_mixed(operators, rest, float(np.clip(negligible / norm / 100, 1e-10, 1e-4)))
    left = carry_imbalance(operators, rest, found.face_flux)
    if operators.norm(found.face_flux + left) < norm:
        return Correction(found.face_flux, left, found.iterations)
    return Correction(none, carried, found.iterations)
