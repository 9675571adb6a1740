"""Read a deck into a model."""

import hashlib
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ...kernels.types import FloatArray, IntArray
from ...mesh.corner_point.nodes import find_nodes
from ...mesh.corner_point.panels import panel_faces
from ...mesh.distribution import build_on_root
from ...mesh.fragment import Fragment
from ...reservoir.model import GRAVITY, Grid, Model
from ..parsing.text import FilePath
from .connections import read_connections
from .fluids import read_fluids, read_phases, read_rocks, read_saturation_functions
from .geometry import read_geometry
from .initial import equilibrium_count, read_initial, regions
from .items import parse_items
from .meshing import simulation_mesh
from .records import Script, pass_over, refuse_unread
from .scanning import scan
from .schedule import read_schedule, read_start
from .units import MILLIDARCY, Units
from .vectors import Vector, read_vectors

# In millidarcy: far above any rock or open channel, and far below where a transmissibility would overflow.
_MOST_PERMEABLE = 1e30


@dataclass(frozen=True, eq=False, kw_only=True)
class Deck(Model):
    """A model, with what its deck says about the output.

    Attributes:
        path: Of the deck.
        title: Its TITLE, or else its name.
        start: When the run starts.
        units: In which results are written.
        shape: nx, ny and nz.
        points: The corners of the active cells, in the deck's unit of length.
        corners: Shape (cells, 8): each cell's points, with i running fastest, then j, then k.
        efficiencies: For each period, well → the share of the time that it is on (WEFAC). The model's wells have it
            in their factors and rates.
        vectors: The time series to write.
        warnings: Sentences about what was repaired or not used.
        digest: Changes with anything in the deck or its includes but comments, spacing and what is passed over.
        seconds: That reading took, which count towards a run's total.
    """

    path: Path
    title: str
    start: datetime
    units: Units
    shape: tuple[int, ...]
    points: FloatArray
    corners: IntArray
    efficiencies: Sequence[Mapping[str, float]]
    vectors: tuple[Vector, ...]
    warnings: tuple[str, ...]
    digest: str
    seconds: float


def read_deck(path: FilePath, comm: MPI.Comm | None = None) -> Deck:
    """Read a deck on rank 0, and share its model among the ranks, by default all. Collective.

    Raises:
        InputError: On every rank, naming the file and line of anything that is wrong or not supported.
    """
    comm, started = MPI.COMM_WORLD if comm is None else comm, time.perf_counter()
    grid: dict[str, Any] = {}
    rest: dict[str, Any] = {}

    def build() -> Fragment:
        script = scan(Path(path))
        # Numbers that overflow are refused by the checks that follow, with their cause.
        with script.naming(), np.errstate(all="ignore"):
            return _read(script, grid, rest)

    mesh = build_on_root(comm, build)
    if comm.size > 1:
        grid, rest = comm.bcast((grid, rest))
    return Deck(grid=Grid(mesh=mesh, **grid), seconds=time.perf_counter() - started, **rest)


def _read(script: Script, grid: dict[str, Any], rest: dict[str, Any]) -> Fragment:
    """Fill in the fields of the `Grid` and the `Deck` but for the mesh, and return the mesh's cells."""
    parse_items(script)
    phases, geometry = read_phases(script), read_geometry(script)
    arrays, active, units = geometry.arrays, geometry.active, geometry.units
    arrays.apply(script.within("PROPS", "REGIONS", "SOLUTION"))
    arrays.checked("PORO", active & np.isnan(arrays["PORV"]))
    permeability = np.stack(
        [arrays.checked(f"PERM{axis}", active, 0, _MOST_PERMEABLE)[active] for axis in "XYZ"], axis=1
    )
    permeability[:, :2] *= arrays["NTG"][active, None]
    pass_over([script.record("GRIDOPTS")])

    rest["fluids"], rest["rocks"] = read_fluids(script, phases, units), read_rocks(script, units)
    rest["saturation_functions"] = read_saturation_functions(script, phases, units)
    rest["initial"] = read_initial(script, geometry, phases)
    rest["schedule"], rest["efficiencies"] = read_schedule(script, geometry, phases)
    rest["vectors"] = read_vectors(script, geometry, [well.name for well in rest["schedule"][-1].wells])
    grid["fluid_regions"] = grid["rock_regions"] = regions(geometry, "PVTNUM", len(rest["fluids"]))
    grid["saturation_regions"] = regions(geometry, "SATNUM", len(rest["saturation_functions"]))
    count = equilibrium_count(script)
    grid["equilibrium_regions"] = regions(geometry, "EQLNUM", count) if script.named("EQUIL") else 0

    nodes = find_nodes(geometry.grid, active)
    panels = panel_faces(nodes)
    grid["connections"] = read_connections(script, geometry, nodes, panels)
    refuse_unread(script.keywords)
    fragment, grid["indicative"] = simulation_mesh(geometry, nodes, panels)
    dimension = fragment.points.shape[1]
    grid |= {
        "permeability": MILLIDARCY * permeability[:, :dimension],
        "thickness": float(geometry.sizes[2, active][0] * units.length) if dimension == 2 else 1.0,
        "pore_volumes": arrays["PORV"][active] * units.liquid,
        "depths": arrays.checked("DEPTH", active)[active] * units.length,
        "heights": geometry.sizes[2, active] * units.length,
        "indices": nodes.indices,
    }
    rest |= {
        "gravity": 0.0 if script.named("NOGRAV") else GRAVITY,
        "path": script.path,
        "title": script.record("TITLE").text or script.path.stem,
        "start": read_start(script),
        "units": units,
        "shape": arrays.shape[::-1],
        "points": nodes.points,
        "corners": nodes.corners.reshape(-1, 8),
        "warnings": tuple(dict.fromkeys(script.warnings)),
        "assumes": tuple(script.assumes),
        "digest": _digest(script),
    }
    return fragment


def _digest(script: Script) -> str:
    digest = hashlib.sha256()
    for keyword in script.keywords:
        records = "/".join(" ".join(record.text.split()) for record in keyword.records)
        digest.update(f"{keyword.section}\n{keyword.name}\n{records}\n".encode())
    return digest.hexdigest()
