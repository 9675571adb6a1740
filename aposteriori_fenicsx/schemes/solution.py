"""What every scheme hands over, and all that the estimators know of it."""

from dataclasses import dataclass, field
from typing import Any

from ..kernels.block_diagonal import BlockDiagonal
from ..kernels.types import FloatArray
from ..mesh.mesh import Mesh
from ..problems.data import Data


@dataclass(frozen=True, eq=False)
class FluxParts:
    """Face fluxes that tell the causes of error apart, where the solvers stopped early.

    Attributes:
        discretization: What the scheme, with its law, gives for the solution's pressures.
        linearization: What the linearised scheme gives for them, less that.
        algebraic: What the extra iterations of the linear solver changed.
        remainder: What was added after those, to balance every cell.
    """

    discretization: FloatArray
    linearization: FloatArray
    algebraic: FloatArray
    remainder: FloatArray


@dataclass(frozen=True)
class LinearSolveRecord:
    """One linear solve: its iterations, and the estimators that the stopping criteria compare, at its end."""

    iterations: int
    spatial: float
    linearization: float
    algebraic: float


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """One flux a face and one pressure a cell, on this rank's cells and their ghosts.

    Attributes:
        mesh: The polytopes.
        data: The problem on their submesh.
        scheme: The scheme's name.
        face_flux: The flow through each face, out of its first cell (see `Faces`).
        pressure: Of each cell. `mesh.gather(solution.pressure)` gives them all, in the mesh's order.
        conductance: If the scheme has element matrices, their inverses W: the outflows of a cell are W times its
            pressure less those of its faces.
        on_simplices: If the solution is an RT0 field on the submesh already, that field, with each simplex a cell.
        parts: With a nonlinear law or adaptive stopping, the fluxes of the solvers' errors.
        steps: In those cases, one for each linear solve.
        iterations: Of the linear solver, in all.
        failed: Whether a solver missed its tolerance, other than by the user's limit on the linear iterations.
        warnings: Sentences.
        seconds: The time of the solve, with the integration of the data.
        line_flow: With leaks on inner faces, the flow into them on each face. Half of it comes from either cell, beside
            the face's flux.
        vertical_flow: With a leakance, the flow from each cell down to the next active one.
        operator_cache: The `Operators` of its mesh and data, once something has built them, so that a second estimate
            is cheap. They hold nothing of the fluxes, and emptying this changes no result.
    """

    mesh: Mesh
    data: Data
    scheme: str
    face_flux: FloatArray
    pressure: FloatArray
    conductance: BlockDiagonal | None = None
    on_simplices: "Solution | None" = None
    parts: FluxParts | None = None
    steps: tuple[LinearSolveRecord, ...] = ()
    iterations: int = 0
    failed: bool = False
    warnings: tuple[str, ...] = ()
    seconds: float = 0.0
    line_flow: FloatArray | None = None
    operator_cache: dict[tuple[Mesh, Data], Any] = field(default_factory=dict)
    vertical_flow: FloatArray | None = None

    @property
    def head(self) -> FloatArray:
        """p - G·x in each cell, which is what drives the flow. Without gravity it is the pressure."""
        return self.pressure - self.mesh.centroids @ self.data.gravity if self.data.gravity.any() else self.pressure

    @property
    def nonlinear_iterations(self) -> int:
        """The steps of Newton's method or the fixed point; zero for Darcy's law."""
        return len(self.steps) if self.data.law else 0

    def __repr__(self) -> str:
        return f"<Solution by {self.scheme} on {self.mesh.cell_count} cells>"
