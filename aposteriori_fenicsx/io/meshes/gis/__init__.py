"""Polygons from GeoJSON and from shapefiles. Their attributes become cell arrays and groups."""

from .geojson import read as read_geojson
from .shapefiles import read as read_shapefile

__all__ = ["read_geojson", "read_shapefile"]
