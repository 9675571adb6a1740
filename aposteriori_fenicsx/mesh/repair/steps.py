"""The repairs in their order."""

from dataclasses import replace

from ..polytopes import Polytopes
from ..subdivision.checks import checked
from .contacts import check_contacts, split_tiled_faces
from .hanging import close_cells, list_hanging_nodes, open_cells
from .merging import merge_close_points, merge_equal_points
from .rim import rim_of
from .surface import surface_of


def repair(polytopes: Polytopes) -> Polytopes:
    """The same cells in the same order, with repeated vertices merged and hanging nodes listed. Not collective.

    Each repair adds a warning, and may renumber the faces. With nothing to report, the argument itself is returned.
    Apart from a test that cells are closed, only the cells on the boundary are looked at.

    Raises:
        InputError: If cells overlap, or lie against each other with faces that do not match.
    """
    valid = checked(polytopes)
    rim = rim_of(merge_equal_points(valid))
    for step in (merge_close_points, close_cells, list_hanging_nodes):
        repaired = step(rim)
        rim = rim if repaired is rim.polytopes else rim_of(repaired)
    # An open cell has no inside to test, and `subdivide` names it.
    if len(rim.rows) and len(open_cells(repaired)) == 0:
        surface = surface_of(rim)
        repaired = split_tiled_faces(surface)
        if repaired is not rim.polytopes:
            surface = surface_of(rim_of(repaired))
        if warnings := check_contacts(surface):
            repaired = replace(repaired, warnings=repaired.warnings + warnings)
    return polytopes if repaired is valid else repaired
