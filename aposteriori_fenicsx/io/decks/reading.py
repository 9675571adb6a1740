"""Read a deck into a model."""

import hashlib
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ...kernels.types import FloatArray, IntArray
from ...mesh.corner_point.nodes import find_nodes
from ...mesh.corner_point.panels import panel_faces
from ...mesh.distribution import build_on_root
from ...mesh.fragment import Fragment
from ...parallel.gathering import broadcast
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
from .vectors import SummaryVector, read_vectors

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
    vectors: tuple[SummaryVector, ...]
    warnings: tuple[str, ...]
    digest: str
    seconds: float


class _Fields(NamedTuple):
    """All of a deck but its mesh: the fields of its `Grid`, and its own."""

    grid: dict[str, Any]
    deck: dict[str, Any]


def read_deck(path: FilePath, comm: MPI.Comm | None = None) -> Deck:
    """Read a deck on rank 0, and share its model among the ranks, by default all. Collective.

    Raises:
        InputError: On every rank, naming the file and line of anything that is wrong or not supported.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    started = time.perf_counter()
    fields = _Fields({}, {})

    def read_on_root() -> Fragment:
        nonlocal fields
        script = scan(Path(path))
        # Numbers that overflow are refused by the checks that follow, with their cause.
        with script.naming(), np.errstate(all="ignore"):
            cells, fields = _read(script)
        return cells

    mesh = build_on_root(comm, read_on_root)
    fields = broadcast(comm, fields)
    return Deck(grid=Grid(mesh=mesh, **fields.grid), seconds=time.perf_counter() - started, **fields.deck)


def _read(script: Script) -> tuple[Fragment, _Fields]:
    """The cells of the mesh, and everything else."""
    parse_items(script)
    phases = read_phases(script)
    geometry = read_geometry(script)
    arrays = geometry.arrays
    active = geometry.active
    units = geometry.units
    arrays.apply(script.within("PROPS", "REGIONS", "SOLUTION"))
    arrays.require("PORO", active & np.isnan(arrays["PORV"]))
    permeability = np.column_stack(
        [arrays.checked(f"PERM{axis}", active, 0, _MOST_PERMEABLE)[active] for axis in "XYZ"]
    )
    permeability[:, :2] *= arrays["NTG"][active, None]
    pass_over([script.record("GRIDOPTS")])

    fluids = read_fluids(script, phases, units)
    rocks = read_rocks(script, units)
    saturation_functions = read_saturation_functions(script, phases, units)
    initial = read_initial(script, geometry, phases)
    schedule, efficiencies = read_schedule(script, geometry, phases)
    vectors = read_vectors(script, geometry, [well.name for well in schedule[-1].wells])
    fluid_regions = regions(geometry, "PVTNUM", len(fluids))
    saturation_regions = regions(geometry, "SATNUM", len(saturation_functions))
    equilibria = equilibrium_count(script)
    equilibrium_regions = regions(geometry, "EQLNUM", equilibria) if script.named("EQUIL") else 0

    nodes = find_nodes(geometry.grid, active)
    panels = panel_faces(nodes)
    connections = read_connections(script, geometry, nodes, panels)
    refuse_unread(script.keywords)
    cells, indicative = simulation_mesh(geometry, nodes, panels)
    dimension = cells.points.shape[1]
    grid = {
        "permeability": MILLIDARCY * permeability[:, :dimension],
        "thickness": float(geometry.sizes[2, active][0] * units.length) if dimension == 2 else 1.0,
        "pore_volumes": arrays["PORV"][active] * units.liquid,
        "depths": arrays.checked("DEPTH", active)[active] * units.length,
        "heights": geometry.sizes[2, active] * units.length,
        "connections": connections,
        "indices": nodes.indices,
        "fluid_regions": fluid_regions,
        "rock_regions": fluid_regions,
        "saturation_regions": saturation_regions,
        "equilibrium_regions": equilibrium_regions,
        "indicative": indicative,
    }
    deck = {
        "fluids": fluids,
        "saturation_functions": saturation_functions,
        "initial": initial,
        "schedule": schedule,
        "rocks": rocks,
        "gravity": 0.0 if script.named("NOGRAV") else GRAVITY,
        "assumes": tuple(script.assumes),
        "path": script.path,
        "title": script.record("TITLE").text or script.path.stem,
        "start": read_start(script),
        "units": units,
        "shape": arrays.shape[::-1],
        "points": nodes.points,
        "corners": nodes.corners.reshape(-1, 8),
        "efficiencies": efficiencies,
        "vectors": vectors,
        "warnings": tuple(dict.fromkeys(script.warnings)),
        "digest": _digest(script),
    }
    return cells, _Fields(grid, deck)


def _digest(script: Script) -> str:
    """A hash of all keywords that count, by which a checkpoint knows its deck."""
    digest = hashlib.sha256()
    for keyword in script.keywords:
        records = "/".join(" ".join(record.text.split()) for record in keyword.records)
        digest.update(f"{keyword.section}\n{keyword.name}\n{records}\n".encode())
    return digest.hexdigest()
