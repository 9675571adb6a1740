"""Split marked polytopes, on a submesh that stays conforming and nested."""

from .cells import refine

__all__ = ["refine"]
