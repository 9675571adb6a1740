import numpy as np
import pytest
from mesh_files import boundary_area, group_areas, group_volumes

from aposteriori_fenicsx import InputError, read_mesh

NODES = "*Node\n1, 0, 0\n2, 1., 0\n3, 2., 0\n4, , 1.\n5, 1., 1.\n6, 2., 1.\n"
PLATE = NODES + "*Element, type=CPS4\n1, 1, 2, 5, 4\n2, 2, 3, 6, 5\n"
BRICK = "*NODE\n" + "".join(f"{k + 1}, {x}, {y}, {z}\n" for k, (z, (x, y)) in enumerate(
    (z, corner) for z in (0, 3) for corner in ((0, 0), (1, 0), (1, 2), (0, 2))
)) + "*ELEMENT, TYPE=C3D8P,\n ELSET=Rock\n7, 1, 2, 3, 4,\n5, 6, 7, 8\n"  # fmt: skip


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "a.inp").write_text("*Heading\n** A comment\n" + text)
        return read_mesh(tmp_path / "a.inp", **options)

    return read


def assembly(part, *placements, rest=""):
    instances = "".join(f"*Instance, name=I-{k}, part=a\n{text}*End Instance\n" for k, text in enumerate(placements))
    return f"*Part, name=A\n{part}*End Part\n*Assembly, name=All\n{instances}{rest}*End Assembly\n"


@pytest.mark.parametrize("kind", ["CPE4P", "DC2D4", "cps4r", "S4R5"])
def test_a_family_is_read_by_its_shape_and_element_sets_are_groups(read, kind):
    sets = '*Elset, elset=sand\n1,\n*Elset, elset="all of it", generate\n1, 2\n*Elset, elset=also\nSAND\n'
    mesh = read(PLATE.replace("CPS4", kind) + sets + "*Nset, nset=left\n1, 4\n*Material, name=m\n*Permeability\n1.\n")
    assert (group_volumes(mesh), group_areas(mesh)) == ({"sand": 1, "all of it": 2, "also": 1}, {"left": 1})
    assert not mesh.fragment.catalogue.assumes


def test_a_part_that_is_placed_twice_is_there_twice(read):
    rest = "*Elset, elset=_s, internal, instance=I-1\n2\n*Surface, type=ELEMENT, name=out\n_s, S2\nI-0.1, S1\n"
    text = assembly(PLATE + "*Elset, elset=sand\n1\n", "", "2., 0., 0.\n", rest=rest)
    mesh = read(text)
    assert (mesh.centroids[:, 0].tolist(), boundary_area(mesh)) == ([0.5, 1.5, 2.5, 3.5], 10)
    assert group_volumes(mesh) == {"I-0": 2, "I-1": 2, "sand": 2, "I-0.sand": 1, "I-1.sand": 1}
    assert group_areas(mesh) == {"out": 2}
    assert "taken as joined" in mesh.fragment.catalogue.assumes[0]
    assert not read(text, slits="close").fragment.catalogue.assumes


def test_two_parts_may_use_the_same_labels(read):
    second = f"*Part, name=B\n{PLATE}*End Part\n"
    mesh = read(second + assembly(PLATE, "", rest="*Instance, name=J, part=B\n0, 1\n*End Instance\n"))
    assert (mesh.cell_count, boundary_area(mesh)) == (4, 8)


def test_an_instance_is_translated_and_then_rotated(read):
    assert np.array_equal(read(assembly(PLATE, "10., 0., 0.\n")).bounds, [[10, 0], [12, 1]])
    turned = read(assembly(BRICK, "10, 0, 0\n1, 0, 0, 1, 0, 5, 90.\n"))
    assert np.array_equal(turned.bounds, [[-1, 9, 0], [1, 10, 3]])


def test_the_sides_of_a_brick_have_their_numbers(read):
    mesh = read(BRICK + "".join(f"*Surface, name=s{k}\nrock, S{k}\n" for k in range(1, 7)))
    assert list(group_areas(mesh).values()) == pytest.approx([2, 2, 3, 6, 3, 6])


def test_included_files_and_local_systems_are_followed(read, tmp_path):
    (tmp_path / "nodes.txt").write_text(NODES.removeprefix("*Node\n"))
    elements = PLATE.removeprefix(NODES)
    for nodes in ("*Node\n*Include, input=nodes.txt\n", "*Node, input=nodes.txt\n"):
        assert np.array_equal(read("*System\n5, 5, 0, 5, 6, 0\n" + nodes + elements).bounds, [[4, 5], [5, 7]])


def test_what_the_mesh_cannot_hold_is_assumed(read):
    assert "axisymmetric" in read(PLATE.replace("CPS4", "CAX4P")).fragment.catalogue.assumes[0]
    assert "*TIE" in read(PLATE + "*Tie, name=t\na, b\n").fragment.catalogue.assumes[0]
    for y, curved in ((0.5, 0), (0.6, 1)):
        mesh = read(f"*Node\n1,0,0\n2,1,0\n3,0,1\n4,.5,0\n5,.5,{y}\n6,0,.5\n*Element,type=CPE6MP\n1,1,2,3,4,5,6\n")
        assert len(mesh.fragment.catalogue.assumes) == curved


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PLATE + "*Elgen\n1, 5\n", "ELGEN: this keyword is not read"),
        (PLATE + "*Ngen\n1, 5\n", "NGEN"),
        (PLATE + "*Novelty\n", "NOVELTY"),
        (PLATE + "*Step\n*Model Change, remove\n1\n*End Step\n", "MODELCHANGE"),
        (PLATE.replace("*Node", "*Node, system=C"), "rectangular"),
        (PLATE + "*Element, type=CINPE4\n3, 1, 2, 5, 4\n", "'CINPE4' are not read"),
        (PLATE.replace("6, 5\n", "6, 9\n"), "element 2 has the node 9"),
        (PLATE.replace("4\n2, 2,", "4, 2,\n2,") + "3\n", "a label and 4 nodes"),
        (PLATE + NODES, "two nodes have the label"),
        (PLATE + "*Include, input=a.inp\n", "include each other"),
        (PLATE + "*Elset, elset=a, generate\n1, 4000000000\n", "limit"),
        (assembly(PLATE, "", ""), "overlap"),
        (assembly(PLATE, "").partition("*End Instance")[0], "cut off"),
    ],
    ids=lambda value: value[-20:],
)
def test_what_could_change_the_mesh_is_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)
