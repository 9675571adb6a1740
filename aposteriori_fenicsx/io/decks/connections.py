"""Transmissibilities between cells, by the rules of ECLIPSE and OPM Flow."""

from typing import NamedTuple

import numpy as np

from ...kernels.types import BoolArray, FloatArray, IntArray
from ...mesh.corner_point.nodes import Nodes
from ...mesh.corner_point.panels import PanelFaces
from ...mesh.corner_point.polyhedra import columnwise
from ...reservoir.model import Connections
from .cell_arrays import CellArrays
from .geometry import TRANSMISSIBILITIES, Geometry
from .keywords import MULTIPLIERS
from .patterns import matching
from .records import Script
from .units import MILLIDARCY

# The FACE of a fault → the multiplier of that side.
_SIDES = {
    letter + sign: "MULT" + axis + sign.strip("+")
    for axis, other in ("XI", "YJ", "ZK")
    for letter in (axis, other)
    for sign in ("", "+", "-")
}


class _GridLinks(NamedTuple):
    """Connections that follow from the grid.

    Attributes:
        pairs: Shape (connections, 2): the natural indices of the cells, the one on the lower side of the axis first.
        axes: 0, 1 or 2 for i, j or k.
        geometric: The transmissibilities before any multiplier or edit.
    """

    pairs: IntArray
    axes: IntArray
    geometric: FloatArray


def read_connections(script: Script, geometry: Geometry, nodes: Nodes, panels: PanelFaces) -> Connections:
    """The connections between the active cells that let anything through, in SI units.

    The multipliers of GRID act on the geometric transmissibilities. Then come the edits of TRANX, TRANY and TRANZ, the
    multipliers of EDIT, and the connections of NNC.
    """
    arrays = geometry.arrays
    links = _geometric_links(script, geometry, nodes, panels)
    multipliers = _multipliers(script, arrays, "GRID", geometry.active)
    factors = _factors(multipliers, links)
    if script.record("PINCH").choice("MULTZ_OPTION", ("TOP", "ALL"), "TOP") == "ALL":
        vertical = links.axes == 2
        least = _over_columns(np.minimum, multipliers[MULTIPLIERS.index("MULTZ")], links.pairs[vertical], arrays.shape)
        factors[vertical] = least * multipliers[MULTIPLIERS.index("MULTZ-"), links.pairs[vertical, 1]]
    links, values = _edited(script, geometry, links, links.geometric * factors)

    of_edit = CellArrays(arrays.shape, {name: v for name, v in arrays.values.items() if name not in MULTIPLIERS})
    of_edit.apply(script.within("EDIT"), MULTIPLIERS.__contains__)
    values *= _factors(_multipliers(script, of_edit, "EDIT", geometry.active), links)

    # Add up all that joins the same two cells.
    listed_pairs, listed_values = _listed(script, geometry)
    count = len(nodes.cells)
    pairs = np.sort(np.searchsorted(nodes.cells, np.concatenate([links.pairs, listed_pairs])), axis=1)
    keys, numbers = np.unique(pairs @ [count, 1], return_inverse=True)
    values = np.bincount(numbers, np.append(values, listed_values))
    geometric = np.bincount(numbers[: len(links.geometric)], links.geometric, len(keys))
    factors = np.divide(values, geometric, out=np.ones(len(keys)), where=geometric > 0)
    is_open = values > 0
    cells = np.stack(np.divmod(keys[is_open], count), axis=1)
    return Connections(cells, values[is_open] * geometry.units.transmissibility, factors[is_open])


def _geometric_links(script: Script, geometry: Geometry, nodes: Nodes, panels: PanelFaces) -> _GridLinks:
    """All connections of the grid, in the deck's units."""
    permeability = np.stack([geometry.arrays.checked(f"PERM{axis}", geometry.active, 0) for axis in "XYZ"])
    # A permeability of zero is an infinite resistance.
    with np.errstate(divide="ignore", invalid="ignore"):
        if geometry.block_centred:
            lateral = _between_blocks(geometry, permeability)
        else:
            lateral = _across_panels(geometry, permeability, nodes, panels)
        vertical = _down_columns(script, geometry, permeability[2], nodes)
    links = _GridLinks._make(map(np.concatenate, zip(lateral, vertical, strict=True)))
    scale = MILLIDARCY * geometry.units.length / geometry.units.transmissibility
    return links._replace(geometric=scale * np.nan_to_num(links.geometric, posinf=0))


def _factors(multipliers: FloatArray, links: _GridLinks) -> FloatArray:
    """For each connection, the multiplier of its first cell's upper side times that of its second cell's lower side."""
    return multipliers[links.axes, links.pairs[:, 0]] * multipliers[links.axes + 3, links.pairs[:, 1]]


def _edited(script: Script, geometry: Geometry, links: _GridLinks, values: FloatArray) -> tuple[_GridLinks, FloatArray]:
    """The connections and their transmissibilities after the edits of TRANX, TRANY and TRANZ, and after NONNC.

    Those arrays hold the connections between neighbours. An edit may also open one that the geometry lacks.
    """
    arrays = geometry.arrays
    _, ny, nx = arrays.shape
    pairs, axes, geometric = links
    regular = pairs[:, 1] - pairs[:, 0] == np.array([1, nx, nx * ny])[axes]
    geometric_table, table = np.zeros((2, 3, len(geometry.active)))
    geometric_table[axes[regular], pairs[regular, 0]] = geometric[regular]
    table[axes[regular], pairs[regular, 0]] = values[regular]
    arrays.values.update(zip(TRANSMISSIBILITIES, table.reshape(3, *arrays.shape), strict=True))
    arrays.apply(script.within("GRID", "EDIT"), TRANSMISSIBILITIES.__contains__)
    edited = np.stack([arrays.checked(name, geometry.active, 0) for name in TRANSMISSIBILITIES])

    near, near_axes = _neighbours(geometry.active, arrays.shape)
    far = ~regular & (not script.named("NONNC"))
    links = _GridLinks(
        pairs=np.concatenate([near, pairs[far]]),
        axes=np.append(near_axes, axes[far]),
        geometric=np.append(geometric_table[near_axes, near[:, 0]], geometric[far]),
    )
    return links, np.append(edited[near_axes, near[:, 0]], values[far])


def _neighbours(active: BoolArray, shape: tuple[int, ...]) -> tuple[IntArray, IntArray]:
    """The pairs of active cells that are one step apart along i, j or k, and that axis."""
    cells = np.arange(len(active)).reshape(shape)
    pairs = []
    for axis in (2, 1, 0):
        both = np.stack([np.delete(cells, -1, axis).ravel(), np.delete(cells, 0, axis).ravel()], axis=1)
        pairs.append(both[active[both].all(axis=1)])
    return np.concatenate(pairs), np.repeat(np.arange(3), [len(part) for part in pairs])


def _resistance(permeability: FloatArray, areas: FloatArray, spans: FloatArray) -> FloatArray:
    """The resistance of half a cell: |d|² / (k |A·d|), with d from its centre to the middle of its side."""
    return np.einsum("nd,nd->n", spans, spans) / (2 * permeability * np.abs(np.einsum("nd,nd->n", areas, spans)))


def _across_panels(geometry: Geometry, permeability: FloatArray, nodes: Nodes, panels: PanelFaces) -> _GridLinks:
    """The connections along i and j as two half cells in series, over the area that they share (NEWTRAN)."""
    inner = (panels.cells >= 0).all(axis=1)
    pairs = nodes.cells[panels.cells[inner]]
    axes = panels.axes[inner]
    areas = panels.areas[inner]
    net = geometry.arrays["NTG"]
    halves = [_resistance(permeability[axes, c] * net[c], areas, geometry.grid.spans[axes, c]) for c in pairs.T]
    return _GridLinks(pairs, axes, 1 / (halves[0] + halves[1]))


def _between_blocks(geometry: Geometry, permeability: FloatArray) -> _GridLinks:
    """The connections along i and j, over the mean cross-section and corrected for dip (OLDTRAN)."""
    pairs, axes = _neighbours(geometry.active, geometry.arrays.shape)
    pairs = pairs[axes < 2]
    axes = axes[axes < 2]
    lengths = geometry.sizes[axes, pairs.T]
    sizes = geometry.sizes
    sections = sizes[1 - axes, pairs.T] * sizes[2, pairs.T] * geometry.arrays["NTG"][pairs.T]
    area = (sections * lengths[::-1]).sum(axis=0) / lengths.sum(axis=0)
    run = lengths.mean(axis=0)
    rise = np.diff(geometry.arrays["DEPTH"][pairs.T], axis=0)[0]
    resistance = (lengths / permeability[axes, pairs.T]).mean(axis=0)
    return _GridLinks(pairs, axes, area * run**2 / (run**2 + rise**2) / resistance)


def _down_columns(script: Script, geometry: Geometry, permeability: FloatArray, nodes: Nodes) -> _GridLinks:
    """The connections along k: between cells that touch, and across the pinch-outs that PINCH bridges."""
    grid = geometry.grid
    shape = geometry.arrays.shape
    record = script.record("PINCH")
    local = columnwise(nodes)
    pairs = nodes.cells[local]
    adjacent = pairs[:, 1] - pairs[:, 0] == shape[1] * shape[2]
    touching = (nodes.corners[local[:, 0], 1] == nodes.corners[local[:, 1], 0]).all(axis=(1, 2))
    joined = adjacent & (touching | geometry.block_centred)
    if script.named("PINCH"):
        thickness = np.where(geometry.active, 0.0, geometry.sizes[2])
        small = geometry.too_small & (record.choice("CONTROL_OPTION", ("GAP", "NOGAP"), "GAP") == "GAP")
        barrier = _over_columns(np.add, np.where(small, 0.0, thickness), pairs, shape)
        levels = grid.depths.reshape(-1, 2, 4).mean(axis=2)
        empty = np.abs(levels[pairs[:, 1], 0] - levels[pairs[:, 0], 1]) - _over_columns(np.add, thickness, pairs, shape)
        thin = barrier <= record.number("THRESHOLD_THICKNESS", 0.001, 0)
        joined |= thin & (empty <= record.number("MAX_EMPTY_GAP", np.inf, 0))
    pairs = pairs[joined]
    upper, lower = pairs.T
    if geometry.block_centred:
        heights = geometry.sizes[2, pairs.T]
        area = (geometry.sizes[:2, pairs.T].prod(axis=0) * heights[::-1]).sum(axis=0) / heights.sum(axis=0)
        resistance = (heights / permeability[pairs.T]).mean(axis=0) / area
    else:
        resistance = _resistance(permeability[upper], grid.side_areas[2, 1, upper], grid.spans[2, upper])
        resistance += _resistance(permeability[lower], grid.side_areas[2, 0, lower], grid.spans[2, lower])
    if record.choice("PINCHOUT_OPTION", ("TOPBOT", "ALL"), "TOPBOT") == "ALL":
        between = ~geometry.active & (geometry.sizes[2] > 0)
        own = geometry.sizes[2] / (np.nan_to_num(geometry.arrays["PERMZ"]) * geometry.sizes[0] * geometry.sizes[1])
        resistance += _over_columns(np.add, np.where(between, own, 0.0), pairs, shape)
    return _GridLinks(pairs, np.full(len(pairs), 2), 1 / resistance)


def _over_columns(operation: np.ufunc, values: FloatArray, pairs: IntArray, shape: tuple[int, ...]) -> FloatArray:
    """Reduce the values from the upper cell of each pair down to the cell above its lower one."""
    layers, columns = np.divmod(pairs, shape[1] * shape[2])
    return operation.reduceat(values.reshape(shape[0], -1).T.ravel(), (columns * shape[0] + layers).ravel())[::2]


def _multipliers(script: Script, arrays: CellArrays, section: str, active: BoolArray) -> FloatArray:
    """Shape (6, cells): MULTX to MULTZ-, times the section's last MULTFLT of each fault."""
    tables = np.stack([np.where(active, arrays.checked(name, active, 0), arrays[name]) for name in MULTIPLIERS])
    segments = [record for keyword in script.named("FAULTS") for record in keyword.records]
    names = list(dict.fromkeys(record.need("NAME") for record in segments))
    factors: dict[str, float] = {}
    for keyword in script.named("MULTFLT"):
        for record in keyword.records if keyword.section == section else ():
            factors |= dict.fromkeys(matching(record, "fault", names, "fault"), record.number("factor", least=0))
    whole = tuple(slice(0, size) for size in arrays.shape)
    for record in segments:
        side = _SIDES[record.choice("FACE", _SIDES)]
        box = arrays.box(record, whole, ("IZ", "IY", "IX"))
        tables[MULTIPLIERS.index(side)].reshape(arrays.shape)[box] *= factors.get(record.need("NAME"), 1.0)
    return tables


def _listed(script: Script, geometry: Geometry) -> tuple[IntArray, FloatArray]:
    """The pairs of active cells that NNC joins, and their transmissibilities."""
    shape = geometry.arrays.shape
    pairs = []
    values = []
    for keyword in script.named("NNC"):
        if script.named("NONNC"):
            raise keyword.error("contradicts NONNC")
        for record in keyword.records:
            ends = [
                [record.index(f"{name}{end}", size) for end in "12"] for name, size in zip("KJI", shape, strict=True)
            ]
            pair = np.ravel_multi_index(ends, shape)
            value = record.number("TRAN", 0.0, 0)
            if pair[0] == pair[1]:
                raise record.error("joins a cell to itself")
            if geometry.active[pair].all():
                pairs.append(pair)
                values.append(value)
    return np.array(pairs, np.int64).reshape(-1, 2), np.array(values, float)
