"""The flux that carries a well's source through a patch of simplices around it.

Let f be the well's indicator, G a field of `sections` with div G = f, and w = G less its RT0 interpolant. On a simplex,

    ∫ (f - its mean) φ = -∫ w·∇φ + Σ over its sides of ∫ (G·n - its mean) φ.

Within the patch the sides' terms cancel. On a side with a pressure condition φ is zero. On any other, such as a wall, a
barrier or the patch's rim, the trace inequality bounds the term. Outside the patch, `inequalities` bounds the left side
directly. That holds for any patch, and any G. So several are tried, and each well keeps the one with the least bound.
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
from .cylinders import Pairs, pairs_within
from .sections import FieldIntegrals, field_integrals, sector_resistances, turning, well_moments

# How far the patches reach beyond the tube, in widths of the simplices that the well passes through.
_REACHES = (0.0, 0.3, 0.6, 1.0)
# In simplices of less than this width, in radii, the mesh resolves the well and no flux is tried.
_RESOLVED_WIDTH = 0.4
# A simplex whose resistance is so many times the well's worst is left out of the patch.
_CONTRAST = 10.0
# A patch is longer in K's strong direction, as the flow is, but by no more than this factor.
_MOST_ELONGATION = 16.0
# The directions among which the flow is shared, where an even share costs more than this factor times the best one.
_SECTORS = 64
_WORTH_STEERING = 1.1
# A wall's term adds to a norm and not to its square, so it counts more than its own square when the flow is shared.
_WALL_WEIGHT = 10.0
# When bounds are compared, terms that no flux carries count more: they cannot cancel with the rest of the residual.
_OTHERS_WEIGHT = 2.0
# Ends are tilted only by slopes in this range. The wedges that a greater one cuts off are no longer small.
_SLOPES = (1e-9, 30.0)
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


def carry(met: Pairs, masses: FloatArray, setting: Setting) -> Carried:
    """The best bounds that are found for the wells' indicators. Collective.

    Args:
        met: The owned simplices that the wells meet.
        masses: The volume of the well in each, in its frame.
        setting: The rest of the problem.
    """
    comm = met.submesh.comm
    count = len(met.cylinders)

    def squares(carried: Carried) -> FloatArray:
        return reduced(comm, sum_by(carried.wells, (carried.norms + _OTHERS_WEIGHT * carried.others) ** 2, count))

    direct = _directly(met, masses, setting)
    best = direct
    least = squares(direct)
    for patches in _patches(met, masses, setting):
        for is_tried, carried in patches.trials():
            keys = carried.wells * len(met.submesh.simplices) + carried.simplices
            carried = carried.joined(direct.take(~np.isin(met.keys, keys)))
            found = squares(carried)
            is_better = is_tried & (found < least)
            best = best.take(~is_better[best.wells]).joined(carried.take(is_better[carried.wells]))
            least = np.where(is_better, found, least)
    return best


def _directly(pairs: Pairs, masses: FloatArray, setting: Setting) -> Carried:
    """With no flux: by Poincaré's inequality, or that for a concentrated function."""
    d = pairs.submesh.dimension
    shares = np.clip(masses / pairs.volumes, 0.0, 1.0)
    by_poincare = inequalities.oscillation(d, 2, 1.5 if setting.cubic else 2) * np.sqrt(shares * (1 - shares))
    factors = np.minimum(by_poincare, _concentrated(pairs, shares, setting.cubic))
    none = np.zeros(len(pairs))
    return Carried(
        wells=pairs.wells,
        simplices=pairs.simplices,
        affine=np.zeros((len(pairs), d + 1, d)),
        remainders=none,
        norms=none,
        others=factors * setting.diameters(pairs) * np.sqrt(pairs.volumes * pairs.units),
    )


def _concentrated(pairs: Pairs, shares: FloatArray, cubic: bool) -> FloatArray:
    """`inequalities.concentrated`, for a function within the wells' tubes that fills these shares of the simplices."""
    d = pairs.submesh.dimension
    tubes = np.pi * np.ptp(pairs.corners[:, :, 2], axis=1) / pairs.volumes if d == 3 else np.full(len(pairs), np.inf)
    return inequalities.concentrated(d, shares, tubes, cubic)


def _greatest(pairs: Pairs, values: FloatArray) -> FloatArray:
    """For each well, the greatest of its pairs' values on any rank, or zero. Collective."""
    greatest = np.zeros(len(pairs.cylinders))
    np.maximum.at(greatest, pairs.wells, values)
    return reduced(pairs.submesh.comm, greatest, MPI.MAX)


def _patches(met: Pairs, masses: FloatArray, setting: Setting) -> Iterator["_Patches"]:
    """The wells' surroundings, for each way of tilting their ends that may pay. Collective."""
    submesh = met.submesh
    inverses = _mean_inverses(met, masses, setting)
    squeezes = _squeezes(inverses)
    around = pairs_within(submesh, met.cylinders, np.zeros(len(inverses)), squeezes)
    around = around.take(np.isin(around.keys, met.keys))
    widths = _greatest(around, around.widths)
    worst = _greatest(met, np.einsum("nii->n", setting.inverses(met)))
    is_thin = widths > _RESOLVED_WIDTH
    volumes = reduced(submesh.comm, sum_by(met.wells, masses, len(widths)))

    def tilted(slopes: FloatArray, is_tried: BoolArray) -> _Patches:
        near = pairs_within(submesh, met.cylinders.sheared(slopes), np.where(is_tried, widths, -1.0), squeezes)
        is_conductive = np.einsum("nii->n", setting.inverses(near)) <= _CONTRAST * worst[near.wells]
        return _Patches(
            near=near.take(is_conductive),
            is_tried=is_tried,
            widths=widths,
            volumes=volumes,
            weak_keys=near.keys[~is_conductive],
            wedges=_wedges(met, np.where(is_tried, np.linalg.norm(slopes, axis=1), 0.0), setting),
            setting=setting,
        )

    upright = tilted(np.zeros((len(widths), 2)), is_thin)
    yield upright
    if submesh.dimension == 3:
        # A line source's flow runs in the planes whose normal is K⁻¹ times its axis, until it meets a wall.
        for normals in (inverses[:, 2], upright.wall_normals()):
            with np.errstate(all="ignore"):
                slopes = normals[:, :2] / normals[:, 2:]
                sizes = np.linalg.norm(slopes, axis=1)
            is_tried = is_thin & (_SLOPES[0] < sizes) & (sizes < _SLOPES[1])
            if is_tried.any():
                yield tilted(np.where(is_tried[:, None], slopes, 0.0), is_tried)


def _mean_inverses(met: Pairs, masses: FloatArray, setting: Setting) -> FloatArray:
    """Shape (wells, d, d): a multiple of the mean of K⁻¹ over each well, along its frame's axes. Collective."""
    d = met.submesh.dimension
    frames = met.cylinders.frames[met.wells, :d, :d]
    inverses = masses[:, None, None] * frames @ setting.inverses(met) @ frames.transpose(0, 2, 1)
    return reduced(met.submesh.comm, sum_by(met.wells, inverses, len(met.cylinders)))


def _squeezes(inverses: FloatArray) -> FloatArray:
    """The maps of the plane across each axis that shorten K's strong direction, so that K becomes isotropic."""
    values, vectors = np.linalg.eigh(inverses[:, :2, :2])
    factors = np.sqrt(np.maximum(values / values[:, 1:], _MOST_ELONGATION**-2))
    return factors[:, :, None] * vectors.transpose(0, 2, 1)


def _wedges(met: Pairs, slopes: FloatArray, setting: Setting) -> tuple[IntArray, FloatArray]:
    """The keys of some pairs, which may repeat, and their bounds for a well's indicator less the oblique cylinder's.

    At each end that is two wedges, of the volume 4/3 times the slope. They are within the slope of the end plane.
    """
    keys = [np.arange(0)]
    bounds = [np.zeros(0)]
    for ends in (0 * slopes, met.cylinders.lengths) if slopes.any() else ():
        stubs = met.cylinders.stretch(ends - slopes, 2 * slopes)
        pairs = pairs_within(met.submesh, stubs, np.where(slopes > 0, 0.0, -1.0))
        pairs = pairs.take(pairs.is_owned)
        masses = np.clip(well_moments(pairs).sum(axis=(1, 2)), 0.0, 4 / 3 * slopes[pairs.wells])
        factors = _concentrated(pairs, masses / pairs.volumes, setting.cubic)
        keys.append(pairs.keys)
        bounds.append(factors * setting.diameters(pairs) * np.sqrt(pairs.volumes * pairs.units))
    return np.concatenate(keys), np.concatenate(bounds)


def _places(keys: IntArray, wanted: IntArray) -> IntArray:
    """Where the wanted ones are among increasing keys, or -1."""
    places = np.searchsorted(keys, wanted)
    return np.where(np.append(keys, -2)[places] == wanted, places, -1)


@dataclass(frozen=True, eq=False)
class _Patches:
    """The simplices from which the wells' patches are chosen, for one tilt of each well's ends.

    Attributes:
        near: Those simplices, ghosts included.
        is_tried: For each well, whether it takes part.
        widths: For each well, of the widest simplex that it meets.
        volumes: For each well, of its part in the mesh, in its frame.
        weak_keys: Of the pairs that are left out for their low permeability.
        wedges: As `_wedges` gives them.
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
        is_trusted = _greatest(pairs, np.nan_to_num(defects, nan=np.inf)) <= _IMBALANCE * self.volumes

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
