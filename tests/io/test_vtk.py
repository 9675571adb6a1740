import numpy as np
import pytest
import vtk
from mesh_files import SOLID_VOLUMES, boundary_area, cell_array, vtk_solid, warnings_of, write_vtk
from vtk.util.numpy_support import numpy_to_vtk, vtk_to_numpy

from aposteriori_fenicsx.io.meshes.reading import read_mesh

MODES = [("DataModeToBinary",), ("DataModeToAppended", ("EncodeAppendedData", 0)), ("DataModeToAppended",)]


def assert_is_the_solid(path):
    mesh = read_mesh(path)
    assert mesh.volumes == pytest.approx(SOLID_VOLUMES)
    assert cell_array(mesh, "k x").tolist() == SOLID_VOLUMES
    assert cell_array(mesh, "tensor").tolist() == np.arange(18, 45).reshape(3, 9).tolist()
    assert warnings_of(mesh) == ""


def with_centres(source):
    """The source's output with each cell's centre, by VTK, as an array."""
    source.Update()
    dataset, centres = source.GetOutputDataObject(0), vtk.vtkCellCenters()
    centres.SetInputData(dataset)
    centres.Update()
    array = numpy_to_vtk(vtk_to_numpy(centres.GetOutput().GetPoints().GetData()), deep=True)
    array.SetName("centre")
    dataset.GetCellData().SetVectors(array)
    return dataset


@pytest.mark.parametrize("mode", MODES, ids=["inline", "raw", "base64"])
@pytest.mark.parametrize("compressor", ["None", "ZLib", "LZ4", "LZMA"])
@pytest.mark.parametrize("header", ["UInt32", "UInt64"])
@pytest.mark.parametrize("order", ["LittleEndian", "BigEndian"])
def test_every_encoding_that_vtk_writes(tmp_path, mode, compressor, header, order):
    settings = [*mode, f"CompressorTypeTo{compressor}", f"HeaderTypeTo{header}", f"ByteOrderTo{order}"]
    path = write_vtk("vtkXMLUnstructuredGridWriter", vtk_solid(), tmp_path / "a.vtu", *settings, ("BlockSize", 64))
    assert_is_the_solid(path)


def test_ascii_xml(tmp_path):
    assert_is_the_solid(write_vtk("vtkXMLUnstructuredGridWriter", vtk_solid(), tmp_path / "a.vtu", "DataModeToAscii"))


@pytest.mark.parametrize("kind", ["ASCII", "Binary"])
@pytest.mark.parametrize("version", [42, 51])
def test_every_legacy_encoding(tmp_path, kind, version):
    settings = f"FileTypeTo{kind}", ("FileVersion", version)
    assert_is_the_solid(write_vtk("vtkUnstructuredGridWriter", vtk_solid(), tmp_path / "a.vtk", *settings))


@pytest.mark.parametrize("legacy", [False, True])
@pytest.mark.parametrize("kind", ["image", "flat image", "rectilinear", "structured", "polygons"])
def test_grids_and_polygonal_data_have_the_cells_that_vtk_sees(tmp_path, kind, legacy):
    image = vtk.vtkImageData()
    image.SetExtent(1, 4, 0, 2, 0, 0 if kind == "flat image" else 4)
    image.SetOrigin(1, 2, 3)
    image.SetSpacing(0.5, 1, 2)
    if kind == "rectilinear":
        image = vtk.vtkRectilinearGrid()
        image.SetDimensions(3, 2, 4)
        for axis, values in zip("XYZ", ([0.0, 1, 3], [0.0, 2], [1.0, 2, 4, 8]), strict=True):
            getattr(image, f"Set{axis}Coordinates")(numpy_to_vtk(np.array(values), deep=True))
    if kind == "polygons":
        source = vtk.vtkPlaneSource()
        source.SetResolution(3, 2)
    else:
        source = vtk.vtkImageDataToPointSet() if kind == "structured" else vtk.vtkPassThrough()
        source.SetInputData(image)
    dataset = with_centres(source)
    mesh = read_mesh(write_vtk("vtkDataSetWriter" if legacy else "vtkXMLDataSetWriter", dataset, tmp_path / "a"))
    assert mesh.cell_count == dataset.GetNumberOfCells()
    assert mesh.centroids == pytest.approx(cell_array(mesh, "centre")[:, : mesh.dimension], abs=1e-6)


@pytest.mark.parametrize(
    "kind",
    [
        *("TRIANGLE", "QUAD", "TETRA", "HEXAHEDRON", "WEDGE", "PYRAMID", "PENTAGONAL_PRISM", "HEXAGONAL_PRISM"),
        *("QUADRATIC_QUAD", "QUADRATIC_TETRA", "QUADRATIC_WEDGE", "QUADRATIC_PYRAMID", "TRIQUADRATIC_HEXAHEDRON"),
        *("LAGRANGE_TRIANGLE", "LAGRANGE_HEXAHEDRON", "BEZIER_TETRAHEDRON"),
    ],
)
def test_each_cell_type_fills_its_blocks(tmp_path, kind):
    source = vtk.vtkCellTypeSource()
    source.SetCellType(getattr(vtk, f"VTK_{kind}"))
    source.SetBlocksDimensions(2, 3, 1)
    source.Update()
    mesh = read_mesh(write_vtk("vtkXMLUnstructuredGridWriter", source.GetOutput(), tmp_path / "a.vtu"))
    sizes = vtk.vtkCellSizeFilter()
    sizes.SetInputData(source.GetOutput())
    sizes.Update()
    expected = sizes.GetOutput().GetCellData().GetArray("Area" if mesh.dimension == 2 else "Volume")
    assert mesh.volumes == pytest.approx(np.abs(vtk_to_numpy(expected)), rel=1e-5)


@pytest.mark.parametrize("writer", ["vtkXMLUnstructuredGridWriter", "vtkXMLPUnstructuredGridWriter"])
def test_pieces_are_joined_and_their_ghosts_left_out(tmp_path, writer):
    source, pieces = vtk.vtkCellTypeSource(), vtk.vtkExtractUnstructuredGridPiece()
    source.SetCellType(vtk.VTK_HEXAHEDRON)
    source.SetBlocksDimensions(3, 3, 3)
    pieces.SetInputData(with_centres(source))
    path, writer = tmp_path / ("a.pvtu" if "XMLP" in writer else "a.vtu"), getattr(vtk, writer)()
    writer.SetInputConnection(pieces.GetOutputPort())
    writer.SetFileName(str(path))
    writer.SetNumberOfPieces(3)
    writer.SetGhostLevel(1)
    if path.suffix == ".pvtu":
        writer.SetEndPiece(2)
    writer.Write()
    mesh = read_mesh(path)
    assert (mesh.cell_count, boundary_area(mesh)) == (27, pytest.approx(54))
    # Without ids of the points, a slit between two pieces would look the same.
    assert "taken as joined" in mesh.fragment.catalogue.assumes[0]
    assert mesh.centroids == pytest.approx(cell_array(mesh, "centre"))
