"""The .npz file in which another program hands over its solution."""

import io
import os
import zipfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ...errors import InputError
from ...kernels.ragged import Ragged, offsets_of
from ...kernels.types import FloatArray, IntArray
from ...mesh.element_lists import MOST_GROUPS
from ...mesh.mesh import Mesh
from ...mesh.outline import face_loops
from ...mesh.polytopes import OUTSIDE, Polytopes
from ...mesh.stack import refuse_stack
from ...mesh.subdivision.checks import checked
from ...parallel.failure import failing_together
from ...parallel.gathering import gather_rows
from ...problems.problem import Darcy
from ...schemes.foreign_arrays import ARRAYS, LEAK_FLUX, PARTS, checked_arrays
from ...schemes.solution import Solution
from ...transient.foreign_steps import ForeignSteps, steps_from_root
from ..atomic import write_whole
from ..meshes.reading import within_limit
from ..parsing.archive import read_archive
from ..parsing.containers import Arrays
from ..parsing.limits import checked_count
from ..parsing.numbers import as_integers
from ..parsing.text import FilePath, naming, read_bytes
from .program_run import CellSource, FaceConditions, ProgramRun, values_for

# What the names of groups and cell arrays start with, and the conditions and the source that the program was given.
_FACE_GROUP = "face_group_"
_CELL_GROUP = "cell_group_"
_CELL_DATA = "cell_data_"
_GIVEN = ("given_pressure", "given_flux", "given_source")


def archive_arrays(content: bytes, optional: tuple[str, ...] = (*PARTS, LEAK_FLUX)) -> Arrays:
    """The arrays of an archive that have a meaning. Others may be anything, and are not touched."""
    arrays = read_archive(content, (*ARRAYS, *optional, *_GIVEN))
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist()]
    attached = [name for name in names if name.startswith((_FACE_GROUP, _CELL_GROUP, _CELL_DATA))]
    checked_count(len(attached), "groups and cell arrays", MOST_GROUPS)
    return arrays | (read_archive(content, attached, kinds="biuf") if attached else {})


def run_of_arrays(arrays: Arrays) -> ProgramRun:
    """The run that the arrays of an archive describe. Not collective."""
    solution = checked_arrays(arrays)
    polytopes = _with_attachments(solution.polytopes, arrays)
    pressure, outflow = (_optional(arrays, name, len(polytopes.faces), "faces") for name in _GIVEN[:2])
    conditions = None
    if pressure is not None or outflow is not None:
        unset = np.full(len(polytopes.faces), np.nan)
        conditions = FaceConditions(unset if pressure is None else pressure, unset if outflow is None else outflow)
    source = _optional(arrays, "given_source", polytopes.cell_count, "cells")
    return ProgramRun(
        arrays=replace(solution, polytopes=polytopes),
        conditions=conditions,
        source=None if source is None else CellSource(source),
    )


def _optional(arrays: Arrays, name: str, count: int, what: str) -> FloatArray | None:
    return values_for(name, arrays[name], count, what) if name in arrays else None


def _with_attachments(polytopes: Polytopes, arrays: Arrays) -> Polytopes:
    """The mesh with the archive's groups and cell arrays."""

    def named(prefix: str) -> Arrays:
        return {name.removeprefix(prefix): values for name, values in arrays.items() if name.startswith(prefix)}

    def groups(prefix: str, count: int) -> dict[str, IntArray]:
        return {name: _members(prefix + name, values, count) for name, values in named(prefix).items()}

    for name, values in named(_CELL_DATA).items():
        if values.dtype.kind not in "biuf":
            raise InputError(f"{_CELL_DATA}{name} must be an array of real numbers")
    return checked(
        replace(
            polytopes,
            face_groups=groups(_FACE_GROUP, len(polytopes.faces)),
            cell_groups=groups(_CELL_GROUP, polytopes.cell_count),
            cell_data={name: np.atleast_1d(values).astype(np.float64) for name, values in named(_CELL_DATA).items()},
        )
    )


def _members(name: str, values: NDArray[Any], count: int) -> IntArray:
    """From indices, or from a mask. MATLAB's masks arrive as zeros and ones, which as indices would repeat."""
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold indices, or be a mask")
    if values.dtype.kind == "b" or (values.size == count > 2 and np.isin(values, (0, 1)).all()):
        return np.flatnonzero(values_for(name, values, count, "faces" if name.startswith(_FACE_GROUP) else "cells"))
    return np.unique(as_integers(values, f"array {name}"))


def read_steps(
    path: FilePath, problem: Darcy, comm: MPI.Comm | None = None, *, slits: str | None = None
) -> ForeignSteps:
    """As `read_solution`, for an archive with the arrays of `estimate_steps`."""
    arrays: Arrays = {}

    def load() -> Arrays:
        if os.path.isdir(path) or Path(path).suffix.lower() in (".mat", ".foam"):
            raise InputError("is read as a steady solution, and the problem has a storage; steps need a .npz archive")
        arrays.update(archive_arrays(read_bytes(path), ("times",)))
        if given := [name for name in _GIVEN if name in arrays]:
            raise InputError(f"{given[0]} goes with a steady solution; state the data of steps in the problem")
        return arrays

    def completed(polytopes: Polytopes) -> Polytopes:
        return _with_attachments(within_limit(polytopes), arrays)

    return steps_from_root(comm, load, problem, slits, naming=partial(naming, Path(path)), limited=completed)


def write_solution(path: FilePath, solution: Solution) -> None:
    """Write a solution as `read_solution` reads it, with its mesh's groups. Collective; rank 0 gathers it."""
    mesh = solution.mesh
    refuse_stack(mesh, "write_solution")
    faces = solution.mesh.faces
    # A face of the file is a loop of vertices. In 2D that is one segment, with its share of our face's flux.
    if mesh.dimension == 2:
        sides = np.flatnonzero(faces.side_slots[: mesh.submesh.owned_count] >= 0)
        slots = faces.side_slots.ravel()[sides]
        shares = faces.side_shares.ravel()[sides]
        loops = Ragged.of_table(mesh.submesh.side_vertices(sides))
    else:
        loops = face_loops(mesh)
        slots = np.arange(len(loops))
        shares = np.ones(len(loops))
    # Each face is written once, as its first cell sees it.
    first = np.flatnonzero(faces.signs[slots] > 0)
    rows = faces.of_cells.values[slots[first]]
    loops = loops.take(first)
    vertices = mesh.submesh.vertex_layout
    cells = np.where(faces.cells[rows] == OUTSIDE, OUTSIDE, mesh.cell_ids[np.maximum(faces.cells[rows], 0)])
    flux = shares[first] * solution.face_flux[rows]
    pressure = mesh.gather(solution.pressure)
    own = (mesh.submesh.points[vertices.owned], vertices.numbers[loops.values], loops.sizes, cells, flux)
    points, corners, sizes, cells, flux = (gather_rows(mesh.comm, rows) for rows in own)
    optional = _gathered_groups(mesh, rows)
    if solution.line_flow is not None:
        optional[LEAK_FLUX] = gather_rows(mesh.comm, shares[first] * solution.line_flow[rows])
    with failing_together(mesh.comm):
        if mesh.comm.rank == 0:
            used, corners = np.unique(corners, return_inverse=True)
            values = (points[used], corners, offsets_of(sizes), cells, flux, pressure)
            arrays: dict[str, Any] = dict(zip(ARRAYS, values, strict=True)) | optional
            np.savez_compressed(content := io.BytesIO(), **arrays)
            write_whole(path, content.getvalue())


def _gathered_groups(mesh: Mesh, faces: IntArray) -> Arrays:
    """On rank 0, the groups among these local faces of all ranks, and those groups that are made of whole cells."""
    fragment = mesh.fragment
    face_zones = gather_rows(mesh.comm, fragment.labels.zones[mesh.faces.label_rows[faces]])
    is_labelled = gather_rows(mesh.comm, mesh.faces.label_rows[faces] >= 0)
    groups: Arrays = {
        _FACE_GROUP + name: np.flatnonzero(is_labelled & np.isin(face_zones, zones))
        for name, zones in fragment.catalogue.face_groups.items()
        if mesh.comm.rank == 0
    }
    for name, zones in fragment.catalogue.cell_groups.items():
        is_member = np.isin(fragment.zones, zones)
        some = mesh.gather(mesh.cell_means(is_member.astype(np.float64)))
        others = mesh.gather(mesh.cell_means((~is_member).astype(np.float64)))
        if mesh.comm.rank == 0 and not np.any((some > 0) & (others > 0)):
            groups[_CELL_GROUP + name] = np.flatnonzero(some)
    return groups
