"""Another program's solution: one flux a face and one pressure a cell, on its own mesh."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..errors import InputError, one_of
from ..kernels.types import BoolArray, FloatArray
from ..mesh.distribution import build_on_root
from ..mesh.fragment import Fragment
from ..mesh.polytopes import OUTSIDE
from ..mesh.repair import SLITS, repair
from ..mesh.subdivision import subdivide
from ..parallel.exchange import fetch
from ..problems.cell_data import cell_data
from ..problems.data import sample
from ..problems.problem import Darcy
from .diagnosis import diagnose
from .foreign_arrays import ARRAYS, LEAK_FLUX, PARTS, ForeignArrays, checked_arrays
from .solution import FluxParts, Solution
from .warped_faces import fit_keeping_cells, flow_signs, shared_flux, shared_leak_flux, whole_faces

SCHEME = "foreign"


@dataclass(frozen=True, eq=False)
class Subdivided:
    """A whole solution on one rank, with its submesh.

    Attributes:
        fragment: The mesh.
        flux: For each of its labels' `origins`, with the sign that `Faces` gives it; and perhaps its parts.
        from_outside: For each of those, whether it was given as the flow into the domain.
        pressure: By cell.
        leak_flux: For each origin, the flow into the leaks on it, if that was given.
    """

    fragment: Fragment
    flux: FloatArray
    from_outside: BoolArray
    pressure: FloatArray
    leak_flux: FloatArray | None = None


def foreign_solution(
    problem: Darcy,
    *,
    points: ArrayLike | None = None,
    face_points: ArrayLike | None = None,
    face_offsets: ArrayLike | None = None,
    face_cells: ArrayLike | None = None,
    flux: ArrayLike | None = None,
    pressure: ArrayLike | None = None,
    linearization_flux: ArrayLike | None = None,
    algebraic_flux: ArrayLike | None = None,
    comm: MPI.Comm | None = None,
    slits: str | None = None,
    leak_flux: ArrayLike | None = None,
) -> Solution:
    """Another program's solution of the problem, for `estimate`. Collective; only the arrays of rank 0 are read.

    The fluxes need not balance. Indices count from 0.

    Args:
        problem: What the program solved.
        points: Shape (points, d).
        face_points: The points of each face, in order around it, in either direction.
        face_offsets: Shape (faces + 1,): where each face starts in `face_points`.
        face_cells: Shape (faces, 2): the two cells of each face; -1 for outside, in either column.
        flux: Shape (faces,): the total flow from the first cell to the second.
        pressure: Shape (cells,).
        linearization_flux: From an unconverged nonlinear solver: the linearised flux of these pressures, less `flux`.
        algebraic_flux: What further iterations of the linear solver add to that. The sum of the three is bounded,
            and the estimate gives each one's component.
        comm: The ranks that share the mesh; all by default.
        slits: "keep" takes faces that lie against each other for two boundaries, even where they cut the whole domain
            apart. By default that is so only in a mesh that is otherwise connected.
        leak_flux: Shape (faces,): the flow into the leaks on each inner face. `flux` is then the mean of the flows on
            the face's two sides. Without it, that flow is taken from the pressures, and the bound is wider.

    Examples:
        The unit square as one cell, with the exact flux of p = 1 - x: in on the left, and out on the right.

        >>> import aposteriori_fenicsx as ap
        >>> solution = ap.foreign_solution(
        ...     ap.Darcy(exact="1 - x"),
        ...     points=[[0, 0], [1, 0], [1, 1], [0, 1]],
        ...     face_points=[0, 1, 1, 2, 2, 3, 3, 0],
        ...     face_offsets=[0, 2, 4, 6, 8],
        ...     face_cells=[[0, -1]] * 4,
        ...     flux=[0, 1, 0, -1],
        ...     pressure=[0.5],
        ... )
        >>> ap.estimate(solution).upper < 1e-9
        True
    """
    arrays = dict(zip(ARRAYS, (points, face_points, face_offsets, face_cells, flux, pressure), strict=True))
    arrays |= dict(zip(PARTS, (linearization_flux, algebraic_flux), strict=True))
    arrays[LEAK_FLUX] = leak_flux
    return solution_from_root(comm, lambda: subdivided(checked_arrays(arrays), slits), problem)


def subdivided(arrays: ForeignArrays, slits: str | None) -> Subdivided:
    """Repair and subdivide the mesh. Not collective.

    Raises:
        InputError: Also if a repair joins or splits faces, since the fluxes are then those of another mesh.
    """
    if slits is not None:
        one_of(slits, SLITS, "treatment of slits")
    given = arrays.polytopes
    repaired = repair(arrays.polytopes, slits)
    rows, kept = (np.flatnonzero(mesh.face_cells.max(axis=1) != OUTSIDE) for mesh in (given, repaired))
    if not np.array_equal(np.sort(given.face_cells[rows], axis=1), np.sort(repaired.face_cells[kept], axis=1)):
        raise InputError(
            "cells touch where face_cells lists no face between them, or faces have no size; list each face once, "
            f"with both its cells ({repaired.warnings[0].split('. ')[0]}). "
            'If a wall parts the cells there, say slits = "keep"'
        )
    first, second = given.face_cells[rows].T
    flux = np.zeros((len(repaired.faces), arrays.flux.shape[1]))
    from_outside = np.zeros(len(repaired.faces), bool)
    from_outside[kept] = first == OUTSIDE
    flux[kept] = (
        np.where((first == OUTSIDE) | ((second != OUTSIDE) & (second < first)), -1, 1)[:, None] * arrays.flux[rows]
    )
    leak_flux = None
    if arrays.leak_flux is not None:
        leak_flux = np.zeros(len(repaired.faces))
        leak_flux[kept] = arrays.leak_flux[rows]
    return Subdivided(subdivide(repaired), flux, from_outside, arrays.pressure, leak_flux)


def solution_from_root(comm: MPI.Comm | None, load: Callable[[], Subdivided], problem: Darcy) -> Solution:
    """Call `load` on rank 0 alone, and distribute what it returns. Collective, also in failure."""
    comm = MPI.COMM_WORLD if comm is None else comm
    flux, from_outside, pressure = np.empty(0), np.empty(0, bool), np.empty(0)
    leak_flux: FloatArray | None = None

    def build() -> Fragment:
        nonlocal flux, from_outside, pressure, leak_flux
        whole = load()
        flux, from_outside, pressure = whole.flux, whole.from_outside, whole.pressure
        leak_flux = whole.leak_flux
        return whole.fragment

    mesh = fit_keeping_cells(build_on_root(comm, build), problem)
    started = time.perf_counter()
    columns = comm.bcast(flux.shape[-1])
    origins = mesh.fragment.labels.origins[mesh.faces.label_rows]
    flows = fetch(comm, flux if comm.rank == 0 else np.empty((0, columns)), origins).T * flow_signs(mesh)
    data = sample(mesh, problem)
    wholes = whole_faces(mesh)
    face_flux = shared_flux(mesh, data, cell_data(mesh, data), wholes, flows.sum(axis=0))
    pressure = fetch(comm, pressure, mesh.cell_ids)
    parts = None
    if columns > 1:
        linearization, algebraic = wholes.shares * flows[1:]
        parts = FluxParts(face_flux - linearization - algebraic, linearization, algebraic, 0 * face_flux)
    warnings = diagnose(mesh, data, face_flux, pressure, wholes.areas, fetch(comm, from_outside, origins))
    line_flow = None
    if comm.bcast(leak_flux is not None):
        given = fetch(comm, np.empty(0) if leak_flux is None else leak_flux, origins)
        line_flow = shared_leak_flux(mesh, data, wholes, given)
    return Solution(
        mesh=mesh,
        data=data,
        scheme=SCHEME,
        face_flux=face_flux,
        pressure=pressure,
        parts=parts,
        warnings=warnings,
        seconds=time.perf_counter() - started,
        line_flow=line_flow,
    )
