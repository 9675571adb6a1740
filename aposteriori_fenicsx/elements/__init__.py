"""The finite element forms on simplices, and the element matrices of each polytope that are condensed from them.

The paper's Sections 5.6 and 5.8 define three matrices of a polytopal cell: A_MFE, S_FE and M_FE. They are built here
in these steps:

- `forms` states the bilinear forms in UFL, and `kernels` evaluates them on each simplex of the submesh.
- `simplex_roots` gives square roots of those small matrices, so that norms can be evaluated as sums of squares.
- `cell_tree` and `lifting` solve the local Neumann problem, which lifts a cell's face fluxes into its interior.
- `flux_matrices` makes A_MFE of the liftings, and `cell_matrices` joins it with S_FE into one triangular factor.
- `cell_groups` and `grouped_matrices` store the result in the order in which the estimator reads it.

`paper_matrices` has the same matrices in plain NumPy, as the paper writes them. Read that first.
"""
