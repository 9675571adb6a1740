"""From reconstructions to bounds, by cell and by cause.

The error of a flux u_h in H(div) has two orthogonal parts, ‖u - u_h‖² = N² + R²: the paper's theorem "Error
characterization" (Section 4.6). N is the nonconformity of u_h, and R the dual norm of its residual.

| Module | Gives |
|---|---|
| `polygonal` | the paper's main theorem: N by element matrices (Section 5.9). Read it first. |
| `nonconformity` | the bound of N by each method |
| `residual` | the bound of R: the oscillation of the source and of the Neumann data |
| `terms` | both together, cell by cell, under Darcy's law |
| `gap`, `residual_energy` | the same under a nonlinear law, by the duality gap |
| `exchange_terms`, `exchange_residual` | the same with leaks, Robin conditions and barriers |
| `components` | η_sp, η_lin and η_alg, by which the solvers stop (Section 6.7) |
| `lower`, `brackets` | a lower bound of the error, and two-sided bounds of flow rates and mean pressures |
| `monotone_brackets`, `pair_distance`, `law_integrals` | those brackets under a nonlinear law |
| `true_error` | ‖u - u_h‖ itself, where the exact solution is known |
| `estimation`, `bound` | the whole of `estimate`, and its result |
| `diagnosis`, `mixed_reference`, `mismatch_fits`, `findings` | why a solution is off, where the mesh is not why |
| `functions` | the results as DOLFINx functions |
"""
