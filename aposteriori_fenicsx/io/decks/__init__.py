"""Reservoir decks and grids in the ECLIPSE format.

`scanning` cuts the files into keywords and records by the table in `keywords`, and `items` parses each record. Then one
module for each part of a deck turns its keywords into the model: `geometry`, `connections`, `fluids`, `initial`,
`schedule` with `wells`, and `vectors`. `reading` puts them together.

To support a keyword, give it a rule in `keywords.RULES`, and read its items in the module of its part. An item that is
given but never read stops the run, so nothing is dropped in silence.
"""

from .reading import Deck, read_deck

__all__ = ["Deck", "read_deck"]
