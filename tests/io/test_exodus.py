import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOExodus import vtkExodusIIReader

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.io.meshes.known import read_any

CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]], float)


def write(path, points, blocks, side_sets=(), *, sizes=(), variables=()):
    """Blocks are (type, rows from 1), side sets (elements, sides). A variable is (values, its elem_type)."""
    counts = {"num_dim": points.shape[1], "num_nodes": len(points), "num_el_blk": len(blocks), "time_step": None}
    counts |= {"num_elem": sum(len(rows) for _, rows in blocks), "len_string": 33, "len_name": 33, **dict(sizes)}
    arrays = {f"coord{axis}": (column, None) for axis, column in zip("xyz", points.T, strict=False)}
    arrays |= {"eb_prop1": (10 * np.arange(1, len(blocks) + 1), None), "eb_status": ([1] * len(blocks), None)}
    for number, (name, rows) in enumerate(blocks, 1):
        counts[f"num_el_in_blk{number}"] = len(rows)
        if name in ("nsided", "nfaced"):
            arrays[f"connect{number}" if name == "nsided" else f"facconn{number}"] = (np.concatenate(rows), name)
            arrays[f"ebepecnt{number}"] = (list(map(len, rows)), None)
        else:
            counts[f"num_nod_per_el{number}"] = len(rows[0])
            arrays[f"connect{number}"] = (rows, name)
    if side_sets:
        counts["num_side_sets"] = len(side_sets)
        arrays |= {"ss_prop1": (np.arange(1, len(side_sets) + 1), None), "ss_status": ([1] * len(side_sets), None)}
    for number, (elements, sides) in enumerate(side_sets, 1):
        counts[f"num_side_ss{number}"] = len(sides)
        arrays |= {f"elem_ss{number}": (elements, None), f"side_ss{number}": (sides, None)}
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.setncatts({"version": np.float32(5.1), "api_version": np.float32(5.1), "title": "test"})
        file.setncatts({"floating_point_word_size": np.int32(8), "file_size": np.int32(1)})
        for name, count in counts.items():
            file.createDimension(name, count)
        for name, (values, elem_type) in (arrays | dict(variables)).items():
            values = np.asarray(values)
            axes = [file.createDimension(f"{name}_{k}", size).name for k, size in enumerate(values.shape)]
            axes[0] = "time_step" if name.startswith("vals") else axes[0]
            variable = file.createVariable(name, "i4" if values.dtype.kind == "i" else values.dtype, axes)
            variable[:] = values
            if elem_type:
                variable.elem_type = elem_type
            if name.endswith("prop1"):
                variable.setncattr("name", "ID")
    return path


def names(*words):
    return np.array(words, "S33").view("S1").reshape(len(words), 33), None


def corners(polytopes, group):
    return sorted(map(tuple, polytopes.points[np.unique(polytopes.faces.take(polytopes.face_groups[group]).values)]))


def test_sides_of_all_solids_are_numbered_as_vtk_numbers_them(tmp_path):
    solids = {"HEX8": range(8), "TETRA": [0, 1, 3, 4], "wedge6": [0, 1, 3, 4, 5, 7], "PYRAMID5": range(5)}
    points = np.concatenate([CUBE + 2 * k for k in range(4)])
    blocks = [(name, [8 * k + 1 + np.array(nodes)]) for k, (name, nodes) in enumerate(solids.items())]
    sets = [([k + 1], [side + 1]) for k, count in enumerate([6, 4, 5, 5]) for side in range(count)]
    polytopes = read_any(write(tmp_path / "solids.exo", points, blocks, sets))
    reader = vtkExodusIIReader(file_name=str(tmp_path / "solids.exo"))
    reader.UpdateInformation()
    for k in range(len(sets)):
        reader.SetObjectStatus(reader.SIDE_SET, k, 1)
    reader.Update()
    for k in range(len(sets)):
        expected = vtk_to_numpy(reader.GetOutput().GetBlock(4).GetBlock(k).GetPoints().GetData())
        assert corners(polytopes, str(k + 1)) == sorted(map(tuple, expected))
    assert list(polytopes.cell_groups) == ["10", "20", "30", "40"]


def test_polyhedra_in_series_pass_the_harmonic_mean_of_their_last_element_variable(tmp_path):
    points = np.array([[x, y, z] for x in (0, 0.5, 1) for y, z in [(0, 0), (1, 0), (1, 1), (0, 1)]], float)
    ends = np.arange(1, 13).reshape(3, 4)
    walls = [[ends[i, k], ends[i, k - 1], ends[i + 1, k - 1], ends[i + 1, k]] for i in (0, 1) for k in range(4)]
    variables = {
        "fbconn1": (ends, "quad4"),
        "fbconn2": (np.ravel(walls), "nsided"),
        "fbepecnt2": ([4] * 8, None),
        "ss_names": names("in", ""),
        "eb_names": names("sand", "clay"),
        "name_elem_var": names("k"),
        "vals_elem_var1eb1": ([[7.0], [100.0]], None),
        "vals_elem_var1eb2": ([[7.0], [1.0]], None),
    }
    blocks = [("nfaced", [[4, 5, 1, 2, 6, 7]]), ("nfaced", [[2, 8, 9, 10, 11, 3]])]
    sizes = {"num_fa_blk": 2, "num_fa_in_blk1": 3, "num_fa_in_blk2": 8}
    sets = [([1], [3]), ([2], [6])]
    classic = write(tmp_path / "classic.e", points, blocks, sets, sizes=sizes, variables=variables)
    # NetCDF-4 is HDF5, which netCDF4 cannot write in a process that has DOLFINx's version of that library.
    subprocess.run([Path(sys.executable).with_name("nc3tonc4"), classic, tmp_path / "a.e"], check=True)
    mesh = ap.read_mesh(tmp_path / "a.e")
    ends = [ap.Boundary(group="in", pressure=1), ap.Boundary(group="2", pressure=0)]
    bound = ap.estimate(ap.solve(mesh, ap.Darcy(permeability=ap.CellArray("k"), boundaries=ends)))
    assert bound.boundary_flux["2"].value == pytest.approx(200 / 101)
    assert list(mesh.fragment.catalogue.cell_groups) == ["sand", "clay"]


def test_polygons_shells_and_node_sets(tmp_path):
    points = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0], [2, 1, 0], [3, 0, 0]], float)
    blocks = [("nsided", [[1, 2, 3, 4]]), ("SHELL4", [[2, 5, 6, 3]]), ("TRI3", [[5, 7, 6]])]
    variables = {"ns_prop1": ([1], None), "node_ns1": ([3, 4, 6], None)}
    sets = [([1], [4]), ([2], [3]), ([3], [4])]
    mesh = read_any(write(tmp_path / "a.g", points, blocks, sets, sizes={"num_node_sets": 1}, variables=variables))
    assert corners(mesh, "1") == [(0, 0), (0, 1)]
    assert corners(mesh, "2") == [(1, 0), (2, 0)]
    assert corners(mesh, "3") == [(2, 1), (3, 0)]
    assert corners(mesh, "nodeset 1") == [(0, 1), (1, 1), (2, 1)]


@pytest.mark.parametrize(
    ("name", "sides", "sizes", "cut", "cause"),
    [
        ("SUPER", [1], {}, 0, "type 'SUPER'"),
        ("HEX", [7], {}, 0, "no such side"),
        ("HEX", [1], {"num_elems_global": 2}, 0, "one piece"),
        ("HEX", [1], {}, 12, "cut off"),
    ],
)
def test_what_could_change_the_mesh_is_refused(tmp_path, name, sides, sizes, cut, cause):
    path = write(tmp_path / "a.exo", CUBE, [(name, [range(1, 9)])], [([1], sides)], sizes=sizes)
    path.write_bytes(path.read_bytes()[: -cut or None])
    with pytest.raises(ap.InputError, match=cause):
        ap.read_mesh(path)
