"""GeoJSON: a collection of features, one feature, or a bare geometry."""

import json
import re
from pathlib import Path
from typing import Any

from ....errors import InputError
from ....mesh.polytopes import Polytopes
from ...parsing.text import decode
from .layer import from_features

# Most of EPSG's geographic systems have codes from 4000 to 4999. The few projected ones there have large coordinates.
_GEOGRAPHIC = re.compile(r"CRS:?(?:84|83|27)|EPSG\D+(?:[\d.]+[:/])?4\d{3}\b", re.IGNORECASE)


def read(path: Path, data: bytes) -> Polytopes:
    """The polygons, in the order of their features."""
    try:
        document = json.loads(decode(data))
    except json.JSONDecodeError as error:
        raise InputError(f"is cut off, or no JSON: {error}") from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError("is no GeoJSON: its lists are nested too deeply, or a number is too long") from None
    if not isinstance(document, dict) or document.get("type") in (None, "Topology"):
        raise InputError('is JSON, but no GeoJSON, which has a "type" such as "FeatureCollection"')
    if document["type"] == "FeatureCollection":
        features = document.get("features")
    else:
        features = [document if document["type"] == "Feature" else {"geometry": document}]
    if not isinstance(features, list):
        raise InputError('it has no list of "features"')
    for number, feature in enumerate(features):
        if not (isinstance(feature, dict) and "geometry" in feature and isinstance(_properties(feature), dict)):
            raise InputError(
                f'feature {number} has no "geometry", or "properties" without names (features count from 0)'
            )
    return from_features(
        [feature["geometry"] for feature in features],
        [_properties(feature) for feature in features],
        is_geographic=_is_geographic(document),
    )


def _properties(feature: dict[str, Any]) -> Any:
    return feature.get("properties") or {}


def _is_geographic(document: dict[str, Any]) -> bool | None:
    """The standard has only degrees, but its forerunner's "crs" is still written, and many files hold lengths."""
    if "crs" not in document:
        return None
    if document["crs"] is None:
        return False
    return True if _GEOGRAPHIC.search(str(document["crs"])[:1000]) else None
