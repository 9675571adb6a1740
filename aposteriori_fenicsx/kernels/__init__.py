"""Ragged arrays, small dense matrices, vector types, and how loops are compiled and cached."""
