"""Reservoir decks and grids in the ECLIPSE format."""

from .reading import read_deck

__all__ = ["read_deck"]
