"""Why another program's fluxes may not fit the problem. Only warnings come of it: the bound holds for any fluxes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..kernels.ragged import sum_by
from ..kernels.types import BoolArray, FloatArray
from ..mesh.mesh import Mesh
from ..parallel.exchange import total
from ..problems.cell_data import CellData, cell_data
from ..problems.data import Data
from .cell_shapes import CellShapes, cell_shapes
from .warped_faces import WholeFaces

# A share of the flow that a converged solver, single precision or the quadrature of the source may leave over.
_BALANCED = 2e-6
# From this share on, an imbalance is more than a loose solver or a rough quadrature leaves.
_GROSS = 0.01

_REVERSED = (
    "The fluxes seem to have the opposite sign: reversed, they fit the problem. A flux is the flow of -K∇p from a "
    "face's first cell to its second."
)
_VELOCITIES = (
    "The fluxes look like velocities: multiplied by the faces' areas{}, they fit the problem. A flux is the total "
    "flow through its face."
)
_OUTWARD = (
    "The boundary fluxes seem to have the opposite sign where -1 is the face's first cell. There a positive flux "
    "enters the domain."
)
_SCALED = (
    "The fluxes balance only when multiplied by {:.4g}: check the units of the source, and any thickness, density or "
    "time step in the fluxes."
)
_GROSS_CAUSES = "another source than the problem's, faces or cells in another order, or a solver far from converged"
_LEAK = "The fluxes go through a wall or miss a flux condition"
_AREAS = _VELOCITIES.format("")
_AREAS_REVERSED = _VELOCITIES.format(" and with the opposite sign")

# Each warning of a mistaken convention, and its name.
CONVENTIONS = {
    _REVERSED: "fluxes of the opposite sign",
    _OUTWARD: "boundary fluxes of the opposite sign",
    _AREAS: "velocities given in place of flows",
    _AREAS_REVERSED: "velocities of the opposite sign given in place of flows",
}


@dataclass(frozen=True)
class _Fit:
    """How far fluxes are from the problem.

    Attributes:
        imbalance: In the cells, as a share of all that flows through them.
        leak: On walls and flux boundaries, as a share of all that enters and leaves the domain.
        law: |log| of the fluxes' energy over the pressures' work, which are equal under Darcy's law. Under
            another law it is zero if that work is positive.
    """

    imbalance: float
    leak: float
    law: float

    @property
    def miss(self) -> float:
        return max(self.imbalance + self.leak, _BALANCED)

    def beats(self, other: "_Fit") -> bool:
        lawful = self.law < 3 if math.isinf(other.law) else self.law < min(0.7, other.law - 1)
        return self.miss < 0.3 * other.miss or (self.miss <= 1.5 * other.miss and lawful)


def diagnose(
    mesh: Mesh, data: Data, flux: FloatArray, pressure: FloatArray, areas: FloatArray, from_outside: BoolArray
) -> tuple[str, ...]:
    """Warnings that name the likely mistake, found by undoing each usual one. Collective.

    Args:
        mesh: The cells.
        data: The problem.
        flux: By local face.
        pressure: By local cell.
        areas: For each face, the area of the other program's face that it is part of.
        from_outside: For each face, whether that program gave the flow into the domain.
    """
    if data.exchanges:
        # What a cell's fluxes leave over may go into a leak, so a balance tells nothing.
        return ()
    pressure = pressure - mesh.centroids @ data.gravity
    given = cell_data(mesh, data)
    shapes = cell_shapes(mesh, data.permeability)
    owned = slice(mesh.owned_count)
    net = mesh.faces.divergence(flux)[owned]
    readings = {
        _REVERSED: -flux,
        _OUTWARD: np.where(from_outside, -flux, flux),
        _AREAS: flux * areas,
        _AREAS_REVERSED: -flux * areas,
    }
    with np.errstate(all="ignore"):
        factor = np.float64(total(mesh.comm, net * given.source[owned])) / total(mesh.comm, net * net)
        if np.isfinite(factor) and factor != 0 and not 0.8 < factor < 1.25:
            readings[_SCALED.format(factor)] = factor * flux
        fit_of = partial(_fit, mesh, given, shapes, pressure, data.law is None)
        found = best = fit_of(flux)
        warnings = []
        for cause, reading in readings.items():
            if (fit := fit_of(reading)).beats(best):
                best = fit
                warnings = [cause]
    if found.imbalance > _BALANCED:
        cause = (
            "a solver that stopped early, too few digits, or a source that the program integrates more roughly"
            if found.imbalance < _GROSS
            else _GROSS_CAUSES
        )
        warnings.append(
            f"The fluxes do not balance the source: the cells' imbalance is {100 * found.imbalance:.2g} % of the flow "
            f"through them, and the bound includes it.{'' if warnings else f' The likely cause is {cause}.'}"
        )
    if found.leak > _BALANCED:
        warnings.append(
            f"{_LEAK}, by {100 * found.leak:.2g} % of the flow through "
            "the domain, and the bound includes that. Check that the boundary conditions are those of the program: "
            "a part that none selects is a wall."
        )
    return tuple(warnings)


def undone(warnings: Sequence[str], flux: FloatArray, wholes: Callable[[], WholeFaces]) -> FloatArray | None:
    """The fluxes without the mistake that these warnings name, if it is one that a factor could be taken for."""
    if _REVERSED in warnings:
        return -flux
    if _AREAS in warnings or _AREAS_REVERSED in warnings:
        return (1 if _AREAS in warnings else -1) * flux * wholes().areas
    return None


def named_imbalance(warnings: Sequence[str]) -> str | None:
    """A name for what these warnings say that the fluxes miss, if that is more than a solver's leftovers."""
    if any(_GROSS_CAUSES in text or text.startswith(_SCALED.partition("{")[0]) for text in warnings):
        return "fluxes that do not balance: another source than the case's, or the linear solver"
    if any(text.startswith(_LEAK) for text in warnings):
        return "fluxes that go through a wall or miss a flux condition"
    return None


def _fit(mesh: Mesh, given: CellData, shapes: CellShapes, pressure: FloatArray, linear: bool, flux: FloatArray) -> _Fit:
    faces = mesh.faces
    comm = mesh.comm
    owned = slice(mesh.owned_count)
    cells = faces.of_cells.rows
    outflow = faces.outflow(flux)
    mine = faces.layout.is_owned
    net = faces.divergence(flux)[owned]
    made = total(comm, np.abs(given.source[owned])) + np.finfo(float).tiny
    through = total(comm, sum_by(cells, np.abs(outflow), mesh.local_count)[owned])
    crossing = total(comm, (np.abs(flux) + np.abs(given.neumann_flux))[mine & faces.on_boundary])

    moments = sum_by(cells, outflow[:, None] * shapes.arms, mesh.local_count)[owned]
    pulled = np.linalg.solve(shapes.tensors[owned], moments[:, :, None])[:, :, 0]
    energy = total(comm, np.einsum("ni,ni->n", moments, pulled) / mesh.volumes[owned])
    drops = faces.slot_sums(faces.signs * (pressure - given.reference_pressure)[cells]) - given.dirichlet_pressure
    work = total(comm, (flux * drops)[mine & ~given.is_neumann])
    return _Fit(
        imbalance=total(comm, np.abs(given.source[owned] - net)) / max(through / 2, made),
        leak=total(comm, np.abs(flux - given.neumann_flux)[mine & given.is_neumann]) / ((crossing + made) / 2),
        law=linear * abs(math.log(energy) - math.log(work)) if energy > 0 and work > 0 else math.inf,
    )
