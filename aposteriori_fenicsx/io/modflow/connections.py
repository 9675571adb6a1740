"""Where each flow between two cells is in FLOW-JA-FACE, and whether the binary grid file is of the input's grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.types import FloatArray, IntArray
from .grid import NO_NODE, Grid
from .simulation import Simulation, through_flopy

RUN_AGAIN = "run MODFLOW again"
# FloPy writes nine digits, so a simulation in memory differs from its files by this share.
_WRITTEN = 1e-7


@dataclass(frozen=True, eq=False)
class Connections:
    """Places in FLOW-JA-FACE, which are -1 where two cells are not joined.

    Attributes:
        size: NJA, its length.
        lateral: Shape (layers, pairs): of the flow from the first column of `Edges.pairs` into the second.
        vertical: Shape (layers, columns): of the flow from a cell into `Grid.below`.
    """

    size: int
    lateral: IntArray
    vertical: IntArray

    def edge_flows(self, grid: Grid, flows: FloatArray) -> FloatArray:
        """Shape (layers, edges): from the first column of each edge to the second."""
        by_pair = np.pad(np.append(flows, 0.0)[self.lateral], ((0, 0), (0, 1)))
        return by_pair[:, grid.edges.pair_of_edge] * grid.edges.shares

    def downward_flows(self, flows: FloatArray) -> FloatArray:
        """Shape (layers, columns)."""
        return np.append(flows, 0.0)[self.vertical]


def find_connections(simulation: Simulation, grid: Grid) -> Connections:
    """A row of FLOW-JA-FACE has the flows into one cell: its own residual first, and then those from its neighbours."""
    count = grid.idomain.size
    is_active = grid.idomain > 0
    nodes = np.arange(count).reshape(grid.idomain.shape)
    sides = nodes[:, grid.edges.pairs]
    is_joined = is_active[:, grid.edges.pairs].all(axis=2)
    has_below = grid.below != NO_NODE
    links = np.vstack([sides[is_joined], np.column_stack([nodes[has_below], grid.below[has_below]])])

    def keys_of(rows: IntArray, columns: IntArray) -> IntArray:
        return rows * (count + 1) + np.where(rows == columns, 0, columns + 1)

    wanted = keys_of(links[:, 1], links[:, 0])
    keys = np.sort(np.concatenate([wanted, keys_of(*links.T), keys_of(nodes[is_active], nodes[is_active])]))
    places = np.searchsorted(keys, wanted)
    if stored := _stored_grid(simulation, grid):
        file, offsets, neighbours = stored
        given = keys_of(np.repeat(np.arange(count), np.diff(offsets)), neighbours)
        order = np.argsort(given, kind="stable")
        if not np.array_equal(given[order], keys):
            raise InputError(f"{file} is of another grid: its cells are joined otherwise than the input's; {RUN_AGAIN}")
        places = order[places]
    lateral = np.full(is_joined.shape, -1)
    lateral[is_joined] = places[: is_joined.sum()]
    vertical = np.full(has_below.shape, -1)
    vertical[has_below] = places[is_joined.sum() :]
    return Connections(len(keys), lateral, vertical)


def _stored_grid(simulation: Simulation, grid: Grid) -> tuple[str, IntArray, IntArray] | None:
    """The name, IA and JA of the binary grid file, if there is one, once its geometry is found to be the input's."""
    from flopy.mf6.utils import MfGrdFile

    package = simulation.required("DIS", "DISV")
    record = package.option("grb_filerecord")
    path = simulation.path(f"{package.file}.grb" if record is None else record[0][0])
    if package.option("nogrb") or not path.is_file():
        return None

    def require(name: str, stored: Any, own: Any, where: Any = ...) -> None:
        stored = np.ravel(stored)
        own = np.ravel(own)
        tolerance = _WRITTEN * np.abs(own[where]).max(initial=0.0)
        if stored.shape != own.shape or not (np.abs(stored - own)[where] <= tolerance).all():
            raise InputError(f"{path.name} is of another grid: its {name} is not that of {package.file}; {RUN_AGAIN}")

    is_active = grid.idomain.ravel() > 0
    with through_flopy(f"{path.name}, which is cut short or damaged"):
        file = MfGrdFile(path)
        if len(file.ia) != file.nodes + 1 or len(file.ja) != file.nja or np.size(file.idomain) != file.nodes:
            raise InputError(f"{path.name} is cut short; {RUN_AGAIN}")
        require("size", file.shape, grid.shape)
        require("IDOMAIN", np.sign(file.idomain), np.sign(grid.idomain))
        require("TOP", file.top, grid.top[0], is_active[: grid.column_count])
        require("BOTM", file.bot, grid.bottom, is_active)
        if package.kind == "DIS":
            require("DELR", file.delr, package.content.delr.array)
            require("DELC", file.delc, package.content.delc.array)
        else:
            require("list of vertices", file.verts, grid.points)
        return path.name, np.asarray(file.ia, np.int64), np.asarray(file.ja, np.int64)
