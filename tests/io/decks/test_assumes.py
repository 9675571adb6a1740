"""What a run of a deck says of its bound, and of rates that are only noise."""

import json
import warnings

import pytest
from deck_texts import BLOCKS, ROCK, WELLS, write_deck

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.reporting.reports.reservoir import run_verdict

pytest.importorskip("opm")

STEP = "TSTEP\n 1 /\n"
SOURCE = "WELSPECS\n I G 1 1 1* WATER /\n/\nCOMPDAT\n I 2* 1 1 OPEN 2* 0.2 /\n/\nWCONINJE\n I WATER OPEN RATE 5 /\n/\n"


def test_a_given_source_in_plain_rock_has_a_proven_bound(tmp_path):
    deck = ap.read_deck(write_deck(tmp_path, schedule=SOURCE + STEP))
    run = ap.run_deck(deck)
    assert run.assumes == ()
    assert run_verdict(deck, run.result).endswith("a proven bound.")


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"grid": BLOCKS + ROCK + "MULTX\n 24*0.5 /\n"}, "Transmissibilities are multiplied"),
        ({"grid": BLOCKS + ROCK + "FAULTS\n F 2 2 1 3 1 2 X /\n/\nMULTFLT\n F 0 /\n/\n"}, "set to zero"),
        ({"edit": "MULTIPLY\n TRANY 2 /\n/\n"}, "edited"),
        ({"edit": "ADD\n DEPTH 1 1 1 /\n/\n"}, "depths"),
        ({"grid": BLOCKS + ROCK + "MULTPV\n 23*1 100 /\n"}, "pore volumes"),
        ({"grid": BLOCKS + ROCK + "NNC\n 1 1 1 4 3 2 5 /\n/\n"}, "share no face"),
        ({"schedule": SOURCE.replace("RATE 5", "BHP 2* 210") + STEP}, "pressure control (I)"),
        ({"schedule": SOURCE.replace("RATE 5", "RATE 1e6 1* 210") + STEP}, "pressure control (I)"),
        ({"schedule": WELLS + STEP}, "shares a well's rate"),
    ],
)
def test_each_departure_from_the_bounded_problem_is_named(tmp_path, sections, words):
    (sentence,) = ap.run_deck(ap.read_deck(write_deck(tmp_path, **{"schedule": SOURCE + STEP} | sections))).assumes
    assert words in sentence


def test_a_condition_reaches_every_output_and_outlasts_its_cause_and_a_restart(tmp_path):
    schedule = SOURCE.replace("RATE 5", "BHP 2* 210") + STEP + "WELOPEN\n I SHUT /\n/\n" + 2 * STEP
    deck = ap.read_deck(write_deck(tmp_path, schedule=schedule))
    ap.run_deck(deck, folder=tmp_path / "out", watch=lambda report: report.index == 1)
    run = ap.run_deck(deck, folder=tmp_path / "out", resume=True)
    assert "pressure control (I)" in run.assumes[0]
    assert "conditional" in run_verdict(deck, run.result)
    assert json.loads((tmp_path / "out/result.json").read_text())["assumes"] == list(run.assumes)
    report = (tmp_path / "out/report.html").read_text()
    assert "pressure control (I)" in report
    assert 'class="verdict"' not in report


@pytest.mark.parametrize("control", ["STOP ORAT 100", "OPEN ORAT 0", "OPEN BHP 5* 300"])
@pytest.mark.parametrize("lower", ["2000 240 1900 0 1800", "2000 200 2100 0 1900"], ids=["crossflow", "at rest"])
def test_a_well_with_no_net_flow_has_no_rates_and_no_ratios(tmp_path, control, lower):
    path = write_deck(
        tmp_path,
        runspec="OIL\nWATER\nGAS\nDISGAS\nEQLDIMS\n 2 /\n",
        grid=BLOCKS + ROCK + "MULTZ\n 24*0 /\n",
        regions="EQLNUM\n 12*1 12*2 /\n",
        solution=f"EQUIL\n 2000 200 2100 0 1900 0 1 0 0 /\n {lower} 0 1 0 0 /\nRSVD\n" + 2 * " 1800 80 2100 80 /\n",
        summary="ALL\nFWGR\nFGLR\n",
        schedule="WELSPECS\n P G 4 3 1* OIL /\n/\nCOMPDAT\n P 2* 1 2 OPEN 2* 0.2 /\n/\n"
        f"WCONPROD\n P {control} /\n/\nTSTEP\n 3*1 /\n",
    )
    run = ap.run_deck(ap.read_deck(path))
    flowing = {name for name, values in run.summary.items() if values.any()}
    assert flowing == {"day", "FPR", "FOIP", "FWIP", "FGIP", "WBHP:P"}
    assert run.result["mass_balance"] < 1e-10


@pytest.mark.parametrize("old", ["24*0.25", "24*200", "24*50"])
def test_numbers_that_overflow_give_no_warning_of_numpy(tmp_path, old):
    path = write_deck(tmp_path, grid=(BLOCKS + ROCK).replace(old, "24*1e308"))
    with warnings.catch_warnings(action="error", category=RuntimeWarning), pytest.raises(ap.InputError):
        ap.run_deck(ap.read_deck(path))
