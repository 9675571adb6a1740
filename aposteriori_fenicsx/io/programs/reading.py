"""Read another program's solution, whichever of the known programs wrote it."""

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ...errors import InputError
from ...parallel.failure import failing_together
from ...problems.problem import CellArray, Darcy
from ...schemes.solution import Solution
from ..parsing.containers import read_matlab
from ..parsing.text import FilePath, naming, read_bytes
from . import mrst
from .openfoam.case import read_case_folder
from .program_run import PERMEABILITY, ProgramRun
from .sharing import has_default_permeability, shared_solution, with_permeability
from .solution_archive import archive_arrays, run_of_arrays

_UNUSED_PERMEABILITY = (
    "The problem has K = 1, and the solution's own permeability is not used. Give the viscosity, in a case file under "
    "[solution], and K is that permeability over it."
)


@dataclass(frozen=True)
class Choices:
    """What the files leave open; see `read_solution`."""

    viscosity: float | None = None
    time: float | None = None
    pressure: str | None = None
    flux: str | None = None


def read_solution(
    path: FilePath,
    problem: Darcy,
    comm: MPI.Comm | None = None,
    *,
    slits: str | None = None,
    viscosity: float | None = None,
    time: float | None = None,
    pressure: str | None = None,
    flux: str | None = None,
) -> Solution:
    """Read another program's mesh and solution on rank 0, and share them among the ranks. Collective.

    Args:
        path: A .npz or .mat file with the arrays of `foreign_solution`; a .mat file with MRST's structures; or an
            OpenFOAM case folder.
        problem: What the program solved. If it has no boundaries and no exact pressure, the conditions in the files
            hold. If it has no source, no wells and no exact pressure, so does their source.
        slits: As for `foreign_solution`.
        viscosity: With it, K is the cell array "perm", such as MRST's `rock.perm`, over this number.
        time: Of OpenFOAM's results; by default the last.
        pressure: The name of OpenFOAM's potential; by default the first of Phi, p, h and T that is there.
        flux: The name of its face flux, by default phi; or of a velocity by cell; or "none", to use the potential.

    Raises:
        InputError: On every rank. It names the file, unless the fault is in the problem.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    choices = Choices(viscosity=viscosity, time=time, pressure=pressure, flux=flux)
    run = read_run(comm, Path(path), problem, choices)
    return solution_of_run(comm, Path(path), run, problem, choices=choices, slits=slits)


def read_run(comm: MPI.Comm, path: Path, problem: Darcy, choices: Choices) -> ProgramRun | None:
    """What the files hold, on rank 0, and None elsewhere. Collective, also in failure."""
    if choices.viscosity is not None and not 0 < choices.viscosity < math.inf:
        raise InputError(f"the viscosity must be positive, but is {choices.viscosity}")
    run = None
    with failing_together(comm), naming(path):
        if comm.rank == 0:
            run = _with_viscosity(_read(path, problem, choices), problem, choices.viscosity)
    return run


def solution_of_run(
    comm: MPI.Comm, path: Path, run: ProgramRun | None, problem: Darcy, *, choices: Choices, slits: str | None
) -> Solution:
    """The solution, from what `read_run` gave. Collective, also in failure."""
    problem = problem if choices.viscosity is None else with_permeability(problem)
    return shared_solution(comm, run, problem, slits=slits, naming=partial(naming, path))


def _read(path: Path, problem: Darcy, choices: Choices) -> ProgramRun:
    is_marker = path.suffix.lower() in (".foam", ".openfoam") and os.path.isfile(path)
    if os.path.isdir(path) or is_marker:
        arrays = {*_array_names(problem), *([] if choices.viscosity is None else [PERMEABILITY])}
        folder = path.parent if is_marker else path
        return read_case_folder(folder, arrays, time=choices.time, pressure=choices.pressure, flux=choices.flux)
    content = read_bytes(path)
    if stray := [name for name in ("time", "pressure", "flux") if getattr(choices, name) is not None]:
        raise InputError(f"is no OpenFOAM case folder, so there is no {stray[0]} to choose")
    if content.startswith(b"PK") or not (content.startswith(b"MATLAB") or ".mat" in path.name.lower()):
        return run_of_arrays(archive_arrays(content))
    if not content.startswith(b"MATLAB"):
        raise InputError("is not in MATLAB's binary format; in Octave, save it with the option -v7")
    variables = read_matlab(content)
    if "face_cells" in variables:
        return run_of_arrays(variables)
    return mrst.run_of_structures(variables, needs_rock=choices.viscosity is not None)


def _with_viscosity(run: ProgramRun, problem: Darcy, viscosity: float | None) -> ProgramRun:
    polytopes = run.arrays.polytopes
    stored = polytopes.cell_data.get(PERMEABILITY)
    if viscosity is None:
        is_forgotten = stored is not None and has_default_permeability(problem) and (stored != 1).any()
        return replace(run, warnings=(*run.warnings, _UNUSED_PERMEABILITY)) if is_forgotten else run
    if stored is None:
        raise InputError(f"it has no cell array {PERMEABILITY!r} to divide by the viscosity; state K in the problem")
    polytopes = replace(polytopes, cell_data=polytopes.cell_data | {PERMEABILITY: stored / viscosity})
    return replace(run, arrays=replace(run.arrays, polytopes=polytopes))


def _array_names(statement: Any) -> Iterator[str]:
    """Those of the `CellArray`s anywhere in a problem."""
    if isinstance(statement, CellArray):
        yield statement.name
    elif is_dataclass(statement):
        yield from _array_names([getattr(statement, key.name) for key in fields(statement)])
    elif isinstance(statement, Mapping | list | tuple):
        for part in statement.values() if isinstance(statement, Mapping) else statement:
            yield from _array_names(part)
