"""Reservoir decks and grids in the ECLIPSE format."""

from .reading import Deck, read_deck

__all__ = ["Deck", "read_deck"]
