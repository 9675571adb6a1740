"""The statement of a flow problem, apart from any mesh."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from numpy.typing import NDArray

from ..errors import InputError
from .laws import FlowLaw


@dataclass(frozen=True)
class CellArray:
    """The cell array of this name in the mesh's file, as a permeability or a source."""

    name: str


@dataclass(frozen=True)
class ByLayer:
    """A field on a stack that is another in each layer, as in `ByLayer([50, "1 + x", 600])`.

    Attributes:
        layers: A field on the plan for each layer, from the top.
    """

    layers: Sequence["Field"]

    def __post_init__(self) -> None:
        if isinstance(self.layers, str | Mapping) or not hasattr(self.layers, "__len__"):
            raise InputError("ByLayer takes a list with a field for each layer")


@dataclass(frozen=True, eq=False)
class FaceArray:
    """On a stack, the conductance or the pressure of a Robin condition, or a barrier's resistance, face by face.

    A conductance or a resistance selects the faces on which it is not zero.

    Attributes:
        values: Shape (layers, the faces that the plan was made from). NaN counts as zero.
    """

    values: NDArray[Any]


@dataclass(frozen=True)
class Periods:
    """A field that changes abruptly in time, as in `Periods([(0, -500), (0.5, 0)])`. Steps end at its changes.

    Attributes:
        periods: Each one's start, and the field from then on. The first starts at 0.
    """

    periods: Sequence[tuple[float, "Field"]]

    def __post_init__(self) -> None:
        try:
            starts = [float(start) for start, _ in self.periods]
        except (TypeError, ValueError):
            raise InputError("periods are pairs of a start and a value, as in [[0, -500], [0.5, 0]]") from None
        if starts[:1] != [0]:
            raise InputError("the first period must start at the time 0")
        for before, start in pairwise(starts):
            if not before < start < math.inf:
                raise InputError(f"the periods' starts must increase, but {start:g} follows {before:g}")


type Field = (
    float
    | str
    | Callable[..., Any]
    | NDArray[Any]
    | CellArray
    | ByLayer
    | FaceArray
    | Periods
    | Mapping[str, Field]
    | Sequence[Field]
)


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
        conductance: With a pressure, it makes the Robin condition u·n = conductance (p - pressure).
        layer: In a stack, the one layer that it is in, from 0 at the top. By default it is in all.
    """

    group: str | None = None
    where: Field | None = None
    pressure: Field | None = None
    flux: Field | None = None
    name: str | None = None
    conductance: Field | None = None
    layer: int | None = None

    def __post_init__(self) -> None:
        subject = _subject("boundary", self.name or self.group)
        if (self.pressure is None) == (self.flux is None):
            raise InputError(f"{subject} needs either a pressure or a flux")
        if self.conductance is not None and self.pressure is None:
            raise InputError(f"{subject} has a conductance, which goes with a pressure and not with a flux")


@dataclass(frozen=True, kw_only=True)
class Leak:
    """A flow out of the domain of s = conductance (p - pressure): a river bed, a leaky layer, a general head or a
    drain.

    Attributes:
        conductance: For each unit of volume, or of the faces' area. It cannot be negative.
        pressure: That beyond the leak, such as a river's stage.
        floor: If given, s = conductance (max(p, floor) - pressure). For a drain it equals the pressure.
        group: A group of the mesh's cells, or of its inner faces.
        where: A test of points, which need not follow the mesh. With `group`, both must hold; with neither, the leak is
            everywhere.
        name: What results call it; by default the group's name.
        layer: In a stack, the one layer that it is in, from 0 at the top. By default it is in all.
    """

    conductance: Field
    pressure: Field
    floor: Field | None = None
    group: str | None = None
    where: Field | None = None
    name: str | None = None
    layer: int | None = None


@dataclass(frozen=True, kw_only=True)
class Barrier:
    """A surface inside the domain across which the pressure jumps: a sheet pile, a liner or a fault.

    Attributes:
        group: A group of the mesh's inner faces.
        where: A test of points. With `group`, both must hold.
        resistance: The jump of p over u·n. Without it, nothing passes.
        name: What messages call it; by default the group's name.
        layer: In a stack, the one layer that it is in, from 0 at the top. By default it is in all.
    """

    group: str | None = None
    where: Field | None = None
    resistance: Field | None = None
    name: str | None = None
    layer: int | None = None

    def __post_init__(self) -> None:
        if self.group is None and self.where is None and not isinstance(self.resistance, FaceArray):
            raise InputError(f"{_subject('barrier', self.name)} needs a group or a `where`")


@dataclass(frozen=True, kw_only=True)
class Well:
    """A source that is spread evenly over a disc, or in 3D over a cylinder. The mesh need know nothing of it.

    Attributes:
        at: The disc's centre, or one end of the cylinder's axis.
        to: In 3D, the other end.
        radius: Of the disc or the cylinder.
        rate: The whole flow, positive into the domain.
        name: What results call it.
        layer: In a stack, the layer that it draws on, from 0 at the top.
    """

    at: Sequence[float]
    to: Sequence[float] | None = None
    radius: float
    rate: Field
    name: str | None = None
    layer: int | None = None


@dataclass(frozen=True, kw_only=True)
class Probe:
    """A part of the domain whose mean pressure is to be bracketed.

    Attributes:
        group: A group of the mesh's cells.
        where: A test of points, which need not follow the mesh.
        at: The centre of a disc, or of a ball. Whichever of the three are given must all hold.
        radius: Of that.
        name: What results call it; by default the group's name.
        layer: In a stack, the one layer that it is in, from 0 at the top. By default it is in all.
    """

    group: str | None = None
    where: Field | None = None
    at: Sequence[float] | None = None
    radius: float | None = None
    name: str | None = None
    layer: int | None = None

    def __post_init__(self) -> None:
        subject = _subject("probe", self.name or self.group)
        if (self.at is None) != (self.radius is None):
            raise InputError(f"{subject} needs both `at` and `radius`: a pressure at a point has no bracket")
        if self.group is None and self.where is None and self.at is None and self.layer is None:
            raise InputError(f"{subject} needs a group, a `where`, or `at` and `radius`")
        if self.radius is not None and not 0 < self.radius < math.inf:
            raise InputError(f"the radius of {subject} must be positive, but is {self.radius}")


@dataclass(frozen=True, kw_only=True)
class Darcy:
    """The problem u = -K(∇p - G), div u + s = f, where s is the flow into the leaks.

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
        gravity: G, a constant vector: the density times the acceleration.
        wells: Sources beside f.
        leaks: What s is made of.
        barriers: Inner surfaces that resist the flow.
        probes: Where the mean pressure is asked for.
        storage: S in S ∂p/∂t + div u + s = f, for `evolve`. The source, the exact pressure, the pressures and fluxes of
            boundaries and leaks, and the wells' rates may then be formulas in t, functions f(x, t) or f(t), or
            `Periods`.
        initial: The pressure at t = 0; by default that of `exact`.
        leakance: On a stack, ℓ in the flow ℓ (p - p below) for each unit of area, from a cell to the next active one
            below it. It is read in the upper cell, so a `ByLayer` may leave out the last layer. K is then the
            transmissivity.

    Examples:
        Under a unit drop in pressure, layers in series pass the harmonic mean of their K: 2/(1/1 + 1/3).

        >>> import aposteriori_fenicsx as ap
        >>> ends = [ap.Boundary(group="xmin", pressure=1), ap.Boundary(group="xmax", pressure=0)]
        >>> problem = ap.Darcy(permeability="where(x < 0.5, 1, 3)", boundaries=ends)
        >>> bound = ap.estimate(ap.solve(ap.generate_mesh("cartesian", [2, 2]), problem))
        >>> round(bound.boundary_flux["xmax"].value, 6)
        1.5
    """

    permeability: Field = 1.0
    source: Field | None = None
    exact: Field | None = None
    boundaries: Sequence[Boundary] = ()
    law: FlowLaw | None = None
    gravity: Sequence[float] | None = None
    wells: Sequence[Well] = ()
    leaks: Sequence[Leak] = ()
    barriers: Sequence[Barrier] = ()
    probes: Sequence[Probe] = ()
    storage: Field | None = None
    initial: Field | None = None
    leakance: Field | None = None

    @property
    def conditions(self) -> dict[str, Boundary]:
        """The boundary conditions in force, by name."""
        if not self.boundaries:
            return {"boundary": Boundary(pressure=0.0 if self.exact is None else self.exact)}
        return named(self.boundaries, "boundary")

    @property
    def flow_names(self) -> list[str]:
        """The keys of `Bound.boundary_flux`: the conditions, the leaks and the wells, each in its order.

        Raises:
            InputError: If two of those, or one of them and a probe, have one name.
        """
        flows = [*self.conditions, *named(self.leaks, "leak"), *named(self.wells, "well")]
        counts = Counter([*flows, *named(self.probes, "probe")])
        if repeated := [name for name, count in counts.items() if count > 1]:
            raise InputError(f"two of the boundaries, leaks, wells and probes are named {repeated[0]!r}; rename one")
        return flows


def named[T: Boundary | Leak | Barrier | Well | Probe](parts: Sequence[T], kind: str) -> dict[str, T]:
    """The parts by their names. One with no name has its group's, or else its kind and its number from 1."""
    by_name: dict[str, T] = {}
    for number, part in enumerate(parts, 1):
        name = part.name or getattr(part, "group", None) or f"{kind} {number}"
        if name in by_name and part.name:
            plural = "boundaries" if kind == "boundary" else f"{kind}s"
            raise InputError(f"two {plural} are named {name!r}; give each its own name")
        by_name[f"{name} {number}" if name in by_name else name] = part
    return by_name


def _subject(kind: str, name: str | None) -> str:
    return f"the {kind} {name!r}" if name else f"a {kind}"
