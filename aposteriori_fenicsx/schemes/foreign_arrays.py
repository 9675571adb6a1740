"""Check the plain arrays in which another program hands over its mesh and solution."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..kernels.ragged import Ragged
from ..kernels.types import FloatArray, IntArray
from ..mesh.polytopes import OUTSIDE, Polytopes
from ..mesh.subdivision.checks import checked

ARRAYS = ("points", "face_points", "face_offsets", "face_cells", "flux", "pressure")
PARTS = ("linearization_flux", "algebraic_flux")
LEAK_FLUX = "leak_flux"
# Norms square these numbers, and the square of a larger one overflows.
_LARGEST = 1e150


@dataclass(frozen=True, eq=False)
class ForeignArrays:
    """A whole solution on one rank. The flux is the flow from `polytopes.face_cells[:, 0]` to the other cell.

    It has one column, or three if any of the `PARTS` is given. `leak_flux` is by face too, and has no direction.
    """

    polytopes: Polytopes
    flux: FloatArray
    pressure: FloatArray
    leak_flux: FloatArray | None = None


def checked_arrays(arrays: Mapping[str, Any]) -> ForeignArrays:
    """The `ARRAYS`, if their shapes and indices fit each other. Not collective."""
    missing = [name for name in ARRAYS if arrays.get(name) is None]
    if missing:
        raise InputError(f"there is no array {' or '.join(map(repr, missing))}; a solution needs {', '.join(ARRAYS)}")
    points, vertices, offsets, cells, flux, pressure = (_numbers(name, arrays[name]) for name in ARRAYS)
    flux = _vector("flux", flux).astype(np.float64)
    pressure = _vector("pressure", pressure).astype(np.float64)
    offsets = _indices("face_offsets", _vector("face_offsets", offsets))
    if vertices.ndim == 2 and np.array_equal(offsets, np.arange(len(vertices) + 1) * vertices.shape[1]):
        vertices = vertices.ravel()
    vertices = _indices("face_points", _vector("face_points", vertices))
    cells = _indices("face_cells", cells)
    _check_columns("points", points, (2, 3), "(points, 2) or (points, 3)")
    _check_columns("face_cells", cells, (2,), "(faces, 2)")

    if len(offsets) != len(cells) + 1:
        raise InputError(f"face_offsets has {len(offsets)} entries, but {len(cells)} faces need {len(cells) + 1}")
    optional = [name for name in (*PARTS, LEAK_FLUX) if arrays.get(name) is not None]
    fluxes = {name: _vector(name, _numbers(name, arrays[name])).astype(np.float64) for name in optional}
    for name, values in {"flux": flux, **fluxes}.items():
        if len(values) != len(cells):
            raise InputError(f"{name} has {len(values)} values, but face_cells lists {len(cells)} faces")
    leak_flux = fluxes.pop(LEAK_FLUX, None)
    flux = np.column_stack([flux, *(fluxes.get(name, 0 * flux) for name in PARTS if fluxes)])
    _check_origin(len(points), vertices, offsets, cells, len(pressure))
    if offsets[0] != 0 or offsets[-1] != len(vertices) or np.any(np.diff(offsets) < 0):
        raise InputError(f"face_offsets must increase from 0 to {len(vertices)}, the length of face_points")
    _check_range("face_points", vertices, 0, len(points), "points")
    _check_range("face_cells", cells, OUTSIDE, cells.size, "cells at most")
    if len(pressure) != cells.max(initial=OUTSIDE) + 1:
        raise InputError(f"pressure has {len(pressure)} values, but face_cells has {cells.max(initial=-1) + 1} cells")

    faces = Ragged(vertices, offsets)
    if points.shape[1] == 3 and np.all(faces.sizes == 2) and len(points):
        if np.ptp(points[:, 2]) > 1e-9 * np.ptp(points, axis=0).max():
            raise InputError("every face has two points, as in 2D, but the points do not lie in a plane z = constant")
        points = points[:, :2]
    return ForeignArrays(checked(Polytopes(points, faces, cells)), flux, pressure, leak_flux)


def checked_values(name: str, given: Any, count: int) -> FloatArray:
    """One finite number for each of so many faces or cells."""
    values = _vector(name, _numbers(name, given)).astype(np.float64)
    if len(values) != count:
        raise InputError(f"{name} has {len(values)} values, but must have {count}")
    return values


def _numbers(name: str, given: Any) -> NDArray[Any]:
    try:
        values = np.asarray(given)
    except ValueError:
        raise InputError(f"{name} must be an array of real numbers, but its rows differ in length") from None
    if values.dtype.kind not in "iuf":
        raise InputError(f"{name} must be an array of real numbers, but has the type {values.dtype}")
    if not np.isfinite(values).all():
        place = tuple(np.argwhere(~np.isfinite(np.atleast_1d(values)))[0].tolist())
        raise InputError(f"{name}{list(place)} is {np.atleast_1d(values)[place]}, not a finite number")
    if values.dtype.kind == "f" and (size := float(np.abs(values).max(initial=0))) > _LARGEST:
        raise InputError(f"{name} holds a number of the size {size:.3g}, whose square would overflow")
    return values


def _vector(name: str, values: NDArray[Any]) -> NDArray[Any]:
    """A row or a column, as MATLAB has them, counts as a vector."""
    if sum(size != 1 for size in values.shape) > 1:
        raise InputError(f"{name} must have one dimension, but has the shape {values.shape}")
    return values.ravel()


def _indices(name: str, values: NDArray[Any]) -> IntArray:
    wrong = np.abs(values.astype(np.float64)) > 2.0**53
    if values.dtype.kind == "f":
        wrong |= values != np.round(values)
    if wrong.any():
        raise InputError(f"{name} holds {values[wrong][0]}, which is not an index")
    return np.ascontiguousarray(values, np.int64)


def _check_columns(name: str, values: NDArray[Any], allowed: tuple[int, ...], shape: str) -> None:
    if values.ndim != 2 or values.shape[1] not in allowed:
        advice = "; transpose it" if values.ndim == 2 and len(values) in allowed else ""
        raise InputError(f"{name} must have the shape {shape}, but has the shape {values.shape}{advice}")


def _check_origin(points: int, vertices: IntArray, offsets: IntArray, cells: IntArray, count: int) -> None:
    from_one = {
        "face_points": vertices.min(initial=1) > 0 and vertices.max(initial=-1) == points,
        "face_offsets": offsets[0] == 1 and offsets[-1] == len(vertices) + 1,
        # The outside is then 0, as in MRST, or else no cell is.
        "face_cells": cells.max(initial=-1) == count and (cells.min() == 0 or not np.any(cells == 0)),
    }
    if any(from_one.values()):
        names = " and ".join(name for name, found in from_one.items() if found)
        raise InputError(f"the indices in {names} seem to count from 1; they must count from 0, with -1 for outside")


def _check_range(name: str, values: IntArray, start: int, end: int, what: str) -> None:
    wrong = np.argwhere((values < start) | (values >= end))
    if len(wrong):
        value = values[tuple(wrong[0])]
        raise InputError(f"{name}{wrong[0].tolist()} is {value}, but there are {end} {what} (indices count from 0)")
