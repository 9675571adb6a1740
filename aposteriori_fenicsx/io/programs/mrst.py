"""MRST's structures in a .mat file: a grid and a state, and perhaps a rock, conditions, sources and wells.

They are known by their fields, whatever the variables are called. MRST counts from 1, with 0 for outside.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...kernels.ragged import sum_by
from ...kernels.types import FloatArray, IntArray
from ...mesh.polytopes import OUTSIDE, Polytopes
from ...schemes.foreign_arrays import ForeignArrays, checked_arrays
from ..parsing.containers import Arrays
from ..parsing.numbers import as_integers
from .program_run import PERMEABILITY, CellSource, FaceConditions, ProgramRun, Unreadable, values_for, whole_tensors

_SAVING = "save('run.mat', 'G', 'state', 'rock', 'bc', '-v7')"
_WELLS = (
    "MRST's wells are sources with the rates that it computed, each spread evenly over a perforated cell. The error of "
    "its well model is not in the bound."
)
# A stored centroid may be outside its face's bounding box by this share of the coordinates, as in single precision.
_MISPLACED = 1e-6
# A flow through the boundary below this share of the largest flux is rounding.
_NO_FLOW = 1e-10


@dataclass(frozen=True, eq=False)
class _Structure:
    """One of the file's variables."""

    name: str
    variables: Arrays

    def has(self, field: str) -> bool:
        """Whether the field is there, and is not empty."""
        return np.size(self.variables.get(f"{self.name}.{field}", ())) > 0

    def numbers(self, field: str) -> NDArray[Any]:
        """A field that must be there."""
        if not self.has(field) or self.variables[f"{self.name}.{field}"].dtype.kind not in "biuf":
            raise InputError(f"{self.name}.{field} is missing, or holds no real numbers")
        return np.atleast_1d(self.variables[f"{self.name}.{field}"]).astype(np.float64)

    def rows(self, field: str, count: int, what: str) -> FloatArray:
        """Shape (count, columns): a field with a row for each of the grid's faces or cells."""
        values = self.numbers(field)
        if len(values) != count and count != 1:
            raise InputError(
                f"{self.name}.{field} has {len(values):,} rows, but the grid has {count:,} {what}, "
                "so it belongs to another"
            )
        if not np.isfinite(values).all():
            raise InputError(f"{self.name}.{field} holds a number that is not finite, as after a run that failed")
        return values.reshape(count, -1)

    def indices(self, field: str, count: int, what: str) -> IntArray:
        """A field that lists faces or cells, counted from 0."""
        values = as_integers(self.numbers(field), f"field {self.name}.{field}").ravel()
        if len(wrong := values[(values < 1) | (values > count)]):
            raise InputError(f"{self.name}.{field} holds {wrong[0]}, but the grid has {count:,} {what}")
        return values - 1


def run_of_structures(variables: Arrays, *, needs_rock: bool) -> ProgramRun:
    """The run that `read_matlab` found. With `needs_rock`, K is to come from `rock.perm`. Not collective."""
    grid = _find(variables, "G", "faces.neighbors", "nodes.coords")
    state = _find(variables, "state", "pressure", "flux")
    if grid is None or state is None:
        missing = "grid with nodes" if grid is None else "state with a pressure and a flux"
        raise InputError(f"it has neither an MRST {missing}, nor the arrays of a solution; in MRST, {_SAVING}")
    if grid.has("nnc.cells"):
        raise InputError(f"{grid.name}.nnc joins cells that share no face, which Darcy's law on this grid does not")
    arrays = _solution(grid, state)
    polytopes = arrays.polytopes
    _check_geometry(grid, polytopes)

    rock = _find(variables, "rock", "perm", is_needed=needs_rock)
    if needs_rock:
        _check_plain_rock(rock, state, polytopes.cell_count)
    cell_data = {} if rock is None else _rock_arrays(rock, polytopes)
    return ProgramRun(
        arrays=replace(arrays, polytopes=replace(polytopes, cell_data=cell_data)),
        conditions=_conditions(variables, arrays),
        source=_source(variables, state, polytopes.cell_count),
        must_balance=True,
    )


def _having(variables: Arrays, usual: str, *fields: str) -> list[_Structure]:
    """The variable of the usual name if it has these fields, or else all that have them."""
    names = [key.removesuffix(f".{fields[0]}") for key in variables if key.endswith(f".{fields[0]}")]
    found = [_Structure(name, variables) for name in names if "." not in name]
    found = [structure for structure in found if all(map(structure.has, fields))]
    return [structure for structure in found if structure.name == usual] or found


def _find(variables: Arrays, usual: str, *fields: str, is_needed: bool = True) -> _Structure | None:
    found = _having(variables, usual, *fields)
    if len(found) > 1 and is_needed:
        raise InputError(_several(found, usual))
    return found[0] if len(found) == 1 else None


def _several(found: list[_Structure], usual: str) -> str:
    return f"{found[0].name} and {found[1].name} could both be the run's {usual}, and neither is called {usual}"


def _solution(grid: _Structure, state: _Structure) -> ForeignArrays:
    """The phases' fluxes are added up."""
    face_cells = grid.numbers("faces.neighbors") - 1
    cell_count = int(np.clip(np.nan_to_num(face_cells.max()), 0, face_cells.size)) + 1
    pressure = state.rows("pressure", cell_count, "cells")
    return checked_arrays(
        {
            "points": grid.numbers("nodes.coords"),
            "face_points": grid.numbers("faces.nodes") - 1,
            "face_offsets": grid.numbers("faces.nodePos") - 1,
            "face_cells": face_cells,
            "flux": state.rows("flux", len(face_cells), "faces").sum(axis=1),
            "pressure": pressure,
        }
    )


def _check_geometry(grid: _Structure, polytopes: Polytopes) -> None:
    """MRST solves with the stored geometry, which stays as it was when nodes are moved."""
    if not grid.has("faces.centroids"):
        return
    rows = np.flatnonzero(polytopes.faces.sizes)
    loops = polytopes.faces.take(rows)
    corners = polytopes.points[loops.values]
    centroids = grid.rows("faces.centroids", len(polytopes.faces), "faces")[rows, : corners.shape[1]]
    if centroids.shape[1] == corners.shape[1]:
        below = np.minimum.reduceat(corners, loops.offsets[:-1]) - centroids
        above = centroids - np.maximum.reduceat(corners, loops.offsets[:-1])
        if np.maximum(below, above).max() <= _MISPLACED * np.abs(corners).max():
            return
    raise InputError(
        f"{grid.name}.faces.centroids are not on the faces that its nodes make, so the solution is that of another "
        "grid; call computeGeometry after moving nodes, and solve again"
    )


def _check_plain_rock(rock: _Structure | None, state: _Structure, cell_count: int) -> None:
    """Refuse a run in which K was more than the permeability over one viscosity."""
    if rock is None:
        raise InputError(f"it has no rock whose permeability the viscosity could divide; in MRST, {_SAVING}")
    factors = [key for key in rock.variables if key.startswith((f"{rock.name}.ntg", f"{rock.name}.multipliers"))]
    factors = [key for key in factors if np.any(rock.variables[key] != 1)]
    factors += [key for key in rock.variables if key.startswith(f"{rock.name}.faultdata")]
    if state.has("s") and np.count_nonzero(state.rows("s", cell_count, "cells").any(axis=0)) > 1:
        factors.append(f"{state.name}.s, with several phases,")
    if factors:
        raise InputError(f"{factors[0]} enters MRST's fluxes too; in place of a viscosity, state K in the problem")


def _rock_arrays(rock: _Structure, polytopes: Polytopes) -> dict[str, FloatArray]:
    """MRST's full tensors are upper triangles."""
    d = polytopes.points.shape[1]
    values = rock.rows("perm", polytopes.cell_count, "cells")
    if values.shape[1] not in (1, d, d * (d + 1) // 2):
        raise InputError(f"{rock.name}.perm has {values.shape[1]} columns, which is no tensor in {d}D")
    return {PERMEABILITY: whole_tensors(values) if values.shape[1] > d else values}


def _conditions(variables: Arrays, arrays: ForeignArrays) -> FaceConditions | Unreadable | None:
    """Without any, the boundary is a wall if the fluxes agree; or else the conditions were not saved."""
    face_cells = arrays.polytopes.face_cells
    pressure = np.full(len(face_cells), np.nan)
    outflow = np.full(len(face_cells), np.nan)
    found = _having(variables, "bc", "face", "type", "value")
    if len(found) > 1:
        return Unreadable(_several(found, "bc"))
    if not found:
        sizes = np.abs(arrays.flux[:, 0])
        if sizes[face_cells.min(axis=1) == OUTSIDE].max(initial=0) > _NO_FLOW * sizes.max():
            return Unreadable("it has flow through the boundary, but no conditions bc")
        return FaceConditions(pressure, outflow)
    conditions = found[0]
    faces = conditions.indices("face", len(face_cells), "faces")
    kinds = np.char.lower(variables[f"{conditions.name}.type"].astype(str).ravel())
    if len(kinds) != len(faces) or not np.isin(kinds, ("pressure", "flux")).all():
        return Unreadable(f"{conditions.name}.type is not 'pressure' or 'flux' for each of its faces")
    if len(np.unique(faces)) < len(faces):
        return Unreadable(f"{conditions.name} has a face twice")
    values = values_for(f"{conditions.name}.value", conditions.numbers("value"), len(faces), "faces in it")
    if np.isnan(values).any():
        return Unreadable(f"{conditions.name}.value holds NaN")
    pressure[faces[kinds == "pressure"]] = values[kinds == "pressure"]
    # MRST's flux conditions are flows into the domain.
    outflow[faces[kinds == "flux"]] = -values[kinds == "flux"]
    return FaceConditions(pressure, outflow)


def _source(variables: Arrays, state: _Structure, cell_count: int) -> CellSource | Unreadable | None:
    sources = _having(variables, "src", "cell", "rate")
    wells = _having(variables, "W", "cells", "WI")
    for found, usual in ((sources, "src"), (wells, "W")):
        if len(found) > 1:
            return Unreadable(_several(found, usual))
    if state.has("wellSol.flux") != bool(wells):
        return Unreadable(f"wells need both their structure W and {state.name}.wellSol.flux, and it has only one")
    if not sources and not wells:
        return None
    rates = np.zeros(cell_count)
    for source in sources:
        cells = source.indices("cell", cell_count, "cells")
        rates += sum_by(cells, source.rows("rate", len(cells), "cells with a source").sum(axis=1), cell_count)
    for well in wells:
        cells = well.indices("cells", cell_count, "cells")
        rates += sum_by(cells, state.rows("wellSol.flux", len(cells), "perforations").sum(axis=1), cell_count)
    return CellSource(rates, assumes=(_WELLS,) * len(wells))
