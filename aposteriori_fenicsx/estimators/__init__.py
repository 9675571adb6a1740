"""From reconstructions to bounds, by cell and by cause."""
