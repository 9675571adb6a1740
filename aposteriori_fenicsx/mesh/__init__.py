"""Polytopes, their simplicial submesh, and the ways to make, merge, split and distribute them.

A mesh passes through three forms:

- `polytopes.Polytopes`: points, faces and their cells, as a file or a generator gives them. `repair` mends these.
- `fragment.Fragment`: simplices that each know their polytope, made by `subdivision`. `agglomeration` and `refinement`
  work on this form, and `distribution` sends it between ranks.
- `mesh.Mesh`: one rank's cells and their ghosts, with their `submesh` and `faces`. All else takes this form.
"""
