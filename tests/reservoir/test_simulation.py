import json
from dataclasses import replace

import numpy as np
import pytest
from reservoir_cases import BAR, CAPILLARY, DARCY, FLUIDS, box, column, flood, run

from aposteriori_fenicsx.errors import InputError
from aposteriori_fenicsx.reservoir import (
    Connections,
    Curve,
    Explicit,
    Injector,
    LiveOil,
    Options,
    PressureTable,
    Producer,
    StepLimits,
    simulate,
)

# The mesh is cut across z, so that both wells cross all ranks. One connection joins its two ends.
ON_RANKS = """
import json, sys
sys.path.insert(0, sys.argv[1])
from reservoir_cases import *
from aposteriori_fenicsx.reservoir import Connections
mesh, whole = (box([4, 4, 12], [60.0, 60.0, 200.0], comm=comm) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF))
pairs = np.vstack([whole.faces.cells[~whole.faces.on_boundary], [[5, 185]]])
found = {}
for name, grid, options in (
    ("fixed", {}, {"adapt": "none"}),
    ("far connection", {"connections": Connections(pairs, 3 * DARCY)}, {"adapt": "none", "linear_solver": "ilu"}),
    ("mpfa", {"permeability": DARCY * (0.2 * np.eye(3) + 0.05)}, {"adapt": "none", "scheme": "mpfa"}),
    ("adaptive", {}, {"adapt": "all"}),
):
    reports = simulate(flood("black oil", mesh, count=2, **grid), Options(**options))
    saved = next(reports).checkpoint()
    last = next(reports)
    alone = run(flood("black oil", whole, count=2, **grid), saved, **options)[-1]
    found[name] = [[one.wells.produced[1, 1], one.estimate, one.mass_balance] for one in (last, alone)]
if mesh.comm.rank == 0:
    print(json.dumps(found))
"""


def test_ranks_agree_and_any_number_goes_on_from_their_checkpoint(mpirun, request):
    runs = [mpirun(ranks, "-c", ON_RANKS, request.config.rootpath / "tests") for ranks in (1, 3)]
    assert [one.returncode for one in runs] == [0, 0], runs[0].stderr + runs[1].stderr
    one, three = (json.loads(one.stdout) for one in runs)
    for name, ((oil, estimate, _), _) in one.items():
        for found in three[name]:
            assert found[0] == pytest.approx(oil, rel=0.03 if name == "adaptive" else 1e-3)
            assert found[1] == pytest.approx(estimate, rel=0.3 if name == "adaptive" else 1e-3)
            assert found[2] < 1e-12


@pytest.mark.parametrize("adapt", ["none", "all"])
def test_a_run_goes_on_from_its_checkpoint_to_the_same_result(adapt):
    model, options = flood("black oil"), Options(adapt=adapt)
    reports = simulate(model, options)
    saved = next(reports).checkpoint()
    whole, rest = list(reports)[-1], list(simulate(model, options, saved))
    assert [report.index for report in rest] == [1, 2, 3] and rest[-1].steps == whole.steps
    assert rest[-1].wells.produced == pytest.approx(whole.wells.produced, rel=1e-3)
    assert rest[-1].estimate == pytest.approx(whole.estimate, rel=0.03)
    with pytest.raises(InputError, match="checkpoint does not fit"):
        simulate(flood("black oil", box([3, 3], [1.0, 1.0])), options, saved)


@pytest.mark.parametrize("adapt", ["none", "solvers"])
@pytest.mark.parametrize(
    "name", ["SPE1CASE1_eclipse", "SPE1CASE2_eclipse", "SPE1CASE2_2P_eclipse", "SPE1CASE2_OILGAS_flow2022.10"]
)
def test_spe1_follows_eclipse_and_flow(public_data, name, adapt):
    from aposteriori_fenicsx.io.decks import read_deck

    reports = run(read_deck(public_data / "reservoir" / "spe1" / f"{name.rpartition('_')[0]}.DATA"), adapt=adapt)
    known = np.genfromtxt(
        public_data / "reservoir" / "results" / f"{name}.csv", delimiter=",", names=True, deletechars=""
    )
    oil, barrel, psi = reports[0].component_names.index("oil"), 0.158987294928, 0.06894757293 * BAR
    producer, injector = map(reports[0].wells.names.index, ("PROD", "INJ"))
    rates = np.array([report.wells.production_rates[producer] for report in reports])
    curves = {
        "FOPT_[STB]" if "flow" in name else "WOPT:PROD_[STB]": [
            r.wells.produced[producer, oil] / barrel for r in reports
        ],
        "FOPR_[STB/DAY]": rates[:, oil] * 86400 / barrel,
        "WBHP:PROD_[PSIA]": [report.wells.pressures[producer] / psi for report in reports],
        "WBHP:INJ_[PSIA]": [report.wells.pressures[injector] / psi for report in reports],
    }
    if "2P" not in name:
        curves["FGOR_[MSCF/STB]"] = rates[:, -1] / rates[:, oil] * barrel / 28.316846592
    for key, values in curves.items():
        assert np.abs(values - known[key]).max() < (0.005 if "OPT" in key else 0.03) * known[key].max(), key
    assert reports[-1].mass_balance < 1e-12


def with_well(model, **changes):
    period = model.schedule[0]
    return replace(model, schedule=[replace(period, wells=[replace(period.wells[0], **changes)])])


def with_period(model, **changes):
    return replace(model, schedule=[replace(model.schedule[0], **changes)])


SHORT = PressureTable([100 * BAR], [1.2], [1e-3])
FAULTS = {
    "porosity is not above 0": lambda: flood(porosity=0.0),
    "permeability is negative in cell 0": lambda: flood(permeability=-1.0),
    "permeability is not positive definite": lambda: flood(permeability=[[1.0, 2.0], [2.0, 1.0]]),
    "has the shape": lambda: flood(porosity=[0.1, 0.2]),
    "not a finite number": lambda: flood(depths=np.nan),
    "saturation regions must be whole numbers from 0 to 0": lambda: flood(saturation_regions=1),
    "cells of the connections": lambda: flood(connections=Connections([[0, 100]], DARCY)),
    "cells of well 'in'": lambda: with_well(flood(), cells=[-1]),
    "did you mean 'water'": lambda: with_well(flood(), control=Injector(stream="watr")),
    "limits of well 'in'": lambda: with_well(flood(), control=Producer(rates={"oil": -1.0})),
    "must end later": lambda: with_period(flood(), end=0.0),
    "steps, and the limit": lambda: with_period(flood(), limits=StepLimits(longest=1e-3)),
    "not shares of one": lambda: replace(flood(), initial=Explicit(pressure=BAR, water=1.2)),
    "the fluid has no gas": lambda: replace(flood(), initial=Explicit(pressure=BAR, gas=0.1)),
    "'water' of saturation region 0 is missing": lambda: replace(
        flood(), saturation_functions=[replace(CAPILLARY, water=None)]
    ),
    "must increase": lambda: replace(flood(), saturation_functions=[replace(CAPILLARY, water=Curve([1, 0], [0, 1]))]),
    "undersaturated rows": lambda: replace(
        flood(), fluids=[replace(FLUIDS["black oil"][0], oil=LiveOil([1, 2], [SHORT] * 2))]
    ),
    "gas contact must not lie below": lambda: column(gas_contact=90.0),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_wrong_model_is_refused_before_the_run(message):
    with pytest.raises(InputError, match=message):
        simulate(FAULTS[message]())


@pytest.mark.parametrize(
    "options",
    [{"adapt": "grid"}, {"adapt": "none,mesh"}, {"gamma_lin": 0}, {"levels": 1.5}, {"refine": 0.1, "coarsen": 0.2}],
)
def test_wrong_options_are_refused(options):
    with pytest.raises(InputError):
        Options(**options)
