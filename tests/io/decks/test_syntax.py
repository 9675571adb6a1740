import importlib.util

import pytest
from deck_texts import BLOCKS, FLUIDS, ROCK, SATURATIONS, WELLS, deck_text, write_deck

import aposteriori_fenicsx as ap

pytest.importorskip("opm")


def facts(path):
    deck = ap.read_deck(path)
    well = deck.schedule[-1].wells[1]
    numbers = [*deck.grid.pore_volumes, *deck.grid.connections.transmissibilities, *well.factors]
    return numbers, well.name, well.control.rates, deck.schedule[-1].end, deck.fluids[0].water.compressibility


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: ("-- 60 °F, Sør\n" + text.replace(" /\n", " / l'été\n")).encode("cp1252"),
        lambda text: text.replace(" ", "\t").replace("4e-5", "4.0D-5").rstrip().removesuffix("END").encode(),
        lambda text: text.replace(" ", "\u00a0").replace("PROD\u00a0", "\u2018PROD\u2019 ").encode(),
        lambda text: text.lower().replace("prod ", '"PROD" ').replace('wcon"PROD"', "wconprod").encode(),
        lambda text: text.replace("PORO\n", "PORO").replace("OIL\nWATER", "OIL WATER").encode(),
        lambda text: text.replace("GRID\n", "GRID =====\n======\nSKIP\nCARFIN\nENDSKIP\n/\n").encode(),
    ],
)
def test_a_deck_reads_the_same_however_it_was_saved(tmp_path, saved):
    (tmp_path / "saved.data").write_bytes(saved(deck_text()))
    assert facts(tmp_path / "saved.data") == facts(write_deck(tmp_path))


def test_includes_are_found_by_alias_and_as_windows_writes_them(tmp_path):
    (tmp_path / "Include").mkdir()
    (tmp_path / "Include" / "blocks.inc").write_text(BLOCKS + "INCLUDE\n Include/rock.inc /\nENDINC\nnot read")
    (tmp_path / "Include" / "rock.inc").write_text(ROCK)
    grid = "PATHS\n 'HERE' 'include' /\n/\nINCLUDE\n '$HERE\\BLOCKS.INC' /\n"
    assert facts(write_deck(tmp_path, "SPLIT.DATA", grid=grid)) == facts(write_deck(tmp_path))


def test_an_unsupported_keyword_is_named_with_its_own_file_and_line(tmp_path):
    (tmp_path / "more.inc").write_text("-- scaling\n\nSWATINIT\n 24*0.3 /\n")
    with pytest.raises(ap.InputError, match=r"more\.inc: line 3: the keyword SWATINIT is not supported"):
        ap.read_deck(write_deck(tmp_path, props=SATURATIONS + FLUIDS + "INCLUDE\n more.inc /\n"))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("150 4* 100 /", "150 4* 100 20 3 /", r"WCONPROD: item 10 \(THP\) is not supported"),
        ("OPEN ORAT", "OPEN GRUP", "'GRUP' is not supported as CMODE"),
        ("OPEN ORAT", "OPEN WRAT", "the item WRAT must be given"),
        ("ORAT 150", "ORAT 'FUNC'", "must be a number"),
        ("ORAT 150", "ORAT -150", "must be at least 0"),
        ("PROD 2* 1 2 OPEN 2* 0.2", "PROD 2* 1 2 OPEN 2* 0.2 2* 1e-4", r"item 12 \(D_FACTOR\)"),
        ("PROD 2* 1 2 OPEN 2* 0.2", "PROD 2* 1 3 OPEN 2* 0.2", "K2 is 3, and must be from 1 to 2"),
        ("PROD 2* 1 2 OPEN 2* 0.2", "PROD 2* 1 2 OPEN 2* 90", "too wide"),
        ("PROD 2* 1 2 OPEN 2* 0.2", "PROD 2* 1 2 OPEN 2* 0,2", "may be one number or two"),
        ("PROD 2* 1 2 OPEN 2* 0.2", "PROD 2* one 2", "cannot be read"),
        (" PROD OPEN", " PRD OPEN", "no well so far is called 'PRD'"),
        ("1900 0 1 0 0", "1900 0 1 0 5", "item 9"),
        ("24*0.25", "24*0.25x", "is not a number"),
        ("24*0.25", "99999999999999*0.25", "there is room for 24"),
        (" 4*50 /", " 999999999*50 /", "the limit"),
        (" 4*50 /", " 50 0 /", "must come after"),
        ("1 JAN 2020", "31 FEB 2020", "no such date"),
        (" 4 3 2 /", " 40000 30000 200 /", "the limit is 2,000,000"),
        ("200 5e-5 /", "200 5e-5 3 /", "too many items"),
        ("UNIFOUT", "VAPOIL", "the keyword VAPOIL is not supported"),
        ("TSTEP", "MULTFLT", "MULTFLT is not supported in SCHEDULE"),
        ("INIT", "INCLUDE 'CASE.DATA' /", "includes itself"),
        ("INIT", "INCLUDE 'absent.inc' /", "absent.inc: no such file"),
        ("INIT", "EQUALS SWL 0.1 /\n/", "the array SWL is not supported"),
        ("INIT", "MULTIPLY PERMX 2 /\n/", "PERMX has no values yet"),
        ("INIT", "RPTGRID\nMINPV\n 5 /", "RPTGRID runs on into MINPV"),
    ],
)
def test_what_is_wrong_or_not_supported_is_refused_at_its_line(tmp_path, old, new, cause):
    text = deck_text()
    (tmp_path / "CASE.DATA").write_text(text.replace(old, new, 1))
    line = text.count("\n", 0, text.index(old)) + 1
    with pytest.raises(ap.InputError, match=rf"CASE\.DATA: line {line}: .*{cause}"):
        ap.read_deck(tmp_path / "CASE.DATA")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("24*0.25", "23*0.25", "PORO: has 23 values for 24 cells"),
        ("24*0.25 /", "24*0.25", "'PERMX' is not a number; is a slash missing"),
        ("24*200", "23*200 -1", r"PERMX is -1 in cell \(4, 3, 2\)"),
        ("24*200", "23*200 1*", r"PERMX is not given in cell \(4, 3, 2\)"),
        ("PERMZ\n 24*10 /", "", "has no PERMZ"),
        ("0.5 0.1 0.3", "0.1 0.1 0.3", "SWOF: its first column must increase"),
        ("TABDIMS\n/", "TABDIMS\n 2 /", "has 1 tables, and TABDIMS asks for 2"),
        ("DISGAS\n", "", "PVTO: needs DISGAS"),
        ("METRIC", "METRIC\nFIELD", "FIELD: contradicts METRIC"),
        ("SUMMARY", "PRESSURE\n 24*200 /\nSUMMARY", "PRESSURE contradicts EQUIL"),
        ("REGIONS", "REGIONS\nSATNUM\n 23*1 2 /", r"SATNUM is 2 in cell \(4, 3, 2\)"),
    ],
)
def test_data_that_do_not_fit_together_are_refused(tmp_path, old, new, cause):
    (tmp_path / "CASE.DATA").write_text(deck_text().replace(old, new, 1))
    with pytest.raises(ap.InputError, match=rf"CASE\.DATA: .*{cause}"):
        ap.read_deck(tmp_path / "CASE.DATA")


def test_a_deck_that_is_cut_off_anywhere_before_its_last_step_is_refused(tmp_path):
    text = deck_text()
    for end in range(0, text.rindex("/"), 61):
        (tmp_path / "CASE.DATA").write_text(text[:end])
        with pytest.raises(ap.InputError, match=r"CASE\.DATA: "):
            ap.read_deck(tmp_path / "CASE.DATA")


def test_printing_and_explicit_defaults_change_nothing_and_print_nothing(tmp_path, capfd):
    schedule = "RPTSCHED\n 'PRES'\n WELSPECS\n/\n" + WELLS.replace("4* 100 /", "4* 100 0 0 /") + "TSTEP\n 4*50 /\n"
    noisy = write_deck(tmp_path, "NOISY.DATA", grid="NOECHO\nGRIDFILE\n 0 1 /\n" + BLOCKS + ROCK, schedule=schedule)
    assert facts(noisy) == facts(write_deck(tmp_path))
    assert capfd.readouterr() == ("", "")


def test_vectors_that_cannot_be_given_and_solver_controls_are_warned_of(tmp_path):
    summary = "RUNSUM\nFVPR\nWPI\n/\nROFT\n 1 2 /\n/\nWOPR\n 'P*' GONE /\nBPR\n 2*1 2 /\n/\n"
    deck = ap.read_deck(
        write_deck(tmp_path, summary=summary, schedule=WELLS + "TUNING\n/\n/\n 2* 500 /\nTSTEP\n 1 /\n")
    )
    assert [vector.name for vector in deck.vectors[-2:]] == ["WOPR:PROD", "BPR:1_1_2"]
    assert "LITMAX" in deck.warnings[0]
    assert "FVPR, WPI, ROFT, WOPR:GONE" in deck.warnings[1]


def test_without_opm_the_message_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ap.InputError, match=r"aposteriori-fenicsx\[decks\]"):
        ap.read_deck(write_deck(tmp_path))
