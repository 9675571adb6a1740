import math
import re

import numpy as np
import pytest
from deck_texts import BLOCKS, FLUIDS, ROCK, SATURATIONS, WELLS, write_deck

import aposteriori_fenicsx as ap

pytest.importorskip("opm")

DAY = 86400
WATER_TABLE = SATURATIONS[: SATURATIONS.index("SGOF")]
SECOND_FAMILY = """SWFN
 0.2 0 0.4
 0.5 0.1 0.1
 0.8 0.5 0.05
 1 1 0 /
SGFN
 0 0 0
 0.1 0 0.01
 0.4 0.3 0.05
 0.8 0.9 0.2 /
SOF3
 0 0 0
 0.2 0 1*
 0.4 1* 0.1
 0.5 0.3 1*
 0.7 1* 0.6
 0.8 1 1 /
"""
BY_LIQUID = WATER_TABLE + "SLGOF\n 0.2 0.9 0 0.2\n 0.6 0.3 0.1 0.05\n 0.9 0 0.6 0.01\n 1 0 1 0 /\n"


def wells_after(folder, keywords):
    deck = ap.read_deck(write_deck(folder, schedule=f"{WELLS}TSTEP\n 10 /\n{keywords}TSTEP\n 10 /\n"))
    return deck.schedule[0].wells, deck.schedule[1].wells


@pytest.mark.parametrize("tables", [SECOND_FAMILY, BY_LIQUID])
def test_all_families_of_saturation_tables_give_the_same_curves(tmp_path, tables):
    def curves(tables):
        functions = ap.read_deck(write_deck(tmp_path, props=tables + FLUIDS)).saturation_functions[0]
        return np.array([np.interp(np.linspace(0, 1, 41), curve.x, curve.y) for curve in vars(functions).values()])

    assert curves(tables) == pytest.approx(curves(SATURATIONS))


def test_regions_have_their_own_tables_and_an_empty_one_repeats_the_last(tmp_path):
    props = WATER_TABLE + " 0.1 0 1 0\n 1 1 0 0 /\nPVCDO\n 200 1.1 1e-4 2 0 /\n 200 1.2 1e-4 3 1e-3 /\n"
    props += "PVTW\n 200 1.02 4e-5 0.4 /\n/\nGRAVITY\n 10 1.05 /\n 35 /\n"
    deck = ap.read_deck(
        write_deck(
            tmp_path,
            runspec="OIL\nWATER\nTABDIMS\n 2 2 /\nEQLDIMS\n 2 /\n",
            props=props,
            regions="SATNUM\n 12*1 12*2 /\nCOPY\n SATNUM EQLNUM /\n/\nEQUALS\n PVTNUM 2 1 1 /\n/\n",
            solution="EQUIL\n 2000 200 2100 5* 0 /\n 2000 210 2005 0.1 4* -3 /\n",
        )
    )
    assert [functions.water.x[0] for functions in deck.saturation_functions] == [0.2, 0.1]
    assert [fluid.oil_density for fluid in deck.fluids] == pytest.approx([1000, 849.85], rel=1e-5)
    assert (deck.fluids[1].oil.viscosibility, deck.fluids[1].water.viscosity) == pytest.approx((1e-8, 4e-4))
    assert (deck.grid.fluid_regions[:5].tolist(), deck.grid.equilibrium_regions[12]) == ([1, 0, 0, 0, 1], 1)
    assert [(region.pressure, region.slices) for region in deck.initial] == [(2e7, 1), (2.1e7, 6)]


def test_explicit_arrays_and_bubble_points_are_read(tmp_path):
    arrays = "EQUALS\n PRESSURE 200 /\n SWAT 0.3 /\n SGAS 0 /\n PBUB 150 /\n/\nADD\n PRESSURE 1 4* 2 2 /\n/\n"
    state = ap.read_deck(write_deck(tmp_path, solution=arrays)).initial
    assert (state.pressure[[0, 12]].tolist(), state.water[0], state.bubble_point[0]) == ([2e7, 2.01e7], 0.3, 1.5e7)
    by_depth = "EQUIL\n 2000 200 2100 0 1900 0 1 0 0 /\nPBVD\n 1900 150\n 2100 140 /\n"
    assert ap.read_deck(write_deck(tmp_path, solution=by_depth)).initial[0].bubble_points.y.tolist() == [1.5e7, 1.4e7]


def test_dates_and_steps_make_periods_with_their_limits(tmp_path):
    schedule = (
        "TUNING\n 0.5 20 /\n/\n/\nDRSDT\n 2 FREE /\nTSTEP\n 2*10 /\nDATES\n 1 MAR 2020 /\n 1 JLY 2020 12:00:00 /\n/\n"
    )
    periods = ap.read_deck(write_deck(tmp_path, schedule=schedule)).schedule
    assert [period.end / DAY for period in periods] == [10, 20, 60, 182.5]
    assert [(period.limits.first, period.limits.longest) for period in periods[:2]] == [
        (DAY / 2, 20 * DAY),
        (None, 20 * DAY),
    ]
    assert (periods[3].dissolution, periods[3].dissolution_everywhere) == (2 / DAY, False)


def test_a_new_target_keeps_the_other_limits(tmp_path):
    before, after = wells_after(tmp_path, "WELTARG\n 'P*' LRAT 300 /\n '*' BHP 250 /\n INJ WRAT 50 /\n/\n")
    assert before[1].control.rates == {"oil": 150 / DAY}
    assert after[1].control.rates == {"oil": 150 / DAY, "liquid": 300 / DAY}
    assert (after[0].control.rate, after[0].control.pressure, after[1].control.pressure) == (50 / DAY, 2.5e7, 2.5e7)


def test_wells_and_single_connections_are_shut_and_scaled(tmp_path):
    keywords = "WELOPEN\n INJ SHUT /\n PROD SHUT 0 0 1 /\n/\nWPIMULT\n PROD 3 /\n PROD 0.25 /\n/\n"
    before, after = wells_after(tmp_path, keywords)
    assert after[0].control is None
    assert (after[1].cells.tolist(), after[1].depth) == ([23], before[1].depth)
    assert after[1].factors == pytest.approx(before[1].factors[1:] / 4, rel=1e-12, abs=0)


def test_a_producer_can_become_an_injector(tmp_path):
    control = wells_after(tmp_path, "WCONINJE\n PROD GAS OPEN RESV 1* 40 /\n/\n")[1][1].control
    assert (control.stream, control.rate, control.reservoir_rate) == ("gas", math.inf, 40 / DAY)


def test_an_efficiency_counts_in_totals_and_the_field_but_not_in_the_well_s_rate(tmp_path):
    schedule = f"{WELLS}WEFAC\n PROD 0.8 /\n/\nTSTEP\n 10 /\n"
    summary = ap.run_deck(ap.read_deck(write_deck(tmp_path, summary="ALL\n", schedule=schedule))).summary
    assert [summary[name][0] for name in ("WOPR:PROD", "FOPR", "WOPT:PROD")] == pytest.approx([150, 120, 1200])


def test_field_and_metric_twins_give_the_same_run(tmp_path):
    foot, psi, barrel, mscf, pound = 0.3048, 0.06894757293168, 0.158987294928, 28.316846592, 16.01846337396
    ratio = mscf / barrel

    def converted(text, *units):
        """Every number divided by the next of the units, in turn."""
        places = iter(units * 99)
        return re.sub(r"(?<= )(\d+\*)?([\d.e-]+)(?=\s)", lambda m: f"{m[1] or ''}{float(m[2]) / next(places)!r}", text)

    oil, gas, water, rock, density = re.split(r"(?=PVDG|PVTW|ROCK|DENSITY)", FLUIDS)
    live = (ratio, psi, 1, 1) * 3 + (psi, 1, 1)
    props = converted(SATURATIONS, 1, 1, 1, psi) + converted(oil, *live) + converted(gas, psi, 1 / ratio, 1)
    props += converted(water, psi, 1, 1 / psi, 1, 1) + converted(rock, psi, 1 / psi) + converted(density, pound)
    gas_injector = "WCONINJE\n INJ GAS OPEN RATE {} 1* {} /\n/\nTSTEP\n 2*50 /\n"
    wells = WELLS.replace("0.2 /", f"{0.2 / foot} /").replace(" 150 ", f" {150 / barrel} ")
    wells = wells.replace(" 350 ", f" {350 / psi} ").replace(" 100 ", f" {100 / psi} ")
    field = write_deck(
        tmp_path,
        "FIELD.DATA",
        runspec="OIL\nWATER\nGAS\nDISGAS\nFIELD\n",
        grid=converted(BLOCKS, foot) + ROCK,
        props=props,
        solution=converted("EQUIL\n 2000 200 2100 0 1900 0", foot, psi)
        + " 1 0 0 /\n"
        + converted("RSVD\n 1900 80\n 2100 80 /\n", foot, ratio),
        schedule=wells + "TSTEP\n 2*50 /\n" + gas_injector.format(2e4 / mscf, 350 / psi),
    )
    metric = write_deck(tmp_path, schedule=WELLS + "TSTEP\n 2*50 /\n" + gas_injector.format(2e4, 350))
    first, second = ap.run_deck(ap.read_deck(metric)), ap.run_deck(ap.read_deck(field))
    for name, unit in {"FOPT": barrel, "FGPT": mscf, "FGIT": mscf, "FGOR": ratio, "FPR": psi, "WBHP:INJ": psi}.items():
        assert second.summary[name] * unit == pytest.approx(first.summary[name], rel=1e-6)
    assert second.result["iterations"] == first.result["iterations"]
    assert second.result["components"]["spatial"] == pytest.approx(first.result["components"]["spatial"], rel=1e-4)
