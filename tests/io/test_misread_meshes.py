"""A file is read as what it says, or refused with the true cause."""

import struct

import pytest
from mesh_files import boundary_area, group_areas, group_volumes, warnings_of, write_openfoam

import aposteriori_fenicsx as ap

POINTS = "0 0  2 0  2 1  0 3"
GRIDS = "BEGIN BULK\nGRID,1,,0.,0.,0.\nGRID,2,,2.,0.,0.\nGRID,3,,2.,1.,0.\nCTRIA3,1,1,1,2,3\n"
SU2 = "NDIME= 2\nNELEM= 1\n5 0 1 2\nNPOIN= 4\n0 0\n2 0\n2 1\n0 3\n"
PLY = "ply\nformat ascii 1.0\nelement vertex 3\nproperty float x\nproperty float y\nproperty float z\nelement face 1\n"
PLY += "property list uchar int vertex_indices\nend_header\n0 0 0\n1 0 0\n0 1 0\n3 0 1 2\n"
POLYDATA = "# vtk DataFile Version 3.0\nm\nASCII\nDATASET POLYDATA\nPOINTS 4 double\n0 0 0 2 0 0 2 1 0 0 3 0\n"


def xdmf(kind, cells, tags, array="name_to_read", points=POINTS):
    def item(shape, numbers, kind="Int"):
        return f'<DataItem DataType="{kind}" Precision="8" Dimensions="{shape}" Format="XML">{numbers}</DataItem>'

    return (
        f'<Xdmf Version="3.0"><Domain><Grid><Geometry GeometryType="XY">{item("4 2", points, "Float")}</Geometry>'
        f'<Topology TopologyType="{kind}">{item(f"2 {len(cells.split()) // 2}", cells)}</Topology>'
        f'<Attribute Name="{array}" Center="Cell">{item(2, tags)}</Attribute></Grid></Domain></Xdmf>'
    )


TRIANGLES = xdmf("Triangle", "0 1 2 0 2 3", "1 2")
REFUSED = {
    "fluent.msh": ('(0 "A mesh")\n(2 3)\n', "Fluent mesh, and that format is not read"),
    "a.gpkg": ("SQLite format 3", "GIS file"),
    "a.geojson": ('{"type": "FeatureCollection"}', 'no list of "features"'),
    "two-vertices.vtk": (POLYDATA + "POLYGONS 2 7\n3 0 1 2\n2 0 2\n", "cell 1 has only 2 vertices"),
    "twice.vtk": (POLYDATA + "POLYGONS 1 4\n3 0 1 2\n" * 2, "given twice"),
    "a.obj": ("v 0 0\nv 1 0\nv 0 1\nf 1 2 3\nsurf 0 1 0 1 1 2 3\n", "'surf' is not read"),
    "local.bdf": (GRIDS + "GRID,4,7,0.,0.,0.\nENDDATA\n", "basic coordinate system"),
    "fixed.bdf": (GRIDS + f"{'GRID':8}{4:8}{7:8}{0.0:8}{0.0:8}{0.0:8}\nENDDATA\n", "basic coordinate system"),
    "unknown.bdf": (GRIDS + "CQUADX,2,1,1,2,3,4\nENDDATA\n", "CQUADX"),
    "lower.bdf": (GRIDS + "ctria3,2,1,1,3,4\nENDDATA\n", "ctria3"),
    "large.bdf": (GRIDS + "CTRIA3* 2\nENDDATA\n", "CTRIA3"),
    "include.bdf": (GRIDS + "INCLUDE 'more.bdf'\nENDDATA\n", "INCLUDE"),
    "zones.su2": ("NZONE= 2\n" + SU2 * 2, "second mesh or zone"),
    "surplus.su2": (SU2.replace("5 0 1 2\n", "5 0 1 2\n5 0 2 3\n"), "'5 0 2 3' is not understood"),
    "a.avs": ("3 1 0 0 0\n1 0 0 0\n2 1 0 0\n3 0 1 0\n1 1 tri 1 2 3\n2 1 tri 1 2 3\n", "claims 1 cells, but has 2"),
    "a.f3grid": ("G 1 0 0 0\nZONE T4 1 1 2 3 4\n", "line 2: 'ZONE"),
    "a.ply": (PLY + "3 0 1 2\n", "miscounted"),
    "a.xml": ('<dolfin><mesh><vertices size="3"><vertex index="0"/></vertices></mesh></dolfin>', "claims 3 vertices"),
    "a.xdmf": (TRIANGLES.replace("<Topology", '<Topology BaseOffset="1"'), "BaseOffset"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_not_understood_is_refused(tmp_path, name):
    (tmp_path / name).write_text(REFUSED[name][0])
    with pytest.raises(ap.InputError, match=REFUSED[name][1]):
        ap.read_mesh(tmp_path / name)


def test_medit_keeps_its_digits_and_its_cells(tmp_path):
    vertices = "Vertices\n3\n6000000.1 0 0\n6000001.2 0 0\n6000000.1 2 0\n"
    (tmp_path / "a.mesh").write_text(f"MeshVersionFormatted 1\nDimension 2\n{vertices}Triangles\n1\n1 2 3 0\nEnd\n")
    assert ap.read_mesh(tmp_path / "a.mesh").volume == pytest.approx(1.1)
    # Version 2 in the plane, with one vertex and one record of TrianglesP2, whose code is 24.
    (tmp_path / "a.meshb").write_bytes(
        struct.pack("<8i2d13i", 1, 2, 3, 0, 2, 4, 0, 1, 0, 0, 0, 24, 0, 1, *range(7), 54, 0)
    )
    with pytest.raises(ap.InputError, match="TrianglesP2"):
        ap.read_mesh(tmp_path / "a.meshb")


def test_parametric_nodes_of_gmsh_are_read(tmp_path):
    nodes = "$ParametricNodes\n3\n1 0 0 0 0 1\n2 2 0 0 1 1 0.5\n3 0 3 0 2 1 0.5 0.5\n$EndParametricNodes\n"
    elements = "$Elements\n1\n1 2 2 4 1 1 2 3\n$EndElements\n"
    (tmp_path / "a.msh").write_text(f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{nodes}{elements}")
    assert group_volumes(ap.read_mesh(tmp_path / "a.msh")) == {"4": 3}


def test_an_openfoam_header_may_nest_a_dictionary_and_coupled_patches_are_assumed_apart(tmp_path):
    zones = write_openfoam(tmp_path) / "cellZones"
    zones.write_text(zones.read_text().replace("}", "meta { names ( attic ); } }", 1))
    mesh = ap.read_mesh(tmp_path)
    assert group_volumes(mesh) == pytest.approx({"attic": 0.2})
    assert "coupled" in mesh.fragment.catalogue.assumes[0]


def test_a_second_xdmf_file_gives_the_face_groups(tmp_path):
    (tmp_path / "m_domains.xdmf").write_text(TRIANGLES)
    (tmp_path / "m_boundaries.xdmf").write_text(xdmf("Polyline", "0 1 3 0", "5 6"))
    mesh = ap.read_mesh(tmp_path / "m_domains.xdmf")
    assert (group_volumes(mesh), group_areas(mesh)) == ({"1": 1, "2": 3}, {"5": 2, "6": 3})
    (tmp_path / "f.xdmf").write_text(xdmf("Polyline", "3 2 3 0", "7 8", "f", points="0 3  2 1  2 0  0 0"))
    (tmp_path / "a.toml").write_text('[mesh]\nfile = "m_domains.xdmf"\nfacets = "f.xdmf"\nslits = "keep"')
    assert group_areas(ap.read_case(tmp_path / "a.toml").mesh) == {"7": 2, "8": 3}


@pytest.mark.parametrize(
    ("suffix", "text"), [("edge", "3 1\n1 1 2 5\n2 4 1 6\n3 1 3 0\n"), ("poly", "0 2 0 1\n2 1\n1 1 2 5\n2 4 1 6\n0\n")]
)
def test_the_markers_of_triangle_are_face_groups(tmp_path, suffix, text):
    (tmp_path / "a.1.node").write_text("4 2 0 0\n1 0 0\n2 2 0\n3 2 1\n4 0 3\n")
    (tmp_path / "a.1.ele").write_text("2 3 0\n1 1 2 3\n2 1 3 4\n")
    (tmp_path / f"a.1.{suffix}").write_text(text)
    assert group_areas(ap.read_mesh(tmp_path / "a.1.ele")) == {"5": 2, "6": 3}


def test_the_markers_of_tetgen_are_face_groups(tmp_path):
    (tmp_path / "a.node").write_text("4 3 0 0\n0 0 0 0\n1 2 0 0\n2 0 3 0\n3 0 0 1\n")
    (tmp_path / "a.ele").write_text("1 4 0\n0 0 1 2 3\n")
    (tmp_path / "a.face").write_text("1 1\n0 0 1 2 -4 0 -1\n")
    assert group_areas(ap.read_mesh(tmp_path / "a.node")) == {"-4": 3}


def test_whole_numbers_are_groups_on_request(tmp_path):
    arrays = "CELL_DATA 2\nFIELD f 3\nfacies 1 2 int\n4 9\nzone 1 2 int\n1 1\nk 1 2 double\n0.5 1\n"
    (tmp_path / "a.vtk").write_text(POLYDATA + "POLYGONS 2 8\n3 0 1 2\n3 0 2 3\n" + arrays)
    (tmp_path / "a.toml").write_text('[mesh]\nfile = "a.vtk"\ngroups = "facies"')
    assert group_volumes(ap.read_case(tmp_path / "a.toml").mesh) == {"4": 1, "9": 3}
    both = ap.read_mesh(tmp_path / "a.vtk", groups=["facies", "zone"])
    assert group_volumes(both) == {"facies:4": 1, "facies:9": 3, "zone:1": 4}
    with pytest.raises(ap.InputError, match="must hold whole numbers"):
        ap.read_mesh(tmp_path / "a.vtk", groups="k")


@pytest.mark.parametrize(("flag", "word"), [(1, "ghost"), (32, "hidden")])
def test_cells_that_are_left_out_are_an_assumption(tmp_path, flag, word):
    flags = f"CELL_DATA 2\nFIELD f 1\nvtkGhostType 1 2 unsigned_char\n0 {flag}\n"
    (tmp_path / "a.vtk").write_text(POLYDATA + "POLYGONS 2 8\n3 0 1 2\n3 0 2 3\n" + flags)
    mesh = ap.read_mesh(tmp_path / "a.vtk")
    assert mesh.volume == 1 and word in mesh.fragment.catalogue.assumes[0]


def test_nastran_bulk_data_need_no_heading(tmp_path):
    (tmp_path / "a.bdf").write_text(GRIDS.removeprefix("BEGIN BULK\n") + "CORD2R,5,,0.,0.,0.\nPSHELL,1\nENDDATA\n")
    assert ap.read_mesh(tmp_path / "a.bdf").volume == 1


def test_the_seam_of_a_structured_ring_is_closed_on_an_assumption(tmp_path):
    points = " ".join(f"{r * x} {r * y} 0" for r in (1, 2) for x, y in ((1, 1), (-1, 1), (-1, -1), (1, -1), (1, 1)))
    header = "# vtk DataFile Version 3.0\nm\nASCII\nDATASET STRUCTURED_GRID\nDIMENSIONS 5 2 1\nPOINTS 10 double\n"
    (tmp_path / "a.vtk").write_text(header + points)
    mesh = ap.read_mesh(tmp_path / "a.vtk")
    assert (boundary_area(mesh), len(mesh.fragment.catalogue.assumes)) == (24, 1)
    assert "kept as a slit" in warnings_of(ap.read_mesh(tmp_path / "a.vtk", slits="keep"))


@pytest.mark.parametrize(("ids", "walls"), [("0 2 3", 0), ("4 5 3", 1)])
def test_the_ids_of_points_say_whether_pieces_are_joined(tmp_path, ids, walls):
    def array(name, values):
        return f'<DataArray type="Int64" Name="{name}" format="ascii">{values}</DataArray>'

    pieces = "".join(
        f'<Piece NumberOfPoints="3" NumberOfCells="1"><Points>{array("p", points)}</Points>'
        f"<Cells>{array('connectivity', '0 1 2')}{array('offsets', 3)}{array('types', 5)}</Cells>"
        f"<PointData>{array('GlobalPointIds', numbers)}</PointData></Piece>"
        for points, numbers in (("0 0 0 4 0 0 4 3 0", "0 1 2"), ("0 0 0 4 3 0 0 3 0", ids))
    )
    (tmp_path / "a.vtu").write_text(f"<VTKFile><UnstructuredGrid>{pieces}</UnstructuredGrid></VTKFile>")
    assert boundary_area(ap.read_mesh(tmp_path / "a.vtu", slits="keep")) == pytest.approx(14 + 10 * walls)
    assert len(ap.read_mesh(tmp_path / "a.vtu").fragment.catalogue.assumes) == walls
