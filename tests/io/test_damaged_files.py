import base64
import re
import tracemalloc
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_files import SAMPLES, texts, vtk_solid, write_gmsh, write_openfoam, write_texts, write_vtk

from aposteriori_fenicsx.errors import InputError
from aposteriori_fenicsx.io.meshes.reading import read_mesh
from aposteriori_fenicsx.io.meshes.vtu_writer import write_mesh
from aposteriori_fenicsx.io.parsing.table import read_columns

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

WORDS = [b"", b"0", b"1", b"2", b"7", b"-1", b"0.5", b"nan", b"inf", b"1e308", b"1e-320", b"x", b"1000000000000"]
WORDS += [b"2147483647", b"9223372036854775807", b"9" * 5000]
BYTES = [b"\0", b"\xff", b"\x7f", b"\xff" * 8, b"\xff\xff\xff\x7f", b"\0" * 8, b"\n", b'"', b"(", b"{", b",", b"="]
XML = {
    "ascii.vtu": ["DataModeToAscii"],
    "raw.vtu": ["CompressorTypeToNone", ("EncodeAppendedData", 0), "HeaderTypeToUInt64"],
    "zlib.vtu": ["DataModeToBinary"],
    "lz4.vtu": ["CompressorTypeToLZ4", ("EncodeAppendedData", 0)],
    "lzma.vtu": ["CompressorTypeToLZMA"],
}
LEGACY = {f"{kind}{v}.vtk": [f"FileTypeTo{kind}", ("FileVersion", v)] for kind in ("ASCII", "Binary") for v in (42, 51)}
GMSH = {f"{v}-{binary}.msh": {"MshFileVersion": v, "Binary": binary} for v in (2.2, 4.1) for binary in (0, 1)}
FOAM_FILES = ("points", "faces", "owner", "neighbour", "boundary", "cellZones")
FOAM = [f"{case}/constant/polyMesh/{name}" for case in ("ascii", "binary") for name in FOAM_FILES]
IMAGE = (
    "# vtk DataFile Version 2.0\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 3 2 2\nORIGIN 0 0 0\nSPACING 1 1 1\n"
)
EXTRA = {
    "image.vtk": IMAGE,
    "image.vti": '<VTKFile><ImageData Spacing="1 1 1"><Piece Extent="0 2 0 1 0 1"/></ImageData></VTKFile>',
    "pieces.pvtu": '<VTKFile><PUnstructuredGrid><Piece Source="zlib.vtu"/></PUnstructuredGrid></VTKFile>',
    "k.csv": 'Run 7\nid;"k (mD)"\n1;1,5\n2;2e-3\n# a remark\n3;1.200,5\n',
}
FILES = [*texts(), *XML, *LEGACY, *GMSH, *FOAM, *EXTRA, "stored.vtu"]


def write_all(folder):
    def with_data(gmsh):
        gmsh.view.addModelData(gmsh.view.add("k"), 0, "", "ElementData", [60, 61], [[1.0], [2.0]])

    write_texts(folder)
    for name, settings_ in (XML | LEGACY).items():
        write_vtk(f"vtk{'XML' * (name in XML)}UnstructuredGridWriter", vtk_solid(), folder / name, *settings_)
    for name, options in GMSH.items():
        write_gmsh("layers.msh", folder / name, with_data, **options)
    for name, text in EXTRA.items():
        (folder / name).write_text(text)
    write_openfoam(folder / "ascii")
    write_openfoam(folder / "binary", binary=True)
    # As text, so that damage reaches single numbers of the stored submesh.
    write_mesh(folder / "stored.vtu", read_mesh(folder / "plane.obj"))

    def as_text(array):
        values = np.frombuffer(base64.b64decode(array[3])[8:], array[2].lower())
        return f'{array[1]}"ascii">{" ".join(map(str, values.tolist()))}'

    stored = re.sub(r'(type="(\w+)" Name[^>]*)"binary">\s*(\S+)', as_text, (folder / "stored.vtu").read_text())
    (folder / "stored.vtu").write_text(stored)
    return folder


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_all(tmp_path_factory.mktemp("damaged"))


def damaged(data, random):
    for _ in range(random.choice([1, 1, 2, 4])):
        at, kind = random.randrange(len(data) + 1), random.randrange(8)
        numbers, lines = list(re.finditer(rb"-?\d[\d.]*", data)), data.split(b"\n")
        if kind < 3 and numbers:
            number = random.choice(numbers)
            word = random.choice(WORDS) if kind else random.choice(numbers)[0]
            data = data[: number.start()] + word + data[number.end() :]
        elif kind < 5:
            patch = random.choice(BYTES) if kind == 3 else random.randbytes(1)
            data = data[:at] + patch + data[at + len(patch) :]
        elif kind == 5:
            data = data[:at] + data[at + random.choice([1, 8, 100, len(data)]) :]
        else:
            line = random.randrange(len(lines))
            lines[line : line + 1] = [] if kind == 6 else [lines[line], random.choice(lines)]
            data = b"\n".join(lines)
    return data


def check_damaged(folder, name, random):
    path, original = folder / name, (folder / name).read_bytes()
    target = folder / name.split("/")[0]
    path.write_bytes(damaged(original, random))
    try:
        if name.endswith(".csv"):
            assert np.isfinite(read_columns(path, random.choice([["k"], None]), 3)).all()
        else:
            mesh = read_mesh(target)
            assert np.all(mesh.submesh.volumes > 0) and np.isfinite(mesh.volume) and len(mesh.faces)
    except InputError as error:
        assert str(error).startswith(str(target)) and len(str(error)) < 700 and "\n" not in str(error)
    finally:
        path.write_bytes(original)


@pytest.mark.parametrize("name", FILES)
@settings(max_examples=50)
@given(random=st.randoms(use_true_random=True))
def test_damage_gives_a_clear_error_or_a_valid_mesh(folder, name, random):
    check_damaged(folder, name, random)


@pytest.mark.parametrize("name", [name for name in FILES if name not in ("plane.obj", "k.csv")])
def test_half_a_file_is_refused(folder, name):
    path, original = folder / name, (folder / name).read_bytes()
    path.write_bytes(original[: len(original) // 2])
    try:
        with pytest.raises(InputError):
            read_mesh(folder / name.split("/")[0])
    finally:
        path.write_bytes(original)


def compression_bomb():
    block = zlib.compress(bytes(1 << 24))
    header = np.array([60, 1 << 24, 0, *[len(block)] * 60], "<u4").tobytes()
    text = texts()["plane.vtu"].replace("<VTKFile", '<VTKFile compressor="vtkZLibDataCompressor"')
    payload = (base64.b64encode(header) + base64.b64encode(block * 60)).decode()
    return re.sub('"connectivity">[^<]*', f'"connectivity" format="binary">{payload}', text)


ENTITIES = '<!DOCTYPE a [<!ENTITY e0 "x">' + "".join(f'<!ENTITY e{k + 1} "{f"&e{k};" * 9}">' for k in range(12)) + "]>"
HUGE = "1000000000000"
HOSTILE = {
    "a.typ2": (texts()["plane.typ2"].replace("cells\n3", f"cells\n{HUGE}"), "limit"),
    "a.off": (texts()["plane.off"].replace("8 3 0", f"8 {HUGE} 0"), "limit"),
    "a.vtu": (texts()["plane.vtu"].replace('Cells="3"', f'Cells="{HUGE}"'), "limit"),
    "b.vtu": (texts()["plane.vtu"].replace('Points="8"', 'Points="40000000"'), "cut off"),
    "a.vtk": (texts()["plane.vtk"].replace("POLYGONS 3", f"POLYGONS {HUGE}"), "limit"),
    "b.vtk": (IMAGE.replace("3 2 2", "10001 10001 10001"), "limit"),
    "a.msh": (texts()["solid.msh"].replace("faces 3", f"faces {HUGE}"), "limit"),
    "b.msh": (f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Elements\n{HUGE}\n$EndElements\n", "limit"),
    "c.msh": (re.sub(r"Elements\n(\d+) \d+", rf"Elements\n\1 {HUGE}", (SAMPLES / "layers.msh").read_text()), "limit"),
    "bomb.vtu": (compression_bomb(), "unpacked bytes"),
    "laughs.vtu": (ENTITIES + "<VTKFile>&e12;</VTKFile>", "entities"),
    "laughs.xdmf": (ENTITIES + "<Xdmf>&e12;</Xdmf>", "entities"),
    "deep.vtu": ("<VTKFile>" + "<a>" * 100_000, "nested"),
    "loop.pvtu": (EXTRA["pieces.pvtu"].replace("zlib.vtu", "loop.pvtu"), "not read"),
    "endless.ply": ("ply\nformat ascii 1.0\nelement vertex 3\n", "meshio"),
    "a.mesh": (f"MeshVersionFormatted 2\nDimension 3\nVertices\n{HUGE}\n0 0 0 0\n", "meshio cannot read"),
}


@pytest.mark.parametrize("name", HOSTILE)
def test_a_file_that_asks_for_too_much_is_refused_in_little_memory(tmp_path, name):
    text, cause = HOSTILE[name]
    (tmp_path / name).write_text(text)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"{name}: .*{cause}"):
            read_mesh(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
