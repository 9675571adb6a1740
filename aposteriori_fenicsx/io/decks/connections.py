"""Transmissibilities between cells, by the rules of ECLIPSE and OPM Flow."""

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

_SIDES = {
    letter + sign: "MULT" + axis + sign.strip("+")
    for axis, other in ("XI", "YJ", "ZK")
    for letter in (axis, other)
    for sign in ("", "+", "-")
}


def read_connections(script: Script, geometry: Geometry, nodes: Nodes, panels: PanelFaces) -> Connections:
    """Those between the active cells that let anything through, in SI units."""
    arrays, units, (_, ny, nx) = geometry.arrays, geometry.units, geometry.arrays.shape
    strides = np.array([1, nx, nx * ny])
    permeability = np.stack([arrays.checked(f"PERM{axis}", geometry.active, 0) for axis in "XYZ"])
    scale = MILLIDARCY * units.length / units.transmissibility
    with np.errstate(divide="ignore", invalid="ignore"):
        pairs, axes, plain = (
            _between_blocks(geometry, permeability)
            if geometry.block_centred
            else _across_panels(geometry, permeability, nodes, panels)
        )
        stacked, through, least = _down_columns(script, geometry, permeability[2], nodes)
    pairs, axes = np.concatenate([pairs, stacked]), np.append(axes, np.full(len(stacked), 2))
    plain = scale * np.nan_to_num(np.append(plain, through), posinf=0)

    multipliers = _multipliers(script, arrays, "GRID", geometry.active)
    factors = multipliers[axes, pairs[:, 0]] * multipliers[axes + 3, pairs[:, 1]]
    if least:
        tops = len(pairs) - len(stacked)
        factors[tops:] = (
            _over_columns(np.minimum, multipliers[2], stacked, arrays.shape) * multipliers[5, stacked[:, 1]]
        )
    values = plain * factors

    # TRANX and its kin hold the connections between neighbours. An edit may also open one that the geometry lacks.
    regular = pairs[:, 1] - pairs[:, 0] == strides[axes]
    tables = np.zeros((2, 3, len(geometry.active)))
    tables[:, axes[regular], pairs[regular, 0]] = plain[regular], values[regular]
    arrays.values.update(zip(TRANSMISSIBILITIES, tables[1].reshape(3, *arrays.shape), strict=True))
    arrays.apply(script.within("GRID", "EDIT"), TRANSMISSIBILITIES.__contains__)
    edited = np.stack([arrays.checked(name, geometry.active, 0) for name in TRANSMISSIBILITIES])
    near, near_axes = _neighbours(geometry.active, arrays.shape)
    far = ~regular & (not script.named("NONNC"))
    pairs, axes = np.concatenate([near, pairs[far]]), np.append(near_axes, axes[far])
    plain = np.append(tables[0, near_axes, near[:, 0]], plain[far])
    values = np.append(edited[near_axes, near[:, 0]], values[far])

    later = CellArrays(arrays.shape, {n: v for n, v in arrays.values.items() if n not in MULTIPLIERS})
    later.apply(script.within("EDIT"), MULTIPLIERS.__contains__)
    multipliers = _multipliers(script, later, "EDIT", geometry.active)
    values *= multipliers[axes, pairs[:, 0]] * multipliers[axes + 3, pairs[:, 1]]

    given, added = _listed(script, geometry)
    keys = np.sort(np.searchsorted(nodes.cells, np.concatenate([pairs, given])), axis=1) @ [len(nodes.cells), 1]
    keys, numbers = np.unique(keys, return_inverse=True)
    values, plain = np.bincount(numbers, np.append(values, added)), np.bincount(numbers[: len(plain)], plain, len(keys))
    factors, flowing = np.divide(values, plain, out=np.ones(len(keys)), where=plain > 0), values > 0
    cells = np.stack(np.divmod(keys[flowing], len(nodes.cells)), axis=1)
    return Connections(cells, values[flowing] * units.transmissibility, factors[flowing])


def _neighbours(active: BoolArray, shape: tuple[int, ...]) -> tuple[IntArray, IntArray]:
    """The pairs of active cells that are one step apart along i, j or k, and that axis."""
    cells, pairs = np.arange(len(active)).reshape(shape), []
    for axis in (2, 1, 0):
        both = np.stack([np.delete(cells, -1, axis).ravel(), np.delete(cells, 0, axis).ravel()], axis=1)
        pairs.append(both[active[both].all(axis=1)])
    return np.concatenate(pairs), np.repeat(np.arange(3), [len(part) for part in pairs])


def _resistance(permeability: FloatArray, areas: FloatArray, spans: FloatArray) -> FloatArray:
    """Of half a cell: |d|² / (k |A·d|), with d from its centre to the middle of its side."""
    return np.einsum("nd,nd->n", spans, spans) / (2 * permeability * np.abs(np.einsum("nd,nd->n", areas, spans)))


def _across_panels(
    geometry: Geometry, permeability: FloatArray, nodes: Nodes, panels: PanelFaces
) -> tuple[IntArray, IntArray, FloatArray]:
    """Two half cells in series, over the area that they share (NEWTRAN)."""
    inner = (panels.cells >= 0).all(axis=1)
    pairs, axes, areas = nodes.cells[panels.cells[inner]], panels.axes[inner], panels.areas[inner]
    net = geometry.arrays["NTG"]
    halves = [_resistance(permeability[axes, c] * net[c], areas, geometry.grid.spans[axes, c]) for c in pairs.T]
    return pairs, axes, 1 / (halves[0] + halves[1])


def _between_blocks(geometry: Geometry, permeability: FloatArray) -> tuple[IntArray, IntArray, FloatArray]:
    """Along i and j, over the mean cross-section and corrected for dip (OLDTRAN)."""
    pairs, axes = _neighbours(geometry.active, geometry.arrays.shape)
    pairs, axes = pairs[axes < 2], axes[axes < 2]
    lengths, sizes = geometry.sizes[axes, pairs.T], geometry.sizes
    sections = sizes[1 - axes, pairs.T] * sizes[2, pairs.T] * geometry.arrays["NTG"][pairs.T]
    area = (sections * lengths[::-1]).sum(axis=0) / lengths.sum(axis=0)
    run, rise = lengths.mean(axis=0), np.diff(geometry.arrays["DEPTH"][pairs.T], axis=0)[0]
    return pairs, axes, area * run**2 / (run**2 + rise**2) / (lengths / permeability[axes, pairs.T]).mean(axis=0)


def _down_columns(
    script: Script, geometry: Geometry, permeability: FloatArray, nodes: Nodes
) -> tuple[IntArray, FloatArray, bool]:
    """Along k, and across pinch-outs. The last result is whether these take the least MULTZ of the cells between."""
    grid, shape, record = geometry.grid, geometry.arrays.shape, script.record("PINCH")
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
    return pairs, 1 / resistance, record.choice("MULTZ_OPTION", ("TOP", "ALL"), "TOP") == "ALL"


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
        side, box = _SIDES[record.choice("FACE", _SIDES)], arrays.box(record, whole, ("IZ", "IY", "IX"))
        tables[MULTIPLIERS.index(side)].reshape(arrays.shape)[box] *= factors.get(record.need("NAME"), 1.0)
    return tables


def _listed(script: Script, geometry: Geometry) -> tuple[IntArray, FloatArray]:
    """The connections of NNC between two active cells."""
    shape, pairs, values = geometry.arrays.shape, [], []
    for keyword in script.named("NNC"):
        if script.named("NONNC"):
            raise keyword.error("contradicts NONNC")
        for record in keyword.records:
            ends = [
                [record.index(f"{name}{end}", size) for end in "12"] for name, size in zip("KJI", shape, strict=True)
            ]
            pair, value = np.ravel_multi_index(ends, shape), record.number("TRAN", 0.0, 0)
            if pair[0] == pair[1]:
                raise record.error("joins a cell to itself")
            if geometry.active[pair].all():
                pairs.append(pair)
                values.append(value)
    return np.array(pairs, np.int64).reshape(-1, 2), np.array(values, float)
