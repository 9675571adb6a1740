"""Which time and which fields of an OpenFOAM case are its solution, and whether its run ended well."""

import os
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ....errors import InputError
from ....mesh.polytopes import Polytopes
from ....mesh.subdivision.checks import checked
from ....schemes.foreign_arrays import checked_arrays
from ...meshes.openfoam import read_poly_mesh
from ...meshes.openfoam_files import find_file, open_file
from ...parsing.text import naming, shown
from ..program_run import VELOCITY, Laplacian, ProgramRun, Unreadable
from .dictionaries import part_of, read_dictionary, text_of
from .fields import FoamField, cell_values, face_conditions, face_flux, read_field

_POTENTIALS = ("Phi", "p", "h", "T")
_NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")
# Only the start and the end of a log are read, since it may be of any length.
_LOG_BYTES = 1 << 14
_NO_POTENTIAL = "OpenFOAM wrote no potential. The bound needs none, but the cells' pressures are shown as zero."
_REBUILT = "No face flux is read, so the bound is for the fluxes that OpenFOAM's Laplacian scheme gives for {}."
_BY_CELL = "No face flux is read, so the bound is for the velocity {}, taken as constant in each cell."


def read_case_folder(
    case: Path, arrays: Collection[str], *, time: float | None, pressure: str | None, flux: str | None
) -> ProgramRun:
    """The mesh and the solution, with the fields named in `arrays` as cell arrays. Not collective.

    `case` may be one of the case's time folders. The keywords are those of `read_solution`.
    """
    if _NUMBER.fullmatch(case.resolve().name) and not os.path.isdir(case / "constant"):
        time = float(case.resolve().name) if time is None else time
        case = case.resolve().parent
    application = _application(case)
    if time is None:
        _check_ending(case, application)
    folders = [*_times_up_to(case, time), case / "constant"]
    mesh = _mesh(folders, arrays)

    potential = _potential(folders[0], mesh, pressure, application)
    is_potential_foam = application == "potentialFoam" or (potential is not None and potential.name.endswith("/Phi"))
    given = _flux_field(folders[0], mesh, flux, potential)
    on_faces = face_flux(given, mesh) if given is not None and given.kind == "surfaceScalarField" else None
    # The arrays' indices were checked as the mesh was read, so only the values can be at fault.
    solution = checked_arrays(
        {
            "points": mesh.points,
            "face_points": mesh.faces.values,
            "face_offsets": mesh.faces.offsets,
            "face_cells": mesh.face_cells,
            "flux": np.zeros(len(mesh.faces)) if on_faces is None else on_faces,
            "pressure": np.zeros(mesh.cell_count) if potential is None else cell_values(potential, mesh),
        }
    )
    if given is not None and on_faces is None:
        mesh = replace(mesh, cell_data=mesh.cell_data | {VELOCITY: cell_values(given, mesh)})
    run = ProgramRun(
        arrays=replace(solution, polytopes=checked(mesh)),
        conditions=(
            Unreadable("it has no potential with conditions")
            if potential is None
            else face_conditions(potential, on_faces, mesh, has_inflow=is_potential_foam)
        ),
        source=_source(case),
    )
    is_computed = potential is not None and not potential.is_uniform
    if on_faces is not None and (on_faces.any() or is_computed):
        return replace(run, must_balance=True, warnings=(_NO_POTENTIAL,) * (potential is None))
    if given is not None and on_faces is None:
        return replace(run, flux_from="velocity", warnings=(_BY_CELL.format(given.name),))
    if potential is None or not is_computed:
        hint = "run potentialFoam -writephi -writePhi" if is_potential_foam else "name the fields, as pressure and flux"
        raise InputError(
            f"its time {folders[0].name} has no computed flux phi, potential ({', '.join(_POTENTIALS)}) or velocity U. "
            f"The case was not run, or the run failed; or else {hint}"
        )
    laplacian = replace(_laplacian(case, potential.name.rpartition("/")[2]), ignores_inflow=is_potential_foam)
    return replace(run, flux_from=laplacian, warnings=(_REBUILT.format(potential.name),))


def _application(case: Path) -> str:
    """The solver's name, or nothing. The rest of controlDict is not parsed, since it may hold any directive or code."""
    if not find_file(case / "system", "controlDict"):
        return ""
    entry = re.search(rb'(?<![^\s;}])application\s++"?(\w++)', open_file(case / "system", "controlDict").data)
    return entry[1].decode() if entry else ""


def _times(case: Path) -> dict[float, Path]:
    """The time folders, the last first."""
    folders = [folder for folder in case.glob("[-0-9]*") if _NUMBER.fullmatch(folder.name) and os.path.isdir(folder)]
    return dict(sorted(((float(folder.name), folder) for folder in folders), reverse=True))


def _times_up_to(case: Path, time: float | None) -> list[Path]:
    """The folder of this time, by default the last, and then those before it."""
    times = _times(case)
    if not any(os.path.isdir(folder / "polyMesh") for folder in (case / "constant", *times.values())):
        hint = "; run reconstructParMesh first" * os.path.isdir(case / "processor0")
        raise InputError(f"is a folder, but no OpenFOAM case with a constant/polyMesh folder{hint}")
    if not times:
        raise InputError("it has no time folder, and so no results: the case was not run, or not reconstructed")
    if time is not None and time not in times:
        raise InputError(f"it has no time {time:g}; its times run from {min(times):g} to {max(times):g}")
    return [folder for own, folder in times.items() if time is None or own <= time]


def _check_ending(case: Path, application: str) -> None:
    """Refuse a case whose last time folder is not where its run ended."""
    way_out = "To bound what was written before, name its time"
    last = max(_times(case), default=-np.inf)
    for piece in (case / "processor0", *case.glob("processors[0-9]*")):
        if (latest := max(_times(piece), default=-np.inf)) > last:
            raise InputError(f"its time {latest:g} is only in {piece.name}; run reconstructPar. {way_out}")
    for name in (f"log.{application}", f"{application}.log", "log"):
        head, tail = _ends_of(case / name)
        executable = re.search(rb"(?m)^Exec\s*+:\s*+(\S++)", head)
        if executable and not executable[1].endswith(application.encode()):
            continue
        if re.search(rb"FOAM FATAL|sigFpe::sigHandler|sigSegv::sigHandler", tail):
            raise InputError(f"its run failed, as {name} says. {way_out}")
        if executable and not re.search(rb"(?m)^End\b", tail):
            raise InputError(f"its run was stopped or is still going, since {name} has no End. {way_out}")


def _ends_of(log: Path) -> tuple[bytes, bytes]:
    """The start and the end of a file; nothing if it cannot be read."""
    with suppress(OSError, ValueError):
        if log.is_file():
            with log.open("rb") as stream:
                head = stream.read(_LOG_BYTES)
                stream.seek(max(log.stat().st_size - _LOG_BYTES, 0))
                return head, stream.read()
    return b"", b""


def _mesh(folders: list[Path], arrays: Collection[str]) -> Polytopes:
    """The mesh and those of the cell arrays that there are, each from the first of these folders that has it."""
    mesh = read_poly_mesh([folder / "polyMesh" for folder in folders])
    cell_data = {}
    for name in arrays:
        if field := next(filter(None, (read_field(folder, name, mesh) for folder in folders)), None):
            cell_data[name] = cell_values(field, mesh)
    return replace(mesh, cell_data=cell_data)


def _named_field(folder: Path, mesh: Polytopes, name: str, kinds: tuple[str, ...]) -> FoamField:
    field = read_field(folder, name, mesh)
    if field is None:
        raise InputError(f"its time {folder.name} has no field {shown(name)}")
    if field.kind not in kinds:
        raise InputError(f"{field.name} is a {shown(field.kind)}, and must be a {' or a '.join(kinds)}")
    return field


def _potential(folder: Path, mesh: Polytopes, name: str | None, application: str) -> FoamField | None:
    """potentialFoam's p is an input, or Bernoulli's pressure, and never the potential."""
    candidates = _POTENTIALS[:1] if application == "potentialFoam" else _POTENTIALS
    name = name or next((candidate for candidate in candidates if find_file(folder, candidate)), None)
    return None if name is None else _named_field(folder, mesh, name, ("volScalarField",))


def _flux_field(folder: Path, mesh: Polytopes, name: str | None, potential: FoamField | None) -> FoamField | None:
    """The face flux; or the velocity, if there is no potential either. A phi beside T only carries T along."""
    if name is not None:
        return None if name == "none" else _named_field(folder, mesh, name, ("surfaceScalarField", "volVectorField"))
    is_computed = potential is not None and not potential.is_uniform
    if find_file(folder, "phi") and not (potential is not None and is_computed and potential.name.endswith("/T")):
        field = _named_field(folder, mesh, "phi", ("surfaceScalarField",))
        if field.is_of_mass:
            raise InputError(f'{field.name} is a flow of mass. If the problem\'s flux is that too, say flux = "phi"')
        return field
    if is_computed or not find_file(folder, VELOCITY):
        return None
    velocity = _named_field(folder, mesh, VELOCITY, ("volVectorField",))
    return None if velocity.is_uniform else velocity


def _source(case: Path) -> Unreadable | None:
    for folder in ("constant", "system"):
        for name in ("fvOptions", "fvModels"):
            with suppress(InputError):
                entries = read_dictionary(case / folder, name) if find_file(case / folder, name) else {}
                if not any(isinstance(entry, dict) for entry in entries.values()):
                    continue
            return Unreadable(f"{folder}/{name} may add sources, and is not read (source = 0 says that there is none)")
    return None


def _laplacian(case: Path, potential: str) -> Laplacian:
    """The scheme that fvSchemes names for the potential; the corrected one if the file is missing."""
    with naming("system/fvSchemes"):
        schemes = read_dictionary(case / "system", "fvSchemes") if find_file(case / "system", "fvSchemes") else {}

    def words(title: str) -> list[str]:
        entries = part_of(schemes, title)
        own = [key for key in entries if key.endswith((f",{potential})", f"({potential})"))]
        return text_of(entries, own[0] if own else "default").split()

    scheme = words("laplacianSchemes") if schemes else ["Gauss", "linear", "corrected"]
    limiter = {"corrected": 1.0, "uncorrected": 0.0, "orthogonal": 0.0}.get(scheme[2]) if len(scheme) == 3 else None
    if len(scheme) > 3 and scheme[2] == "limited" and _NUMBER.fullmatch(scheme[-1]) and 0 <= float(scheme[-1]) <= 1:
        limiter = float(scheme[-1]) * (scheme[3] != "uncorrected")
    gradient = " ".join(words("gradSchemes")) if schemes and limiter else "Gauss linear"
    if limiter is None or scheme[1] not in ("linear", "harmonic") or gradient not in ("Gauss linear", "leastSquares"):
        raise InputError(
            f"no face flux is read, and none can be rebuilt with the schemes {shown(' '.join(scheme))} and "
            f"{shown(gradient)} of system/fvSchemes; have the solver write its flux"
        )
    return Laplacian(
        is_orthogonal=scheme[2] == "orthogonal",
        limiter=limiter,
        is_harmonic=scheme[1] == "harmonic",
        has_least_squares=gradient == "leastSquares",
    )
