"""Grids in the ECLIPSE format: GRDECL files, and the grid of a deck."""

from pathlib import Path

from ...mesh.fragment import Fragment
from ..decks.meshing import read_grid


def read(path: Path, data: bytes) -> Fragment:
    """The file is read again, with those that it includes."""
    return read_grid(path)
