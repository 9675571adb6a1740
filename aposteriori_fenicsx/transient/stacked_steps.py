"""Another program's steps on a stack of layers."""

import time
from collections.abc import Callable, Iterator, Mapping

from ..kernels.types import FloatArray
from ..mesh.mesh import Mesh
from ..problems.problem import Darcy
from ..problems.transient.time_grid import snapped
from ..problems.transient.timeline import Timeline
from ..reconstruction.operators import Operators
from ..schemes.foreign import SCHEME
from ..schemes.stacked_foreign import stacked_cell_values, stacked_face_flux, stacked_vertical_flow
from ..schemes.warped_faces import fit_keeping_cells
from .frame import Frame
from .march import METHODS, March
from .modes import Piece
from .stepping import StepSolution
from .time_step import TimeStep


def stacked_evolution(
    mesh: Mesh, problem: Darcy, ends: FloatArray, flows: Callable[[int], Mapping[str, FloatArray]]
) -> Iterator[TimeStep]:
    """As `estimate_steps`, on a stack and without gravity. Collective.

    Args:
        mesh: From `stack_layers`.
        problem: With `storage` and `initial`.
        ends: The times at which the steps end.
        flows: From a step's number, counted from 0, to the arrays of `stacked_solution`. It is called in order.
    """
    started = time.perf_counter()
    mesh = fit_keeping_cells(mesh, problem)
    timeline = Timeline(mesh, problem, float(ends[-1]))
    frame = Frame(mesh, timeline, on_simplices=False, polygonal=True)
    numbers = iter(range(len(ends)))

    def stepper(piece: Piece, at: Operators, head: FloatArray, length: float) -> StepSolution:
        given = flows(next(numbers))
        return StepSolution(
            face_flux=stacked_face_flux(mesh, frame.data, at.cell_data, given["flux"]),
            head=stacked_cell_values(mesh, given["pressure"], "pressure"),
            vertical_flow=stacked_vertical_flow(mesh, at.cell_data, given["vertical_flow"]),
        )

    return March(frame, SCHEME, METHODS, "corrected").steps(stepper, snapped(ends, timeline.borders), started)
