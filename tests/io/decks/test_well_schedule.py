"""Reference depths and statuses of wells. The expected values are those of OPM's own schedule."""

import pytest
from deck_texts import write_deck

import aposteriori_fenicsx as ap

pytest.importorskip("opm")

STEP = "TSTEP\n 1 /\n"
PRODUCE = "WCONPROD\n P OPEN ORAT 10 4* 100 /\n/\n"
UPPER, LOWER = 2002, 2006


def specify(depth="1*"):
    return f"WELSPECS\n P G 4 3 {depth} OIL /\n/\n"


def connect(*places, state="OPEN"):
    return "COMPDAT\n" + "".join(f" P {place} {state} 2* 0.2 /\n" for place in places) + "/\n"


def switch(items):
    return f"WELOPEN\n P {items} /\n/\n"


def wells(folder, *keywords):
    deck = ap.read_deck(write_deck(folder, schedule="".join(keywords)))
    return [period.wells[0] for period in deck.schedule]


@pytest.mark.parametrize(
    ("keywords", "depths"),
    [
        ([connect("4 3 2 2", "3 3 1 1"), STEP], [LOWER]),
        ([connect("2 3 1 1", "3 3 2 2"), STEP], [LOWER]),
        ([connect("2* 2 2", "2* 1 1"), STEP], [UPPER]),
        ([connect("2* 2 2"), connect("2* 1 1"), STEP], [LOWER]),
        ([connect("2* 1 1", state="SHUT"), connect("2* 2 2"), STEP], [UPPER]),
        ([connect("2* 2 2"), STEP, connect("2* 1 1"), STEP, specify(), STEP], [LOWER, LOWER, UPPER]),
        ([specify(1990), connect("2* 1 2"), STEP, specify(), STEP, specify(-1), STEP], [1990, 1990, UPPER]),
    ],
    ids=["toe up", "toe listed first", "upwards", "two keywords", "shut", "added later", "given"],
)
def test_a_defaulted_reference_depth_is_that_of_the_first_connection(tmp_path, keywords, depths):
    assert [well.depth for well in wells(tmp_path, specify(), *keywords)] == pytest.approx(depths)


@pytest.mark.parametrize(
    ("keywords", "is_open"),
    [
        ([switch("SHUT 0 0 0"), STEP, switch("OPEN 0 0 0"), STEP, switch("OPEN"), STEP], [False, False, True]),
        ([connect("2* 1 2", state="SHUT"), STEP, connect("2* 1 2"), STEP, PRODUCE, STEP], [False, False, True]),
        ([switch("SHUT 0 0 0"), switch("OPEN 0 0 0"), STEP], [True]),
        ([switch("SHUT 0 0 0"), STEP, switch("OPEN"), switch("OPEN 0 0 1"), STEP], [False, True]),
        ([switch("SHUT 0 0 0"), switch("OPEN"), STEP, switch("OPEN 0 0 0"), STEP], [False, False]),
        ([switch("SHUT 0 0 1"), STEP], [True]),
    ],
)
def test_a_well_without_open_connections_stays_shut_until_it_is_opened(tmp_path, keywords, is_open):
    found = wells(tmp_path, specify(), connect("2* 1 2"), PRODUCE, *keywords)
    assert [well.control is not None for well in found] == is_open


def test_a_well_is_not_opened_before_it_has_a_connection(tmp_path):
    deck = ap.read_deck(write_deck(tmp_path, schedule=specify() + PRODUCE + connect("2* 1 2") + STEP))
    assert deck.schedule[0].wells[0].control is None
    assert "has no connections yet, and stays shut" in deck.warnings[0]
