"""The paper's steady linear method in plain UFL, DOLFINx and petsc4py.

The paper is M. Vohralík and S. Yousef, *A posteriori error estimates and adaptivity for locally conservative methods*.
Read the modules in this order:

    spaces            DOLFINx functions from arrays by simplex, and back
    mixed_problem     RT0–P0 mixed finite elements
    lifting           from face fluxes to an equilibrated flux, by local Neumann problems (Section 5.6)
    point_values      the paper's rules for a potential at the vertices (Section 5.7)
    potentials        continuous P1 and P2 potentials (Sections 4.9 and 5.8)
    element_matrices  A_MFE, S_FE and M_FE (Sections 5.6 and 5.8)
    theorems          the two Prager–Synge estimates (Sections 4.10 and 5.9)

`linear_algebra` sets up PETSc, and `backend` hands the estimates to the rest of the package. The forms are those of
`elements/forms.py`. The paper's element K is a *cell* or *polytope* here, since K is the permeability. All functions
are collective, and arrays have rows for what this rank owns.
"""
