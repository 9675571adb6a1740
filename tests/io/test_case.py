import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.io.cases.syntax import parse_tables
from aposteriori_fenicsx.io.cases.tables import checked_tables

MESHES = Path(__file__).parents[2] / "meshes"
GRID = '[mesh]\ngenerate = "cartesian"\ncells = [4, 2]\n'
ACROSS = '[[boundary]]\ngroup = "xmin"\npressure = 1.0\n[[boundary]]\nname = "out"\ngroup = "xmax"\npressure = 0\n'
LAYERED = GRID + '[problem]\npermeability = "where(x < 0.5, 100, 1)" # two layers\nsource = 0.0e-3\n' + ACROSS
# The harmonic mean of 100 and 1.
LAYERED_RATE = 200 / 101


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "case.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return ap.read_case(tmp_path / "case.toml", **options)

    return read


def rate(case):
    solution = case.solution or ap.solve(case.mesh, case.problem, **case.solver)
    return ap.estimate(solution, **case.estimate).boundary_flux["out"].value


@pytest.mark.parametrize(
    "text",
    [
        LAYERED,
        LAYERED.encode("utf-8-sig"),
        LAYERED.encode("utf-16"),
        LAYERED.replace("\n", "\r\n").rstrip(),
        LAYERED.replace("two layers", "Müller's «layers").encode("cp1252"),
        LAYERED.replace(" = ", "\t=\u00a0"),
        re.sub('"(.*?)"', r"“\1”", LAYERED),
        LAYERED.replace("= 1.0", "= .1D+01").replace("= 0\n", "= −0.\n").replace("[4, 2]", "[4.0, '2']"),
        LAYERED.replace("cartesian", "Cartesian") + "[estimate]\nlower = True\nmethods = 'sharp'\n",
    ],
)
def test_a_case_means_the_same_however_it_was_saved(read, text):
    assert rate(read(text)) == pytest.approx(LAYERED_RATE)


@pytest.mark.parametrize(
    "permeability",
    [
        '{file = "data/k.csv", column = "kx"}',
        "{file = 'data\\k.csv', columns = ['kx', 'ky']}",
        '{file = "data/k.csv", columns = ["kx", "kxy", "kxy", "ky"]}',
        '{file = "k.txt"}',
        '["where(x < 0.5, 100, 1)", 7]',
        '[["where(x < 0.5, 100, 1)", 0], [0, "7"]]',
    ],
)
def test_every_way_to_give_two_layers_gives_their_harmonic_mean(read, tmp_path, permeability):
    (tmp_path / "data").mkdir()
    values = [100, 100, 1, 1] * 2
    (tmp_path / "data" / "k.csv").write_text("KX [mD];ky;kxy\n" + "".join(f"{k},0;7;0\n" for k in values))
    np.savetxt(tmp_path / "k.txt", values)
    assert rate(read(f"{GRID}[problem]\npermeability = {permeability}\n{ACROSS}")) == pytest.approx(LAYERED_RATE)


def test_rows_of_a_file_belong_to_the_cells_before_they_are_merged(read, tmp_path):
    np.savetxt(tmp_path / "k.txt", [100, 100, 1, 1] * 2)
    text = f'{GRID}agglomerate = 3\n[problem]\npermeability.file = "k.txt"\n[solver]\nscheme = "mixed"\n{ACROSS}'
    case = read(text)
    assert case.mesh.cell_count == 3
    assert rate(case) == pytest.approx(LAYERED_RATE)


def test_a_cell_array_of_the_mesh_file_can_be_the_permeability(read, tmp_path):
    mesh = ap.generate_mesh("cartesian", [4, 2])
    ap.write_vtu(tmp_path / "rock.vtu", mesh, {"k": np.where(mesh.centroids[:, 0] < 0.5, 100.0, 1.0)})
    case = read('[mesh]\nfile = "rock.vtu"\n[problem]\npermeability = {array = "k"}\n' + ACROSS)
    assert rate(case) == pytest.approx(LAYERED_RATE)


def test_a_foreign_solution_needs_no_mesh_and_takes_rows_of_a_file(read, tmp_path):
    own = read(LAYERED)
    ap.write_solution(tmp_path / "run.npz", ap.solve(own.mesh, own.problem))
    np.savetxt(tmp_path / "k.txt", [100, 100, 1, 1] * 2)
    case = read('[problem]\npermeability = {file = "k.txt"}\n' + ACROSS, solution=tmp_path / "run.npz")
    assert ap.estimate(case.solution).upper < 1e-8


def test_every_key_of_a_part_is_the_keyword_of_its_class(read):
    case = read(
        GRID
        + """
        [problem]
        gravity = [0, -9810]
        [[boundary]]
        pressure = 10
        conductance = 0.5
        [[leak]]
        name = "river"
        where = "x < 0.1"
        conductance = "1 + y"
        pressure = 10
        floor = 8
        [[barrier]]
        group = 7
        resistance = 2
        [[well]]
        at = [0.5, 0.25]
        radius = 0.1
        rate = -500
        [[probe]]
        at = [0.75, 0.5]
        radius = 0.125
        """
    )
    assert case.problem == ap.Darcy(
        gravity=(0, -9810),
        boundaries=[ap.Boundary(pressure=10, conductance=0.5)],
        leaks=[ap.Leak(name="river", where="x < 0.1", conductance="1 + y", pressure=10, floor=8)],
        barriers=[ap.Barrier(group="7", resistance=2)],
        wells=[ap.Well(at=(0.5, 0.25), radius=0.1, rate=-500)],
        probes=[ap.Probe(at=(0.75, 0.5), radius=0.125)],
    )


def test_a_leak_takes_its_values_by_cell_from_a_file(read, tmp_path):
    """Where the source is the conductance, p is the leak's pressure plus 1."""
    (tmp_path / "bed.csv").write_text("c,stage\n" + "".join(f"{c},4\n" for c in range(8)))
    bed = '{file = "bed.csv", column = "c"}'
    leak = f'[[leak]]\nconductance = {bed}\npressure = {{file = "bed.csv", column = "stage"}}\n'
    case = read(f"{GRID}[problem]\nsource = {bed}\n[[boundary]]\nflux = 0\n{leak}")
    assert ap.solve(case.mesh, case.problem).pressure == pytest.approx(5.0)


def test_the_layers_sample_lets_out_its_inflow_and_its_source():
    case = ap.read_case(MESHES / "layers.toml")
    assert ap.estimate(ap.solve(case.mesh, case.problem)).boundary_flux["top"].value == pytest.approx(1 + 0.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", r"\[mesh\] needs either a file"),
        (GRID + 'file = "a.msh"', r"\[mesh\] needs either a file"),
        ('[mesh]\nfile = "a.msh"\ncells = 4', "cells: goes with generate"),
        ('[mesh]\nfile = "absent.msh"', r"\[mesh\] file: .*absent.msh: no such file"),
        ('[mesh]\nfile = "data\\new.msh"', "write a path with /"),
        ('[mesh]\nfile = "C:\\Users\\a.msh"', "line 2: .* write a path with /"),
        ("[mesh]\ngenerate = voronoi", "line 2: .* put text and formulas in quotes"),
        ('[mesh]\ngenerate = "voronoi"\ncells = 1e12', r"\[mesh\]: cells is past the limit"),
        ('[mesh]\ngenerate = "voronoi"\ncells = true', "cells: must be a whole number from 1 up, not true"),
        (GRID + "agglomerate = 9", r"\[mesh\] agglomerate: a mesh of 8 cells"),
        ("mesh = 3", r"\[mesh\] must be a table"),
        (GRID + "[problme]", "unknown table 'problme'; did you mean 'problem'"),
        (GRID + "[problem]\npermeabilty = 1", r"\[problem\]: unknown key 'permeabilty'; did you mean 'permeability'"),
        (GRID + 'scheme = "tpfa"', r"'scheme' belongs under \[solver\]"),
        (GRID + '[solver]\nscheme = "tpf"', r"\[solver\] scheme: unknown scheme 'tpf'; did you mean 'tpfa'"),
        (GRID + "[solver]\nmax_iterations = 2.5", "must be a whole number from 0 up"),
        (GRID + "[problem]\npermeability = 1,5", "line 5: .* decimal point"),
        (GRID + "[problem]\npermeability = nan", "permeability: must be a finite number"),
        (GRID + "[problem]\npermeability = 2020-01-01", "permeability: must be a finite number"),
        (GRID + "[problem]\npermeability = {column = 'k'}", "needs one of"),
        (GRID + "[problem]\npermeability = {file = 'k', colum = 'k'}", "did you mean 'column'"),
        (GRID + "[problem]\npermeability = {file = 'k.csv'}", r"\[problem\] permeability: .*k.csv: no such file"),
        (GRID + "[problem]\nsource = \"__import__('os').getpid()\"", r"\[problem\] source: "),
        (GRID + ACROSS + "flux = 1", r"\[\[boundary\]\] 2: .* either a pressure or a flux"),
        (GRID + "[[leaks]]", "unknown table 'leaks'; did you mean 'leak'"),
        (GRID + "[[leak]]\nconductence = 1", r"\[\[leak\]\] 1: unknown key .* did you mean 'conductance'"),
        (GRID + "[[leak]]\nconductance = 1", r"\[\[leak\]\] 1: needs `pressure`"),
        (GRID + "[[leak]]\nconductance = [1, 2]", "conductance: must be a finite number or a formula"),
        (GRID + "[[well]]\nat = [0, 0]", r"\[\[well\]\] 1: needs `radius` and `rate`"),
        (GRID + "[[well]]\nat = '0, 0'", "at: must be a list of coordinates"),
        (GRID + "[[well]]\nradius = 0", "radius: must be a positive number"),
        (GRID + "[well]\n[well]", "line 5: .* double brackets"),
        (GRID + "[[probe]]\nat = [0, 0]", "needs both `at` and `radius`"),
        (GRID + "[[barrier]]\nresistance = 1", "needs a group or a `where`"),
        (GRID + "[problem]\ngravity = [-9.81]", "gravity: must have 2 or 3 coordinates, not 1"),
        (GRID + "[problem]\nconductance = 1", r"belongs under \[\[boundary\]\] or \[\[leak\]\]"),
        (GRID + "[nonlinear]\nlaw = 'saturating'\nc = 2\nC = 1", r"\[nonlinear\]: C must be finite and at least c"),
        (GRID + "[nonlinear]\nlaw = 'forchheimer'\nC = 3", "the forchheimer law needs beta"),
        (GRID + "[solver]\ngamma_alg = 2", r"\[solver\]: gamma_alg must be"),
        (GRID + "[adapt]\ntolerance = '1 %'", "tolerance: must be a positive number"),
        (GRID + "[estimate]\nlower = 'yes'", "lower: must be true or false, not the text 'yes'"),
    ],
)
def test_a_wrong_case_is_refused_with_its_file_its_place_and_the_cause(read, text, message):
    with pytest.raises(ap.InputError, match=f"case.toml: .*{message}"):
        read(text)


@pytest.mark.parametrize(
    ("start", "repeated", "message"),
    [
        ("a = ", "[", "nesting is limited"),
        ("a = ", "{a=", "nesting is limited"),
        ("", "a . ", "nesting is limited"),
        ("a = ", "9", "is too long"),
        ("a = ", '"\\', "not valid TOML"),
        ("a = ", "“", "not valid TOML"),
        ("#", "eleven byte", "the limit is 1,048,576"),
    ],
)
def test_a_case_past_the_limits_is_refused(read, start, repeated, message):
    with pytest.raises(ap.InputError, match=message):
        read(start + repeated * 100_000)


@settings(max_examples=300)
@given(
    st.lists(st.tuples(st.integers(0, len(LAYERED)), st.integers(0, 9), st.text("[]{}=.,\"'\n\\#1e-x“", max_size=3)))
)
def test_a_damaged_case_is_read_or_refused_by_line_or_key(edits):
    text = LAYERED
    for place, removed, inserted in edits[:3]:
        text = text[:place] + inserted + text[place + removed :]
    try:
        assert set(checked_tables(parse_tables(text))) <= {"mesh", "problem", "boundary"}
    except ap.InputError as error:
        assert re.match(r"line \d+: |\[|unknown table|the key", str(error))
