import shutil
import subprocess

import numpy as np
import pytest
import resfo
from deck_texts import BLOCKS, ROCK, WELLS, array, corner_point, rough_grid, write_deck

import aposteriori_fenicsx as ap

pytest.importorskip("opm")

DARCY = 0.00852702  # ECLIPSE's constant, in METRIC units
X, Y, Z = DARCY * 200 * 50 * 4 / 100, DARCY * 100 * 100 * 4 / 50, DARCY * 10 * 100 * 50 / 4
PINCHED = "DX\n 36*100 /\nDY\n 36*50 /\nDZ\n 12*4 12*0.5 12*4 /\nTOPS\n 12*2000 /\n" + ROCK.replace("24*", "36*")


def transmissibilities(deck):
    """By the natural indices of their cells."""
    cells, connections = deck.grid.indices @ [1, deck.shape[0], np.prod(deck.shape[:2])], deck.grid.connections
    values = connections.transmissibilities / deck.units.transmissibility
    return dict(zip(map(tuple, cells[connections.cells].tolist()), values, strict=True))


def read(folder, grid="", **sections):
    return transmissibilities(ap.read_deck(write_deck(folder, grid=BLOCKS + ROCK + grid, **sections)))


@pytest.mark.parametrize("method", ["NEWTRAN\n", "OLDTRAN\n"])
def test_boxes_have_harmonic_means_with_net_to_gross_along_the_layers(tmp_path, method):
    found = read(tmp_path, method + "NTG\n 24*0.5 /\nEQUALS\n PERMX 600 2 2 1 1 1 1 /\n/\n")
    assert [found[0, 1], found[0, 4], found[0, 12]] == pytest.approx([1.5 * X / 2, Y / 2, Z], rel=1e-5)
    assert len(found) == 18 + 16 + 12


def test_multipliers_and_faults_act_on_the_sides_that_they_name(tmp_path):
    grid = "BOX\n 1 1 1 1 1 1 /\nMULTX\n 0.5 /\nENDBOX\nEQUALS\n MULTX- 0.2 2 2 /\n MULTZ 0 /\n/\n"
    grid += "FAULTS\n F1 1 4 2 2 1 1 J- /\n/\nMULTFLT\n F1 0.9 /\n 'F*' 0.1 /\n/\n"
    found = read(tmp_path, grid, edit="MULTFLT\n F1 0.5 /\n/\n")
    assert [found[0, 1], found[4, 5], found[1, 2]] == pytest.approx([0.1 * X, 0.2 * X, X], rel=1e-5)
    assert [found[0, 4], found[4, 8], found[12, 16]] == pytest.approx([0.05 * Y, Y, Y], rel=1e-5)
    assert (0, 12) in found
    assert (1, 13) not in found


def test_edits_change_transmissibilities_and_pore_volumes(tmp_path):
    edit = "MULTIPLY\n TRANX 3 1 1 /\n PORV 2 /\n/\nEQUALS\n TRANY 7 2 2 1 1 1 1 /\n PORV 0 4 4 3 3 2 2 /\n/\n"
    grid = BLOCKS + ROCK + "MULTPV\n 24*1.5 /\nNNC\n 1 1 1 4 3 1 2.5 /\n/\n"
    deck = ap.read_deck(write_deck(tmp_path, grid=grid, edit=edit))
    found = transmissibilities(deck)
    assert [found[0, 1], found[1, 2], found[1, 5], found[0, 11]] == pytest.approx([3 * X, X, 7, 2.5], rel=1e-5)
    assert deck.grid.pore_volumes[:2] == pytest.approx([15000, 7500])
    assert deck.grid.mesh.cell_count == 23


@pytest.mark.parametrize(
    ("keywords", "factor"),
    [
        ("MINPV\n 1000 /\n", 0),
        ("MINPV\n 1000 /\nPINCH\n/\n", 1),
        ("MINPV\n 1000 /\nPINCH\n 0.1 NOGAP /\n", 0),
        ("MINPV\n 1000 /\nPINCH\n 3* ALL /\n", 4 / 4.5),
        ("MINPV\n 1000 /\nMULTZ\n 12*0.8 12*0.3 12*1 /\nPINCH\n/\n", 0.8),
        ("MINPV\n 1000 /\nMULTZ\n 12*0.8 12*0.3 12*1 /\nPINCH\n 4* ALL /\n", 0.3),
        ("ACTNUM\n 12*1 12*0 12*1 /\nPINCH\n 0.4 /\n", 0),
        ("ACTNUM\n 12*1 12*0 12*1 /\nPINCH\n 0.6 /\n", 1),
    ],
)
def test_pinch_joins_the_cells_around_a_thin_one(tmp_path, keywords, factor):
    found = transmissibilities(ap.read_deck(write_deck(tmp_path, shape=(4, 3, 3), grid=PINCHED + keywords)))
    assert found.get((0, 24), 0) == pytest.approx(factor * Z, rel=1e-5)


def test_stepped_blocks_dip_unless_newtran_makes_faults_of_them(tmp_path):
    steps = array("TOPS", np.tile(2000 + 3 * np.arange(4), 3))
    dipping, faulted = read(tmp_path, steps), read(tmp_path, steps + "NEWTRAN\n")
    assert (dipping[0, 1], len(dipping)) == (pytest.approx(X * 100**2 / (100**2 + 3**2), rel=1e-5), 46)
    assert [faulted[0, 1], faulted[1, 12]] == pytest.approx([X / 4, 3 * X / 4], rel=1e-5)


def test_a_connection_has_the_factor_of_peaceman(tmp_path):
    deck = ap.read_deck(write_deck(tmp_path, schedule=WELLS.replace("0.2 /", "0.2 1* 1.5 /") + "TSTEP\n 1 /\n"))
    radius = 0.28 * np.sqrt(0.5**0.5 * 100**2 + 2**0.5 * 50**2) / (0.5**0.25 + 2**0.25)
    factor = DARCY * 2 * np.pi * np.sqrt(200 * 100) * 4 / (np.log(radius / 0.1) + 1.5)
    well = deck.schedule[0].wells[1]
    assert well.factors / deck.units.transmissibility == pytest.approx([factor, factor], rel=1e-5)
    assert (well.cells.tolist(), well.depth) == ([11, 23], 2002)


@pytest.mark.parametrize("shape", [(4, 3, 1), (4, 3, 2)])
def test_flat_boxes_get_few_simplices_and_whole_faces(tmp_path, shape):
    grid = (BLOCKS + ROCK).replace("24*", f"{np.prod(shape)}*")
    grid = ap.read_deck(write_deck(tmp_path, shape=shape, grid=grid, schedule="TSTEP\n 1 /\n")).grid
    assert (grid.mesh.dimension, grid.mesh.simplex_count) == ((2, 4 * 12) if shape[2] == 1 else (3, 6 * 24))
    assert grid.mesh.volumes * grid.thickness == pytest.approx(np.full(np.prod(shape), 100 * 50 * 4))
    assert set(grid.mesh.faces.of_cells.sizes) == {2 * grid.mesh.dimension}


@pytest.mark.skipif(not shutil.which("flow"), reason="OPM Flow is not installed")
@pytest.mark.parametrize("skew", [0, 0.1])
def test_a_faulted_grid_has_the_transmissibilities_and_factors_of_opm_flow(tmp_path, skew):
    random = np.random.default_rng(0)
    names = ("PORO", "NTG", "PERMX", "PERMY", "PERMZ", "MULTX", "MULTY", "MULTZ", "MULTPV")
    grid = "".join(array(name, random.uniform(0.1, 1, 80) * (300 if "PERM" in name else 1)) for name in names)
    grid += corner_point(*rough_grid(3, skew=skew, mirrored=not skew))
    grid += "FAULTS\n F 2 2 1 4 1 3 X /\n/\nMULTFLT\n F 0.1 /\n/\n"
    wells = WELLS.replace("INJ 2* 1 2 OPEN 2* 0.2", "INJ 2* 1 2 OPEN 2* 0.2 1* 2 1* X")
    path = write_deck(tmp_path, shape=(5, 4, 4), grid=grid, schedule=f"RPTRST\n BASIC=2 /\n{wells}TSTEP\n 0.01 /\n")
    subprocess.run(["flow", path, "--threads-per-process=1"], cwd=tmp_path, capture_output=True, check=True)
    flow = {k.strip(): v for end in (".EGRID", ".INIT", ".UNRST") for k, v in resfo.read(path.with_suffix(end))}

    cells = np.flatnonzero(flow["PORV"])
    expected = dict(
        zip(zip(*np.sort([flow["NNC1"], flow["NNC2"]], axis=0) - 1, strict=True), flow["TRANNNC"], strict=True)
    )
    for axis, stride in zip("XYZ", (1, 5, 20), strict=True):
        expected |= {(c, c + stride): value for c, value in zip(cells, flow[f"TRAN{axis}"], strict=True) if value}
    deck = ap.read_deck(path)
    found = transmissibilities(deck)
    assert [found.get(pair, 0) for pair in found | expected] == pytest.approx(
        [expected.get(pair, 0) for pair in found | expected], rel=2e-3, abs=1e-4
    )
    assert deck.grid.pore_volumes == pytest.approx(flow["PORV"][cells], rel=1e-6)
    factors = flow["SCON"][:: flow["INTEHEAD"][33]]
    ours = np.concatenate([well.factors for well in deck.schedule[0].wells]) / deck.units.transmissibility
    assert ours == pytest.approx(factors[factors > 0], rel=1e-5)
