"""Text after keywords and slashes, and keywords outside the sections, change nothing that a deck states."""

import re

import pytest
from deck_texts import BLOCKS, ROCK, WELLS, deck_text

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.io.decks.scanning import scan

SUMMARY = "FWCT\nWBHP\n PROD /\nBPR\n 1 1 1 /\n/\n"
PLAIN = deck_text(summary=SUMMARY, schedule=WELLS + "TSTEP\n 2*50 /\nECHO\nTSTEP\n 6*50 /\n")


def scanned(folder, text):
    (folder / "CASE.DATA").write_text(text)
    return scan(folder / "CASE.DATA")


def stated(folder, text):
    return [(k.name, [record.text.split() for record in k.records]) for k in scanned(folder, text).keywords]


@pytest.mark.parametrize(
    "remark",
    [
        "end of history, forecast follows",
        "END OF HISTORY",
        "END",
        "Field water cut",
        "gas is absent",
        "skip this",
        "2020",
        "2 years in m3/day",
        "oil / water / gas",
        "the well's 1st",
        "(mD) ======",
    ],
)
def test_text_after_every_keyword_and_every_slash_is_a_remark(tmp_path, remark):
    remarked = re.sub(r"(?m)^([A-Z]+|.*/)$", lambda line: f"{line[0]}   {remark}", PLAIN)
    assert stated(tmp_path, remarked) == stated(tmp_path, PLAIN)


@pytest.mark.parametrize("keyword", ["DIMENS", "PORO", "SWOF", "TSTEP", "WBHP", "WCONPROD", "START"])
def test_a_record_may_start_on_the_line_of_its_keyword(tmp_path, keyword):
    assert stated(tmp_path, PLAIN.replace(f"\n{keyword}\n", f"\n{keyword} ")) == stated(tmp_path, PLAIN)


def test_a_remark_that_looks_like_data_or_ends_the_deck_is_warned_of(tmp_path):
    assert "'2020' on the same line is ignored" in scanned(tmp_path, PLAIN.replace("TSTEP", "TSTEP 2020")).warnings[0]
    assert "the rest is not read" in scanned(tmp_path, PLAIN.replace("ECHO", "end of history")).warnings[0]
    assert scanned(tmp_path, PLAIN.replace("ECHO", "ECHO end of history")).warnings == []


@pytest.mark.parametrize(
    "include", ["the grid / rock\n 'g.inc' /", "g.inc /", "'g.inc'\n/", "grid\n g.inc/", "./g.inc /"]
)
def test_a_file_is_named_on_the_line_of_include_or_below_a_remark(tmp_path, include):
    (tmp_path / "g.inc").write_text(BLOCKS + ROCK)
    assert stated(tmp_path, PLAIN.replace(BLOCKS + ROCK, f"INCLUDE {include}\n")) == stated(tmp_path, PLAIN)


@pytest.mark.parametrize("title", ["TITLE\nField one", "TITLE of the run\nField one", "TITLE Field one"])
def test_a_title_is_not_taken_for_keywords(tmp_path, title):
    script = scanned(tmp_path, PLAIN.replace("RUNSPEC\n", f"RUNSPEC\n{title}\n"))
    assert script.record("TITLE").text == "Field one"
    assert [keyword.name for keyword in script.keywords[:2]] == ["TITLE", "DIMENS"]


@pytest.mark.parametrize("first", ["NOECHO\n", "ECHO\nNOWARN\nMESSAGES\n 2* 10 /\n", "FILEUNIT\n METRIC /\n"])
def test_keywords_that_only_steer_printing_may_come_before_runspec(tmp_path, first):
    assert stated(tmp_path, first + PLAIN) == stated(tmp_path, PLAIN)


def test_data_before_runspec_are_refused(tmp_path):
    with pytest.raises(ap.InputError, match="a deck starts with RUNSPEC, not with 'PORO'"):
        scanned(tmp_path, "NOECHO\nPORO\n 24*0.2 /\n" + PLAIN)


@pytest.mark.parametrize("record", [" METRIC /", "'METRIC' /", "METRIC\n/"])
def test_fileunit_must_name_the_units_of_the_deck(tmp_path, record):
    text = PLAIN.replace("PROPS\n", f"FILEUNIT\n{record}\nPROPS\n")
    assert stated(tmp_path, text) == stated(tmp_path, PLAIN)
    with pytest.raises(ap.InputError, match="FILEUNIT: the file is in 'METRIC' units, but the deck is in FIELD"):
        scanned(tmp_path, text.replace("METRIC", "FIELD", 1))
