"""Exchanges: flows that are a conductance c times a difference of pressures.

| Kind | Lives on | The difference Dp - p_out |
|---|---|---|
| "cells" | simplices | p less the pressure beyond a leak |
| "line" | inner sides | the same, as along a river |
| "boundary" | sides on the boundary | the same, in a Robin condition |
| "barrier" | inner sides | p less p on the side that faces it |
| "leakance" | simplices of a stack | p less p on the twin simplex below |
| "storage" | simplices | in a transient run, p less the initial pressure; it is no flux, and has no energy |

An exchange is one more flux. It is written s = c y, and its *drive* y is a quadratic on each simplex or side, the
*sites*. Its squared energy norm is ∫ s²/c = ∫ c y², so c may vanish, and everything is a product with the sites' mass
matrices ∫ c φᵢ φⱼ. An exchange on inner faces has a site on either side, each with half the conductance. So every site
belongs to one simplex, and to the rank that owns it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ..kernels.ragged import sum_by
from ..kernels.types import BoolArray, FloatArray, IntArray
from ..mesh.mesh import Mesh
from ..mesh.submesh import Submesh
from . import inequalities
from .formulas.expression import Expression
from .moments import bernstein_coefficients, quadratic_mass, quadratic_nodes

type Kind = Literal["cells", "line", "boundary", "barrier", "leakance", "storage"]
# By `Exchange.subject`: the nodal values of the drive, of shape (sites, nodes). One that is left out is zero.
type Drives = dict[str, FloatArray]


@dataclass(frozen=True, eq=False)
class Sites:
    """Local simplices, or sides of them, in increasing order; so the owned ones come first.

    Attributes:
        submesh: Whose they are.
        simplices: The simplex of each.
        sides: The flat index of each side; None if the sites are the simplices themselves.
    """

    submesh: Submesh
    simplices: IntArray
    sides: IntArray | None = None

    def __len__(self) -> int:
        return len(self.simplices)

    def take(self, rows: IntArray | BoolArray) -> "Sites":
        """Some of the sites."""
        return Sites(self.submesh, self.simplices[rows], None if self.sides is None else self.sides[rows])

    @property
    def dimension(self) -> int:
        """Of a site."""
        return self.submesh.dimension - (self.sides is not None)

    @cached_property
    def vertices(self) -> IntArray:
        """Shape (sites, dimension + 1)."""
        return self.submesh.simplices[self.simplices] if self.sides is None else self.submesh.side_vertices(self.sides)

    @cached_property
    def measures(self) -> FloatArray:
        """The volume, area or length of each."""
        if self.sides is None:
            return self.submesh.volumes[self.simplices]
        return np.linalg.norm(self.submesh.side_normals(self.sides), axis=1)

    @cached_property
    def places(self) -> IntArray:
        """Shape (sites, nodes): where each site's P2 nodes are in a flattened array by simplex and node.

        Vertices increase in every simplex, so two sides that face each other list their nodes in the same order.
        """
        d = self.submesh.dimension
        nodes = quadratic_nodes(d)
        if self.sides is None:
            return self.simplices[:, None] * len(nodes) + np.arange(len(nodes))
        on_sides = np.array([np.flatnonzero(column == 0) for column in nodes.T])
        return self.simplices[:, None] * len(nodes) + on_sides[self.sides % (d + 1)]

    def oscillation_constants(self, diameters: FloatArray, exponent: float) -> FloatArray:
        """For each site, a C with ∫ v (φ - its mean on the simplex) ≤ C ‖v‖ ‖K^½∇φ‖, for any v on the site.

        That is Poincaré's inequality, or the trace inequality. `exponent` is the p of `inequalities.oscillation`.
        """
        d = self.submesh.dimension
        if self.sides is None:
            return inequalities.oscillation(d, 2, exponent) * diameters
        return inequalities.trace(d, self.measures, self.submesh.volumes[self.simplices], exponent) * diameters

    def side_oscillations(self, variation: FloatArray, diameters: FloatArray, exponent: float) -> FloatArray:
        """That C ‖v‖, or less, for quadratics v of mean zero on sides, given by their nodal values."""
        k = self.dimension
        mean_squares = np.abs(np.einsum("ni,ni->n", variation @ quadratic_mass(k), variation))
        if exponent == 2:
            return self.oscillation_constants(diameters, exponent) * np.sqrt(self.measures * mean_squares)
        peaks = np.abs(bernstein_coefficients(variation, k)).max(axis=1, initial=0.0)
        constants = inequalities.cubic_trace(k + 1, self.measures, self.submesh.volumes[self.simplices])
        return constants * diameters * np.sqrt(self.measures) * np.cbrt(peaks * mean_squares)


@dataclass(frozen=True, eq=False)
class Conductance:
    """c on each site. Where a sliver is not resolved, its upper limit stands in, so no norm is too small.

    Attributes:
        totals: ∫ c.
        masses: Shape (sites, nodes, nodes): ∫ c φᵢ φⱼ. None if c is constant on every site of every rank.
        least: A lower limit of c.
        greatest: An upper limit.
        deviation: A bound of the L² norm of c less its mean.
        unfitted: Likewise for c less its projection onto the quadratics.
        unresolved: The most by which the true ∫ c is off.
    """

    totals: FloatArray
    masses: FloatArray | None
    least: FloatArray
    greatest: FloatArray
    deviation: FloatArray
    unfitted: FloatArray
    unresolved: FloatArray


class Twins(NamedTuple):
    """For each site of a leakance: the simplex below it, which the same rank owns; and the site's own layer."""

    simplices: IntArray
    layers: IntArray


@dataclass(frozen=True, eq=False)
class Exchange:
    """One leak, Robin condition, barrier or leakance on the local simplices. Nothing here is collective.

    Attributes:
        name: The user's.
        kind: See the table above.
        sites: Where c does not vanish.
        conductance: c, or on inner sides half of it.
        outer: Shape (sites, nodes): a quadratic near p_out; zero for a barrier or a leakance.
        floor: For a one-sided leak, s = c (max(p, floor) - p_out), a quadratic near the floor. Otherwise None.
        misfit: On each site, a bound of the energy norms of what those quadratics miss.
        formulas: c as in `conductance`, p_out and, if there is one, the floor.
        twins: Of a leakance.
    """

    name: str
    kind: Kind
    sites: Sites
    conductance: Conductance
    outer: FloatArray
    floor: FloatArray | None
    misfit: FloatArray
    formulas: tuple[Expression, ...]
    twins: Twins | None = None

    @property
    def subject(self) -> str:
        """What messages call it. No two exchanges of a problem have the same."""
        return subject_of(self.kind, self.name)

    @property
    def is_leak(self) -> bool:
        """Whether its flow leaves the cells by no face."""
        return self.kind in ("cells", "line")

    @property
    def is_jump(self) -> bool:
        """Whether it joins two simplices, so that its flow stays in the domain and it has no outer pressure."""
        return self.kind in ("barrier", "leakance")

    @property
    def added_mismatch(self) -> FloatArray:
        """On each site, what `misfit` adds to the root of the squared mismatch, or of the duality gap.

        A one-sided leak's flow must also be moved into the true law's range, which costs √2 times the distance.
        """
        return self.misfit if self.floor is None else (1 + np.sqrt(2)) * self.misfit

    @property
    def least_drive(self) -> FloatArray:
        """Of a one-sided leak: the drive where p is below the floor."""
        assert self.floor is not None
        return self.floor - self.outer

    @cached_property
    def facing_places(self) -> IntArray:
        """Of a jump: `Sites.places` of the twins, or the facing sides. Beyond the ghost layer a side faces itself."""
        submesh = self.sites.submesh
        sides = self.sites.sides
        if self.twins is not None:
            return Sites(submesh, self.twins.simplices).places
        assert sides is not None
        facing = submesh.neighbours.ravel()[sides].astype(np.int64)
        facing = np.where(facing < 0, sides, facing)
        return Sites(submesh, facing // (submesh.dimension + 1), facing).places

    def difference(self, nodal: FloatArray) -> FloatArray:
        """Dζ on the sites, for ζ given by simplex and node."""
        own = nodal.take(self.sites.places)
        return own - nodal.take(self.facing_places) if self.is_jump else own

    def outer_above(self, reference: float) -> FloatArray:
        """`outer`, as it is to be taken from the `difference` of a potential that counts from this pressure."""
        return self.outer if self.is_jump else self.outer - reference

    def masses(self, rows: slice | IntArray = slice(None)) -> FloatArray:
        """Shape (rows, nodes, nodes): ∫ c φᵢ φⱼ on some sites."""
        if self.conductance.masses is not None:
            return self.conductance.masses[rows]
        return self.conductance.totals[rows, None, None] * quadratic_mass(self.sites.dimension)

    def moments(self, drive: FloatArray) -> FloatArray:
        """Shape (sites, nodes): ∫ c y φᵢ. Their sum is the flow through the site."""
        if self.conductance.masses is not None:
            return np.einsum("nij,nj->ni", self.conductance.masses, drive)
        return self.conductance.totals[:, None] * (drive @ quadratic_mass(self.sites.dimension))

    def products(self, first: FloatArray, second: FloatArray) -> FloatArray:
        """∫ c y y′ on each site."""
        return np.einsum("ni,ni->n", self.moments(first), second)

    def norms(self, drive: FloatArray) -> FloatArray:
        """The energy norm of c y on each site."""
        return np.sqrt(np.abs(self.products(drive, drive)))

    def peaks(self, drive: FloatArray) -> FloatArray:
        """A bound of |y| on each site."""
        return np.abs(bernstein_coefficients(drive, self.sites.dimension)).max(axis=1, initial=0.0)

    def by_simplex(self, values: FloatArray) -> FloatArray:
        """Sum values given by site over each owned simplex."""
        submesh = self.sites.submesh
        return sum_by(self.sites.simplices, values, len(submesh.simplices))[: submesh.owned_count]

    def groups(self, mesh: Mesh) -> IntArray:
        """The cell, or the face, that each site is part of. A scheme has one drive for each."""
        sides = self.sites.sides
        return mesh.simplex_cells[self.sites.simplices] if sides is None else mesh.faces.of_sides(sides)

    def by_group(self, mesh: Mesh, values: FloatArray) -> FloatArray:
        """Sum values given by site over each local cell or face. Those on the two sides of a face must be equal."""
        if self.sites.sides is None:
            return sum_by(self.groups(mesh), values, mesh.local_count)
        faces = mesh.faces
        sums = sum_by(self.groups(mesh), values, len(faces))
        # Of a face beyond the ghost layer, this rank has one side only.
        return sums if self.kind == "boundary" else sums * 2 / faces.slot_sums(np.ones(len(faces.signs)))

    def mean_by_group(self, mesh: Mesh, nodal: FloatArray) -> FloatArray:
        """The mean, weighted by c, of quadratics on the sites over each local cell or face; zero where it has none."""
        totals = self.by_group(mesh, self.conductance.totals)
        return self.by_group(mesh, self.moments(nodal).sum(axis=1)) / np.where(totals > 0, totals, 1.0)

    def uniform(self, mesh: Mesh, values: FloatArray) -> FloatArray:
        """The drive that has these values by local cell or face."""
        return np.repeat(values[self.groups(mesh), None], self.outer.shape[1], axis=1)

    def two_sided(self, wet: BoolArray | None = None) -> "Exchange":
        """The linear exchange that is this one on the flagged sites, by default all, and vanishes elsewhere."""
        if wet is None:
            return replace(self, floor=None)
        masses = self.conductance.masses
        conductance = replace(
            self.conductance,
            totals=self.conductance.totals * wet,
            masses=None if masses is None else masses * wet[:, None, None],
        )
        return replace(self, conductance=conductance, floor=None)


def subject_of(kind: Kind, name: str) -> str:
    """`Exchange.subject`."""
    if kind == "leakance":
        return "the leakance"
    if kind == "storage":
        return "the storage"
    return f"the {'leak' if kind in ('cells', 'line') else kind} {name!r}"


def exchange_energies(exchanges: tuple[Exchange, ...], drives: Drives, count: int) -> FloatArray:
    """The squared energy norm of the exchange fluxes on each of so many owned simplices."""
    squares = np.zeros(count)
    for exchange in exchanges:
        if exchange.subject in drives:
            squares += exchange.by_simplex(exchange.norms(drives[exchange.subject]) ** 2)
    return squares


def combined(first: Drives, factor: float, second: Drives) -> Drives:
    """The first drives plus a multiple of the second."""
    return first | {key: first.get(key, 0.0) + factor * drive for key, drive in second.items()}
