"""Split and merge the cells of a reservoir between time steps."""

import numpy as np

from ...kernels.types import FloatArray, IntArray
from ...parallel.exchange import anywhere
from ..checks import by_cell, regions_of
from ..coarsening.hierarchy import build_levels
from ..coarsening.marking import Fronts, MarkingIndicators, find_fronts, mark
from ..coarsening.merging import MergeLevel
from ..coarsening.transfer import transfer
from ..coarsening.upscaling import Upscaling
from ..discretisation.time_step import StepIterate
from ..estimators.estimator import UPWINDING
from ..model import Explicit, Period
from ..options import Options
from .estimating import SolvedStep
from .reservoir import Reservoir


class Regridder:
    """The refinement and derefinement of cells in the paper's adaptive algorithm (Section 7). Collective.

    Attributes:
        upscaling: The blocks that may be merged, and the flow that their transmissibilities carry.
        fronts: Those of the last accepted step.
    """

    def __init__(self, reservoir: Reservoir, options: Options) -> None:
        self._reservoir = reservoir
        self._options = options
        self.upscaling = Upscaling.at_rest(reservoir.fine, _hierarchy(reservoir, options))
        self.fronts = Fronts(np.zeros(reservoir.fine.network.owned_count, bool), 1.0)

    def has_fronts(self) -> bool:
        """Whether any has moved in the last step."""
        return anywhere(self._reservoir.fine.mesh.comm, self.fronts.crossed)

    def fronts_of(self, end: StepIterate) -> Fronts:
        """Those of a step that has not yet been accepted."""
        reservoir = self._reservoir
        changes = (end.properties.amounts - reservoir.properties.amounts) * reservoir.scales
        return find_fronts(reservoir.merging, changes, end.properties.values[:, reservoir.fluid.mixture.total_mobility])

    def regrid(self, period: Period, length: float, cell_squares: FloatArray) -> bool:
        """Split and merge for a step of this length, by the last one's estimators. Returns whether the grid changed."""
        upscaling, levels = self._mark(length, cell_squares, self.fronts)
        return self._change_grid(period, upscaling, levels)

    def refine(self, period: Period, solved: SolvedStep) -> bool:
        """Only split, by the estimators of a step that is to be taken again. Returns whether the grid changed."""
        upscaling, levels = self._mark(solved.step.length, solved.estimate.cells, self.fronts_of(solved.end))
        return self._change_grid(period, upscaling, np.minimum(levels, self._reservoir.merging.levels))

    def _mark(self, length: float, cell_squares: FloatArray, fronts: Fronts) -> tuple[Upscaling, IntArray]:
        """The upscaling for the wells' latest flows, and the level that each owned fine cell should have."""
        reservoir = self._reservoir
        upscaling = self.upscaling.following(reservoir.well_sinks)
        indicators = MarkingIndicators(
            upwinding=cell_squares[:, UPWINDING],
            volume_fractions=reservoir.merging.copied(reservoir.properties.amounts * reservoir.scales),
            fronts=fronts,
        )
        return upscaling, mark(reservoir.merging, upscaling, indicators, length=length, options=self._options)

    def _change_grid(self, period: Period, upscaling: Upscaling, levels: IntArray) -> bool:
        reservoir = self._reservoir
        old = reservoir.merging
        if upscaling is self.upscaling and not anywhere(reservoir.fine.mesh.comm, levels != old.levels):
            return False
        self.upscaling = upscaling
        new = upscaling.merge(levels)
        contents = transfer(
            old,
            new,
            reservoir.contents,
            properties=reservoir.properties,
            fluid=reservoir.fluid,
            scales=reservoir.scales,
            gravity=reservoir.model.gravity,
            limited=reservoir.fluid.limited_ratios(period),
        )
        moved = new.shared(contents.amounts) - old.shared(reservoir.contents.amounts)
        reservoir.moved = moved + reservoir.moved if len(reservoir.moved) else moved
        reservoir.move_to(new, contents, period)
        return True


def _hierarchy(reservoir: Reservoir, options: Options) -> tuple[MergeLevel, ...]:
    """The blocks of a reservoir in its initial state."""
    model = reservoir.model
    mesh = model.grid.mesh
    ids = reservoir.fine.ids
    boxes = None
    if model.grid.indices is not None:
        boxes = by_cell(model.grid.indices, mesh.cell_count, "the indices", 3)[ids].astype(np.int64)
    zones = np.zeros(len(ids), np.int64)
    if not isinstance(model.initial, Explicit):
        zones = regions_of(model, "equilibrium", len(model.initial))[ids]
    count = options.levels or (2 if mesh.dimension == 2 else 1)
    return build_levels(reservoir.fine, boxes=boxes, zones=zones, initial=reservoir.properties, count=count)
