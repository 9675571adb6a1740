"""What is solved: u = -K∇p and div u = f, with p = g on the Dirichlet boundary and u·n = g_N on the Neumann boundary.

The paper takes f and K constant in each cell, and g = 0. Here they are any formulas, so this folder also bounds what
their integrals leave out: the *oscillation* of the data.

| Module | Has |
|---|---|
| `problem`, `laws` | what a user states |
| `fields`, `ufl_fields`, `formulas/` | the data as expressions, which can be differentiated and enclosed in intervals |
| `selection`, `regions/` | the part of the boundary on which each condition holds |
| `data` | all the data on the simplices of a submesh. Read it first. |
| `permeability`, `source`, `boundary`, `dirichlet` | K, f, g_N and g there |
| `cell_data` | the same by polytopal cell and face, for the schemes |
| `quadrature/`, `moments`, `inequalities` | integrals; P2 on a simplex; Poincaré, trace and Sobolev constants |
| `floating` | the pure Neumann problem: its compatibility condition, and its constant |
| `exact`, `jumps`, `zero_sets` | checks that the data have the regularity which the bound needs |
| `adjoint` | the adjoint problems of flow rates |
"""
