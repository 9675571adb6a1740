"""Small meshes in each format, written by hand or by VTK, Gmsh and meshio, for the tests of the readers."""

import gzip
from pathlib import Path

import numpy as np

SAMPLES = Path(__file__).parent.parent / "meshes"

# [0, 3] × [0, 1] as a square, a triangle and a pentagon with a flat angle.
PLANE_POINTS = [(0, 0), (1, 0), (2, 0), (3, 0), (3, 1), (2, 1), (1, 1), (0, 1)]
PLANE_CELLS = [[0, 1, 6, 7], [1, 2, 6], [2, 3, 4, 5, 6]]
PLANE_AREAS = [1.0, 0.5, 1.5]

# A unit cube, a pyramid of height 0.6 on it, and a box of width 2 beside it.
SOLID_POINTS = [(x, y, z) for x in (0, 1, 3) for y, z in ((0, 0), (1, 0), (1, 1), (0, 1))] + [(0.5, 0.5, 1.6)]
SOLID_CELLS = [
    [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
    [[2, 3, 7, 6], [2, 3, 12], [3, 7, 12], [7, 6, 12], [6, 2, 12]],
    [[4, 5, 6, 7], [8, 9, 10, 11], [4, 5, 9, 8], [5, 6, 10, 9], [6, 7, 11, 10], [7, 4, 8, 11]],
]
SOLID_VOLUMES = [1.0, 0.2, 2.0]
SOLID_FACES = [SOLID_CELLS[0][1], SOLID_CELLS[0][4]]
SOLID_FACES += [face for cell in SOLID_CELLS for face in cell if face not in SOLID_FACES]


def lines(rows, prefix=""):
    return "".join(prefix + " ".join(map(str, row)) + "\n" for row in rows)


def counted(rows, first=0):
    return [[len(row), *(np.array(row) + first)] for row in rows]


def texts():
    """File name → the text of the plane or the solid mesh."""
    flat = [(x, y, 0.0) for x, y in PLANE_POINTS]
    cell_faces = [[SOLID_FACES.index(face) for face in cell] for cell in SOLID_CELLS]
    return {
        "plane.typ2": f"Vertices\n8\n{lines(np.array(PLANE_POINTS, float))}cells\n3\n{lines(counted(PLANE_CELLS, 1))}",
        "plane.off": f"OFF\n# a comment\n8 3 0\n{lines(flat)}{lines(counted(PLANE_CELLS))}",
        "plane.obj": f"o strip\n{lines(flat, 'v ')}vn 0 0 1\ng left\nf 1//1 2//1 7//1 8//1\ng right\nf 2 3 7\n"
        "f -6 -5 -4 -3 -2\n",
        "plane.vtk": f"# vtk DataFile Version 2.0\nstrip\nASCII\nDATASET POLYDATA\nPOINTS 8 float\n{lines(flat)}"
        f"POLYGONS 3 15\n{lines(counted(PLANE_CELLS))}CELL_DATA 3\nSCALARS k float\nLOOKUP_TABLE default\n1 2 3\n",
        "plane.vtu": '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid">\n<UnstructuredGrid>\n'
        '<Piece NumberOfPoints="8" NumberOfCells="3">\n<Points>\n<DataArray type="Float32" NumberOfComponents="3">\n'
        f'{lines(flat)}</DataArray>\n</Points>\n<Cells>\n<DataArray type="Int32" Name="connectivity">\n'
        f'{lines(PLANE_CELLS)}</DataArray>\n<DataArray type="Int32" Name="offsets">4 7 12</DataArray>\n'
        '<DataArray type="UInt8" Name="types">9 5 7</DataArray>\n</Cells>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n',
        "solid.msh": "A mesh\n\n\nVersion\n1\nMesh name\nsolid\nInformation on the mesh\nNumber of vertices\n13\n"
        f"Number of control volume\n3\nNumber of faces\n15\nNumber of faces\n24\nVertices 13\n{lines(SOLID_POINTS)}"
        f"Volumes->faces 3\n{lines(counted(cell_faces, 1))}Faces->Vertices 15\n{lines(counted(SOLID_FACES, 1))}"
        "Material number 1\n1 4\n2 4\n3 7\n",
        "solid.node": "# points\n13 3 0 0\n" + lines((k, *point) for k, point in enumerate(SOLID_POINTS)),
        "solid.ele": "3 0\n"
        + "".join(
            f"{k} {len(cell)}\n" + lines((j, *face) for j, face in enumerate(counted(cell)))
            for k, cell in enumerate(SOLID_CELLS)
        )
        + "# the end\n",
    }


def write_texts(folder):
    for name, text in texts().items():
        (folder / name).write_text(text)


def write_openfoam(case, binary=False, compact=False, packed=False, label="<i4", scalar="<f8"):
    """The solid mesh, with the patches `cube`, `roof` and `box` (cyclic) and the cell zone `attic`."""
    folder = case / "constant" / "polyMesh"
    folder.mkdir(parents=True)
    arch = f"{'LSB' if label[0] == '<' else 'MSB'};label={8 * int(label[2])};scalar={8 * int(scalar[2])}"

    def listed(rows, kind=label):
        if binary:
            return f"{len(rows)}\n(".encode() + np.array(rows, kind).tobytes() + b")\n"
        items = (f"({' '.join(map(str, row))})" if np.ndim(row) else str(row) for row in rows)
        return f"{len(rows)}\n(\n{'\n'.join(items)}\n)\n".encode()

    def write(name, kind, body):
        head = f"/* banner */\nFoamFile\n{{\n format {'binary' if binary else 'ascii'};\n class {kind};\n"
        data = f'{head} arch "{arch}";\n}}\n// * * //\n\n'.encode() + body + b"\n// end //\n"
        (folder / (name + ".gz" * packed)).write_bytes(gzip.compress(data) if packed else data)

    write("points", "vectorField", listed(SOLID_POINTS, scalar))
    if compact or binary:
        offsets = np.cumsum([0, *map(len, SOLID_FACES)])
        write("faces", "faceCompactList", listed(offsets) + listed(np.concatenate(SOLID_FACES)))
    else:
        loops = "".join(f"{len(face)}({' '.join(map(str, face))}) // a face\n" for face in SOLID_FACES)
        write("faces", "faceList", f"15\n(\n{loops})".encode())
    write("owner", "labelList", listed([0] * 6 + [1] * 4 + [2] * 5))
    write("neighbour", "labelList", listed([2, 1]))
    patches = [("cube", "wall", 2, 4), ("roof", "patch", 6, 4), ("box", "cyclic", 10, 5)]
    entries = "".join(
        f"{name}\n{{\n type {kind};\n inGroups 1({kind});\n extra {{ a 1; }}\n nFaces {n};\n startFace {start};\n}}\n"
        for name, kind, start, n in patches
    )
    write("boundary", "polyBoundaryMesh", f"3\n(\n{entries})".encode())
    write("cellZones", "regIOobject", b"1(attic { type cellZone; cellLabels List<label> " + listed([1]) + b"; })")
    return folder


def vtk_solid():
    """The solid mesh as a polyhedron, a pyramid and a voxel, after a line and a triangle that are not cells."""
    import vtk
    from vtk.util.numpy_support import numpy_to_vtk

    grid, points = vtk.vtkUnstructuredGrid(), vtk.vtkPoints()
    points.SetData(numpy_to_vtk(np.array(SOLID_POINTS, float), deep=True))
    grid.SetPoints(points)
    grid.InsertNextCell(vtk.VTK_LINE, 2, [0, 1])
    grid.InsertNextCell(vtk.VTK_TRIANGLE, 3, [2, 3, 12])
    stream = vtk.vtkIdList()
    for value in [6, *np.concatenate(counted(SOLID_CELLS[0]))]:
        stream.InsertNextId(int(value))
    grid.InsertNextCell(vtk.VTK_POLYHEDRON, stream)
    grid.InsertNextCell(vtk.VTK_PYRAMID, 5, [3, 7, 6, 2, 12])
    grid.InsertNextCell(vtk.VTK_VOXEL, 8, [4, 8, 5, 9, 7, 11, 6, 10])
    for name, values in (("k x", np.array([-1, -1, *SOLID_VOLUMES])), ("tensor", np.arange(45).reshape(5, 9))):
        array = numpy_to_vtk(values, deep=True)
        array.SetName(name)
        array.SetComponentName(values.ndim - 1, "part")
        array.GetRange(-1)
        grid.GetCellData().AddArray(array)
    names = vtk.vtkStringArray()
    names.SetName("names")
    for name in ("a", "", "two words", "x" * 100, "e"):
        names.InsertNextValue(name)
    grid.GetCellData().AddArray(names)
    return grid


def write_vtk(writer, dataset, path, *settings):
    """Write with the VTK writer of this name, after calling each `Set...` given as a name or (name, value)."""
    import vtk

    writer = getattr(vtk, writer)()
    writer.SetFileName(str(path))
    writer.SetInputData(dataset)
    for setting in settings:
        name, *values = [setting] if isinstance(setting, str) else setting
        getattr(writer, "Set" + name)(*values)
    assert writer.Write() == 1
    return path


def write_gmsh(source, path, edit=lambda gmsh: None, **options):
    """Open a sample with the Gmsh library, edit it, and save it with these `Mesh.` options."""
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Verbosity", 0)
        gmsh.open(str(SAMPLES / source))
        result = edit(gmsh)
        for name, value in options.items():
            gmsh.option.setNumber("Mesh." + name, value)
        views = gmsh.view.getTags()
        gmsh.view.write(views[0], str(path)) if len(views) else gmsh.write(str(path))
        return result
    finally:
        gmsh.finalize()


def group_volumes(mesh):
    """Cell group → its volume, on one rank."""
    groups = mesh.fragment.catalogue.cell_groups
    return {name: mesh.submesh.volumes[np.isin(mesh.fragment.zones, zones)].sum() for name, zones in groups.items()}


def group_areas(mesh):
    """Face group → its area, on one rank."""
    faces, groups = mesh.faces, mesh.fragment.catalogue.face_groups
    zones = np.where(faces.label_rows < 0, -1, mesh.fragment.labels.zones[faces.label_rows])
    return {name: faces.areas[np.isin(zones, members)].sum() for name, members in groups.items()}


def boundary_area(mesh):
    return mesh.faces.areas[mesh.faces.on_boundary].sum()


def cell_array(mesh, name):
    return mesh.fragment.data[name][mesh.simplex_offsets[:-1]]


def warnings_of(mesh):
    return " ".join(mesh.fragment.catalogue.warnings)
