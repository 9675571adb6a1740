"""aposteriori mesh"""

from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from ...errors import InputError
from ..command import Command, Outcome, columns, positive
from ..console import Console

if TYPE_CHECKING:
    from ...mesh.quality import Description


def _add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a mesh file, or an OpenFOAM case folder")
    parser.add_argument("--agglomerate", type=positive(int), metavar="N", help="merge the cells into N polytopes")
    parser.add_argument("--slits", metavar="keep|close", help="for faces that coincide without sharing their vertices")
    parser.add_argument(
        "--groups",
        action="append",
        default=[],
        metavar="ARRAY",
        help="make a cell group of each value of this cell array; may be repeated",
    )
    parser.add_argument("--facets", type=Path, metavar="TAGS.xdmf", help="make face groups of the tags in this file")


def _run(arguments: Namespace, console: Console) -> Outcome:
    from mpi4py import MPI

    from ...io.meshes.reading import read_mesh
    from ...io.meshes.vtu_writer import write_mesh
    from ...io.parsing.text import naming
    from ...io.results.folders import check_writable, mesh_result
    from ...mesh.agglomeration import agglomerate
    from ...mesh.quality import describe

    if arguments.output:
        if arguments.output.suffix.lower() != ".vtu":
            raise InputError(f"{arguments.output}: meshes are written as VTU, so the name must end in .vtu")
        check_writable(MPI.COMM_WORLD, arguments.output.parent)
    console.progress(f"reading {arguments.file}")
    mesh = read_mesh(arguments.file, slits=arguments.slits, groups=arguments.groups, facets=arguments.facets)
    if arguments.agglomerate:
        console.progress(f"merging {mesh.cell_count:,} cells")
        with naming(arguments.file):
            mesh = agglomerate(mesh, arguments.agglomerate)
    console.progress(f"checking {mesh.cell_count:,} cells")
    found = describe(mesh)
    if arguments.output:
        console.progress(f"writing {arguments.output}")
        write_mesh(arguments.output, mesh)
    assumes = list(mesh.fragment.catalogue.assumes)
    result = mesh_result(mesh) | asdict(found) | {"assumes": assumes}
    lines = [*_lines(arguments.file, found), *(f"A bound on this mesh assumes: {premise}" for premise in assumes)]
    return Outcome(result, lines, arguments.output)


def _lines(file: Path, found: "Description") -> list[str]:
    from ...reporting.wording import counted

    def groups(counts: dict[str, int]) -> str:
        return ", ".join(f"{name} ({count:,})" for name, count in counts.items()) or "none"

    extents = (f"{axis} from {a:.8g} to {b:.8g}" for axis, a, b in zip("xyz", *found.bounds, strict=False))
    rows = {
        "volume": f"{found.volume:.10g}; {', '.join(extents)}",
        "faces": f"{found.faces:,}; {found.boundary_faces:,} on the boundary, {found.warped_faces:,} warped",
        "faces a cell": "{} to {}, on average {:.1f}".format(*found.faces_per_cell[::2], found.faces_per_cell[1]),
        "cell volumes": "{:.3g} to {:.3g}".format(*found.cell_volumes),
        "awkward cells": f"{found.non_convex_cells:,} not convex, {found.non_star_shaped_cells:,} not star-shaped "
        f"about their centroid, {found.flat_angle_cells:,} with a flat angle",
        "at worst": f"edge ratio {found.shortest_edge_ratio:.2g}, simplex shape {found.worst_simplex_shape:.2g}, "
        f"non-orthogonality {found.non_orthogonality:.1f} degrees",
        "cell groups": groups(found.cell_groups),
        "face groups": groups(found.face_groups),
        "cell arrays": ", ".join(found.cell_arrays) or "none",
    }
    size = f"{counted(found.cells, 'cell')} in {found.dimension}D, cut into {found.simplices:,} simplices"
    return [f"{file}: a valid mesh of {size}.", *columns(list(rows.items()))]


COMMAND = Command(
    "check and describe a mesh; with -o, convert it",
    "aquifer.msh --agglomerate 200 -o coarse.vtu",
    _add_arguments,
    _run,
    output=("OUT.vtu", "write the mesh, with its groups and cell arrays, to this file"),
)
