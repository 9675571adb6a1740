"""Abaqus input files: flat ones, and parts that an assembly places as instances."""

from .cells import read

__all__ = ["read"]
