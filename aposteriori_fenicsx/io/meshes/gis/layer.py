"""From a layer of features, whatever its file, to polygons with cell arrays and groups."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ....errors import InputError
from ....kernels.numbering import number_rows
from ....kernels.ragged import Ragged
from ....kernels.types import FloatArray, IntArray
from ....mesh.element_lists import MOST_GROUPS
from ....mesh.polytopes import LARGEST_COORDINATE, Polytopes, from_cell_faces
from ...parsing.limits import checked_count

_DEGREES = (
    "The coordinates {} longitudes and latitudes. They are taken as lengths in a plane, so a degree east counts as "
    "much as a degree north, and the data must be in terms of degrees; project the layer first, as to UTM{}."
)
_HEIGHTS = "The polygons have heights that vary. The domain is their plan, without them."
# Each attribute takes a value for every cell, even if only one feature has it.
_MOST_ATTRIBUTES = 1000


def from_features(
    geometries: Sequence[Any], attributes: Sequence[Mapping[str, Any]], *, is_geographic: bool | None
) -> Polytopes:
    """One cell for each polygon, in their order. Vertices at one place are one vertex.

    Args:
        geometries: Of each feature, as in GeoJSON; or None.
        attributes: Of each feature.
        is_geographic: What the file says of its coordinates; None if it does not tell.
    """
    import shapely

    polygons, features = _polygons(geometries)
    rings, ring_cells = shapely.get_rings(polygons, return_index=True)
    coordinates, ring_numbers = shapely.get_coordinates(rings, include_z=True, return_index=True)
    checked_count(len(coordinates), "points")
    plan = np.ascontiguousarray(coordinates[:, :2]) + 0.0
    if len(wrong := np.flatnonzero(~(np.abs(plan) < LARGEST_COORDINATE).all(axis=1))):
        raise _refusal(
            features[ring_cells[ring_numbers[wrong[0]]]], "has a coordinate that is not finite or beyond 1e40"
        )
    if len(wrong := np.flatnonzero(~shapely.is_valid(polygons))):
        raise _refusal(features[wrong[0]], f"is no valid polygon: {shapely.is_valid_reason(polygons[wrong[0]])}")

    # A ring ends with its first point again, so each pair of successive points in it is an edge.
    vertices, first = number_rows(plan.view(np.int64))
    is_edge = (ring_numbers[:-1] == ring_numbers[1:]) & (vertices[:-1] != vertices[1:])
    edges = Ragged.of_table(np.column_stack([vertices[:-1], vertices[1:]])[is_edge])
    polytopes = from_cell_faces(plan[first], edges, ring_cells[ring_numbers[:-1][is_edge]])

    assumes = _about_degrees(plan, is_geographic)
    heights = coordinates[:, 2][np.isfinite(coordinates[:, 2])]
    assumes += (_HEIGHTS,) * bool(len(heights) and np.ptp(heights))
    warnings = list(assumes)
    part_counts = np.bincount(features, minlength=len(geometries))
    if left_out := np.count_nonzero(part_counts == 0):
        warnings.append(f"{left_out:,} features have no polygon, and are left out.")
    if split := np.count_nonzero(part_counts > 1):
        warnings.append(f"{split:,} features have several polygons. Each is a cell, with the feature's attributes.")
    arrays, groups = _arrays_and_groups([attributes[feature] for feature in features])
    # Each polygon has its own copy of its vertices, so the format cannot tell a slit from a common edge.
    return replace(
        polytopes, cell_data=arrays, cell_groups=groups, warnings=tuple(warnings), assumes=assumes, has_seams=True
    )


def _refusal(feature: int, fault: str) -> InputError:
    return InputError(f"feature {feature} {fault} (features count from 0)")


def _polygons(geometries: Sequence[Any]) -> tuple[Any, IntArray]:
    """An array of Shapely's polygons, and the feature of each."""
    import shapely
    from shapely.geometry import shape

    parts = np.empty(len(geometries), object)
    with np.errstate(invalid="ignore"):
        for feature, geometry in enumerate(geometries):
            try:
                parts[feature] = None if geometry is None else shape(geometry)
            except Exception as error:
                # What is wrong with nested lists surfaces in Shapely as almost any kind of exception.
                raise _refusal(feature, f"has a geometry that is not understood: {error!s:.100}") from None
    features = np.arange(len(parts))
    while np.any(shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT):
        parts, wholes = shapely.get_parts(parts, return_index=True)
        features = features[wholes]
    is_cell = (shapely.get_type_id(parts) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(parts)
    if not is_cell.any():
        raise InputError("it has no polygons, and so no cells")
    return parts[is_cell], features[is_cell]


def _about_degrees(points: FloatArray, is_geographic: bool | None) -> tuple[str, ...]:
    """The assumption that comes with longitudes and latitudes.

    If the file does not tell, they are suspected of a layer within their range that is further from the origin than it
    is wide. A model in local coordinates starts at its origin, and one in projected coordinates is out of that range.
    """
    if is_geographic is False or np.any(np.abs(points) > [360, 90]):
        return ()
    if is_geographic:
        return (_DEGREES.format("are", ""),)
    distance = np.hypot(*np.clip(0, points.min(axis=0), points.max(axis=0)))
    if distance <= np.hypot(*np.ptp(points, axis=0)):
        return ()
    return (
        _DEGREES.format("seem to be", '. If they are lengths, say so in a .prj file, or by "crs": null in GeoJSON'),
    )


def _arrays_and_groups(rows: list[Mapping[str, Any]]) -> tuple[dict[str, FloatArray], dict[str, IntArray]]:
    """Attributes that are numbers become arrays, with NaN where they are missing, and those that are text groups.

    The group of the text "sand" in the attribute "soil" is "sand", or "soil:sand" if several attributes are text.
    """
    names = dict.fromkeys(name for row in rows for name in row)
    checked_count(len(names), "attributes", _MOST_ATTRIBUTES)
    arrays = {}
    texts: dict[str, dict[str, list[int]]] = {}
    for name in names:
        given = {cell: row[name] for cell, row in enumerate(rows) if row.get(name) not in (None, "")}
        with suppress(TypeError, ValueError, OverflowError):
            values = np.array(list(given.values()), np.float64)
            arrays[name] = np.full((len(rows), *values.shape[1:]), np.nan)
            arrays[name][list(given)] = values
        members: dict[str, list[int]] = {}
        for cell, value in given.items():
            if isinstance(value, str):
                members.setdefault(value.strip(), []).append(cell)
        if 0 < len(members) <= MOST_GROUPS:
            texts[name] = members
    groups = {
        f"{name}:{text}" if len(texts) > 1 else text: np.array(cells)
        for name, members in texts.items()
        for text, cells in members.items()
    }
    return arrays, groups
