"""OpenFOAM's polyMesh folder, ASCII or binary, gzipped or not. Patches and zones become groups."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...kernels.types import IntArray
from ...mesh.polytopes import OUTSIDE, Polytopes
from ...mesh.standard_cells import checked_points
from ..parsing.numbers import as_reals, parse_count
from ..parsing.text import naming, shown
from .openfoam_files import FoamFile, find_file, open_file


def is_folder(path: Path) -> bool:
    """Whether the path is a folder, which no other format reads."""
    return os.path.isdir(path)


def read(path: Path, data: bytes) -> Polytopes:
    """The mesh, given the case folder, its polyMesh folder, or a file in either."""
    base = path if is_folder(path) else path.parent
    folders = (base, base / "polyMesh", base / "constant" / "polyMesh", base.parent / "constant" / "polyMesh")
    folder = next(
        (f for f in folders[: 3 + (base.name == "system")] if find_file(f, "owner") or find_file(f, "faces")), None
    )
    if folder is None:
        hint = "; run reconstructParMesh first" * is_folder(base / "processor0")
        raise InputError(f"is no mesh file, and no OpenFOAM case with a constant/polyMesh folder{hint}")
    polytopes = read_poly_mesh([folder])
    if folder.parent.name == "constant" and (later := sorted(folder.parent.parent.glob("[0-9]*/polyMesh"))):
        warnings = (
            *polytopes.warnings,
            f"The mesh is that of constant/polyMesh, not that of the time {later[-1].parent.name}.",
        )
        return replace(polytopes, warnings=warnings, assumes=warnings)
    return polytopes


def read_poly_mesh(folders: Sequence[Path]) -> Polytopes:
    """The mesh, each of whose files is in the first of these polyMesh folders that has it."""

    def opened(name: str) -> FoamFile:
        return open_file(next((folder for folder in folders if find_file(folder, name)), folders[-1]), name)

    with naming("points"):
        points = as_reals(opened("points").numbers("points", "scalar", 3)).reshape(-1, 3)
    with naming("faces"):
        faces = opened("faces").faces()
        points = checked_points(points, faces, "face")
    face_cells = np.full((len(faces), 2), OUTSIDE)
    for side, name in enumerate(("owner", "neighbour")):
        with naming(name):
            cells = opened(name).labels("cells", limit=len(faces))
            if len(cells) > len(faces) or (side == 0 and len(cells) < len(faces)):
                raise InputError(f"it has {len(cells):,} cells for {len(faces):,} faces")
            if np.any((cells < -side) | (cells >= len(faces))):
                raise InputError(f"it has cell numbers from {cells.min()} to {cells.max()}, which cannot all exist")
            face_cells[: len(cells), side] = cells
    with naming("boundary"):
        patches, warnings = _patches(opened("boundary"), len(faces))
    with naming("cellZones"):
        # Zones belong to the cells of one folder, and not to those of a mesh that was remade later.
        with_cells = next(folder for folder in folders if find_file(folder, "owner"))
        zones = open_file(with_cells, "cellZones").blocks("zones") if find_file(with_cells, "cellZones") else []
    cell_groups = {name: cells for name, _, cells in zones if len(cells)}
    return Polytopes(points, faces, face_cells, cell_groups, patches, warnings=warnings, assumes=warnings)


def _patches(file: FoamFile, face_count: int) -> tuple[dict[str, IntArray], tuple[str, ...]]:
    patches = {}
    coupled = []
    listed = 0
    for name, entries, _ in file.blocks("patches"):
        start, count = (parse_count(entries.get(key), f"faces of {shown(name)}") for key in (b"startFace", b"nFaces"))
        listed += count
        if max(start + count, listed) > face_count:
            raise InputError(f"the patch {shown(name)} goes beyond the {face_count:,} faces")
        if count:
            patches[name] = np.arange(start, start + count)
            coupled += [name] * bool(
                re.search(rb"cyclic|processor|ggi|overset|mixingPlane", entries.get(b"type", b""), re.IGNORECASE)
            )
    warning = f"The patches {', '.join(coupled)} are coupled in OpenFOAM. Here they are ordinary boundary."
    return patches, (warning,) * bool(coupled)
