"""The files that a reservoir run writes as it goes."""
