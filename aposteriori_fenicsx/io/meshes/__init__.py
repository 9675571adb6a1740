"""Mesh formats: one module each, and one line in `known.py`."""
