"""The statement of a steady flow problem, apart from any mesh."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from ..errors import InputError
from .laws import FlowLaw


@dataclass(frozen=True)
class CellArray:
    """The cell array of this name in the mesh's file, as a permeability or a source."""

    name: str


type Field = float | str | Callable[..., Any] | NDArray[Any] | CellArray | Mapping[str, Field] | Sequence[Field]


@dataclass(frozen=True, kw_only=True)
class Boundary:
    """A condition on a part of the boundary.

    `where` is a test of points, and a face is split where it changes. An edge within 2·10⁻⁷ of the coordinates' size
    from a vertex counts as passing through it. In 3D a curved edge becomes a polygon; for a pressure, the result's
    `assumes` then says by how much the area differs.

    A comparison is a tolerance if its surface runs along faces of the boundary, within 0.1 % of the domain's width, or
    1 % if it is curved. So `x < 0.001` on the unit square selects the side x = 0 and nothing of its neighbours, and
    `np.isclose(r, 1)` the faces whose corners are on that circle. The margin is selected too if it holds the centroid
    of another face, or if the test would select nothing without it.

    Attributes:
        group: A group of the mesh's faces, or one of xmin, xmax, ymin, ymax, zmin and zmax.
        where: A test of points. With `group`, both must hold; with neither, the part is the whole boundary.
        pressure: The pressure there.
        flux: Or the flow per unit area, u·n, outward positive.
        name: What results call this part; by default the group's name.
    """

    group: str | None = None
    where: Field | None = None
    pressure: Field | None = None
    flux: Field | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if (self.pressure is None) == (self.flux is None):
            called = self.name or self.group
            raise InputError(
                f"{f'the boundary {called!r}' if called else 'a boundary'} needs either a pressure or a flux"
            )


@dataclass(frozen=True, kw_only=True)
class Darcy:
    """The problem u = -K∇p, div u = f.

    A field is a number, a formula in x, y and z, a NumPy function of points of shape (3, n), a UFL expression, an
    array with one row a cell, a `CellArray`, or a dictionary from the mesh's cell groups to any of these.

    Attributes:
        permeability: K: a field, a list of d fields (the diagonal), or d lists of d fields. A row of an array may
            also hold the diagonal, the whole matrix, or xx, yy, zz, xy, yz, xz.
        source: f. By default it is derived from `exact`, or else zero.
        exact: The pressure, if it is known. Results then give the true error.
        boundaries: With none, the whole boundary has the pressure `exact`, or else zero. With any, the rest of the
            boundary is a wall.
        law: A nonlinear law ∇p = -k(|K^(-1/2)u|) K⁻¹u in the place of Darcy's.
    """

    permeability: Field = 1.0
    source: Field | None = None
    exact: Field | None = None
    boundaries: Sequence[Boundary] = ()
    law: FlowLaw | None = None

    @property
    def conditions(self) -> dict[str, Boundary]:
        """The boundary conditions in force, by name."""
        if not self.boundaries:
            return {"boundary": Boundary(pressure=0.0 if self.exact is None else self.exact)}
        named: dict[str, Boundary] = {}
        for number, boundary in enumerate(self.boundaries, 1):
            name = boundary.name or boundary.group or f"boundary {number}"
            if name in named and boundary.name:
                raise InputError(f"two boundaries are named {name!r}; give each its own name")
            named[f"{name} {number}" if name in named else name] = boundary
        return named
