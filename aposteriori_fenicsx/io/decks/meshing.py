"""The mesh of a deck's active cells."""

import re
from dataclasses import replace
from pathlib import Path

from ...errors import InputError
from ...mesh.corner_point.grid import straightened
from ...mesh.corner_point.lean import flat_layer, six_tetrahedra
from ...mesh.corner_point.nodes import Nodes, find_nodes
from ...mesh.corner_point.panels import PanelFaces, panel_faces
from ...mesh.corner_point.polyhedra import polyhedra
from ...mesh.fragment import Fragment
from ...mesh.generation import MOST_SIMPLICES
from ...mesh.polytopes import Polytopes
from ...mesh.subdivision import subdivide
from .geometry import TRANSMISSIBILITIES, Geometry, read_geometry
from .items import parse_items
from .keywords import MULTIPLIERS
from .records import refuse_unread
from .scanning import scan

_NOT_GEOMETRY = ("MULTFLT", "NNC", "PINCH", *MULTIPLIERS, *TRANSMISSIBILITIES)


def read_grid(path: Path) -> Fragment:
    """The active cells of a GRDECL file or a deck, in natural order and the file's units, with its cell arrays."""
    script = scan(path, grid_only=True)
    with script.naming():
        parse_items(script)
        geometry = read_geometry(script)
        refuse_unread(script.named("SPECGRID", "NUMRES"))
        nodes = find_nodes(geometry.grid, geometry.active)
        if unused := sorted(
            {keyword.name for keyword in script.named(*_NOT_GEOMETRY)} | set(MULTIPLIERS) & set(geometry.arrays.values)
        ):
            script.warnings.append(f"A mesh holds only geometry: a steady case does not apply {', '.join(unused)}.")
        arrays = {
            name: geometry.arrays[name][geometry.active]
            for name in geometry.arrays.sources
            if name in geometry.arrays.values and name != "ACTNUM"
        }
        arrays |= dict(zip("IJK", nodes.indices.T + 1.0, strict=True))
        cells = replace(polyhedra(nodes, panel_faces(nodes)), cell_data=arrays, warnings=tuple(script.warnings))
        return _subdivided(cells, nodes, geometry)


def simulation_mesh(geometry: Geometry, nodes: Nodes, panels: PanelFaces) -> tuple[Fragment, str]:
    """The leanest submesh in metres, in 2D for a flat layer; and if it is only a stand-in, a sentence that says why."""
    reason = ""
    try:
        if layer := flat_layer(nodes):
            fragment = _subdivided(layer, nodes, geometry)
        else:
            fragment = six_tetrahedra(nodes, panels) or _subdivided(polyhedra(nodes, panels), nodes, geometry)
    except InputError as error:
        reason = f"The estimate is only indicative, and is made and drawn on straightened pillars, because {error}."
        nodes = find_nodes(straightened(geometry.grid, geometry.active), geometry.active)
        fragment = _subdivided(polyhedra(nodes, panel_faces(nodes)), nodes, geometry)
    length = geometry.units.length
    labels = replace(fragment.labels, anchors=length * fragment.labels.anchors)
    return replace(fragment, points=length * fragment.points, labels=labels), reason


def _subdivided(cells: Polytopes, nodes: Nodes, geometry: Geometry) -> Fragment:
    """The cells cut into simplices. A refusal names a cell as the deck does."""
    count = cells.faces.sizes @ (cells.face_cells >= 0).sum(axis=1)
    if count > MOST_SIMPLICES:
        raise InputError(f"its cells would be cut into {count:,} simplices, and the limit is {MOST_SIMPLICES:,}")
    try:
        return subdivide(cells)
    except InputError as error:
        cause = re.sub(r" \(cells count from 0.*", "", str(error))
        cause = re.sub(r"(?<=cell )\d+", lambda cell: geometry.arrays.cell_name(nodes.cells[int(cell[0])]), cause)
        raise InputError(f"the grid has no conforming submesh: {cause}") from None
