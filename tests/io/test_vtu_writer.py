from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import vtk
from mesh_files import SAMPLES, cell_array, group_areas, group_volumes, vtk_solid, warnings_of, write_vtk
from vtk.util.numpy_support import vtk_to_numpy

from aposteriori_fenicsx.errors import InputError
from aposteriori_fenicsx.io.meshes.reading import read_mesh
from aposteriori_fenicsx.io.meshes.vtu_writer import write_mesh, write_vtu
from aposteriori_fenicsx.mesh.agglomeration import agglomerate
from aposteriori_fenicsx.mesh.generation import generate_mesh
from aposteriori_fenicsx.mesh.refinement import refine

NAME = 'k <"é"> & more'
ON_RANKS = """
import sys
from aposteriori_fenicsx.errors import InputError
from aposteriori_fenicsx.io.meshes.reading import read_mesh
from aposteriori_fenicsx.io.meshes.vtu_writer import write_mesh, write_vtu

folder, *sources = sys.argv[1:]
for k, source in enumerate(sources):
    mesh = read_mesh(source)
    write_vtu(f"{folder}/{k}.vtu", mesh, {"id": mesh.cell_ids[: mesh.owned_count], "centre": mesh.centroids})
    write_mesh(f"{folder}/{k}-mesh.vtu", mesh)
for fail in (lambda: write_vtu(folder, mesh, {}), lambda: read_mesh(folder + "/absent.msh")):
    try:
        fail()
    except InputError:
        sys.stdout.write("refused\\n")
"""


def opened_by_vtk(path):
    reader = vtk.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


@pytest.mark.parametrize("domain", ["unit-square", "unit-cube"])
@pytest.mark.parametrize("kind", ["voronoi", "cartesian", "simplex"])
def test_vtk_sees_the_true_polytopes_with_their_values(tmp_path, kind, domain):
    mesh = generate_mesh(kind, 30, domain)
    write_vtu(tmp_path / "a.vtu", mesh, {NAME: mesh.volumes, "centre": mesh.centroids})
    ElementTree.parse(tmp_path / "a.vtu")
    sizes = vtk.vtkCellSizeFilter()
    sizes.SetInputData(opened_by_vtk(tmp_path / "a.vtu"))
    sizes.Update()
    arrays = sizes.GetOutput().GetCellData()
    measured = vtk_to_numpy(arrays.GetArray("Area" if mesh.dimension == 2 else "Volume"))
    assert vtk_to_numpy(arrays.GetArray(NAME)) == pytest.approx(measured, rel=1e-5)
    assert vtk_to_numpy(arrays.GetArray("centre")).shape == (mesh.cell_count, 3)
    points = vtk_to_numpy(sizes.GetOutput().GetPoints().GetData())
    assert len(np.unique(points, axis=0)) == len(points)
    again = read_mesh(tmp_path / "a.vtu")
    assert cell_array(again, NAME) == pytest.approx(again.volumes)
    assert warnings_of(again) == ""


@pytest.mark.parametrize("domain", ["unit-square", "unit-cube"])
def test_meshio_opens_it(tmp_path, domain):
    mesh = generate_mesh("voronoi", 30, domain)
    write_mesh(tmp_path / "a.vtu", mesh)
    assert sum(map(len, meshio.read(tmp_path / "a.vtu").cells)) == mesh.cell_count


@pytest.mark.parametrize("cells", [None, 9])
@pytest.mark.parametrize("sample", ["aquifer.msh", "layers.msh"])
def test_a_written_mesh_comes_back_with_its_cells_faces_and_groups(tmp_path, sample, cells):
    mesh = read_mesh(SAMPLES / sample)
    mesh.fragment.data["centre"] = mesh.submesh.centroids
    mesh = agglomerate(mesh, cells) if cells else mesh
    write_mesh(tmp_path / "a.vtu", mesh)
    again = read_mesh(tmp_path / "a.vtu")
    assert (again.volumes, len(again.faces), warnings_of(again)) == (pytest.approx(mesh.volumes), len(mesh.faces), "")
    assert group_volumes(again) == pytest.approx(group_volumes(mesh))
    assert group_areas(again) == pytest.approx(group_areas(mesh))
    assert cell_array(again, "centre") == pytest.approx(mesh.centroids)
    outer = mesh.faces.on_boundary
    anchors = [m.fragment.labels.anchors[m.faces.label_rows[outer]] for m in (mesh, again)]
    assert anchors[0] == pytest.approx(anchors[1])


@pytest.mark.parametrize("domain", ["unit-square", "unit-cube"])
def test_a_refined_mesh_comes_back(tmp_path, domain):
    mesh = generate_mesh("voronoi", 12, domain)
    mesh = refine(mesh, np.arange(mesh.owned_count) % 3 == 0)[0]
    write_mesh(tmp_path / "a.vtu", mesh)
    again = read_mesh(tmp_path / "a.vtu")
    assert (again.volumes, len(again.faces), warnings_of(again)) == (pytest.approx(mesh.volumes), len(mesh.faces), "")


def test_a_stored_submesh_follows_a_scaling_but_not_a_cut(tmp_path):
    write_mesh(tmp_path / "a.vtu", read_mesh(SAMPLES / "layers.msh"))
    scale, cut, transform = vtk.vtkTransformFilter(), vtk.vtkExtractCells(), vtk.vtkTransform()
    transform.Scale(2, 1, 1)
    scale.SetTransform(transform)
    cut.AddCellRange(0, 11)
    found = []
    for step in (scale, cut):
        step.SetInputData(opened_by_vtk(tmp_path / "a.vtu"))
        step.Update()
        found.append(read_mesh(write_vtk("vtkXMLUnstructuredGridWriter", step.GetOutput(), tmp_path / "b.vtu")))
    assert group_volumes(found[0]) == pytest.approx({"lower": 1, "upper": 1})
    assert (found[1].cell_count, found[1].volume) == (12, pytest.approx(0.25))
    assert "do not fit" in warnings_of(found[1])


def test_wrong_names_and_arrays_are_refused(tmp_path):
    mesh = generate_mesh("cartesian", 4, "unit-square")
    with pytest.raises(InputError, match=r"must end in \.vtu"):
        write_mesh(tmp_path / "a.msh", mesh)
    with pytest.raises(InputError, match="each of the 4 cells"):
        write_vtu(tmp_path / "a.vtu", mesh, {"p": np.zeros(3)})


def test_the_files_are_the_same_on_any_number_of_ranks(tmp_path, mpirun):
    (tmp_path / "one.off").write_text("OFF\n3 1 0\n0 0 0\n1 0 0\n0 1 0\n3 0 1 2\n")
    solid = write_vtk("vtkXMLUnstructuredGridWriter", vtk_solid(), tmp_path / "solid.vtu")
    sources = SAMPLES / "aquifer.msh", SAMPLES / "layers.msh", solid, tmp_path / "one.off"
    files = []
    for ranks in (1, 2, 3):
        run = mpirun(ranks, "-c", ON_RANKS, tmp_path / str(ranks), *sources)
        assert (run.returncode, run.stdout.count("refused")) == (0, 2 * ranks), run.stderr
        files.append({path.name: hash(path.read_bytes()) for path in (tmp_path / str(ranks)).iterdir()})
    assert files[0] == files[1] == files[2]
    assert vtk_to_numpy(opened_by_vtk(tmp_path / "3" / "1.vtu").GetCellData().GetArray("id")).tolist() == [*range(166)]
