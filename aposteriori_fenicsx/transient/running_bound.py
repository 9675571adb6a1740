"""The bound so far, and how each part of a step adds to it.

With e = p - ζ and a weight μ > 1, the quantity that is bounded is

    Q(t) = ∫ ‖U - U_h‖² dt + (μ/2) ‖e(t)‖_S².

A mismatch and a residual add to Q. A jump of ζ, and a residual of the form S ρ, add √(μ/2) times their norm in S to
its root. Two weights are followed side by side, since which is better shows only at the end.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from ..kernels.types import FloatArray
from ..parallel.exchange import reduced

# With 2 the bound is the sum of the squared mismatch and the squared residual. Where the solution follows its data at
# once, each of those is the whole temporal error, and 4 counts it 4/3 times instead of twice.
WEIGHTS = (2.0, 4.0)


@dataclass(frozen=True, eq=False)
class RunningBound:
    """Its methods are collective.

    Attributes:
        comm: The ranks.
        squares: Shape (weights, owned cells): the cells' shares of the bounds of Q.
        causes: For the present step alone, each component's square by owned cell.
    """

    comm: MPI.Comm
    squares: FloatArray
    causes: dict[str, FloatArray]

    def totals(self) -> FloatArray:
        """The bound of Q for each weight."""
        return reduced(self.comm, self.squares.sum(axis=1))

    def least(self) -> FloatArray:
        """The squares by cell for the better weight."""
        return self.squares[np.argmin(self.totals())]

    def plus(self, squares: FloatArray, causes: dict[str, FloatArray]) -> "RunningBound":
        """With these squares added."""
        added = {cause: self.causes.get(cause, 0.0) + values for cause, values in causes.items()}
        return RunningBound(self.comm, self.squares + squares, self.causes | added)

    def plus_root(self, norms: FloatArray, cause: str) -> "RunningBound":
        """With a norm in S, given by owned cell, added to the root.

        (a + b)² = a² (1 + b/a) + b² (1 + a/b) says how the cells share the result.
        """
        squares = norms**2
        added = math.sqrt(self.comm.allreduce(float(squares.sum())))
        if not added:
            return self
        halves = np.array(WEIGHTS) / 2
        a = np.sqrt(self.totals())
        b = np.sqrt(halves) * added
        grown = replace(self, squares=self.squares * (1 + b / np.where(a > 0, a, np.inf))[:, None])
        return grown.plus(np.outer(halves * (1 + a / b), squares), {cause: squares})
