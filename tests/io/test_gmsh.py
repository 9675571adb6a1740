import numpy as np
import pytest
from mesh_files import SAMPLES, boundary_area, cell_array, group_areas, group_volumes, warnings_of, write_gmsh

from aposteriori_fenicsx.errors import InputError
from aposteriori_fenicsx.io.meshes.reading import read_mesh

every_encoding = pytest.mark.parametrize(
    "options", [{"MshFileVersion": version, "Binary": binary} for version in (2.2, 4.1) for binary in (0, 1)], ids=str
)


def test_the_aquifer_has_the_areas_and_lengths_of_its_script():
    mesh = read_mesh(SAMPLES / "aquifer.msh")
    assert group_volumes(mesh) == pytest.approx({"clay": 190 + 181, "sand": 4000 - 371}, rel=1e-12)
    assert group_areas(mesh) == pytest.approx({"inlet": 16, "outlet": 16})
    assert warnings_of(mesh) == ""


@every_encoding
@pytest.mark.parametrize("order", [1, 2, 3])
def test_mixed_cells_keep_their_groups_and_are_read_by_their_corners(tmp_path, options, order):
    write_gmsh("layers.msh", tmp_path / "a.msh", lambda gmsh: gmsh.model.mesh.setOrder(order), **options)
    mesh = read_mesh(tmp_path / "a.msh")
    assert mesh.cell_count == 166
    assert group_volumes(mesh) == pytest.approx({"lower": 0.5, "upper": 0.5})
    assert group_areas(mesh) == pytest.approx({"bottom": 1, "top": 1})
    assert boundary_area(mesh) == pytest.approx(6)
    assert ("corners" in warnings_of(mesh)) == (order > 1)


@pytest.mark.parametrize(("order", "incomplete"), [(2, 1), (4, 0), (5, 0), (6, 0)])
def test_elements_of_high_order_have_the_node_counts_of_gmsh(tmp_path, order, incomplete):
    def edit(gmsh):
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
        gmsh.model.mesh.setOrder(order)

    write_gmsh("layers.msh", tmp_path / "a.msh", edit, Binary=1)
    assert read_mesh(tmp_path / "a.msh").volumes == pytest.approx(read_mesh(SAMPLES / "layers.msh").volumes)


@every_encoding
def test_an_entity_may_be_in_two_groups_and_a_group_unnamed(tmp_path, options):
    def edit(gmsh):
        gmsh.model.addPhysicalGroup(2, [1, 2, 3], 40)
        gmsh.model.addPhysicalGroup(1, [2, 5], name="both ends")

    write_gmsh("aquifer.msh", tmp_path / "a.msh", edit, **options)
    mesh = read_mesh(tmp_path / "a.msh")
    assert mesh.cell_count == 1650
    assert group_volumes(mesh)["40"] == pytest.approx(4000)
    assert group_areas(mesh) == pytest.approx({"inlet": 16, "outlet": 16, "both ends": 32})


@every_encoding
def test_no_groups_tags_with_gaps_and_a_raised_plane_change_nothing(tmp_path, options):
    def edit(gmsh):
        gmsh.model.removePhysicalGroups()
        tags = gmsh.model.mesh.getNodes()[0]
        gmsh.model.mesh.renumberNodes(tags, 10**6 - 97 * tags)
        gmsh.model.mesh.affineTransform([1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 5])

    write_gmsh("aquifer.msh", tmp_path / "a.msh", edit, **options)
    mesh = read_mesh(tmp_path / "a.msh")
    assert np.allclose(mesh.centroids, read_mesh(SAMPLES / "aquifer.msh").centroids)
    assert not mesh.fragment.catalogue.cell_groups


@every_encoding
def test_element_data_stay_with_their_cells(tmp_path, options):
    def edit(gmsh):
        tags = np.concatenate(gmsh.model.mesh.getElements(3)[1])[::-1]
        volumes = gmsh.model.mesh.getElementQualities(tags, "volume")
        gmsh.view.addModelData(gmsh.view.add("size"), 0, "", "ElementData", tags, volumes[:, None])
        gmsh.option.setNumber("PostProcessing.Binary", options["Binary"])

    write_gmsh("layers.msh", tmp_path / "a.msh", edit, **options)
    mesh = read_mesh(tmp_path / "a.msh")
    assert cell_array(mesh, "size") == pytest.approx(mesh.volumes)


@every_encoding
def test_a_partitioned_mesh_keeps_its_groups(tmp_path, options):
    write_gmsh("aquifer.msh", tmp_path / "a.msh", lambda gmsh: gmsh.model.mesh.partition(3), **options)
    mesh = read_mesh(tmp_path / "a.msh")
    assert group_volumes(mesh) == pytest.approx(group_volumes(read_mesh(SAMPLES / "aquifer.msh")))
    assert group_areas(mesh)["inlet"] == pytest.approx(16)


def test_a_vertical_section_is_turned_into_the_plane(tmp_path):
    turn = [1, 0, 0, 0, 0, 0, 1, 7, 0, 1, 0, 0]
    write_gmsh("aquifer.msh", tmp_path / "a.msh", lambda gmsh: gmsh.model.mesh.affineTransform(turn))
    mesh = read_mesh(tmp_path / "a.msh")
    assert mesh.bounds.tolist() == [[0, 0], [100, 40]]
    assert "x-z plane" in warnings_of(mesh)


def test_a_volume_left_out_of_the_groups_is_explained(tmp_path):
    write_gmsh("layers.msh", tmp_path / "a.msh", lambda g: g.model.removePhysicalGroups(g.model.getPhysicalGroups(3)))
    with pytest.raises(InputError, match=r"a\.msh: its cells are a surface .* physical groups"):
        read_mesh(tmp_path / "a.msh")


def test_scripts_are_never_run(tmp_path):
    script = f'Printf("ran") > "{tmp_path / "mark"}";\n'
    for name in ("a.msh", "a.geo", "b.msh.opt"):
        (tmp_path / name).write_text(script)
    (tmp_path / "b.msh").write_bytes((SAMPLES / "layers.msh").read_bytes())
    for name, cause in (("a.msh", "MeshFormat"), ("a.geo", "Gmsh script")):
        with pytest.raises(InputError, match=cause):
            read_mesh(tmp_path / name)
    assert read_mesh(tmp_path / "b.msh").cell_count == 166
    assert not (tmp_path / "mark").exists()
