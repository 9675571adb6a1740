"""Distributed sparse matrices, multigrid, and PETSc's solvers."""
