"""Multiphase compositional flow, its error estimate and its adaptive algorithm: Section 7 of the paper.

The paper is Vohralík and Yousef, *A posteriori error estimates and adaptivity for locally conservative methods*. Every
section number in this package is one of its. One time step goes through these functions:

| What happens | Where | Section |
|---|---|---|
| the command reads a deck, and writes the reports | `cli.commands.simulate`, then `runs.reservoir.run_deck` | |
| each period of the schedule is run | `simulation.simulate`, then `time_stepping.loop.TimeLoop.run_period` | 7 |
| the grid and the step's length are chosen | `time_stepping.loop.TimeLoop.take_step` | 7, the algorithm |
| the equations are set up | `time_stepping.stepping.Stepper.set_up` | 7.5 |
| and evaluated: properties, wells, flows | `discretisation.time_step.TimeStep.evaluate` | 7.1, 7.5 |
| Newton's method iterates | `solvers.newton.solve_step` | 7.6 |
| and in it the linear solver | `solvers.linear.LinearSolver.solve` | 7.7 |
| until their errors are small enough | `solvers.stopping.StoppingTests` | 7, the algorithm |
| the step's errors are estimated | `estimators.estimator.StepEstimator.estimate` | 7.8 to 7.10 |
| it is taken again, or accepted | `time_stepping.loop.TimeLoop.accept` | 7, the algorithm |

The names in `__init__.pyi` are the public interface.
"""

from typing import Any

import lazy_loader

# Names load on first use, so that the command can list the options without starting MPI, PETSc or Numba.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    from ..arguments import checking_kinds

    globals()[name] = value = checking_kinds(_load(name))
    return value
