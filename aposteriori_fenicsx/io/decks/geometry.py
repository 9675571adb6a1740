"""The grid that a deck describes: its corners, its active cells and their pore volumes, in the deck's units."""

import math
from dataclasses import dataclass

import numpy as np

from ...kernels.types import BoolArray, FloatArray
from ...mesh.corner_point.blocks import GridBlocks, as_boxes, as_layers
from ...mesh.corner_point.grid import CornerPointGrid, untangled
from ..parsing import limits
from .cell_arrays import CellArrays
from .items import read_array
from .keywords import MULTIPLIERS
from .records import Keyword, Script
from .units import FIELD, FOOT, METRIC, Units

TRANSMISSIBILITIES = ("TRANX", "TRANY", "TRANZ")

_LENGTHS = {"METRES": 1.0, "METERS": 1.0, "M": 1.0, "FEET": FOOT, "FT": FOOT, "CM": 0.01}
# No coordinate or size may exceed this, so that no volume overflows.
_FARTHEST = 1e12
# A cell thinner than this share of its depth has collapsed, but for rounding.
_COLLAPSED = 1e-12


@dataclass(frozen=True, eq=False)
class Geometry:
    """Arrays have a value for every cell, active or not, in natural order.

    Attributes:
        units: Of the deck.
        arrays: Those of GRID, and PORV and DEPTH.
        grid: The corners.
        block_centred: Whether flow is between the centres of neighbouring blocks (OLDTRAN), not through the faces.
        sizes: Shape (3, cells).
        active: The cells of the mesh.
        too_small: Those that are inactive only for their pore volume.
    """

    units: Units
    arrays: CellArrays
    grid: CornerPointGrid
    block_centred: bool
    sizes: FloatArray
    active: BoolArray
    too_small: BoolArray


def read_geometry(script: Script) -> Geometry:
    """Carry out GRID, and all of EDIT but its changes to transmissibilities."""
    units = FIELD if (chosen := script.last("METRIC", "FIELD")) and chosen.name == "FIELD" else METRIC
    arrays = CellArrays(_shape(script))
    arrays.apply(script.within("", "GRID"), lambda name: name not in TRANSMISSIBILITIES)
    allowed = arrays.checked("ACTNUM", np.ones(math.prod(arrays.shape), bool), 0, 1) > 0
    method = script.last("NEWTRAN", "OLDTRAN")
    scale = _length_scale(script, units)
    block_centred = method is not None and method.name == "OLDTRAN"
    if script.named("COORD", "ZCORN"):
        grid = _corner_point(script, arrays, allowed, scale)
        sizes = grid.sizes
        volumes = grid.volumes
        depths = grid.centre_depths
    else:
        blocks = _blocks(script, arrays, scale)
        if method and not block_centred and not blocks.in_columns:
            raise method.error("needs a DX that depends on i alone, and a DY that depends on j alone")
        sloping = not blocks.in_flat_layers and (block_centred or not method)
        if sloping:
            script.warnings.append(
                "The blocks do not meet side to side. As in ECLIPSE, each is joined to its six neighbours, and the "
                "mesh has layers that slope through them. NEWTRAN would make every step a fault, as OPM Flow does."
            )
            script.assumes.append("The bound is for layers that slope through the blocks, not for the blocks.")
        grid = as_layers(blocks) if sloping else as_boxes(blocks)
        block_centred = block_centred or sloping
        grid = untangled(grid, allowed)[0]
        sizes = blocks.sizes.reshape(3, -1)
        volumes = sizes.prod(axis=0)
        depths = blocks.tops.ravel() + sizes[2] / 2

    solid = allowed & (np.minimum(sizes[2], grid.sizes[2]) > _COLLAPSED * np.abs(depths))
    solid &= np.minimum(volumes, grid.volumes) > _COLLAPSED * sizes.prod(axis=0)
    arrays.values["DEPTH"] = depths.reshape(arrays.shape)
    active = solid & _fill_pore_volumes(script, arrays, solid, volumes * units.length**3 / units.liquid)
    if not active.any():
        raise script.error("no cell is active and has a volume")
    return Geometry(units, arrays, grid, block_centred, sizes, active, allowed & ~active)


def _shape(script: Script) -> tuple[int, ...]:
    """nz, ny and nx, on which DIMENS and SPECGRID must agree."""
    records = [keyword.records[0] for keyword in script.named("DIMENS", "SPECGRID")]
    if not records:
        raise script.error("has no DIMENS or SPECGRID to give the size of the grid")
    shapes = [tuple(int(record.number(name, least=1)) for name in ("NZ", "NY", "NX")) for record in records]
    for record, shape in zip(records, shapes, strict=True):
        if shape != shapes[0]:
            raise record.error(f"gives another size than {records[0].keyword} on line {records[0].line}")
        if math.prod(shape) > limits.GRID_CELLS:
            raise record.error(f"asks for {math.prod(shape):,} cells, and the limit is {limits.GRID_CELLS:,}")
    return shapes[0]


def _length_scale(script: Script, units: Units) -> float:
    """The deck's unit of length in that of the grid. A bare grid file keeps its own."""
    record = script.record("GRIDUNIT")
    record.pass_over("MAP")
    if "LengthUnit" not in record.items:
        return 1.0
    length = _LENGTHS[record.choice("LengthUnit", _LENGTHS)]
    return length / units.length if script.within("RUNSPEC") else 1.0


def _complete_array(keyword: Keyword, count: int) -> FloatArray:
    """The values of an array that needs exactly so many, none of them defaulted."""
    values = read_array(keyword.records[0], count)
    if len(values) != count:
        raise keyword.error(f"has {len(values):,} values, and the grid needs {count:,}")
    if not np.all(np.abs(values) <= _FARTHEST):
        raise keyword.error(
            f"value {np.argmin(np.abs(values) <= _FARTHEST) + 1:,} is defaulted or beyond {_FARTHEST:g}"
        )
    return values


def _corner_point(script: Script, arrays: CellArrays, allowed: BoolArray, scale: float) -> CornerPointGrid:
    """The grid of COORD and ZCORN, with any corner that lies above an earlier one of its column moved down."""
    if names := sorted({"DX", "DY", "DZ", "TOPS"} & set(arrays.sources)):
        name = names[0]
        raise arrays.sources[name].error(f"{name} describes a block-centred grid, but there is also COORD or ZCORN")
    if vectors := script.named("DXV", "DYV", "DZV"):
        raise vectors[0].error("describes a block-centred grid, but there is also COORD or ZCORN")
    nz, ny, nx = arrays.shape
    pillars = _complete_array(script.need("COORD"), 6 * (nx + 1) * (ny + 1)).reshape(ny + 1, nx + 1, 2, 3)
    depths = (
        _complete_array(script.need("ZCORN"), 8 * nx * ny * nz).reshape(nz, 2, ny, 2, nx, 2).transpose(0, 2, 4, 1, 3, 5)
    )
    grid, moved = untangled(CornerPointGrid(scale * pillars, scale * depths), allowed)
    if moved.any():
        script.warnings.append(
            f"ZCORN: {moved.sum():,} cells, the first at {arrays.cell_name(int(moved.argmax()))}, have a corner that "
            "lies above an earlier one of its column. It was moved down to that one."
        )
        script.assumes.append("The bound is for the grid after some corners of ZCORN were moved down.")
    return grid


def _blocks(script: Script, arrays: CellArrays, scale: float) -> GridBlocks:
    """The blocks of DX, DY, DZ and TOPS. A layer whose sizes are not given has those of the layer above."""
    everywhere = np.ones(math.prod(arrays.shape), bool)
    sizes = []
    for axis, name in zip((2, 1, 0), ("DX", "DY", "DZ"), strict=True):
        if vector := script.last(f"{name}V"):
            if name in arrays.values:
                raise vector.error(f"contradicts {name}")
            values = _complete_array(vector, arrays.shape[axis]).reshape([-1 if k == axis else 1 for k in range(3)])
            arrays.values[name] = np.broadcast_to(values, arrays.shape).copy()
            arrays.sources[name] = vector
        if name not in arrays.values:
            raise script.error(f"has neither COORD and ZCORN nor {name} to give the cells' sizes")
        given = np.where(np.isnan(arrays.values[name]), 0, np.arange(arrays.shape[0])[:, None, None])
        arrays.values[name] = np.take_along_axis(arrays.values[name], np.maximum.accumulate(given), axis=0)
        sizes.append(arrays.checked(name, everywhere, 0, _FARTHEST).reshape(arrays.shape))
    if "TOPS" in arrays.values:
        # Where it is not given, a block lies on the one above it.
        tops = arrays.values["TOPS"]
        heights = np.cumsum(sizes[2], axis=0) - sizes[2]
        given = np.where(np.isnan(tops), 0, np.arange(arrays.shape[0])[:, None, None])
        stacked = np.take_along_axis(tops - heights, np.maximum.accumulate(given), axis=0) + heights
        arrays.values["TOPS"] = np.where(np.isnan(tops), stacked, tops)
    tops = arrays.checked("TOPS", everywhere, -_FARTHEST, _FARTHEST).reshape(arrays.shape)
    return GridBlocks(scale * np.stack(sizes), scale * tops)


def _fill_pore_volumes(script: Script, arrays: CellArrays, solid: BoolArray, volumes: FloatArray) -> BoolArray:
    """Put PORV among the arrays, and return where it is large enough for a cell to be active.

    A bare grid file keeps all its cells, unless it has a least pore volume.
    """
    bare = not script.within("RUNSPEC") and not script.named("MINPV", "MINPORV", "MINPVV")
    edits = script.within("EDIT")
    multipliers = arrays.values.pop("MULTPV", 1.0)
    geometric = volumes * arrays["PORO"] * arrays["NTG"]
    arrays.values["PORV"] = geometric.reshape(arrays.shape) * multipliers
    arrays.apply(edits, lambda name: name not in (*TRANSMISSIBILITIES, *MULTIPLIERS))
    arrays.values["PORV"] *= arrays.values.pop("MULTPV", 1.0)
    if bare or np.isnan(arrays["PORV"]).all():
        return solid
    arrays.require("NTG", solid, 0)
    arrays.require("PORO", solid & (~np.isnan(arrays["PORO"]) | np.isnan(arrays["PORV"])), 0)
    pores = arrays["PORV"]
    if np.any(wrong := solid & ~((pores >= 0) & np.isfinite(pores))):
        raise script.error(f"the pore volume of cell {arrays.cell_name(int(wrong.argmax()))} is negative or not finite")
    if np.any(solid & (pores > 0) & (pores != geometric)):
        script.assumes.append(
            "MULTPV or PORV changes some pore volumes. The bound takes each as a porosity that is even over its cell, "
            "and leaves out any flow within the volume that was added."
        )
    least = script.record("MINPV", "MINPORV").number("VALUE", 0.0, 0)
    return (pores > 0) & (pores >= np.nan_to_num(arrays["MINPVV"], nan=least))
