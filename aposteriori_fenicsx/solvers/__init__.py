"""The public `solve` and `estimate`, and the iterations behind them.

- `solve` samples the data, discretises and runs the solvers. `settings` checks its arguments.
- `inexact_newton` is the loop of linearization and algebraic steps of the paper's Section 6.4.
- `stopping` has the criteria that end both by the estimators.
- `estimate` bounds a solution's error, with one of the `backends`: the compiled kernels, or DOLFINx.
"""
