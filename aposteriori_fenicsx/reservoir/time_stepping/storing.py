"""Turn a run into the plain arrays of a checkpoint, and back. Collective.

Arrays by cell are by fine cell of the whole mesh, so a run goes on on any number of ranks. Stored files fix the keys:

| Key | Holds |
|---|---|
| `states`, `amounts` | those of `CellContents` |
| `ratios`, `ratios.NAME` | Rs, or zeros; and each other ratio of the fluid |
| `debts` | the mass defect |
| `estimators` | `RunEstimator.cell_squares` |
| `well_sources` | `RunEstimator.well_sources`; it may be absent |
| `levels` | `Merging.levels` |
| `fronts`, `haste` | those of `Fronts`: the crossed cells, and the mobility ratio |
| `sinks` | the wells' sinks in the last step, and those that the upscaling was made for |
| `seconds` | by task |
| the fields of `RunTotals` and `StepControl` | |
"""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.types import FloatArray
from ..clock import TASKS
from ..coarsening.marking import Fronts
from ..coarsening.merging import Merging
from ..coarsening.transfer import CellContents, with_ghosts
from ..estimators.assumptions import WellSource
from ..estimators.estimator import UPWINDING
from ..model import Period
from ..report import Checkpoint
from .loop import TimeLoop
from .reservoir import Reservoir
from .step_control import StepControl
from .totals import RunTotals


def make_checkpoint(loop: TimeLoop) -> Checkpoint:
    """The state of a run at a report time. Every rank gets all of it."""
    reservoir = loop.reservoir
    merging = reservoir.merging
    mesh = reservoir.fine.mesh
    regridder = loop.regridder
    fronts = regridder.fronts if regridder else Fronts(np.zeros(len(merging.levels), bool), 1.0)
    upscaled_sinks = regridder.upscaling.flow.sinks if regridder else reservoir.well_sinks
    by_fine_cell = {
        "states": merging.copied(reservoir.contents.states),
        "ratios": np.zeros(len(merging.levels)),
        "amounts": merging.shared(reservoir.contents.amounts),
        "debts": reservoir.mass_defect,
        "estimators": loop.estimator.cell_squares,
        "fronts": fronts.crossed.astype(np.int64),
        "levels": merging.levels,
        "sinks": np.column_stack([reservoir.well_sinks, upscaled_sinks]),
    }
    for k, name in enumerate(reservoir.fluid.mixture.ratios):
        by_fine_cell[_ratio_key(name)] = merging.copied(reservoir.contents.ratios[:, k])
    return {
        **{key: mesh.gather(rows) for key, rows in by_fine_cell.items()},
        **_field_arrays(loop.totals),
        **_field_arrays(loop.control),
        "haste": np.array(fronts.mobility_ratio),
        "well_sources": loop.estimator.well_sources.copy(),
        "seconds": np.array(mesh.comm.bcast([loop.clock.seconds[task] for task in TASKS])),
    }


def restore_checkpoint(loop: TimeLoop, checkpoint: Mapping[str, Any]) -> None:
    """Put a run that has not yet started in the state of a checkpoint.

    Raises:
        InputError: If the checkpoint does not fit the run's model.
    """
    for record in (loop.totals, loop.control):
        for key, blank in _field_arrays(record).items():
            array = _stored(checkpoint, key, blank.shape).astype(blank.dtype)
            setattr(record, key, array if array.ndim else array.item())
    schedule = loop.reservoir.model.schedule
    done = loop.totals.periods
    if not 0 < done <= len(schedule) or schedule[done - 1].end != loop.totals.time or loop.control.proposal <= 0:
        raise InputError("the checkpoint does not fit this model: it is not at one of its report times")

    merging = _restore_grid(loop, checkpoint)
    _restore_contents(loop.reservoir, merging, schedule[done - 1], checkpoint)
    estimator = loop.estimator
    estimator.cell_squares = _owned_rows(loop.reservoir, checkpoint, "estimators", UPWINDING + 1)
    if "well_sources" in checkpoint:
        estimator.well_sources = _stored(checkpoint, "well_sources", estimator.well_sources.shape).astype(np.int64)
    else:
        # The checkpoint does not say, so any well that was open may have been at its pressure limit.
        for wells in loop.wells[:done]:
            estimator.well_sources[wells.rows] = WellSource.PRESSURE_CONTROLLED
    loop.clock.seconds.update(zip(TASKS, _stored(checkpoint, "seconds", (len(TASKS),)).tolist(), strict=True))


def _restore_grid(loop: TimeLoop, checkpoint: Mapping[str, Any]) -> Merging:
    """Restore what the next grids are made from, and return the checkpoint's own."""
    reservoir = loop.reservoir
    fine = reservoir.fine
    fronts = Fronts(_owned_rows(reservoir, checkpoint, "fronts") > 0, float(_stored(checkpoint, "haste", ())))
    sinks = _stored(checkpoint, "sinks", (fine.mesh.cell_count, 2))[fine.ids].T * fine.in_wells
    reservoir.well_sinks = sinks[0]
    if loop.regridder is None:
        return reservoir.merging
    loop.regridder.fronts = fronts
    upscaling = loop.regridder.upscaling = loop.regridder.upscaling.following(sinks[1])
    # On other ranks the blocks are cut differently. One is merged only if all its cells were.
    stored_levels = _owned_rows(reservoir, checkpoint, "levels")
    levels = np.zeros(len(stored_levels), np.int64)
    for number, level in enumerate(upscaling.hierarchy, 1):
        levels[(np.bincount(level.blocks, stored_levels < number) == 0)[level.blocks]] = number
    return upscaling.merge(levels)


def _restore_contents(reservoir: Reservoir, merging: Merging, period: Period, checkpoint: Mapping[str, Any]) -> None:
    count = reservoir.fine.mesh.cell_count
    m = len(reservoir.scales)
    states = _stored(checkpoint, "states", (count, m + 1))
    if (states[:, 0] <= 0).any():
        raise InputError("the checkpoint holds a pressure that is not positive")
    ratios = np.empty((count, len(reservoir.fluid.mixture.ratios)))
    for k, name in enumerate(reservoir.fluid.mixture.ratios):
        ratios[:, k] = _stored(checkpoint, _ratio_key(name), (count,))
    # A merged cell takes the state of any one of its fine cells.
    ids = np.empty(merging.network.local_count, np.int64)
    ids[merging.parents] = reservoir.fine.ids
    amounts = merging.summed(_owned_rows(reservoir, checkpoint, "amounts", m))
    reservoir.move_to(merging, with_ghosts(CellContents(states[ids], ratios[ids], amounts), merging.network), period)
    reservoir.mass_defect = _owned_rows(reservoir, checkpoint, "debts", m)


def _ratio_key(name: str) -> str:
    return "ratios" if name == "Rs" else f"ratios.{name}"


def _field_arrays(record: RunTotals | StepControl) -> Checkpoint:
    return {entry.name: np.array(getattr(record, entry.name)) for entry in fields(record)}


def _owned_rows(reservoir: Reservoir, checkpoint: Mapping[str, Any], key: str, *row: int) -> FloatArray:
    return _stored(checkpoint, key, (reservoir.fine.mesh.cell_count, *row))[reservoir.fine.owned_ids]


def _stored(checkpoint: Mapping[str, Any], key: str, shape: tuple[int, ...]) -> FloatArray:
    """One of a checkpoint's arrays, checked."""
    array = np.asarray(checkpoint[key]) if key in checkpoint else None
    if array is None or array.shape != shape or array.dtype.kind not in "fiu" or not np.isfinite(array).all():
        raise InputError(f"the checkpoint does not fit this model: {key!r} must be finite numbers of the shape {shape}")
    return array.astype(np.float64)
