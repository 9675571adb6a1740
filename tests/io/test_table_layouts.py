import io

import numpy as np
import pytest

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.io.parsing.row_order import CellPlaces
from aposteriori_fenicsx.io.parsing.table import read_columns

K = [1.5, 1.5, 30.25, 0.04, 5.5, 600.5, 7.5, 0.125]
SHUFFLED = [3, 7, 1, 5, 4, 0, 2, 6]
CENTRES = np.array([((i + 0.5) / 4, (j + 0.5) / 2) for j in range(2) for i in range(4)])


def table(header, row, order=SHUFFLED):
    return "\n".join([header, *(f"{row(cell)},{K[cell]}" for cell in order)])


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


def words(values, separator=" "):
    return separator.join(map(str, values)) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(content, column=None, centres=CENTRES):
        (tmp_path / "k").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_columns(tmp_path / "k", column and [column], 8, CellPlaces(centres))[:, 0].tolist()

    return read


@pytest.mark.parametrize("name", ["cell", "Cell ID", "cell_no", "element", "id", "Index", "No.", "", "Unnamed: 0"])
@pytest.mark.parametrize("first", [0, 1])
def test_a_column_of_cell_numbers_is_honoured(read, name, first):
    assert read(table(f"{name},kx", lambda cell: cell + first), "kx") == K


@pytest.mark.parametrize(
    ("content", "column"),
    [
        (table(",0", str), None),
        (table(",0", str), "0"),
        ("Run 7\n" + table(",0", str).replace(",", ", "), None),
        (table(",k", str), None),
        (table(",cell,k", lambda cell: f"{SHUFFLED.index(cell)},{cell}"), "k"),
        (table("i,j,k", lambda cell: f"{cell % 4 + 1},{cell // 4 + 1}"), "k"),
        (table("X [m],Y [m],k", lambda cell: "{},{}".format(*CENTRES[cell].round(2))), "k"),
        (table("x,y,k", lambda cell: f"{cell % 4 / 4},{cell // 4 / 2}", range(8)), "k"),
        (table("n,k", lambda cell: 0.3, range(8)), "k"),
        (words(K[:4]) + words(K[4:]), None),
        (words(K[:4], ",") + words(K[4:], ","), None),
        ((words(K[:4], ";") + words(K[4:], ";")).replace(".", ","), None),
        (words(K[:3]) + words(K[3:6]) + words(K[6:]), None),
        (words(K), None),
        ("A realization\n1\nkx\n" + words(K, "\n"), None),
        ("A realization\n2 4 2 1\nporosity\nkx\n" + "".join(f"0.2 {k}\n" for k in K), "kx"),
        ("PERMX\n" + words(K, "\n") + "/\n", None),
        ("-- Made by a program\nNOECHO\nPORO\n8*0.2 /\nPERMX -- mD\n2*1.5 " + words(K[2:]) + "/ the end\n", "permx"),
        (npy(K), None),
        (npy(np.asfortranarray(np.reshape(K, (2, 4)))), None),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_each_value_reaches_its_cell(read, content, column):
    assert read(content, column) == K


def test_a_grid_follows_the_cells_of_a_mesh_that_is_numbered_otherwise(read):
    assert read(words(K[:4]) + words(K[4:]), centres=CENTRES[SHUFFLED]) == [K[cell] for cell in SHUFFLED]


@pytest.mark.parametrize(
    ("content", "column", "cause"),
    [
        (table("cell,k", lambda cell: max(cell, 1)), "k", "each once"),
        (table("cell,k", lambda cell: cell + 100), "k", "each once"),
        (table("cell,k", lambda cell: f"c{cell}"), "k", "each once"),
        (table("Zelle,k", str), "k", "looks like cell numbers"),
        (table("x,y,k", lambda cell: "{},{}".format(*1000 * CENTRES[cell])), "k", "coordinates in row"),
        (table("x,k", lambda cell: CENTRES[cell, 0]), "k", "coordinates in row"),
        (table("cell,x,y,k", lambda cell: "{},{},{}".format(7 - cell, *CENTRES[cell])), "k", "different cells"),
        (table("j,i,k", lambda cell: f"{cell % 4},{cell // 4}"), "k", "not the indices"),
        (table("col,row,k", lambda cell: f"{cell % 4},{cell // 4}"), "k", "not in the order of a grid"),
        (npy(np.reshape(K, (4, 2))), None, "transpose"),
        (npy(K)[:-3], None, "cut off"),
        (npy(np.array(K, object)), None, "plain array"),
        ("1 1.5\n2 2.5\n3 3.5\n4 4.5\n", None, "several columns"),
        ("PERMX\n8*1 /\nMULTIPLY\n PERMX 2 /\n/\n", None, "MULTIPLY"),
        ("BOX\n1 2 1 2 1 1 /\nPERMX\n8*1 /\n", "PERMX", "BOX"),
        ("PERMX\n7*1 1* /\n", None, "default"),
        ("PERMX\n1000000000000*1 /\n", None, "1,000,000,000,000 values"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_rows_that_cannot_be_placed_are_refused(read, content, column, cause):
    with pytest.raises(ap.InputError, match=cause):
        read(content, column)


def test_another_programs_mesh_places_the_rows_too(tmp_path):
    ap.write_solution(tmp_path / "a.npz", ap.solve(ap.generate_mesh("cartesian", [4, 2]), ap.Darcy(source=1)))
    sources = []
    for header, row, order in (
        ("x,y,f", lambda cell: "{},{}".format(*CENTRES[cell]), SHUFFLED),
        ("cell,f", str, range(8)),
    ):
        (tmp_path / "f.csv").write_text(table(header, row, order))
        (tmp_path / "a.toml").write_text('[problem]\nsource = {file = "f.csv", column = "f"}')
        sources.append(ap.read_case(tmp_path / "a.toml", solution=tmp_path / "a.npz").problem.source.ravel().tolist())
    assert sources == [K, K]


def test_a_case_places_the_rows_by_its_mesh(tmp_path):
    (tmp_path / "k.csv").write_text(table("x,y,k", lambda cell: "{},{}".format(*CENTRES[cell])))
    mesh = '[mesh]\ngenerate = "cartesian"\ncells = [4, 2]\n'
    (tmp_path / "a.toml").write_text(mesh + '[problem]\npermeability = {file = "k.csv", column = "k"}')
    mesh = ap.read_case(tmp_path / "a.toml").mesh
    assert mesh.fragment.data["permeability from k.csv"][mesh.simplex_offsets[:-1], 0].tolist() == K
