import pytest

from aposteriori_fenicsx.errors import InputError
from aposteriori_fenicsx.io.parsing.table import read_columns


@pytest.fixture
def read(tmp_path):
    def read(text, columns, rows=3):
        (tmp_path / "k.csv").write_text(text)
        return read_columns(tmp_path / "k.csv", columns, rows).tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "kx,ky\n1.5,2\n0.001,4\n1200,6",
        "kx;ky\n1,5;2\n1,0E-03;4\n1.200,0;6\n",
        "kx\tky\n1,5\t2\n0,001\t4\n1200\t6\n",
        "  kx   ky\n 1.5  2\n1.0D-3 4\n1200\t6 # last\n",
        "kx\t\tky\n1.5\t\t2\n0.001\t4\n1200\t6\n",
        "# kx ky\n1.5 2\n0.001 4\n# kx is large below\n1200 6\n",
        "Permeability, kx, ky of run 7\n2024-03-01\n\n K X [m2] , ky (m2) \n1.5, 2\n,\n\n.001,4\n1200,6\n,,\n",
        "kx [m^2] ky [m^2]\n1.5 2\n0.001 4\n1200 6\n",
        'id,"ky",rock,"KX"\n1,2,"sand, fine","1.5"\n2,4,"two\nlines",1e-3\n3,6,,"1,200.0"\n',
        "sep=;\n;kx;ky;\n;[mD];[mD];\n;1,5;2;\n;0,001;4;\n;1 200;6;\n",
        "kx,ky\nmD,mD\n1.5,2\n0.001,4\n1200,6\n",
        "| kx | ky |\n|---|---|\n| 1.5 | 2 |\n| 0.001 | 4 |\n| 1200 | 6 |\n",
    ],
)
def test_a_table_means_the_same_however_it_is_saved(read, text):
    assert read(text, ["ky", "kx"]) == [[2, 1.5], [4, 0.001], [6, 1200]]


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n0.05\n3",
        "k\n1,5\n0,05\n3\n",
        "1,5\n0,05\n3\n",
        "Run 7, 2024\n\npermeability (m2)\n1.5\n5e-2\n3\n",
        '"k"\n"1,5"\n"0,05"\n"3"\n',
        ",k\n0,1.5\n1,0.05\n2,3\n",
        "k;\n1,5;\n0,05;\n3;\n",
        "k,\n1.5,\n0.05,\n3,\n",
    ],
)
def test_the_only_column_needs_no_name(read, text):
    assert read(text, None) == [[1.5], [0.05], [3]]


def test_a_lone_name_may_have_spaces_and_decimal_commas_below(read):
    assert read("Perm X (mD)\n1,5\n2\n3\n", ["perm x"]) == [[1.5], [2], [3]]


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("k\n1\n2\n", ["k"], r"2 rows of values \(lines 2 to 3\), but the mesh has 3 cells"),
        ("1\n2\n3\n4\n", None, "4 rows"),
        ("k\n", ["k"], "0 rows"),
        ("", None, "is empty"),
        ("k\n1\nNaN\n3\n", ["k"], "line 3: 'NaN' is not a finite number"),
        ("k\n1\n2\n#N/A\n3\n", ["k"], "line 4: '#N/A'"),
        ("k\n1\n#DIV/0!\n2\n3\n", None, "line 3: '#DIV/0!'"),
        ("k,id\n1,1\n,2\n3,3\n", ["k"], "line 3: a value is missing"),
        ("k\tid\n1,234\t1\n2\t2\n3\t3\n", ["k"], "line 2: '1,234' may mean 1234 or 1.234"),
        ("k;id\n950;1\n1.200;2\n3;3\n", ["k"], "line 3: '1.200' may mean"),
        ("k;id\n1,5;1\n2.5;2\n3;3\n", ["k"], "line 3: '2.5' does not have the decimal mark"),
        (",k\n0,\n1,\n2,\n", None, "line 2"),
        (",0\n0,\n1,\n2,\n", None, "line 2"),
        ("\tk\n0\t\n1\t\n2\t\n", None, "line 2"),
        ("cell,k\n0,\n1,\n2,\n", None, "several columns"),
        ("id,k\n1,1,5\n2,2,5\n3,3,5\n", ["k"], "line 2: .* has 3 fields, not 2"),
        ("a b c\n1 2 3\n1 3\n1 2 3\n", ["b"], "line 3: .* has 2 fields"),
        ("1,5\n2,7\n3,2\n", None, "may be two columns"),
        ("kx,ky\n1,2\n3,4\n5,6\n", None, "several columns"),
        ("1 2\n3 4\n5 6\n", None, "several columns"),
        ("100 200\n300 400\n500 600\n", None, "several columns"),
        ("kx,ky\n1,2\n3,4\n5,6\n", ["kz"], "no column 'kz'; its columns are 'kx', 'ky'"),
        ("K (mD),K (m2)\n1,2\n3,4\n5,6\n", ["k"], "both match"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_place(read, text, columns, message):
    with pytest.raises(InputError, match="k.csv: .*" + message):
        read(text, columns)
