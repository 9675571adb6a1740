"""Why a flux that is any field is off, where the mesh is not the reason. No bound depends on any of it.

The centre m of the hypercircle stands for the true flux. The field is fitted by a multiple of it, and by m + K G.
"""

import math
from dataclasses import replace

import numpy as np

from ..kernels.types import FloatArray
from ..parallel.exchange import total
from ..problems.moments import barycentric_rule
from ..reconstruction.operators import operators_of
from . import findings
from .bound import Bound
from .diagnosis import diagnosed
from .field_norms import Vector, weighted_values
from .findings import Finding
from .hypercircle import Hypercircle
from .mismatch_fits import explains, fits_as_well, least_squares

# An error below this share of the flux is not looked into.
_NEGLIGIBLE = 5e-3
# Gravity is named if its fit leaves less than this share of v - m.
_EXPLAINED = 0.3
# From this share of the flux on, an error that no fit explains is worth the solves of `diagnosed`.
_LARGE = 0.05


def field_finding(bound: Bound, circle: Hypercircle) -> Finding:
    """A factor or gravity, if one explains the error. Collective."""
    if not (bound.lower or 0.0) > _NEGLIGIBLE * bound.flux_norm:
        return Finding()
    return _fitted(circle) or _from_face_fluxes(bound)


def _fitted(circle: Hypercircle) -> Finding | None:
    mesh = circle.mesh
    submesh = mesh.submesh
    permeability = circle.higher_order.operators.data.permeability
    owned = slice(submesh.owned_count)
    points, weights = barycentric_rule(mesh.dimension, 2)
    roots = np.linalg.cholesky(permeability.mean_inverse)[permeability.rows[owned]]
    roots *= np.sqrt(submesh.volumes[owned])[:, None, None]

    def sampled(field: Vector) -> FloatArray:
        """Values whose Euclidean norm is about the field's energy norm."""
        return np.nan_to_num(weighted_values(submesh, field, points, np.diag(np.sqrt(weights)))[owned] @ roots)

    def norm(values: FloatArray) -> float:
        return math.sqrt(total(mesh.comm, values**2))

    flux = sampled(circle.flux)
    centre = sampled(circle.centre)
    size = max(norm(flux), norm(centre))
    scaled = least_squares(norm, flux, [centre])
    factor = scaled if explains(scaled, _NEGLIGIBLE) else None

    columns = [sampled(row) for row in permeability.expressions]
    gravity = least_squares(norm, flux - centre, columns)
    vertical = least_squares(norm, flux - centre, [0 * column for column in columns[:-1]] + columns[-1:])
    if fits_as_well(vertical, gravity, size):
        gravity = vertical
    if gravity.residual < _EXPLAINED * norm(flux - centre):
        if not fits_as_well(scaled, gravity, size):
            return findings.gravity(gravity)
        if fits_as_well(gravity, scaled, size):
            return findings.factor_or_gravity(factor, "whole", gravity)
    return findings.flux_factor(factor, "whole") if factor else None


def _from_face_fluxes(bound: Bound) -> Finding:
    """A factor on a part of the flux, or gravity that walls deflect, as the field's flows through the faces show it.

    The other causes that `diagnosed` knows are faults only in a locally conservative method.
    """
    assert bound.solution.on_simplices is not None
    if (bound.lower or 0.0) > _LARGE * bound.flux_norm:
        found = diagnosed(replace(bound, warnings=(), boundary_flux={}), operators_of(bound.solution.on_simplices))
        if found.diagnosis and found.diagnosis.kind in ("factor", "gravity"):
            return Finding(found.diagnosis, found.warnings)
    return Finding()
