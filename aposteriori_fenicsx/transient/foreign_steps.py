"""Another program's steps: a time, one flux a face and one pressure a cell for each, on its own mesh."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..kernels.types import FloatArray
from ..mesh.distribution import build_on_root
from ..mesh.fragment import Fragment
from ..mesh.mesh import Mesh
from ..mesh.polytopes import Polytopes
from ..parallel.exchange import fetch
from ..parallel.failure import failing_together
from ..problems.problem import Darcy
from ..problems.transient.time_grid import checked_times
from ..problems.transient.timeline import check_transient
from ..reconstruction.operators import Operators
from ..schemes.foreign import subdivided
from ..schemes.foreign_arrays import checked_arrays, checked_values
from ..schemes.warped_faces import fit_keeping_cells, flow_signs, shared_flux, whole_faces
from .frame import Frame
from .modes import Piece
from .stepping import StepSolution


class _Rows(NamedTuple):
    """What rank 0 holds.

    Attributes:
        flux: By step, as given.
        pressure: Likewise.
        faces: For each of the mesh's labels' `origins`, its given face counted from 1, negative if it is turned.
        face_count: Of the given faces.
    """

    flux: Any
    pressure: Any
    faces: FloatArray
    face_count: int


@dataclass(frozen=True, eq=False, repr=False)
class ForeignSteps:
    """The steps, not yet shared among the ranks.

    Attributes:
        mesh: Theirs, fitted to the conditions.
        problem: What the program solved.
        times: At which they end.
        rows: On rank 0.
    """

    mesh: Mesh
    problem: Darcy
    times: FloatArray
    rows: _Rows | None


def steps_from_root(
    comm: MPI.Comm | None,
    load: Callable[[], Mapping[str, Any]],
    problem: Darcy,
    slits: str | None,
    *,
    naming: Callable[[], AbstractContextManager[Any]] = nullcontext,
    limited: Callable[[Polytopes], Polytopes] | None = None,
) -> ForeignSteps:
    """Call `load` on rank 0 alone for the arrays of `estimate_steps`, and distribute their mesh. Collective.

    `naming` names their file in a refusal, and `limited` may refuse a mesh that is too large.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    check_transient(problem)
    times, rows = np.empty(0), None

    def build() -> Fragment:
        with naming():
            return checked_mesh()

    def checked_mesh() -> Fragment:
        nonlocal times, rows
        arrays = load()
        if arrays.get("times") is None:
            raise InputError("there is no array 'times'; a transient solution needs the time at which each step ends")
        times = checked_times(arrays["times"])
        first = {name: _checked_rows(name, arrays.get(name), len(times))[0] for name in ("flux", "pressure")}
        checked = checked_arrays({**arrays, **first})
        numbers = np.arange(1.0, len(checked.flux) + 1)[:, None]
        polytopes = limited(checked.polytopes) if limited else checked.polytopes
        whole = subdivided(replace(checked, polytopes=polytopes, flux=numbers), slits)
        rows = _Rows(arrays["flux"], arrays["pressure"], whole.flux[:, 0], len(numbers))
        return whole.fragment

    mesh = fit_keeping_cells(build_on_root(comm, build), problem)
    return ForeignSteps(mesh, problem, comm.bcast(times), rows)


def _checked_rows(name: str, given: Any, count: int) -> Any:
    if not hasattr(given, "__len__") or getattr(given, "ndim", 1) == 0 or len(given) != count or not np.ndim(given[0]):
        shape = f", but has the shape {given.shape}" if hasattr(given, "shape") else ""
        raise InputError(f"{name} must have a row for each of the {count} times, and none for t = 0{shape}")
    return given


class ForeignStepper:
    """Hands out the steps in their order, as `BackwardEuler` does its own."""

    def __init__(self, frame: Frame, steps: ForeignSteps) -> None:
        self._frame = frame
        self._steps = steps
        self._wholes = whole_faces(frame.mesh)
        self._signs = flow_signs(frame.mesh)
        self._number = 0

    def __call__(self, piece: Piece, at: Operators, head: FloatArray, length: float) -> StepSolution:
        """Collective."""
        mesh = self._frame.mesh
        rows = self._steps.rows
        number = self._number
        flux = pressure = np.empty(0)
        with failing_together(mesh.comm):
            if rows is not None:
                flux = checked_values(f"flux[{number}]", rows.flux[number], rows.face_count)
                flux = np.sign(rows.faces) * flux[np.abs(rows.faces).astype(np.int64) - 1]
                pressure = checked_values(f"pressure[{number}]", rows.pressure[number], mesh.cell_count)
        self._number += 1
        flows = self._signs * fetch(mesh.comm, flux, mesh.fragment.labels.origins[mesh.faces.label_rows])
        return StepSolution(
            face_flux=shared_flux(mesh, self._frame.data, at.cell_data, self._wholes, flows),
            head=fetch(mesh.comm, pressure, mesh.cell_ids) - mesh.centroids @ self._frame.gravity,
        )
