"""Polytopes, their simplicial submesh, and the ways to make, merge, split and distribute them."""
