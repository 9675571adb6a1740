"""Guaranteed error bounds for Darcy flow on polygonal and polyhedral meshes."""
