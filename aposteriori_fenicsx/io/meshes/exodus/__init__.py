"""Exodus II, with standard elements, polygons and polyhedra. Blocks and sets become groups."""

from .cells import read

__all__ = ["read"]
