"""Run a model."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..linalg.options import RESERVOIR, PetscOptions
from .model import Model
from .options import Options
from .report import Report
from .time_stepping.loop import TimeLoop
from .time_stepping.reporting import make_report
from .time_stepping.storing import restore_checkpoint


def simulate(model: Model, options: Options | None = None, start: Mapping[str, Any] | None = None) -> Iterator[Report]:
    """Run the model's schedule, and give a report at the end of each period. Collective, also in failure.

    The estimate bounds the dual norm of the residual and the nonconformity, not the error in oil rates.

    Args:
        model: The reservoir.
        options: How to run it.
        start: What `Report.checkpoint` gave, to go on from there.

    Raises:
        InputError: At once, if the model or the checkpoint is wrong.
        ComputationError: From the iterator, if Newton fails however short the step.

    Examples:
        The fluids are incompressible, so until water breaks through, 10 m³ of it drive out 10 m³ of oil.

        >>> import aposteriori_fenicsx as ap
        >>> from aposteriori_fenicsx import reservoir as rs
        >>> mesh = ap.generate_mesh("cartesian", [10, 1], [[0, 0], [100, 10]])
        >>> linear = rs.Curve([0, 1], [0, 1])
        >>> injector = rs.Injector(stream="water", rate=1 / rs.DAY)
        >>> wells = [
        ...     rs.Well(name="in", cells=[0], factors=[1e-12], control=injector),
        ...     rs.Well(name="out", cells=[9], factors=[1e-12], control=rs.Producer(pressure=1e7)),
        ... ]
        >>> model = rs.Model(
        ...     grid=rs.Grid(mesh=mesh, permeability=1e-12),
        ...     fluids=[rs.BlackOil(oil=rs.Liquid(viscosity=1e-3), water=rs.Liquid(viscosity=1e-3))],
        ...     saturation_functions=[rs.SaturationFunctions(water=linear, oil_in_water=linear)],
        ...     initial=rs.Explicit(pressure=1e7),
        ...     schedule=[rs.Period(end=10 * rs.DAY, wells=wells)],
        ... )
        >>> [report] = ap.simulate(model)
        >>> print(report.wells.produced[1, report.component_names.index("oil")].round(2))
        10.0
    """
    options = options or Options()
    petsc_options = PetscOptions(options.petsc)
    # Data that overflow are refused with their cause.
    with np.errstate(all="ignore"), petsc_options.applied(RESERVOIR):
        loop = TimeLoop(model, options)
        if start is not None:
            restore_checkpoint(loop, start)
    return _reports(loop, petsc_options)


def _reports(loop: TimeLoop, petsc_options: PetscOptions) -> Iterator[Report]:
    while loop.totals.periods < len(loop.reservoir.model.schedule):
        # An iterate that overflows fails Newton's own tests, and its step is cut.
        with loop.clock.on("solve"), np.errstate(all="ignore"), petsc_options.applied(RESERVOIR):
            history, flows = loop.run_period()
            report = make_report(loop, history, flows)
        yield petsc_options.with_warnings(report)
