"""Reconstructions: from face fluxes to an equilibrated flux in H(div), and from cell pressures to a potential in H¹.

Those are the two fields of the Prager–Synge inequality. From the paper are `flux` (Section 5.6), `point_values`
(Sections 5.7 and 5.8) and the averaged potential of `quadratic_potential` (Section 4.9). `operators` keeps the element
matrices that they share. The rest goes beyond the paper:

- `equilibration` and `spanning_forest` equilibrate fluxes that do not balance, as after an inexact solve.
- `dirichlet_extension` and `extension_integrals` give a potential the exact Dirichlet data.
- `curls` and `best_pair` make fields of higher order, for the lower bound and the brackets of flow rates.
- `law_fields` and `law_potential` serve nonlinear flow laws.
- `exchange_fluxes`, `exchange_matrices` and `one_sided` serve leaks, Robin conditions and barriers.
"""
