"""The .npz file in which another program hands over its solution."""

import io
import math
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..arrays.ragged import Ragged, offsets_of
from ..errors import InputError
from ..mesh.outline import face_loops
from ..mesh.polytopes import OUTSIDE
from ..parallel.failure import failing_together
from ..problems.problem import Darcy
from ..schemes.foreign import Subdivided, solution_from_root, subdivided
from ..schemes.foreign_arrays import ARRAYS, checked_arrays
from ..schemes.solution import Solution
from . import limits
from .atomic import write_whole
from .read import _within_limit
from .text import FilePath, naming, read_bytes, shown

# No array of a mesh within the limits has more numbers than this for each point, face or cell.
_NUMBERS_PER_ITEM = 4


def read_solution(path: FilePath, problem: Darcy, comm: MPI.Comm | None = None) -> Solution:
    """Read the arrays of `foreign_solution` from a .npz file on rank 0, and share them among the ranks. Collective.

    Raises:
        InputError: On every rank. It names the file, unless the fault is in the problem.
    """

    def load() -> Subdivided:
        with naming(Path(path)):
            arrays = checked_arrays(_read_archive(read_bytes(path)))
            return subdivided(replace(arrays, polytopes=_within_limit(arrays.polytopes)))

    return solution_from_root(comm, load, problem)


def write_solution(path: FilePath, solution: Solution) -> None:
    """Write a solution as `read_solution` reads it. Collective; rank 0 gathers it."""
    mesh, faces = solution.mesh, solution.mesh.faces
    if mesh.dimension == 2:
        sides = np.flatnonzero(faces.side_slots[: mesh.submesh.owned_count] >= 0)
        slots, shares = faces.side_slots.ravel()[sides], faces.side_shares.ravel()[sides]
        loops = Ragged.of_table(mesh.submesh.side_vertices(sides))
    else:
        loops = face_loops(mesh)
        slots, shares = np.arange(len(loops)), np.ones(len(loops))
    first = np.flatnonzero(faces.signs[slots] > 0)
    rows, loops, vertices = faces.of_cells.values[slots[first]], loops.take(first), mesh.submesh.vertex_layout
    cells = np.where(faces.cells[rows] == OUTSIDE, OUTSIDE, mesh.cell_ids[np.maximum(faces.cells[rows], 0)])
    flux, pressure = shares[first] * solution.face_flux[rows], mesh.gather(solution.pressure)
    parts = mesh.comm.gather(
        (mesh.submesh.points[vertices.owned], vertices.numbers[loops.values], loops.sizes, cells, flux)
    )
    with failing_together(mesh.comm):
        if parts is not None:
            points, corners, sizes, cells, flux = map(np.concatenate, zip(*parts, strict=True))
            used, corners = np.unique(corners, return_inverse=True)
            values = (points[used], corners, offsets_of(sizes), cells, flux, pressure)
            arrays: dict[str, Any] = dict(zip(ARRAYS, values, strict=True))
            np.savez_compressed(content := io.BytesIO(), **arrays)
            write_whole(path, content.getvalue())


def _read_archive(content: bytes) -> dict[str, NDArray[Any]]:
    """Those of the `ARRAYS` that the archive holds."""
    if not content.startswith(b"PK"):
        raise InputError(f"is not a .npz archive, as numpy.savez writes: it starts with {shown(content[:8])}")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
            wanted = {name: members[name] for name in ARRAYS if name in members}
            size = sum(member.file_size for member in wanted.values())
            limits.checked_count(size, "bytes when unpacked", limits.unpacked_limit(len(content)))
            return {name: _read_array(name, archive, member) for name, member in wanted.items()}
    except InputError:
        raise
    except Exception as error:
        # A damaged byte surfaces in zipfile, zlib or NumPy's header parser as almost any kind of exception.
        raise InputError(f"is a .npz archive that is damaged or cut off: {shown(str(error))}") from None


def _read_array(name: str, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> NDArray[Any]:
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{name} is compressed in a way that numpy.savez_compressed does not use")
    with archive.open(member) as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        short = np.lib.format.read_magic(stream) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if short else np.lib.format.read_array_header_2_0
        shape, by_columns, dtype = read_header(stream)
        if dtype.kind not in "iuf":
            kind = "Python objects, which are never unpickled" if dtype.hasobject else f"the type {dtype}"
            raise InputError(f"{name} must be an array of real numbers, but holds {kind}")
        count = limits.checked_count(math.prod(shape), f"numbers in {name}", _NUMBERS_PER_ITEM * limits.ITEMS)
        if count * dtype.itemsize != member.file_size - stream.tell():
            raise InputError(f"{name} is damaged or cut off: its data do not have the shape {shape}")
        values = np.frombuffer(stream.read(count * dtype.itemsize), dtype)
    return values.reshape(shape, order="F" if by_columns else "C")
