"""What a reader finds in another program's results, on one rank."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ...kernels.types import FloatArray
from ...schemes.foreign_arrays import ForeignArrays

# The cell arrays that hold a program's permeability and its velocity.
PERMEABILITY = "perm"
VELOCITY = "U"
# From a symmetric tensor's upper triangle, row by row, to the whole matrix, by its number of entries.
_FROM_TRIANGLE = {3: [0, 1, 1, 2], 6: [0, 1, 2, 1, 3, 4, 2, 4, 5]}


@dataclass(frozen=True, eq=False)
class FaceConditions:
    """The boundary conditions that the program was given. A boundary face with neither is a wall.

    Attributes:
        pressure: By face, at its centroid; NaN where there is none.
        outflow: By face: the total flow out of the domain; NaN where there is none.
        rounding: The share by which flows for each unit of area may differ, and still stand for one value.
        assumes: Sentences on which a bound with these conditions is conditional.
    """

    pressure: FloatArray
    outflow: FloatArray
    rounding: float = 1e-12
    assumes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class CellSource:
    """The flow into each cell, in all, and the sentences on which a bound with that source is conditional."""

    rates: FloatArray
    assumes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Unreadable:
    """In the place of data that the program had, and that cannot be taken over. The problem must then state them."""

    cause: str


@dataclass(frozen=True)
class Laplacian:
    """The discretisation by which OpenFOAM gets face fluxes from a potential.

    Attributes:
        is_orthogonal: Whether distances are those between the centres, and not along the normal.
        limiter: Of the non-orthogonal correction: 0 for none, 1 for all of it.
        is_harmonic: Whether K is interpolated harmonically.
        has_least_squares: Whether cell gradients are fitted, and not taken from Gauss's theorem.
        ignores_inflow: Whether those gradients take a flux condition for a wall, as in potentialFoam.
    """

    is_orthogonal: bool = False
    limiter: float = 1.0
    is_harmonic: bool = False
    has_least_squares: bool = False
    ignores_inflow: bool = False


@dataclass(frozen=True, eq=False)
class ProgramRun:
    """A mesh with a solution, and whatever the files tell of the problem.

    Attributes:
        arrays: The mesh, with its groups and cell arrays, and the solution.
        conditions: None if the files have none.
        source: Likewise.
        flux_from: "faces" if `arrays` has the fluxes; "velocity" if the cell array `VELOCITY` stands for them; or how
            to rebuild them from the pressures.
        must_balance: Whether fluxes that are far from balanced are refused, where the problem has no source.
        warnings: Sentences.
    """

    arrays: ForeignArrays
    conditions: FaceConditions | Unreadable | None = None
    source: CellSource | Unreadable | None = None
    flux_from: Literal["faces", "velocity"] | Laplacian = "faces"
    must_balance: bool = False
    warnings: tuple[str, ...] = ()


def values_for(name: str, given: ArrayLike, count: int, what: str) -> FloatArray:
    """One real number, or NaN, for each of `count` faces or cells, from a row or a column."""
    values: Any = np.asarray(given)
    if values.dtype.kind not in "biuf" or np.isinf(values).any():
        raise InputError(f"{name} must be an array of finite real numbers")
    if values.size != count or max(values.shape, default=1) != max(count, values.size):
        raise InputError(f"{name} has the shape {values.shape}, but there are {count:,} {what}")
    return values.astype(np.float64).ravel()


def whole_tensors(triangles: FloatArray) -> FloatArray:
    """Rows of xx, xy, yy or of xx, xy, xz, yy, yz, zz as whole matrices, row by row."""
    return triangles[:, _FROM_TRIANGLE[triangles.shape[1]]]
