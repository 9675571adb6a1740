"""Recognise two-point fluxes in any program's solution, and measure how inconsistent they are."""

import math
from collections.abc import Iterator

import numpy as np

from ..kernels.types import FloatArray
from ..mesh.mesh import Mesh
from ..parallel.exchange import total
from ..problems.cell_data import CellData
from .cell_shapes import CellShapes
from .tpfa import half_transmissibilities

# A program's fluxes follow its own formula to this share, even if they are saved in single precision.
_DIGITS = 1e-4


def usual_transmissibilities(mesh: Mesh, shapes: CellShapes) -> Iterator[FloatArray]:
    """By face, for each formula in common use. They agree where the mesh is K-orthogonal and K is uniform."""
    faces = mesh.faces
    # MRST, PorePy and reservoir simulators.
    yield 1 / faces.slot_sums(1 / half_transmissibilities(shapes))
    # MODFLOW and OpenFOAM measure distances along the normal, and FiPy between the centres.
    heights = faces.slot_sums(shapes.heights)
    distances = np.maximum(np.linalg.norm(faces.slot_sums(faces.signs[:, None] * shapes.arms), axis=1), heights / 4)
    harmonic = heights / faces.slot_sums(shapes.heights / shapes.normal_permeabilities)
    interpolated = faces.slot_sums(shapes.normal_permeabilities / shapes.heights) / faces.slot_sums(1 / shapes.heights)
    for permeability in (harmonic, interpolated):
        for distance in (heights, distances):
            yield faces.areas * permeability / distance


def pressure_drops(mesh: Mesh, pressure: FloatArray) -> FloatArray:
    """By face, the pressure of its first cell less that of its second, if it has one."""
    return mesh.faces.slot_sums(mesh.faces.signs * pressure[mesh.faces.of_cells.rows])


def two_point_factor(mesh: Mesh, shapes: CellShapes, face_flux: FloatArray, pressure: FloatArray) -> float | None:
    """The c > 0 for which flux = c·T·(the pressure drop) on all inner faces, if a usual T has one. Collective."""
    inner = mesh.faces.layout.is_owned & ~mesh.faces.on_boundary
    flux = face_flux[inner]
    drops = pressure_drops(mesh, pressure)[inner]
    factors = []
    for candidate in usual_transmissibilities(mesh, shapes):
        work = total(mesh.comm, flux * drops)
        factor = total(mesh.comm, flux**2 / candidate[inner]) / work if work > 0 else 0.0
        misfit = total(mesh.comm, (flux - factor * candidate[inner] * drops) ** 2 / candidate[inner])
        if misfit < _DIGITS**2 * factor * work:
            factors.append(factor)
    # On a uniformly sheared mesh the formulas differ by factors themselves.
    return min(factors, key=lambda factor: abs(math.log(factor)), default=None)


def two_point_misfit(
    mesh: Mesh, given: CellData, transmissibilities: FloatArray, face_flux: FloatArray, pressure: FloatArray
) -> float:
    """The norm √Σ m²/T of the misfits m = flux - T·(the pressure drop), over inner and pressure faces. Collective."""
    faces = mesh.faces
    drops = pressure_drops(mesh, pressure - given.reference_pressure) - given.dirichlet_pressure
    squares = (face_flux - transmissibilities * drops) ** 2 / transmissibilities
    return math.sqrt(total(mesh.comm, squares[faces.layout.is_owned & ~given.is_neumann]))


def consistency_error(
    mesh: Mesh, given: CellData, shapes: CellShapes, transmissibilities: FloatArray, velocity: FloatArray
) -> FloatArray:
    """By face: the two-point flux less the true one, were the flow uniform around that face. Collective.

    It vanishes on a K-orthogonal mesh. `velocity` has the shape (local cells, d).
    """
    faces = mesh.faces
    cells = mesh.faces.of_cells.rows
    uniform = faces.slot_sums(velocity[cells]) / faces.slot_sums(np.ones(len(cells)))[:, None]
    gradients = np.einsum("nij,nj->ni", np.linalg.inv(shapes.tensors)[cells], uniform[faces.of_cells.values])
    drops = faces.slot_sums(faces.signs * np.einsum("ni,ni->n", gradients, shapes.arms))
    error = transmissibilities * drops - np.einsum("ni,ni->n", uniform, faces.normals)
    return faces.layout.update(np.where(given.is_neumann, 0.0, error))
