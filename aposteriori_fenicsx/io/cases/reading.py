"""From a case file to a mesh, a problem and the options of a run."""

import os
import time as clock
from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ...errors import InputError
from ...kernels.ragged import sum_by
from ...kernels.types import FloatArray
from ...mesh.agglomeration import agglomerate
from ...mesh.generation import generate_mesh
from ...mesh.mesh import Mesh
from ...mesh.polytopes import OUTSIDE, Polytopes
from ...mesh.subdivision.checks import checked
from ...parallel.exchange import Route, fetch
from ...parallel.failure import failing_together
from ...parallel.gathering import broadcast
from ...problems.laws import FlowLaw
from ...problems.problem import CellArray, Darcy, Field, Periods
from ...problems.transient.time_grid import Time
from ...problems.transient.timeline import check_transient
from ...schemes.foreign_arrays import ARRAYS, checked_arrays
from ...schemes.solution import Solution
from ...solvers.settings import Settings
from ...transient.foreign_steps import ForeignSteps
from ..parsing.archive import read_archive
from ..parsing.row_order import CellPlaces
from ..parsing.table import read_columns
from ..parsing.text import FilePath, naming, read_bytes, read_text
from .syntax import MOST_BYTES, parse_tables
from .tables import LAWS, PARTS, checked_tables
from .values import Columns


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """A case file, read. Its options are keyword arguments, as in `solve(case.mesh, case.problem, **case.solver)`.

    Attributes:
        path: The file.
        text: What it says.
        mesh: Read or generated.
        problem: With its files read.
        solver: For `solve`.
        estimate: For `estimate`.
        adapt: For `adapt`.
        solution: Another program's, if one was named.
        seconds: The time to make the mesh and to read the data.
        time: For `evolve`, if the case is transient.
        steps: In the place of `solution`, if the case is transient. It is for the command `estimate`.
    """

    path: Path
    text: str
    mesh: Mesh
    problem: Darcy
    solver: Mapping[str, Any]
    estimate: Mapping[str, Any]
    adapt: Mapping[str, Any]
    solution: Solution | None
    seconds: float
    time: Time | None = None
    steps: ForeignSteps | None = None

    def __repr__(self) -> str:
        return f"<Case {self.path} on {self.mesh.cell_count} cells>"


def read_case(path: FilePath, comm: MPI.Comm | None = None, *, solution: FilePath | None = None) -> Case:
    """Read a case file and the files that it names, which are relative to it. Collective.

    Args:
        comm: The ranks that share the mesh; all by default.
        solution: Another program's file or folder, as for `read_solution`. Its mesh takes the place of `[mesh]`.
            Of that table, only `slits` still applies.

    Raises:
        InputError: On every rank, naming the file. Keys and values are checked before any mesh is made.
    """
    path = Path(path)
    comm = MPI.COMM_WORLD if comm is None else comm
    started = clock.perf_counter()
    with naming(path):
        with failing_together(comm):
            text = read_text(path, MOST_BYTES) if comm.rank == 0 else ""
        text = comm.bcast(text)
        tables = checked_tables(parse_tables(text))
        problem = _problem(tables)
        solver = _solver(tables)
        span = _time(tables, problem, is_foreign=solution is not None)
        if solution is None:
            mesh, problem = _mesh_and_data(comm, path.parent, tables.get("mesh", {}), problem)
    found = steps = None
    if solution is not None and problem.storage is not None:
        steps = _foreign(comm, path, Path(solution), problem, tables)
        mesh = steps.mesh
        problem = steps.problem
    elif solution is not None:
        found = _foreign(comm, path, Path(solution), problem, tables)
        mesh = found.mesh
        problem = found.data.problem
    estimate = tables.get("estimate", {})
    adapt = tables.get("adapt", {})
    return Case(path, text, mesh, problem, solver, estimate, adapt, found, clock.perf_counter() - started, span, steps)


def _problem(tables: dict[str, Any]) -> Darcy:
    """The problem, with `Columns` in place of the values of files."""
    parts = {title: _parts(title, tables.get(title, [])) for title in PARTS}
    with naming("[nonlinear]"):
        law = _law(tables["nonlinear"]) if tables.get("nonlinear") else None
    return Darcy(
        **tables.get("problem", {}),
        boundaries=parts["boundary"],
        leaks=parts["leak"],
        barriers=parts["barrier"],
        wells=parts["well"],
        probes=parts["probe"],
        law=law,
    )


def _parts(title: str, tables: list[dict[str, Any]]) -> list[Any]:
    """What the repeated tables of one title state."""
    required = [key.name for key in fields(PARTS[title]) if key.default is MISSING]
    parts = []
    for number, table in enumerate(tables, 1):
        with naming(f"[[{title}]] {number}"):
            if missing := [f"`{key}`" for key in required if key not in table]:
                raise InputError(f"needs {' and '.join(missing)}")
            parts.append(PARTS[title](**table))
    return parts


def _time(tables: dict[str, Any], problem: Darcy, is_foreign: bool) -> Time | None:
    """The [time] table. Another program's solution brings its own times."""
    if "time" in tables or problem.storage is not None or problem.initial is not None:
        check_transient(problem)
    if is_foreign or problem.storage is None:
        return None
    with naming("[time]"):
        if "end" not in tables.get("time", {}):
            raise InputError(
                "a case with a storage needs the end of its run, as in end = 1.0, and steps or a tolerance"
            )
        return Time(**{"tolerance": tables.get("adapt", {}).get("tolerance"), **tables["time"]})


def _law(table: dict[str, Any]) -> FlowLaw:
    if "law" not in table:
        raise InputError(f"needs a law; the choices are {', '.join(LAWS)}")
    kind = LAWS[table["law"]]
    given = {key: table[key] for key in ("c", "C", "beta") if key in table}
    # The last constant makes the law nonlinear, so leaving it out is a slip.
    *_, needed = constants = [constant.name for constant in fields(kind)]
    if needed not in given or set(given) - set(constants):
        raise InputError(f"the {table['law']} law needs {needed}, and has no other constant than c")
    return kind(**given)


def _solver(tables: dict[str, Any]) -> dict[str, Any]:
    keywords = {"linearization": "linearization", "max_iterations": "max_nonlinear_iterations"}
    nonlinear = {keywords[key]: value for key, value in tables.get("nonlinear", {}).items() if key in keywords}
    options = tables.get("solver", {}) | nonlinear
    with naming("[solver]"):
        Settings(**options)
    return options


def _mesh_and_data(comm: MPI.Comm, folder: Path, table: dict[str, Any], problem: Darcy) -> tuple[Mesh, Darcy]:
    """Values from files become cell arrays of the mesh, so that they follow its simplices when cells are merged."""
    mesh = _mesh(comm, folder, table)
    arrays = dict(mesh.fragment.data)

    def attach(columns: Columns, subject: str) -> CellArray:
        values = _read_on_root(comm, folder, columns, _places(mesh))
        arrays[f"{subject} from {columns.file}"] = fetch(comm, values, mesh.fragment.cell_ids)
        return CellArray(f"{subject} from {columns.file}")

    problem = _with_files(problem, attach)
    mesh = replace(mesh, fragment=replace(mesh.fragment, data=arrays))
    with naming("[mesh] agglomerate"):
        return agglomerate(mesh, table["agglomerate"]) if "agglomerate" in table else mesh, problem


def _mesh(comm: MPI.Comm, folder: Path, table: dict[str, Any]) -> Mesh:
    if ("file" in table) == ("generate" in table):
        raise InputError(
            '[mesh] needs either a file, as in file = "aquifer.msh", or a kind, as in generate = "voronoi"'
        )
    shape = {key: table[key] for key in ("cells", "domain") if key in table}
    if "generate" in table:
        if stray := sorted({"groups", "facets"} & table.keys()):
            raise InputError(f"[mesh] {stray[0]}: goes with file, not with generate")
        with naming("[mesh]"):
            return generate_mesh(table["generate"], **shape, comm=comm)
    if shape:
        raise InputError(f"[mesh] {next(iter(shape))}: goes with generate, not with file; agglomerate = N merges cells")
    from ..meshes.reading import read_mesh

    with naming("[mesh] file"):
        return read_mesh(
            _beside(folder, table["file"]),
            comm,
            slits=table.get("slits"),
            groups=table.get("groups", ()),
            facets=_beside(folder, table["facets"]) if "facets" in table else None,
        )


def _foreign(comm: MPI.Comm, path: Path, results: Path, problem: Darcy, tables: dict[str, Any]) -> Any:
    """Its `Solution`, or for a transient problem its `ForeignSteps`."""
    from ..programs.reading import Choices, read_run, solution_of_run
    from ..programs.solution_archive import read_steps

    slits = tables.get("mesh", {}).get("slits")
    choices = Choices(**tables.get("solution", {}))
    run = None

    def rows(columns: Columns, _: str) -> FloatArray:
        places = None
        with failing_together(comm), naming(results):
            if comm.rank == 0:
                places = _foreign_places(_mesh_of_steps(results) if run is None else run.arrays.polytopes)
        # The middle axis keeps the rows of a mesh of two or three cells from being taken for a matrix.
        return broadcast(comm, _read_on_root(comm, path.parent, columns, places))[:, None]

    try:
        if problem.storage is None:
            run = read_run(comm, results, problem, choices)
            return solution_of_run(comm, results, run, _with_files(problem, rows), choices=choices, slits=slits)
        if choices != Choices():
            raise InputError("[solution] goes with a steady problem, and this one has a storage")
        return read_steps(results, _with_files(problem, rows), comm, slits=slits)
    except InputError as error:
        raise error if str(error).startswith(f"{results}: ") else InputError(f"{path}: {error}") from None


def _mesh_of_steps(archive: Path) -> Polytopes:
    arrays = read_archive(read_bytes(archive), ARRAYS)
    arrays |= {name: np.atleast_2d(arrays[name])[0] for name in {"flux", "pressure"} & set(arrays)}
    return checked_arrays(arrays).polytopes


def _with_files(problem: Darcy, load: Callable[[Columns, str], Field]) -> Darcy:
    """The problem with `load(columns, subject)` in place of each `Columns`."""

    def loaded(field: Any, place: str) -> Any:
        if isinstance(field, Periods):
            return Periods([(start, loaded(part, f"{place} at t = {start!r}")) for start, part in field.periods])
        if isinstance(field, dict):
            return {group: loaded(part, f"{place} of {group}") for group, part in field.items()}
        with naming(place):
            return load(field, place.removeprefix("[problem] ")) if isinstance(field, Columns) else field

    def all_loaded(statement: Any, header: str) -> Any:
        keys = [key.name for key in fields(statement)]
        return replace(statement, **{key: loaded(getattr(statement, key), f"{header} {key}") for key in keys})

    leaks = [all_loaded(leak, f"[[leak]] {number}") for number, leak in enumerate(problem.leaks, 1)]
    return replace(all_loaded(problem, "[problem]"), leaks=leaks)


def _places(mesh: Mesh) -> CellPlaces | None:
    """Where all the cells are, on rank 0. Collective."""
    owned = slice(mesh.owned_count)
    data = mesh.fragment.data
    route = Route(mesh.comm, np.zeros(mesh.owned_count, np.int64))
    order = np.argsort(route.send(mesh.cell_ids[owned]))
    centres = route.send(mesh.centroids[owned])[order]
    indices = None
    if all(name in data and data[name].ndim == 1 for name in "IJK"):
        given = np.column_stack([data[name][mesh.simplex_offsets[owned]] for name in "IJK"])
        indices = np.clip(np.nan_to_num(route.send(given)[order]), 0, 2**31).astype(np.int64) - 1
    return CellPlaces(centres, indices) if mesh.comm.rank == 0 else None


def _foreign_places(polytopes: Polytopes) -> CellPlaces:
    """The mean of the vertices of each cell's faces stands for its centre."""
    polytopes = checked(polytopes)
    faces = polytopes.faces
    count = polytopes.cell_count
    cells = polytopes.face_cells[faces.rows].ravel()
    vertices = np.repeat(faces.values, 2)
    inside = cells != OUTSIDE
    sums = sum_by(cells[inside], polytopes.points[vertices[inside]], count)
    return CellPlaces(sums / np.bincount(cells[inside], minlength=count)[:, None])


def _read_on_root(comm: MPI.Comm, folder: Path, columns: Columns, places: CellPlaces | None) -> FloatArray:
    """All the rows on rank 0, which alone has the places, and none elsewhere."""
    values = np.empty((0, 0))
    with failing_together(comm):
        if places is not None:
            values = read_columns(_beside(folder, columns.file), columns.names, len(places.centres), places)
    return values.reshape(len(values), comm.bcast(values.shape[1]))


def _beside(folder: Path, name: str) -> Path:
    """A file that the case names, also as Windows writes paths."""
    if any(character < " " for character in name):
        raise InputError(f"{name[:100]!r} holds a control character; write a path with / in place of \\")
    return folder / os.path.expanduser(name.replace("\\", "/"))
