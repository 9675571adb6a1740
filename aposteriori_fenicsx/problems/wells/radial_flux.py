"""The flux that carries a well's source through a patch of simplices around it.

Let f be the well's indicator, G a field of `sections` with div G = f, and w = G less its RT0 interpolant. On a simplex,

    ∫ (f - its mean) φ = -∫ w·∇φ + Σ over its sides of ∫ (G·n - its mean) φ.

Within the patch the sides' terms cancel. On a side with a pressure condition φ is zero. On any other, such as a wall, a
barrier or the patch's rim, the trace inequality bounds the term. Outside the patch, `inequalities` bounds the left side
directly. That holds for any patch, and any G. So several are tried, and `choice` keeps the best.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from mpi4py import MPI

from ...kernels.ragged import sum_by
from ...kernels.types import BoolArray, FloatArray, IntArray
from ...parallel.exchange import reduced
from .. import inequalities
from ..permeability import Permeability
from .pairs import Pairs
from .sections import FieldIntegrals, field_integrals, sector_resistances, turning, well_moments

# How far the patches reach beyond the tube, in widths of the simplices that the well passes through.
_REACHES = (0.0, 0.3, 0.6, 1.0)
# The directions among which the flow is shared, where an even share costs more than this factor times the best one.
_SECTORS = 64
_WORTH_STEERING = 1.1
# A wall's term adds to a norm and not to its square, so it counts more than its own square when the flow is shared.
_WALL_WEIGHT = 10.0
# The share of a squared norm of G that is added to cover the error of the rule in the angle, which is near 10⁻⁹.
_QUADRATURE = 1e-6
# A field whose flows out of a simplex miss its source by this share of the well is not trusted.
_IMBALANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Obstacles:
    """Flat indices of the local sides at which test functions are not simply continuous or free.

    Attributes:
        dirichlet: Those with a pressure condition, on which they vanish.
        barriers: Inner ones across which they may jump: both sides of each facet.
    """

    dirichlet: IntArray
    barriers: IntArray


@dataclass(frozen=True, eq=False)
class Carried:
    """For pairs of a well and an owned simplex, bounds of ∫ (f - its mean) φ over the norm of K^½∇φ there.

    The sum of the integrals over a well's pairs is at most that of `norms + others` times those norms.

    Attributes:
        wells: Of each pair.
        simplices: Of each pair.
        affine: Shape (pairs, d + 1, d): the L² projection of w onto the affine fields, at the vertices.
        remainders: The energy norm of w less that projection.
        norms: Of w.
        others: The bounds of the terms that w does not carry.
    """

    wells: IntArray
    simplices: IntArray
    affine: FloatArray
    remainders: FloatArray
    norms: FloatArray
    others: FloatArray

    def take(self, rows: BoolArray) -> "Carried":
        """Some of the pairs."""
        return Carried(*(getattr(self, field.name)[rows] for field in fields(self)))

    def joined(self, other: "Carried") -> "Carried":
        """These pairs, and then the other's."""
        names = [field.name for field in fields(self)]
        return Carried(*(np.concatenate([getattr(self, name), getattr(other, name)]) for name in names))


@dataclass(frozen=True, eq=False)
class Setting:
    """What the bounds depend on, beside the wells.

    Attributes:
        permeability: K.
        obstacles: The special sides.
        cubic: Whether the bounds are for |T|^(-1/6) times the norm of K^½∇φ in L^(3/2), and not for that in L².
    """

    permeability: Permeability
    obstacles: Obstacles
    cubic: bool

    def diameters(self, pairs: Pairs) -> FloatArray:
        """Of the pairs' simplices, in the metric of K⁻¹."""
        return self.permeability.diameters(pairs.submesh, pairs.simplices)

    def inverses(self, pairs: Pairs) -> FloatArray:
        """Shape (pairs, d, d): a tensor that K⁻¹ does not exceed on each pair's simplex."""
        return self.permeability.weakest_inverse[self.permeability.rows[pairs.simplices]]


def greatest_by_well(pairs: Pairs, values: FloatArray) -> FloatArray:
    """For each well, the greatest of its pairs' values on any rank, or zero. Collective."""
    greatest = np.zeros(len(pairs.cylinders))
    np.maximum.at(greatest, pairs.wells, values)
    return reduced(pairs.submesh.comm, greatest, MPI.MAX)


def _places(keys: IntArray, wanted: IntArray) -> IntArray:
    """Where the wanted ones are among increasing keys, or -1."""
    places = np.searchsorted(keys, wanted)
    return np.where(np.append(keys, -2)[places] == wanted, places, -1)


@dataclass(frozen=True, eq=False)
class Patches:
    """The simplices from which the wells' patches are chosen, for one tilt of each well's ends.

    Attributes:
        near: Those simplices, ghosts included.
        is_tried: For each well, whether it takes part.
        widths: For each well, of the widest simplex that it meets.
        volumes: For each well, of its part in the mesh, in its frame.
        weak_keys: Of the pairs that are left out for their low permeability.
        wedges: The keys of some pairs, and their bounds for what the tilt changes of the well's indicator.
        setting: The rest of the problem.
    """

    near: Pairs
    is_tried: BoolArray
    widths: FloatArray
    volumes: FloatArray
    weak_keys: IntArray
    wedges: tuple[IntArray, FloatArray]
    setting: Setting

    @cached_property
    def _owned(self) -> Pairs:
        return self.near.take(self.near.is_owned)

    @cached_property
    def _sides(self) -> IntArray:
        """Shape (owned pairs, d + 1): flat indices."""
        count = self.near.corners.shape[1]
        return self._owned.simplices[:, None] * count + np.arange(count)

    @cached_property
    def _is_free(self) -> BoolArray:
        """For each side, whether test functions need not vanish on it."""
        return ~np.isin(self._sides, self.setting.obstacles.dirichlet)

    @cached_property
    def _keys_beyond(self) -> IntArray:
        """For each side, the key of the pair beyond it; -1 at the boundary and at a barrier."""
        submesh = self.near.submesh
        facing = submesh.neighbours[self._owned.simplices].astype(np.int64)
        keys = self._owned.wells[:, None] * len(submesh.simplices) + facing // (submesh.dimension + 1)
        return np.where((facing < 0) | np.isin(self._sides, self.setting.obstacles.barriers), -1, keys)

    @cached_property
    def _is_wall(self) -> BoolArray:
        """For each side, whether no patch goes on beyond it, and its term does not vanish."""
        return self._is_free & ((self._keys_beyond < 0) | np.isin(self._keys_beyond, self.weak_keys))

    @cached_property
    def _to_mesh(self) -> FloatArray:
        """Shape (owned pairs, d, d): from vectors in the frame to those in the mesh."""
        d = self.near.submesh.dimension
        return np.linalg.inv(self.near.cylinders.frames)[self._owned.wells, :d, :d]

    @cached_property
    def _metrics(self) -> FloatArray:
        """K⁻¹ for vectors in the frame."""
        return self._to_mesh.transpose(0, 2, 1) @ self.setting.inverses(self._owned) @ self._to_mesh

    @cached_property
    def _trace_constants(self) -> FloatArray:
        """In the frame, a side's term is at most this times its area times a power mean of G·n less its mean."""
        pairs = self._owned
        d = pairs.submesh.dimension
        if self.setting.cubic:
            return inequalities.cone_trace(d) * self.setting.diameters(pairs) / np.sqrt(pairs.volumes)
        return inequalities.trace(d, np.ones(len(pairs)), pairs.volumes) * self.setting.diameters(pairs)

    def wall_normals(self) -> FloatArray:
        """In each well's frame, the main direction of the normals of the walls that cross its tube. Collective."""
        pairs = self._owned
        gradients = pairs.planes[:, :, :3]
        sizes = np.linalg.norm(gradients, axis=2)
        weights = self._is_wall * pairs.volumes[:, None] * gradients[:, :, 2] ** 2 / sizes**3
        tensors = np.einsum("ns,nsi,nsj->nij", weights, gradients, gradients)
        tensors = reduced(pairs.submesh.comm, sum_by(pairs.wells, tensors, len(self.widths)))
        return np.linalg.eigh(tensors)[1][:, :, -1] * tensors.any(axis=(1, 2))[:, None]

    def trials(self) -> Iterator[tuple[BoolArray, Carried]]:
        """For each field and each reach: which wells it is tried for, and the bounds on their patches. Collective."""
        yield from self._with_weights(self.is_tried, np.ones((len(self.widths), 1)))
        pairs = self._owned
        penalties = _WALL_WEIGHT * self._is_wall * self._trace_constants[:, None] ** 2
        resistances = sector_resistances(pairs, self._metrics[:, :2, :2], penalties, _SECTORS)
        resistances = reduced(pairs.submesh.comm, resistances)
        # A sector that holds nothing of the mesh keeps an even share, which then goes nowhere.
        is_open = resistances > 1e-9 * np.median(resistances, axis=1, keepdims=True)
        conductances = is_open / np.where(is_open, resistances, 1.0)
        counts = np.maximum(is_open.sum(axis=1), 1)
        means = conductances.sum(axis=1) / counts
        is_steered = self.is_tried & (means * resistances.sum(axis=1) / counts > _WORTH_STEERING)
        if is_steered.any():
            weights = np.ones(resistances.shape)
            np.divide(conductances, means[:, None], out=weights, where=is_open & is_steered[:, None])
            yield from self._with_weights(is_steered, weights)

    def _with_weights(self, is_tried: BoolArray, weights: FloatArray) -> Iterator[tuple[BoolArray, Carried]]:
        rows = is_tried[self._owned.wells]
        pairs = self._owned.take(rows)
        metrics = self._metrics[rows]
        field = field_integrals(pairs, metrics[:, :2, :2], weights)
        defects = np.abs(field.outflows.sum(axis=1) - well_moments(pairs).sum(axis=(1, 2)))
        is_trusted = greatest_by_well(pairs, np.nan_to_num(defects, nan=np.inf)) <= _IMBALANCE * self.volumes

        speeds = _greatest_speeds(pairs, weights) if self.setting.cubic else None
        affine, remainders, norms = _less_interpolant(pairs, field, metrics, speeds)
        variations = np.maximum((1 + _QUADRATURE) * field.squares - field.outflows**2, 0.0)
        if speeds is None:
            variations = np.sqrt(variations)
        else:
            variations = np.cbrt(variations * _greatest_deviations(pairs, field, speeds))
        side_terms = self._trace_constants[rows, None] * variations * self._is_free[rows]

        roots = np.sqrt(pairs.units)
        wedge_places = _places(pairs.keys, self.wedges[0])
        wedges = sum_by(wedge_places + 1, self.wedges[1], len(pairs) + 1)[1:]
        beyond = _places(self.near.keys, self._keys_beyond[rows])
        affine = affine @ self._to_mesh[rows].transpose(0, 2, 1)
        for reach in _REACHES:
            is_member = self.near.distances < 1 + reach * np.minimum(self.near.widths, self.widths[self.near.wells])
            is_exposed = ~np.append(is_member, False)[beyond]
            carried = Carried(
                wells=pairs.wells,
                simplices=pairs.simplices,
                affine=affine,
                remainders=roots * remainders,
                norms=roots * norms,
                others=roots * (side_terms * is_exposed).sum(axis=1) + wedges,
            )
            yield is_tried & is_trusted, carried.take(is_member[self.near.is_owned][rows])


def _less_interpolant(
    pairs: Pairs, field: FieldIntegrals, metrics: FloatArray, speeds: FloatArray | None
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """For w, in the frames: `affine`, `remainders` and `norms`, as `Carried` has them.

    With `_greatest_speeds`, the norms are |T|^(1/6) times those in L³.
    """
    d = pairs.submesh.dimension
    volumes = pairs.volumes
    mass = (1 + np.eye(d + 1)) / ((d + 1) * (d + 2))

    def energies(at_vertices: FloatArray) -> FloatArray:
        return volumes * np.einsum("nik,nik->n", mass @ at_vertices, at_vertices @ metrics)

    projection = np.zeros((len(pairs), d + 1, d))
    projection[:, :, :2] = np.linalg.inv(mass) @ field.moments / volumes[:, None, None]
    arms = pairs.corners[:, :, :d] - pairs.corners[:, :1, :d]
    coefficients = field.outflows / (d * volumes[:, None])
    interpolant = coefficients.sum(axis=1)[:, None, None] * arms - coefficients[:, None] @ arms
    affine = projection - interpolant
    remainders = np.sqrt(np.maximum((1 + _QUADRATURE) * field.energies - energies(projection), 0.0))
    squares = remainders**2 + energies(affine)
    if speeds is None:
        return affine, remainders, np.sqrt(squares)
    greatest = np.sqrt(np.einsum("nik,nik->ni", interpolant, interpolant @ metrics).max(axis=1))
    by_parts = np.cbrt((1 + _QUADRATURE) * np.abs(field.cubes)) + np.cbrt(energies(interpolant) * greatest)
    by_extremes = np.cbrt(squares * (greatest + speeds * np.sqrt(np.linalg.eigvalsh(metrics[:, :2, :2])[:, 1])))
    return affine, remainders, np.minimum(by_parts, by_extremes) * volumes ** (1 / 6)


def _greatest_speeds(pairs: Pairs, weights: FloatArray) -> FloatArray:
    """An upper limit of |G| on each pair's simplex."""
    fastest = np.hypot(weights.max(axis=1) / 2, np.abs(turning(weights)).max(axis=1))
    return fastest[pairs.wells] / np.maximum(pairs.distances, 1.0)


def _greatest_deviations(pairs: Pairs, field: FieldIntegrals, speeds: FloatArray) -> FloatArray:
    """For each side, its area times an upper limit of |G·n - its mean|."""
    across = pairs.submesh.dimension * pairs.volumes[:, None] * np.linalg.norm(pairs.planes[:, :, :2], axis=2)
    return across * speeds[:, None] + np.abs(field.outflows)
