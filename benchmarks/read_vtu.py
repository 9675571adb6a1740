"""The processor time to read VTU files of a million cells, beside VTK's own reader.

    python benchmarks/read_vtu.py [CELLS [KIND ...]]

VTK writes the files as it does by default (zlib, base64), and its reader only decodes them. `faces` also finds the
cells' common faces. `read_mesh` goes on to check the mesh and to cut it into simplices.
"""

import sys
import tempfile
import time
from pathlib import Path

import vtk

from aposteriori_fenicsx.io.meshes.known import read_any
from aposteriori_fenicsx.io.meshes.reading import read_mesh

# Each kind's VTK type, dimension, and cells in one block of the grid.
KINDS = {
    "triangles": (vtk.VTK_TRIANGLE, 2, 2),
    "quadrilaterals": (vtk.VTK_QUAD, 2, 1),
    "tetrahedra": (vtk.VTK_TETRA, 3, 12),
    "hexahedra": (vtk.VTK_HEXAHEDRON, 3, 1),
}


def write(path: Path, kind: str, cells: int) -> None:
    code, dimension, per_block = KINDS[kind]
    source, writer = vtk.vtkCellTypeSource(), vtk.vtkXMLUnstructuredGridWriter()
    source.SetCellType(code)
    source.SetBlocksDimensions(*[round((cells / per_block) ** (1 / dimension))] * 3)
    writer.SetInputConnection(source.GetOutputPort())
    writer.SetFileName(str(path))
    writer.Write()


def read_with_vtk(path: Path) -> int:
    reader = vtk.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput().GetNumberOfCells()


def main(cells: int, kinds: list[str]) -> None:
    readers = (read_with_vtk, lambda path: read_any(path).cell_count, lambda path: read_mesh(path).cell_count)
    print(f"{'':15}{'cells':>10}{'VTK':>8}{'faces':>8}{'read_mesh':>11}{'÷ VTK':>7}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mesh.vtu")
        for kind in kinds:
            write(path, kind, 100)
            read_mesh(path)  # compiles the kernels
            write(path, kind, cells)
            counts, seconds = [], []
            for reader in readers:
                start = time.process_time()
                counts.append(reader(path))
                seconds.append(time.process_time() - start)
            assert len(set(counts)) == 1
            reference, faces, whole = seconds
            print(f"{kind:15}{counts[0]:10}{reference:7.2f}s{faces:7.2f}s{whole:10.2f}s{whole / reference:7.0f}")


if __name__ == "__main__":
    main(int(float(sys.argv[1])) if sys.argv[1:] else 1_000_000, sys.argv[2:] or list(KINDS))
