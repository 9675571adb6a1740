"""The grid of DIS or DISV: its plan, its layers, and which cells MODFLOW joins."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.graphs import components
from ...kernels.ragged import Ragged, offsets_of, sum_by
from ...kernels.types import BoolArray, FloatArray, IntArray
from ...mesh.loops import next_in_loop
from ...mesh.polytopes import OUTSIDE, Polytopes, from_polygons
from .simulation import Package

NO_NODE = -1
# An edge below this share of the coordinates' size is a vertex that was stored twice, as Voronoi generators leave them.
_NO_LENGTH = 1e-13


@dataclass(frozen=True, eq=False)
class Grid:
    """In the model's own coordinates.

    Attributes:
        shape: (layers, rows, columns) for DIS, and (layers, cells in a layer) for DISV.
        points: Shape (vertices, 2).
        rings: The vertices of each column.
        centres: Shape (columns, 2): where MODFLOW has its heads. In DISV they need not be centroids.
        top: Shape (layers, columns).
        bottom: Likewise.
        idomain: Likewise: positive in an active cell, and negative in one that passes the vertical flow through.
        origin: The world's coordinates of the point (0, 0).
        rotation: Of the model's axes in the world, in degrees and anticlockwise.
        crs: The world's reference system, if the input names one.
    """

    shape: tuple[int, ...]
    points: FloatArray
    rings: Ragged
    centres: FloatArray
    top: FloatArray
    bottom: FloatArray
    idomain: IntArray
    origin: FloatArray
    rotation: float
    crs: str | None

    @property
    def layer_count(self) -> int:
        """NLAY."""
        return self.shape[0]

    @property
    def column_count(self) -> int:
        """The cells in a layer."""
        return len(self.centres)

    @property
    def index_names(self) -> tuple[str, ...]:
        """Of the entries of `indices`."""
        return ("layer", "row", "column") if len(self.shape) == 3 else ("layer", "cell")

    def indices(self, nodes: Any) -> IntArray:
        """MODFLOW's own indices of some nodes, from 1, along a last axis."""
        return np.stack(np.unravel_index(nodes, self.shape), axis=-1) + 1

    def label(self, node: Any) -> str:
        """As MODFLOW's listing names a cell, such as (1,19,19)."""
        return f"({','.join(map(str, self.indices(int(node))))})"

    def nodes(self, cell_ids: Any, file: str) -> IntArray:
        """From FloPy's column of cell ids in this file."""
        indices = np.array(cell_ids.tolist(), np.int64).reshape(len(cell_ids), len(self.shape))
        outside = ((indices < 0) | (indices >= self.shape)).any(axis=1)
        if outside.any():
            raise InputError(f"{file}: the cell {tuple((indices[outside][0] + 1).tolist())} is outside the grid")
        return np.asarray(np.ravel_multi_index(tuple(indices.T), self.shape), np.int64)

    def in_world(self, points: FloatArray) -> FloatArray:
        """Turn points by the rotation, and shift them to the origin."""
        cosine = np.cos(np.radians(self.rotation))
        sine = np.sin(np.radians(self.rotation))
        return points @ np.array([[cosine, sine], [-sine, cosine]]) + self.origin

    @cached_property
    def signed_areas(self) -> FloatArray:
        """Of the columns; positive where the ring is anticlockwise."""
        rings = self.rings
        arms = self.points[rings.values] - self.points[rings.values[rings.offsets[:-1]]][rings.rows]
        following = arms[next_in_loop(rings)]
        return sum_by(rings.rows, arms[:, 0] * following[:, 1] - arms[:, 1] * following[:, 0], len(rings)) / 2

    @cached_property
    def areas(self) -> FloatArray:
        """Of the columns."""
        return np.abs(self.signed_areas)

    @cached_property
    def below(self) -> IntArray:
        """Shape (layers, columns): the node that an active cell is joined to under it, or `NO_NODE`."""
        below = np.full(self.idomain.shape, NO_NODE)
        for layer in range(self.layer_count - 1, 0, -1):
            own = layer * self.column_count + np.arange(self.column_count)
            below[layer - 1] = np.select(
                [self.idomain[layer] > 0, self.idomain[layer] < 0], [own, below[layer]], NO_NODE
            )
        return np.where(self.idomain > 0, below, NO_NODE)

    @cached_property
    def edges(self) -> "Edges":
        """Of the plan."""
        return _edges(self)


@dataclass(frozen=True, eq=False)
class Edges:
    """The edges of the plan. As in MODFLOW, two columns share one only if both list its two vertices.

    Attributes:
        vertices: Shape (edges, 2).
        columns: Shape (edges, 2): the lower one first, and `OUTSIDE` second on the boundary.
        lengths: Shape (edges,).
        normals: Shape (edges, 2): of unit length, in either direction.
        distances: Shape (edges, 2): from each column's centre to the line of the edge.
        pairs: Shape (pairs, 2): the columns that MODFLOW joins, in lexical order.
        pair_of_edge: The row of `pairs` of each edge; -1 on the boundary.
        shares: Each edge's share of the length of its pair's edges.
    """

    vertices: IntArray
    columns: IntArray
    lengths: FloatArray
    normals: FloatArray
    distances: FloatArray
    pairs: IntArray
    pair_of_edge: IntArray
    shares: FloatArray

    def on_sides(self, values: Any, outside: Any) -> Any:
        """From shape (layers, columns) to (layers, edges, 2), with this value beyond the boundary."""
        return np.where(self.columns == OUTSIDE, outside, values[:, self.columns])


def read_grid(package: Package) -> Grid:
    """From the DIS or DISV package."""
    content = package.content
    layers = int(content.nlay.get_data())
    if package.kind == "DIS":
        shape: tuple[int, ...] = (layers, int(content.nrow.get_data()), int(content.ncol.get_data()))
        points, rings, centres = _rectangles(package, shape)
    else:
        shape = (layers, int(content.ncpl.get_data()))
        points, rings, centres = _polygons(package, shape)
    by_cell = (layers, len(centres))
    bottom = cell_array(package, "botm", by_cell)
    grid = Grid(
        shape=shape,
        points=points,
        rings=rings,
        centres=centres,
        top=np.vstack([cell_array(package, "top", (1, len(centres))), bottom[:-1]]),
        bottom=bottom,
        idomain=cell_array(package, "idomain", by_cell, 1.0).astype(np.int64),
        origin=np.array([package.option("xorigin") or 0.0, package.option("yorigin") or 0.0], float),
        rotation=float(package.option("angrot") or 0.0),
        crs=_crs(package),
    )
    if not np.isfinite([*grid.origin, grid.rotation]).all() or not np.isfinite(np.vstack([points, centres])).all():
        raise InputError(f"{package.file}: a coordinate is not a finite number")
    thickness = grid.top - grid.bottom
    refuse_cells(
        grid, (grid.idomain > 0) & ~(np.isfinite(thickness) & (thickness > 0)), f"{package.file}: no thickness"
    )
    return grid


def cell_array(package: Package, name: str, shape: tuple[int, ...], default: Any = None) -> FloatArray:
    """An array of the GRIDDATA block, with its factor applied."""
    given = getattr(package.content, name)
    if not given.has_data():
        if default is None:
            raise InputError(f"{package.file}: {name.upper()} is missing")
        return np.broadcast_to(np.asarray(default, np.float64), shape)
    values = np.asarray(given.array, np.float64)
    if values.size != np.prod(shape):
        raise InputError(f"{package.file}: {name.upper()} has {values.size} values, but needs {np.prod(shape)}")
    return values.reshape(shape)


def refuse_cells(grid: Grid, is_wrong: BoolArray, complaint: str) -> None:
    """Name the first flagged cell, if there is one."""
    if is_wrong.any():
        raise InputError(f"{complaint} in the cell {grid.label(np.argmax(is_wrong))}")


def plan_of(grid: Grid, is_kept: BoolArray) -> tuple[Polytopes, IntArray]:
    """The polygons of the flagged columns, and the edge that each of their faces is."""
    edges = grid.edges
    numbers = np.append(np.where(is_kept, np.cumsum(is_kept) - 1, OUTSIDE), OUTSIDE)
    cells = numbers[edges.columns]
    kept = np.flatnonzero(cells.max(axis=1) != OUTSIDE)
    used, vertices = np.unique(edges.vertices[kept], return_inverse=True)
    return Polytopes(grid.points[used], Ragged.of_table(vertices.reshape(-1, 2)), cells[kept]), kept


def _crs(package: Package) -> str | None:
    crs = package.option("crs")
    if crs is None:
        return None
    words = [crs] if isinstance(crs, str) else np.ravel(crs.tolist()).tolist()
    return " ".join(str(word) for word in words if str(word).upper() != "CRS")


def _rectangles(package: Package, shape: tuple[int, ...]) -> tuple[FloatArray, Ragged, FloatArray]:
    """Row 1 has the largest y, and the lower left corner is (0, 0)."""
    _, rows, columns = shape
    widths = cell_array(package, "delr", (columns,))
    heights = cell_array(package, "delc", (rows,))
    if not (widths > 0).all() or not (heights > 0).all():
        raise InputError(f"{package.file}: DELR and DELC must be positive")
    x = np.append(0.0, np.cumsum(widths))
    y = np.append(0.0, np.cumsum(heights[::-1]))[::-1]
    points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    upper_left = (np.arange(rows)[:, None] * (columns + 1) + np.arange(columns)).ravel()
    corners = upper_left[:, None] + [0, 1, columns + 2, columns + 1]
    return points, Ragged.of_table(corners), points[corners].mean(axis=1)


def _polygons(package: Package, shape: tuple[int, ...]) -> tuple[FloatArray, Ragged, FloatArray]:
    vertices = _in_order(package, "vertices", "iv", int(package.content.nvert.get_data()))
    cells = _in_order(package, "cell2d", "icell2d", shape[1])
    sizes = cells["ncvert"].astype(np.int64)
    table = np.column_stack([cells[name].astype(np.float64) for name in cells.dtype.names if name.startswith("icvert")])
    # A ring may repeat its first vertex at its end.
    if ((sizes < 3) | (sizes > table.shape[1])).any():
        raise InputError(f"{package.file}: a cell of CELL2D has too few vertices")
    sizes -= table[np.arange(len(sizes)), sizes - 1] == table[:, 0]
    listed = table[np.arange(table.shape[1]) < sizes[:, None]]
    if not ((listed >= 0) & (listed < len(vertices))).all():
        raise InputError(f"{package.file}: a cell of CELL2D has a vertex that VERTICES does not list")
    points = np.column_stack([vertices["xv"], vertices["yv"]]).astype(np.float64)
    centres = np.column_stack([cells["xc"], cells["yc"]]).astype(np.float64)
    return points, Ragged(listed.astype(np.int64), offsets_of(sizes)), centres


def _in_order(package: Package, block: str, number: str, count: int) -> Any:
    rows = getattr(package.content, block).get_data()
    if rows is None or len(rows) != count or not np.array_equal(np.sort(rows[number]), np.arange(count)):
        raise InputError(f"{package.file}: {block.upper()} must list each of the numbers from 1 to {count} once")
    return rows[np.argsort(rows[number])]


def _edges(grid: Grid) -> Edges:
    plan = from_polygons(grid.points, grid.rings)
    vertices = plan.faces.values.reshape(-1, 2)
    ordered = np.sort(plan.face_cells, axis=1)
    columns = np.where(ordered[:, :1] == OUTSIDE, ordered[:, ::-1], ordered)
    is_inner = columns[:, 1] != OUTSIDE
    keys, numbers = np.unique(columns[is_inner] @ [grid.column_count, 1], return_inverse=True)
    pair_of_edge = np.full(len(columns), -1)
    pair_of_edge[is_inner] = numbers

    tangents = grid.points[vertices[:, 1]] - grid.points[vertices[:, 0]]
    lengths = np.linalg.norm(tangents, axis=1)
    kept = lengths > _NO_LENGTH * np.abs(grid.points).max()
    merged = components(np.ascontiguousarray(vertices[~kept], np.int64), len(grid.points))
    vertices = np.unique(merged, return_index=True)[1][merged[vertices[kept]]]
    columns = columns[kept]
    lengths = lengths[kept]
    pair_of_edge = pair_of_edge[kept]
    normals = tangents[kept, ::-1] * [1, -1] / lengths[:, None]
    arms = grid.centres[columns] - grid.points[vertices[:, :1]]
    return Edges(
        vertices=vertices,
        columns=columns,
        lengths=lengths,
        normals=normals,
        distances=np.abs(np.einsum("nsi,ni->ns", arms, normals)),
        pairs=np.column_stack(np.divmod(keys, grid.column_count)),
        pair_of_edge=pair_of_edge,
        shares=lengths / np.bincount(pair_of_edge + 1, lengths)[pair_of_edge + 1],
    )
