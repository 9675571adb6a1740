"""Check polytopes, and cut them into a conforming simplicial submesh."""

from .cells import subdivide

__all__ = ["subdivide"]
