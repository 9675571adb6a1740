"""Run as a script: read one file with meshio, within limits, and write plain arrays for `through_meshio`.

Arguments: format, the file, its original, the output, seconds of processor time, bytes of memory.
It imports nothing from this package, so that it starts quickly and never initialises MPI.
"""

import json
import runpy
import sys
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np


def _xdmf_meshes(path: str, original: str) -> list[Any]:
    """One mesh a grid. meshio takes a single grid, but DOLFINx writes tags and functions as further ones."""
    from meshio.xdmf.main import XdmfReader

    grids = list(ElementTree.parse(path).iter("Grid"))
    topologies = [grid for grid in grids if grid.find("Topology") is not None]
    geometry = topologies[0].find("Geometry")
    if geometry is None:
        raise ValueError("its first grid has no Geometry")
    for grid in grids:
        own = grid.find("Geometry")
        if own is not None and [item.text for item in own] != [item.text for item in geometry]:
            raise ValueError("its grids have different points")
    meshes = []
    for grid in topologies:
        sources = [grid, *(other for other in grids if grid is topologies[0] and other not in topologies)]
        arrays = [array for source in sources for array in source.iterfind("Attribute[@Center='Cell']")]
        root = ElementTree.Element("Xdmf")
        single = ElementTree.SubElement(ElementTree.SubElement(root, "Domain"), "Grid")
        single.extend([*grid.findall("Topology"), geometry, *arrays])
        meshes.append(XdmfReader(original).read_xdmf3(root))
    return meshes


def _check_med_axes(path: str) -> None:
    """Refuse cylindrical and spherical coordinates, which meshio takes for x, y and z."""
    import h5py

    with h5py.File(path, "r") as file:
        if any(mesh.attrs.get("REP", 0) in (1, 2) for mesh in file["ENS_MAA"].values()):
            raise ValueError("its coordinates are not Cartesian")


def _arrays(meshes: list[Any]) -> dict[str, Any]:
    """The points, and an index that gives the keys of each block's nodes and cell arrays.

    Cell sets are not passed on: meshio keeps only the last part of one that is given in several.
    """
    arrays = {"points": np.asarray(meshes[0].points, float)}
    blocks = []

    def key(values: Any) -> str:
        arrays[name := str(len(arrays))] = np.asarray(values, float)
        return name

    for grid, mesh in enumerate(meshes):
        for k, block in enumerate(mesh.cells):
            data = {name: np.asarray(values[k]) for name, values in mesh.cell_data.items()}
            blocks.append(
                {
                    "grid": grid,
                    "type": block.type,
                    "nodes": key(block.data),
                    "data": {str(name): key(v) for name, v in data.items() if v.dtype.kind in "biuf"},
                }
            )
    names = {str(tag): list(map(str, groups)) for tag, groups in getattr(meshes[0], "cell_tags", {}).items()}
    return arrays | {"index": np.array(json.dumps({"blocks": blocks, "names": names}))}


def main(name: str, path: str, original: str, output: str, seconds: str, memory: str) -> None:
    """Exits with the cause of any failure as the last line of standard error."""
    limits = runpy.run_path(str(Path(__file__).parent.parent / "parsing" / "process_limits.py"))
    limits["limit_this_process"](int(seconds), int(memory))
    try:
        import meshio

        # The module's own reader raises errors where `meshio.read` prints them and exits.
        meshes = _xdmf_meshes(path, original) if name == "xdmf" else [getattr(meshio, name).read(path)]
        if name == "med":
            _check_med_axes(path)
        if name == "nastran" and len(set(meshes[0].points_id)) < len(meshes[0].points):
            raise ValueError("two GRID cards have the same number")
        np.savez(output, **_arrays(meshes))
    except Exception as error:
        sys.exit(" ".join(f"{type(error).__name__}: {error}".split()).rstrip(":"))


if __name__ == "__main__":
    main(*sys.argv[1:])
