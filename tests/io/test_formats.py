import gzip
import pickle
import re
import subprocess
import sys

import meshio
import numpy as np
import pytest
from mesh_files import (
    PLANE_AREAS,
    SAMPLES,
    SOLID_VOLUMES,
    boundary_area,
    cell_array,
    group_areas,
    group_volumes,
    texts,
    warnings_of,
    write_openfoam,
    write_texts,
)
from mpi4py import MPI

from aposteriori_fenicsx.errors import InputError
from aposteriori_fenicsx.io.meshes.reading import read_mesh

SAVED = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "CRLF in UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: re.sub(r"(?<=\d) (?=\d)", "\t", text).encode(),
    "Fortran": lambda text: re.sub(r"(?<=\s)1\.0(?=\s)", "1000.0D-3", text).encode(),
    "no final newline": lambda text: text.rstrip().encode(),
    "blank lines and trailing spaces": lambda text: ("\n" + text.replace("\n", "  \n\n")).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


def write_apart(path, mesh):
    """In a process of its own, since h5py does not load beside the HDF5 library of DOLFINx."""
    code = "import pickle, sys; pickle.load(sys.stdin.buffer).write(sys.argv[1])"
    subprocess.run([sys.executable, "-c", code, path], input=pickle.dumps(mesh), check=True)


@pytest.mark.parametrize("saved", SAVED)
def test_text_meshes_are_the_same_however_they_are_saved(tmp_path, saved):
    files = texts() | {"layers.msh": (SAMPLES / "layers.msh").read_text()}
    for name, text in files.items():
        (tmp_path / name).write_bytes(SAVED[saved](text))
    for name in texts():
        assert read_mesh(tmp_path / name).volumes == pytest.approx(PLANE_AREAS if "plane" in name else SOLID_VOLUMES)
    assert group_volumes(read_mesh(tmp_path / "layers.msh")) == pytest.approx({"lower": 0.5, "upper": 0.5})
    for path in write_openfoam(tmp_path / "case").iterdir():
        path.write_bytes(SAVED[saved](path.read_text()))
    assert read_mesh(tmp_path / "case").volumes == pytest.approx(SOLID_VOLUMES)


def test_content_counts_before_the_name(tmp_path):
    for name in ("plane.typ2", "plane.off", "plane.vtk", "plane.vtu", "solid.msh"):
        (tmp_path / "mesh.msh").write_text(texts()[name])
        assert read_mesh(tmp_path / "mesh.msh").cell_count == 3
    (tmp_path / "notes.txt").write_text("hello")
    with pytest.raises(InputError, match=r"notes\.txt: is in no known mesh format"):
        read_mesh(tmp_path / "notes.txt")


def test_obj_groups_and_fvca6_materials_are_cell_groups(tmp_path):
    write_texts(tmp_path)
    assert group_volumes(read_mesh(tmp_path / "plane.obj")) == pytest.approx({"left": 1, "right": 2})
    assert group_volumes(read_mesh(tmp_path / "solid.msh")) == pytest.approx({"4": 1.2, "7": 2})


def test_triangle_files_are_told_from_rf(tmp_path):
    (tmp_path / "a.node").write_text("4 2 0 1\n1 0 0 1\n2 2 0 1\n3 2 1 1\n4 0 3 1\n")
    (tmp_path / "a.ele").write_text("2 3 1\n1 1 2 3 10\n2 1 3 4 20\n")
    assert group_volumes(read_mesh(tmp_path / "a.node")) == pytest.approx({"10": 1, "20": 3})


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compact": True, "packed": True},
        {"binary": True},
        {"binary": True, "label": "<i8", "scalar": "<f4", "packed": True},
        {"binary": True, "label": ">i4", "scalar": ">f8"},
    ],
    ids=str,
)
def test_openfoam_patches_and_zones_are_groups(tmp_path, options):
    folder = write_openfoam(tmp_path, **options)
    (tmp_path / "case.foam").touch()
    for path in (tmp_path, folder, tmp_path / "case.foam", next(folder.glob("faces*"))):
        mesh = read_mesh(path)
        assert mesh.volumes == pytest.approx(SOLID_VOLUMES)
    assert group_areas(mesh) == pytest.approx({"cube": 4, "roof": 2 * np.hypot(0.5, 0.6), "box": 9})
    assert group_volumes(mesh) == pytest.approx({"attic": 0.2})
    assert "box are coupled" in warnings_of(mesh)


@pytest.mark.parametrize("suffix", ["xdmf", "mesh", "meshb", "med", "inp", "bdf", "vol", "su2", "avs", "f3grid", "xml"])
def test_formats_of_meshio_have_the_cells_that_it_wrote(tmp_path, suffix):
    source = read_mesh(SAMPLES / "layers.msh").as_simplices()
    data = {"size": [source.volumes]} if suffix in ("xdmf", "med") else {}
    cells = [("tetra", source.submesh.simplices)]
    write_apart(tmp_path / f"a.{suffix}", meshio.Mesh(np.round(source.submesh.points, 9), cells, cell_data=data))
    mesh = read_mesh(tmp_path / f"a.{suffix}")
    assert mesh.centroids == pytest.approx(source.centroids, abs=1e-6)
    assert boundary_area(mesh) == pytest.approx(6)
    assert not data or cell_array(mesh, "size") == pytest.approx(mesh.volumes, rel=1e-6)


@pytest.mark.parametrize(
    ("kind", "options"),
    [("vtu", {}), ("vtu", {"compression": None}), ("vtk", {}), ("vtk42", {}), ("gmsh", {}), ("gmsh22", {})],
)
def test_vtk_and_gmsh_files_from_meshio_are_read(tmp_path, kind, options):
    source = read_mesh(SAMPLES / "layers.msh").as_simplices()
    written = meshio.Mesh(
        source.submesh.points, [("tetra", source.submesh.simplices)], cell_data={"v": [source.volumes]}
    )
    meshio.write(tmp_path / "a", written, kind, **options)
    mesh = read_mesh(tmp_path / "a")
    assert cell_array(mesh, "v") == pytest.approx(mesh.volumes)


def test_mixed_xdmf_cells_keep_their_order_and_data(tmp_path):
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (3, 0), (0, 4.0)]
    cells = [("triangle", [[1, 4, 2]]), ("quad", [[0, 1, 2, 3]]), ("triangle", [[3, 2, 5]])]
    write_apart(tmp_path / "a.xdmf", meshio.Mesh(points, cells, cell_data={"k": [[7.0], [8.0], [9.0]]}))
    mesh = read_mesh(tmp_path / "a.xdmf")
    assert (mesh.volumes.tolist(), cell_array(mesh, "k").tolist()) == ([1, 1, 1.5], [7, 8, 9])


def test_a_dolfinx_file_keeps_its_tags_and_functions(tmp_path):
    from dolfinx import fem, io
    from dolfinx import mesh as meshes

    cube = meshes.create_unit_cube(MPI.COMM_SELF, 2, 2, 2, meshes.CellType.hexahedron)
    cube.topology.create_connectivity(2, 3)
    height = fem.Function(fem.functionspace(cube, ("DG", 0)), name="height")
    height.interpolate(lambda x: x[2])
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(cube)
        for dimension, where in ((3, lambda x: x[0] < 0.6), (2, lambda x: x[1] < 0.1)):
            entities = meshes.locate_entities(cube, dimension, where)
            tags = meshes.meshtags(cube, dimension, entities, np.full(len(entities), 10 * dimension, np.int32))
            tags.name = f"tags{dimension}"
            file.write_meshtags(tags, cube.geometry)
        file.write_function(height)
    mesh = read_mesh(tmp_path / "a.xdmf")
    assert (group_volumes(mesh), group_areas(mesh)) == (pytest.approx({"30": 0.5}), pytest.approx({"20": 1}))
    assert cell_array(mesh, "height") == pytest.approx(mesh.centroids[:, 2])


# Cells and volume as published with the files.
PUBLIC = {
    "fvca5/mesh1_{1,2,3}.typ2": ([56, 224, 896], 1),
    "fvca5/mesh2_{1,2,3}.typ2": ([16, 64, 256], 1),
    "fvca5/mesh3_{1,2,3}.typ2": ([40, 160, 640], 1),
    "fvca5/mesh4_{1,2,1_1,1_2,1_3}.typ2": ([289, 1089, 289, 1156, 2601], 1),
    "fvca5/mesh{5,5_reg,6,7}.typ2": ([105, 400, 210, 230], 1),
    "hexagonal/hexa1_{1,2,3}.typ2": ([121, 441, 1681], 1),
    "hexagonal/Lshape_hexa{1,2,3}.typ2": ([96, 341, 1281], 3),
    "fvca6/{tet.00,checkerboard_2x2x2_new}.msh": ([44, 36], 1),
    "fvca6/{RandMesh4}.msh": ([64], 1.020982),
    "rf_voronoi/voro-{2,4,6}.ele": ([27, 125, 343], 1),
    "rf_prisms/gdual_{5x5x5,10x10x10}.node": ([216, 968], 1),
    "rf_random_hexahedra/gcube.{1,2}.ele": ([176, 888], 1),
    "vem_quality/{Jenga1,Jenga2,Jenga3,Ulike1,Ulike2,Ulike3}.off": ([20, 96, 448, 12, 80, 576], 1),
    "vem_quality/Maze{1,2,3}.obj": ([121, 244, 469], 1),
    "vtk_polygons/{ConvexConcave_4x4,ConvexConcave_8x8,ConvexConcave_16x16,mesh2_1}.vtu": ([32, 128, 512, 16], 1),
    "vtk_polyhedra/cube1m_1.{vtu,vtk}": ([395, 395], 1),
    "vtk_polyhedra/{hexahedron_and_two_polyhedra}.vtu": ([3], 2.0256e-7),
    "vtk_polyhedra/{polyhedron-cells}.vtu": ([2], 2),
    "gmsh/{square_bin_physnames,quads-q2,square_v41,onesphere,onesphere.binary}.msh": ([242, 4, 232, 236, 236], 1),
    "gmsh/{hybrid_triquad}.msh": ([55], 2),
    "gmsh/{hybrid_tetwedge}.msh": ([198], 1.81242),
    "gmsh/{hybrid_hexwedge}.msh": ([102], 3.6e9),
    "gmsh/{plancher}.msh": ([196], 0.0394343),
    "gmsh/{bar_hybrid_quad_tria}.msh": ([204], 0.1),
    "gmsh/{hex_tetra_pyramics}.msh": ([1888], 0.004),
    "gmsh/{sod3d-penta6}.msh": ([2295], 0.01),
    "openfoam/{column}/polyMesh": ([64], 2.16e-8),
    "openfoam/{box}/polyMesh": ([7200], 16),
}


@pytest.mark.parametrize("family", PUBLIC)
def test_public_meshes_have_their_cells_and_volume_and_need_no_repair(public_data, family):
    (before, names, after), (counts, volume) = re.split("[{}]", family), PUBLIC[family]
    for name, count in zip(names.split(","), counts, strict=True):
        mesh = read_mesh(public_data / "meshes" / (before + name + after))
        assert (mesh.cell_count, mesh.volume) == (count, pytest.approx(volume, rel=2e-5, abs=0))
        assert all(re.search("higher order|coupled", text) for text in mesh.fragment.catalogue.warnings)


@pytest.mark.parametrize("suffix", ["vtu", "vtk"])
def test_the_invalid_public_mesh_is_refused_naming_the_cell(public_data, suffix):
    with pytest.raises(InputError, match=f"two_polyhedra.{suffix}: cell 0 is not closed"):
        read_mesh(public_data / "meshes" / "vtk_polyhedra" / f"two_polyhedra.{suffix}")
