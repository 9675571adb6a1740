"""Each well's terms at the rate 1, which are costly, and their sums at any rates, which are cheap."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...kernels.ragged import sum_by
from ...kernels.types import FloatArray, IntArray
from ...mesh.mesh import Mesh
from ...mesh.submesh import EDGE_VERTICES, Submesh
from ...parallel.exchange import reduced
from .. import inequalities
from ..formulas.expression import Expression, summed
from ..permeability import Permeability
from ..problem import Well
from .choice import carry
from .cylinders import Cylinders, cylinders_of
from .pairs import pairs_within
from .radial_flux import Carried, Obstacles, Setting
from .sections import well_moments

# A well with less than this share of its volume in the mesh only touches it, or is in it by rounding.
_LEAST_INSIDE = 1e-6
# The share of a well that may be counted in the wrong simplex: by the rule in the angle, and by rounding for each
# radius of the width of a simplex.
_QUADRATURE = 1e-9
_ROUNDING = 1e-15


@dataclass(frozen=True, eq=False)
class WellSource:
    """The source f of all wells together, on the owned simplices near them.

    With a flux w, the sum over the simplices of ∫ (f - its mean) φ + ∫ w·∇φ is at most that of `others` ‖K^½∇φ‖.

    Attributes:
        rates: Of the wells, in their order.
        simplices: Increasing. The other arrays have a row for each.
        loads: Shape (n, nodes): ∫ f φ for the P2 basis functions φ. They add up to ∫ f.
        affine: Shape (n, d + 1, d): the L² projection of w onto the affine fields, at the vertices.
        remainders: A bound of the energy norm of w less that projection, for `Permeability.weakest`.
        norms: A bound of the norm of w. With `others`, it is what the wells add to `Source.oscillation`.
        others: As above.
        uncertainty: The estimated error of the integrals, summed over the whole mesh.
    """

    rates: FloatArray
    simplices: IntArray
    loads: FloatArray
    affine: FloatArray
    remainders: FloatArray
    norms: FloatArray
    others: FloatArray
    uncertainty: float


@dataclass(frozen=True, eq=False)
class UnitWells:
    """The wells on one submesh, whatever their rates.

    Attributes:
        submesh: The simplices.
        cylinders: The wells' shapes.
        volumes: Of each well's part in the mesh.
        uncertainties: For each well, the share of its rate that may be in the wrong simplex.
        simplices: The owned ones on which any well has a term, in increasing order.
        poincare: For each of those, a C with ∫ v (φ - its mean) ≤ C ‖v‖ times the norm of K^½∇φ, for any v.
        met_wells: For each owned simplex that a well meets, that well.
        met_rows: And the simplex's place in `simplices`.
        met_loads: And the integrals of the P2 basis functions over the well's part in it.
        carried: The bounds for the wells' indicators.
    """

    submesh: Submesh
    cylinders: Cylinders
    volumes: FloatArray
    uncertainties: FloatArray
    simplices: IntArray
    poincare: FloatArray
    met_wells: IntArray
    met_rows: IntArray
    met_loads: FloatArray
    carried: Carried

    def at(self, rates: FloatArray) -> WellSource:
        """The source with these rates. It costs a few operations for each simplex near a well. Not collective."""
        carried = self.carried
        count = len(self.simplices)
        densities = rates / self.volumes
        signed = densities[carried.wells]
        rows = np.searchsorted(self.simplices, carried.simplices)
        return WellSource(
            rates=rates,
            simplices=self.simplices,
            loads=sum_by(self.met_rows, densities[self.met_wells, None] * self.met_loads, count),
            affine=sum_by(rows, signed[:, None, None] * carried.affine, count),
            remainders=sum_by(rows, np.abs(signed) * carried.remainders, count),
            norms=sum_by(rows, np.abs(signed) * carried.norms, count),
            others=sum_by(rows, np.abs(signed) * carried.others, count),
            uncertainty=float(np.abs(rates) @ self.uncertainties),
        )

    def expression(self, rates: FloatArray) -> Expression:
        """The same source as a formula."""
        d = self.submesh.dimension
        return summed(
            float(density) * self.cylinders.indicator(well, d) for well, density in enumerate(rates / self.volumes)
        )


def sample_wells(
    mesh: Mesh, wells: Mapping[str, Well], permeability: Permeability, obstacles: Obstacles, *, cubic: bool
) -> UnitWells:
    """Check the wells against the mesh, and integrate them. Their rates are not read. Collective, also in failure.

    `cubic` is as for `sample_source`.
    """
    submesh = mesh.submesh
    d = mesh.dimension
    cylinders = cylinders_of(mesh, wells)
    near = pairs_within(submesh, cylinders, np.zeros(len(cylinders)))
    near = near.take(near.is_owned)
    moments = well_moments(near)
    masses = moments.sum(axis=(1, 2))
    is_met = masses > 0
    met = near.take(is_met)

    weighted = np.column_stack([masses, masses * near.widths])[is_met]
    inside, widths = reduced(mesh.comm, sum_by(met.wells, weighted, len(cylinders))).T
    whole = np.minimum(np.pi * cylinders.lengths, mesh.volume / cylinders.radii**d)
    for name, is_outside in zip(wells, inside < _LEAST_INSIDE * whole, strict=True):
        if is_outside:
            spans = " × ".join(f"({low:g}, {high:g})" for low, high in mesh.bounds.T)
            raise InputError(f"the well {name!r} lies outside the mesh, whose bounding box is {spans}")

    carried = carry(met, masses[is_met], Setting(permeability, obstacles, cubic))
    simplices = np.union1d(met.simplices, carried.simplices)
    return UnitWells(
        submesh=submesh,
        cylinders=cylinders,
        volumes=inside * cylinders.radii**d,
        uncertainties=_QUADRATURE + _ROUNDING * widths / inside,
        simplices=simplices,
        poincare=inequalities.oscillation(d, 2, 1.5 if cubic else 2) * permeability.diameters(submesh, simplices),
        met_wells=met.wells,
        met_rows=np.searchsorted(simplices, met.simplices),
        met_loads=_quadratic_loads(moments[is_met]) * met.units[:, None],
        carried=carried,
    )


def _quadratic_loads(moments: FloatArray) -> FloatArray:
    """From the integrals of λᵢ λⱼ to those of the P2 basis functions, λᵢ (2λᵢ - 1) and 4 λᵢ λⱼ."""
    first, second = EDGE_VERTICES[moments.shape[1] - 1].T
    at_vertices = 2 * np.einsum("nii->ni", moments) - moments.sum(axis=2)
    return np.concatenate([at_vertices, 4 * moments[:, first, second]], axis=1)
