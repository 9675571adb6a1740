"""Fit a solution by what the case would give with one mistake undone: a factor, or gravity. All is collective."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels.types import FloatArray
from ..parallel.exchange import reduced, total
from .mixed_reference import MixedReference

type Norm = Callable[[FloatArray], float]

# A fit explains a discrepancy if it leaves less than this share of it,
_EXPLAINED = 0.3
# and less than this share of the solution, which must so have the shape of what it is fitted by.
_SAME_SHAPE = 0.5
# A field below this share of another is the solver's noise.
_NOISE = 1e-6
# Pressures that vary by less than this share of their size are constant but for rounding.
_CONSTANT = 1e-12


@dataclass(frozen=True)
class Fit:
    """A least-squares fit.

    Attributes:
        coefficients: A factor, or the components of G.
        residual: The norm of what it leaves.
        uncertainty: Of the coefficients, as a share of their size.
    """

    coefficients: tuple[float, ...]
    residual: float
    uncertainty: float


def least_squares(norm: Norm, target: FloatArray, basis: Sequence[FloatArray], scale: float = 0.0) -> Fit:
    """The combination of the basis that is nearest to the target. Fields that are noise beside `scale` get zero."""
    size = norm(target)
    lengths = np.array([norm(field) for field in basis])
    used = np.flatnonzero(lengths > _NOISE * scale)
    if not (size > 0 and len(used)):
        return Fit((0.0,) * len(basis), size, math.inf)

    def cosine(a: FloatArray, b: FloatArray) -> float:
        """The inner product of two unit vectors, from the norm alone."""
        return 1 - norm(a - b) ** 2 / 2

    units = [basis[k] / lengths[k] for k in used.tolist()]
    gram = np.array([[cosine(a, b) for a in units] for b in units])
    weights = size * np.linalg.lstsq(gram, np.array([cosine(a, target / size) for a in units]), rcond=_NOISE)[0]
    fitted = np.tensordot(weights, units, axes=1)
    coefficients = np.zeros(len(basis))
    coefficients[used] = weights / lengths[used]
    residual = norm(target - fitted)
    explained = norm(fitted)
    return Fit(tuple(coefficients.tolist()), residual, residual / explained if explained else math.inf)


def departure(factor: float) -> float:
    """How far a factor is from 1, alike for it and its reciprocal."""
    return abs(factor - 1) / min(abs(factor), 1.0) if factor else math.inf


def explains(fit: Fit, threshold: float) -> bool:
    """Whether a fitted factor is further from 1 than the threshold, and than the fit's own uncertainty allows."""
    away = departure(fit.coefficients[0])
    return away > threshold and fit.uncertainty < min(_EXPLAINED * away, _SAME_SHAPE)


def flux_factors(reference: MixedReference, solution_flux: FloatArray, pressure: FloatArray) -> dict[str, Fit]:
    """Factors on the "whole" flux and, where both are there, on the part that "pressures" or "sources" drive.

    A wrong viscosity scales only what the given pressures drive, and a source in wrong units only the rest.
    """
    norm = reference.operators.norm
    whole = reference.solution.face_flux
    fits = {"whole": least_squares(norm, solution_flux, [whole])}
    driven = reference.pressure_driven
    forced = whole - driven.face_flux
    if min(norm(driven.face_flux), norm(forced)) > _NOISE * reference.norm:
        fits["pressures"] = least_squares(norm, solution_flux - forced, [driven.face_flux])
        fits["sources"] = least_squares(norm, solution_flux - driven.face_flux, [forced])
        # With far too small a K, the given pressures drive too little to measure. The sources then raise the pressure.
        raised = pressure_fit(reference, pressure - driven.pressure, [reference.solution.pressure - driven.pressure])
        (factor,) = raised.coefficients
        own = fits["pressures"]
        if raised.uncertainty < own.uncertainty and factor > 1:
            residual = norm(solution_flux - forced - driven.face_flux / factor)
            if residual < _EXPLAINED * norm(solution_flux - whole):
                fits["pressures"] = Fit((1 / factor,), residual, raised.uncertainty)
    return fits


def gravity_fit(reference: MixedReference, solution_flux: FloatArray) -> Fit | None:
    """The G that explains why the fluxes differ from the case's, if one does. It lies along an axis if that will do."""
    norm = reference.operators.norm
    mesh = reference.operators.mesh
    difference = solution_flux - reference.solution.face_flux
    responses = reference.gravity_fluxes
    # ‖K G‖ for a unit G, which no response exceeds.
    permeability = reference.operators.data.permeability
    traces = np.trace(permeability.mean, axis1=1, axis2=2)[permeability.rows] * mesh.submesh.volumes
    scale = math.sqrt(total(mesh.comm, traces[: mesh.submesh.owned_count]))
    best = least_squares(norm, difference, responses, scale)
    if not best.residual < _EXPLAINED * norm(difference):
        return None
    for axis in reversed(range(mesh.dimension)):
        alone = [flux * (k == axis) for k, flux in enumerate(responses)]
        if fits_as_well(fit := least_squares(norm, difference, alone, scale), best, norm(difference)):
            return fit
    return best


def fits_as_well(fit: Fit, other: Fit, size: float) -> bool:
    """Whether the data, which have this size, give no reason to prefer the other fit."""
    return fit.residual <= 2 * other.residual + _NOISE * size


def pressure_norm(reference: MixedReference) -> Norm:
    """The L² norm of cell pressures less their mean, since programs differ in their datum."""
    mesh = reference.operators.mesh
    volumes = mesh.volumes[: mesh.owned_count]

    def norm(pressure: FloatArray) -> float:
        own = pressure[: mesh.owned_count]
        mean, square = reduced(mesh.comm, np.array([volumes @ own, volumes @ own**2])) / mesh.volume
        spread = math.sqrt(total(mesh.comm, volumes * (own - mean) ** 2) / mesh.volume)
        # A constant has no shape, whatever its rounding.
        return spread if spread > _CONSTANT * math.sqrt(square) else 0.0

    return norm


def pressure_fit(reference: MixedReference, pressure: FloatArray, basis: Sequence[FloatArray]) -> Fit:
    """As `least_squares`, for cell pressures and up to a constant."""
    return least_squares(pressure_norm(reference), pressure, basis)
