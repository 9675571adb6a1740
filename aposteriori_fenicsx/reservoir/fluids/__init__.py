"""Fluids. Each turns a cell's unknowns into the properties of its phases, with their derivatives.

The rest of the simulator knows a fluid only as a `fluid.Fluid`, and never asks which kind it is. To add one:

1. Describe it in `description.py`, as a frozen dataclass of what a user gives for one region.
2. Write a module with a class that has the members of `Fluid`, and register its kernel for `advance_cells`. Its
   `Mixture` names its phases, its components and its ratios, such as Rs. The fluxes, wells, solvers, estimators,
   coarsening, checkpoints and output all follow from that. `pvt.py`, `live_oil.py`, `duals.py`, `safeguards.py` and
   `equilibrium.py` have parts to build it from.
3. Add a line to `_FLUIDS` in `kinds.py`, and one to `FLUIDS` in `tests/reservoir_cases.py`. The tests then check its
   derivatives, its flash and its Jacobian, and flood a reservoir with it.
"""
