"""The cells to refine, as polygons in the world's coordinates."""

import re
from typing import Any

import numpy as np

from .result import ModflowBound


def refinement_features(bound: ModflowBound) -> dict[str, Any]:
    """A FeatureCollection with an anticlockwise polygon for each cell, its indices, and its share of the error."""
    grid = bound.grid
    indices = bound.to_refine
    nodes = np.ravel_multi_index(tuple(indices.T - 1), grid.shape)
    shares = bound.grid_cells.take(nodes) ** 2 / (np.sum(bound.grid_cells**2) or 1.0)
    rings = grid.rings.take(nodes % grid.column_count)
    points = grid.in_world(grid.points[rings.values]).tolist()
    is_clockwise = grid.signed_areas[nodes % grid.column_count] < 0
    features = []
    for row, (start, end) in enumerate(zip(rings.offsets[:-1].tolist(), rings.offsets[1:].tolist(), strict=True)):
        ring = [*points[start:end], points[start]]
        own = dict(zip(grid.index_names, indices[row].tolist(), strict=True))
        features.append(
            {
                "type": "Feature",
                "properties": own | {"node": int(nodes[row]) + 1, "share": float(shares[row])},
                "geometry": {"type": "Polygon", "coordinates": [ring[::-1] if is_clockwise[row] else ring]},
            }
        )
    code = re.fullmatch(r"\W*EPSG:(\d+)\W*", grid.crs or "", re.IGNORECASE)
    crs = {"crs": {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{code[1]}"}}} if code else {}
    return {"type": "FeatureCollection", **crs, "features": features}
