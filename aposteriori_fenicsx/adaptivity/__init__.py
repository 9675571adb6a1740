"""Marking, and the loops that refine a mesh until a tolerance is proven."""
