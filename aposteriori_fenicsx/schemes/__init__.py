"""The discretisations: from a mesh and a problem to one flux a face and one pressure a cell. One module a scheme.

All satisfy the paper's assumption "Locally conservative discretization on a polytopal mesh" (Section 5.4): each cell's
outflows add up to its source. They are of two kinds, which `system.System` presents alike to the solvers:

- `cell_centred`: the fluxes are sums over cell pressures, as in `tpfa` and `mpfa`.
- `hybrid`: the scheme has element matrices, as `hfv`, `mimetic`, `vem`, `hho` and `mixed` do. These also satisfy the
  assumption "Locally conservative saddle-point discretization on a polytopal mesh".

`linearization`, `face_law` and `cell_law` put a nonlinear flow law into either kind (Section 6.4).
"""
