"""Choose for each well the least of its bounds: with no flux, or with one of those of `radial_flux`."""

from collections.abc import Iterator

import numpy as np

from ...kernels.ragged import sum_by
from ...kernels.types import BoolArray, FloatArray, IntArray
from ...parallel.exchange import reduced
from .. import inequalities
from .pairs import Pairs, pairs_within
from .radial_flux import Carried, Patches, Setting, greatest_by_well
from .sections import well_moments

# In simplices of less than this width, in radii, the mesh resolves the well and no flux is tried.
_RESOLVED_WIDTH = 0.4
# A simplex whose resistance is so many times the well's worst is left out of the patch.
_CONTRAST = 10.0
# A patch is longer in K's strong direction, as the flow is, but by no more than this factor.
_MOST_ELONGATION = 16.0
# When bounds are compared, terms that no flux carries count more: they cannot cancel with the rest of the residual.
_OTHERS_WEIGHT = 2.0
# Ends are tilted only by slopes in this range. The wedges that a greater one cuts off are no longer small.
_SLOPES = (1e-9, 30.0)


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


def _patches(met: Pairs, masses: FloatArray, setting: Setting) -> Iterator[Patches]:
    """The wells' surroundings, for each way of tilting their ends that may pay. Collective."""
    submesh = met.submesh
    inverses = _mean_inverses(met, masses, setting)
    squeezes = _squeezes(inverses)
    around = pairs_within(submesh, met.cylinders, np.zeros(len(inverses)), squeezes)
    around = around.take(np.isin(around.keys, met.keys))
    widths = greatest_by_well(around, around.widths)
    worst = greatest_by_well(met, np.einsum("nii->n", setting.inverses(met)))
    is_thin = widths > _RESOLVED_WIDTH
    volumes = reduced(submesh.comm, sum_by(met.wells, masses, len(widths)))

    def tilted(slopes: FloatArray, is_tried: BoolArray) -> Patches:
        near = pairs_within(submesh, met.cylinders.sheared(slopes), np.where(is_tried, widths, -1.0), squeezes)
        is_conductive = np.einsum("nii->n", setting.inverses(near)) <= _CONTRAST * worst[near.wells]
        return Patches(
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
