"""The shape of an element from the name of its type, and its sides by their numbers."""

import re
from typing import NamedTuple

from ....errors import InputError
from ....mesh.element_lists import Shape
from ...parsing.text import shown


class ElementType(NamedTuple):
    """A shape, how many corners it has, and how many nodes."""

    shape: Shape
    corners: int
    nodes: int


_SOLID = re.compile(r"(?:(?:C|DC|DCC|AC|EC|FC|Q|EMC)3D|SC|CSS)(\d\d?)[A-Z]*")
_PLANE = re.compile(
    r"(?:CPE|CPS|CPEG|(?:DC|DCC|AC|EMC|WARP)2D|(?:C|CG|DC|DCC|AC)AX|D?S|STRI|(?:M|R|SFM)3D)(\d)[A-Z]*5?"
)
_LINE = re.compile(r"(?:T[23]D|R2D|RB[23]D|DC1D|DCC1D|AC1D|RAX)(\d)[A-Z]*|(?:B|PIPE)[23]([123])[A-Z]*")
_SOLIDS = {
    Shape.TETRAHEDRON: (4, 10),
    Shape.PYRAMID: (5, 13),
    Shape.PRISM: (6, 15),
    Shape.HEXAHEDRON: (8, 20, 27),
}
_POLYGON_CORNERS = {3: 3, 6: 3, 4: 4, 8: 4, 9: 4}
WITHOUT_EXTENT = re.compile(r"MASS|ROTARYI|HEATCAP|(?:SPRING|DASHPOT)[12A]|CONN[23]D2|DCOUP[23]D")
AXISYMMETRIC = re.compile(r"(?:C|CG|DC|DCC|AC)AX.*")
# The corners of the sides S1, S2, ..., by the shape and its number of corners.
SIDES = {
    (Shape.POLYGON, 3): [[0, 1], [1, 2], [2, 0]],
    (Shape.POLYGON, 4): [[0, 1], [1, 2], [2, 3], [3, 0]],
    (Shape.TETRAHEDRON, 4): [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    (Shape.PYRAMID, 5): [[0, 1, 2, 3], [0, 4, 1], [1, 4, 2], [2, 4, 3], [3, 4, 0]],
    (Shape.PRISM, 6): [[0, 1, 2], [3, 5, 4], [0, 3, 4, 1], [1, 4, 5, 2], [2, 5, 3, 0]],
    (Shape.HEXAHEDRON, 8): [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
}


def element_type(name: str) -> ElementType:
    """The type of this name in upper case. Its family and the letters at its end say nothing of the shape."""
    if solid := _SOLID.fullmatch(name):
        for shape, counts in _SOLIDS.items():
            if int(solid[1]) in counts:
                return ElementType(shape, counts[0], int(solid[1]))
    elif (plane := _PLANE.fullmatch(name)) and int(plane[1]) in _POLYGON_CORNERS:
        return ElementType(Shape.POLYGON, _POLYGON_CORNERS[int(plane[1])], int(plane[1]))
    elif line := _LINE.fullmatch(name):
        # A beam's last digit is its order, and a cubic one has two nodes.
        return ElementType(Shape.LINE, 2, 3 if line[1] == "3" or line[2] == "2" else 2)
    raise InputError(f"elements of type {shown(name)} are not read")
