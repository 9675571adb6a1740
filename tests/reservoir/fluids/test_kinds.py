"""A new fluid is one class and one line in the table."""

from dataclasses import dataclass, replace

import pytest
from reservoir_cases import DARCY, FLUIDS, flood, run

from aposteriori_fenicsx.reservoir import BlackOil, Options, simulate
from aposteriori_fenicsx.reservoir.fluids import kinds
from aposteriori_fenicsx.reservoir.fluids.black_oil import BlackOilFluid


@dataclass(frozen=True, eq=False, kw_only=True)
class WithSecondRatio(BlackOil):
    pass


class FluidWithSecondRatio(BlackOilFluid):
    def __init__(self, regions, functions):
        super().__init__(regions, functions)
        self.mixture = replace(self.mixture, ratios=("Rs", "2 Rs"))

    def properties(self, states, conditions):
        properties = super().properties(states, conditions)
        properties.ratios[:, 1] = 2 * properties.ratios[:, 0]
        return properties


def test_a_further_ratio_passes_through_adaptive_grids_checkpoints_and_reports(monkeypatch):
    monkeypatch.setitem(kinds._FLUIDS, WithSecondRatio, FluidWithSecondRatio)
    plain = flood("black oil", count=2, permeability=DARCY / 4)
    model = replace(plain, fluids=[WithSecondRatio(**vars(FLUIDS["black oil"][0]))])
    checkpoint = next(simulate(model, Options(adapt="mesh"))).checkpoint()
    assert checkpoint["ratios.2 Rs"] == pytest.approx(2 * checkpoint["ratios"])
    assert checkpoint["levels"].any()
    last = run(model, checkpoint, adapt="mesh")[-1]
    assert last.cells.ratios["2 Rs"] == pytest.approx(2 * run(plain, adapt="mesh")[-1].cells.ratio, rel=1e-3)
