"""The .npz file in which another program hands over its solution."""

import io
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ...kernels.ragged import Ragged, offsets_of
from ...mesh.outline import face_loops
from ...mesh.polytopes import OUTSIDE
from ...parallel.failure import failing_together
from ...parallel.gathering import gather_rows
from ...problems.problem import Darcy
from ...schemes.foreign import Subdivided, solution_from_root, subdivided
from ...schemes.foreign_arrays import ARRAYS, LEAK_FLUX, PARTS, checked_arrays
from ...schemes.solution import Solution
from ...transient.foreign_steps import ForeignSteps, steps_from_root
from ..atomic import write_whole
from ..meshes.reading import within_limit
from ..parsing.archive import read_archive
from ..parsing.text import FilePath, naming, read_bytes


def read_solution(
    path: FilePath, problem: Darcy, comm: MPI.Comm | None = None, *, slits: str | None = None
) -> Solution:
    """Read the arrays of `foreign_solution` from a .npz file on rank 0, and share them among the ranks. Collective.

    `slits` is as for `foreign_solution`.

    Raises:
        InputError: On every rank. It names the file, unless the fault is in the problem.
    """

    def load() -> Subdivided:
        with naming(Path(path)):
            arrays = checked_arrays(read_archive(read_bytes(path), (*ARRAYS, *PARTS, LEAK_FLUX)))
            return subdivided(replace(arrays, polytopes=within_limit(arrays.polytopes)), slits)

    return solution_from_root(comm, load, problem)


def read_steps(
    path: FilePath, problem: Darcy, comm: MPI.Comm | None = None, *, slits: str | None = None
) -> ForeignSteps:
    """As `read_solution`, for the arrays of `estimate_steps`."""

    def load() -> dict[str, Any]:
        return read_archive(read_bytes(path), (*ARRAYS, "times"))

    return steps_from_root(comm, load, problem, slits, naming=partial(naming, Path(path)), limited=within_limit)


def write_solution(path: FilePath, solution: Solution) -> None:
    """Write a solution as `read_solution` reads it. Collective; rank 0 gathers it."""
    mesh = solution.mesh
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
    optional = {}
    if solution.line_flow is not None:
        optional[LEAK_FLUX] = gather_rows(mesh.comm, shares[first] * solution.line_flow[rows])
    with failing_together(mesh.comm):
        if mesh.comm.rank == 0:
            used, corners = np.unique(corners, return_inverse=True)
            values = (points[used], corners, offsets_of(sizes), cells, flux, pressure)
            arrays: dict[str, Any] = dict(zip(ARRAYS, values, strict=True)) | optional
            np.savez_compressed(content := io.BytesIO(), **arrays)
            write_whole(path, content.getvalue())
