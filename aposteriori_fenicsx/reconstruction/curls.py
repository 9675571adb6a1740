"""Fluxes of higher order: an RT0 flux plus the curl of a stream function ψ, which changes no divergence.

ψ is in P2 in 2D, and in the Nédélec space of degree 2 in 3D. Its trace vanishes on the Neumann boundary, so an
equilibrated flux stays equilibrated whatever ψ is. Minimising over ψ therefore improves a flux without a saddle point
problem. Norms are energy norms, ‖v‖² = (K⁻¹v, v).
"""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np

from ..elements.kernels import batches
from ..kernels.ragged import Ragged, sum_by
from ..kernels.types import BoolArray, FloatArray, IntArray
from ..linalg.assembly import Assembler
from ..linalg.distributed_csr import DistributedCSR
from ..linalg.options import STREAM
from ..linalg.truncated_cg import truncated_cg
from ..mesh.submesh import EDGE_VERTICES, Submesh
from ..parallel.exchange import total
from ..parallel.layout import Layout
from ..problems.exchanges import Drives, combined, exchange_energies
from ..problems.moments import quadratic_nodes
from .flux import vertex_fluxes
from .quadratic_potential import QuadraticSpace

# The rounding of a sum of some tens of terms, as a share of their sizes.
_SUM_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class VectorField:
    """The field u + b + curl ψ + K∇ζ. Fields add and subtract, and a number multiplies them from the left.

    Attributes:
        outflows: Shape (simplices, d + 1): the RT0 flux u.
        stream: ψ, by local unknown of a `CurlSpace`.
        potential: ζ, by local unknown of a `QuadraticSpace`.
        drives: The exchange fluxes that go with the field.
        bubbles: Shape (owned simplices, nodes): the divergence of a flux b of `elements.bubbles`, or None for b = 0.
            It needs a K that is constant on each simplex.
    """

    outflows: FloatArray
    stream: FloatArray
    potential: FloatArray
    drives: Drives = field(default_factory=dict)
    bubbles: FloatArray | None = None

    def __add__(self, other: "VectorField") -> "VectorField":
        bubbles = [term.bubbles for term in (self, other) if term.bubbles is not None]
        return VectorField(
            self.outflows + other.outflows,
            self.stream + other.stream,
            self.potential + other.potential,
            combined(self.drives, 1.0, other.drives),
            np.sum(bubbles, axis=0) if bubbles else None,
        )

    def __rmul__(self, factor: float) -> "VectorField":
        return VectorField(
            factor * self.outflows,
            factor * self.stream,
            factor * self.potential,
            combined({}, factor, self.drives),
            None if self.bubbles is None else factor * self.bubbles,
        )

    def __sub__(self, other: "VectorField") -> "VectorField":
        return self + -1.0 * other


@dataclass(frozen=True, eq=False)
class CurlSpace:
    """The stream functions on the submesh of a space of potentials. Methods and attributes are collective."""

    potentials: QuadraticSpace

    @cached_property
    def unknowns(self) -> IntArray:
        """Shape (simplices, 6 or 20): each simplex's local unknowns. In 3D each edge has two, and then each facet."""
        submesh = self.potentials.submesh
        if submesh.dimension == 2:
            return self.potentials.unknowns
        entities = np.concatenate([submesh.edges, submesh.edges.max(initial=-1) + 1 + submesh.facets], axis=1)
        return 2 * entities.repeat(2, axis=1) + np.arange(20) % 2

    @cached_property
    def layout(self) -> Layout:
        """How the unknowns are shared among the ranks."""
        return self.potentials.submesh.layout.derive(self.unknowns, int(self.unknowns.max(initial=-1)) + 1)

    @cached_property
    def fixed(self) -> BoolArray:
        """Whether each local unknown is fixed at zero, as on the closure of the Neumann boundary and of barriers."""
        boundary = self.potentials.data.boundary
        d = self.potentials.submesh.dimension
        # Shape (sides, unknowns of a simplex): whether the unknown lies on the side.
        on_side = quadratic_nodes(2).T == 0
        if d == 3:
            on_edges = (np.arange(4)[:, None, None] != EDGE_VERTICES[3]).all(axis=2)
            on_side = np.concatenate([on_edges, np.eye(4, dtype=bool)], axis=1).repeat(2, axis=1)
        barriers = [own.sites.sides for own in self.potentials.data.exchanges if own.kind == "barrier"]
        closed = [boundary.sides[~boundary.is_dirichlet], *(sides for sides in barriers if sides is not None)]
        simplices, sides = np.divmod(np.concatenate(closed), d + 1)
        fixed = np.zeros(len(self.layout.numbers), bool)
        fixed[self.unknowns[simplices][on_side[sides]]] = True
        return self.layout.update(fixed)

    @cached_property
    def _matrix(self) -> DistributedCSR:
        """(K⁻¹curl χ, curl χ′) for the basis functions. In 3D it is singular, since gradients have no curl."""
        assembler = Assembler(self.layout, Ragged.of_table(self.unknowns), self.fixed)
        for rows in batches(len(self.unknowns)):
            assembler.add(self.potentials.kernels.curl_mass(rows), rows.start, rows.stop)
        return assembler.rows()

    def field(
        self, outflows: FloatArray | None = None, potential: FloatArray | None = None, drives: Drives | None = None
    ) -> VectorField:
        """The field u + K∇ζ, with no curl. A part that is left out is zero."""
        return VectorField(
            np.zeros(self.potentials.submesh.simplices.shape) if outflows is None else outflows,
            np.zeros(len(self.fixed)),
            np.zeros(len(self.potentials.dirichlet_values)) if potential is None else potential,
            drives or {},
        )

    def at_vertices(self, outflows: FloatArray, stream: FloatArray) -> FloatArray:
        """Shape (d, d + 1, local simplices): the affine field u + curl ψ, as from `vertex_fluxes`. Not collective."""
        submesh = self.potentials.submesh
        on_reference = np.tensordot(stream[self.unknowns], reference_curls(submesh.dimension), (1, 1))
        curl = np.einsum("nik,nvk->ivn", _curl_maps(submesh, slice(None)), on_reference)
        return vertex_fluxes(submesh, outflows) + curl

    def best_curl(self, flux: VectorField, potential: FloatArray, share: float) -> VectorField:
        """The curl that CG finds to lower ‖u + b + curl ψ + K∇ζ‖², until steps promise less than this share of it."""
        kernels = self.potentials.kernels
        outflows = flux.outflows
        slopes = np.empty(self.unknowns.shape)
        for rows in batches(len(slopes)):
            slopes[rows] = kernels.curl_slope(rows, outflows[rows], potential[self.potentials.unknowns[rows]])
        if flux.bubbles is None:
            square = total(self.layout.comm, self.potentials.mismatch(outflows, potential))
        else:
            bubbles = self.potentials.submesh.layout.spread(flux.bubbles)
            for rows in batches(len(slopes)):
                slopes[rows] += kernels.curl_bubble_slope(rows, 0 * outflows[rows], bubbles[rows])
            square = self.norm(replace(flux, potential=potential, drives={})) ** 2
        return VectorField(0 * outflows, self.best_stream(slopes, share, square), 0 * potential)

    def best_stream(self, slopes: FloatArray, share: float, square: float) -> FloatArray:
        """The ψ, by local unknown, that CG finds to lower ‖v + curl ψ‖² for any field v.

        Args:
            slopes: Shape (simplices, 6 or 20): (K⁻¹v, curl χ) for each basis function χ of each simplex.
            share: CG stops when further steps promise less than this share of what is left.
            square: ‖v‖² over the whole mesh.
        """
        downhill = np.where(self.fixed, 0.0, -sum_by(self.unknowns.ravel(), slopes.ravel(), len(self.fixed)))
        # Jacobi is enough after a mixed solve, whose error is local; and it does not depend on the ranks.
        matrix = self._matrix
        step, _ = truncated_cg(
            matrix, lambda slope: slope / matrix.diagonal, downhill[self.layout.owned], share, square, prefix=STREAM
        )
        return self.layout.spread(step)

    def energies(self, field: VectorField) -> FloatArray:
        """The field's squared energy norm on each owned simplex."""
        kernels = self.potentials.kernels
        squares = np.empty(self.potentials.submesh.owned_count)
        for rows in batches(len(squares)):
            potentials = field.potential[self.potentials.unknowns[rows]]
            streams = field.stream[self.unknowns[rows]]
            squares[rows] = kernels.curl_mismatch(rows, field.outflows[rows], potentials, streams)
            if field.bubbles is not None and field.bubbles[rows].any():
                squares[rows] += self._energy_added_by(field.bubbles[rows], field, rows)
        return np.abs(squares) + exchange_energies(self.potentials.data.exchanges, field.drives, len(squares))

    def _energy_added_by(self, bubbles: FloatArray, field: VectorField, rows: slice) -> FloatArray:
        """‖b‖² + 2 (K⁻¹b, u + curl ψ) + 2 (b, ∇ζ) on some simplices, and what covers the rounding of that sum."""
        kernels = self.potentials.kernels
        outflows = field.outflows[rows]
        streams = field.stream[self.unknowns[rows]]
        own = np.sqrt(np.abs(kernels.bubble_energy(rows, 0 * outflows, bubbles)))
        of_flux = np.sqrt(np.abs(kernels.bubble_energy(rows, outflows, 0 * bubbles, streams)))

        # As in `product`, b is scaled to the length of the flux.
        unit = bubbles / np.where(own > 0, own, 1.0)[:, None]
        plus, minus = (
            kernels.bubble_energy(rows, outflows, sign * of_flux[:, None] * unit, streams) for sign in (1, -1)
        )
        with_flux = (plus - minus) / 4 * own / np.where(of_flux > 0, of_flux, 1.0)

        nodal = field.potential[self.potentials.unknowns[rows]]
        terms = self.potentials.bubble_slopes(rows, bubbles) * (nodal - nodal[:, :1])
        rounding = _SUM_ROUNDING * (own * (own + of_flux) + np.abs(terms).sum(axis=1))
        return own**2 + 2 * with_flux + 2 * terms.sum(axis=1) + rounding

    def norm(self, field: VectorField) -> float:
        """The field's energy norm over the whole mesh."""
        return float(np.sqrt(total(self.layout.comm, self.energies(field))))

    def product(self, a: VectorField, b: VectorField) -> float:
        """(K⁻¹a, b), by the polarisation identity. b is first scaled to the length of a, or digits would be lost."""
        length_a = self._length(a)
        length_b = self._length(b)
        if not min(length_a, length_b) > 0:
            return 0.0
        scaled = length_a / length_b * b
        return (self.norm(a + scaled) ** 2 - self.norm(a - scaled) ** 2) / 4 * (length_b / length_a)

    def _length(self, field: VectorField) -> float:
        """What the rounding of the field's squared norm is relative to.

        Where K varies within simplices, that square is a sum of terms. If the flux and the gradient nearly cancel, it
        has the rounding of each, and scaling it up would magnify that.
        """
        if not self.potentials.kernels.permeability.degree:
            return self.norm(field)
        gradient = self.field(potential=field.potential)
        return self.norm(field - gradient) + self.norm(gradient)


def curl_products(submesh: Submesh, simplices: IntArray | slice, moments: FloatArray) -> FloatArray:
    """Shape (n, unknowns): ∫ a·curl χ for each stream basis function χ of n simplices. Not collective.

    `moments` has the shape (n, d + 1, d), and holds the integrals of the field a times each barycentric coordinate.
    """
    return np.einsum("nvk,vuk->nu", moments @ _curl_maps(submesh, simplices), reference_curls(submesh.dimension))


def _curl_maps(submesh: Submesh, simplices: IntArray | slice) -> FloatArray:
    """Shape (n, d, d): the Jacobians over their determinants, which map a curl from the reference simplex."""
    corners = submesh.points[submesh.simplices[simplices]]
    jacobians = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    return jacobians / np.linalg.det(jacobians)[:, None, None]


@cache
def reference_curls(d: int) -> FloatArray:
    """Shape (d + 1, unknowns, d): the curls of the stream basis functions at the reference simplex's vertices."""
    from ..elements.forms import stream_element  # It loads UFL, which most runs do without.

    vertices = np.eye(d + 1)[:, 1:].copy()
    slopes = stream_element(d).basix_element.tabulate(1, vertices)[1:]
    if d == 2:
        return np.stack([slopes[1, :, :, 0], -slopes[0, :, :, 0]], axis=2)
    return np.stack([slopes[k - 2, :, :, k - 1] - slopes[k - 1, :, :, k - 2] for k in range(3)], axis=2)
