"""The model's data by cell, checked and completed from the mesh. A refusal is the same on all ranks."""

from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...kernels.compiled import njit_cached
from ...kernels.types import FloatArray, IntArray
from ...mesh.mesh import Mesh
from ...parallel.layout import Layout
from ..checks import by_cell, checked_numbers, refuse_cells, regions_of
from ..model import Grid, Model
from ..rock.conditions import CellConditions

# The share of the least positive permeability that stands in for a zero, in the estimators' matrices.
_ALMOST_SEALED = 1e-3


class Permeabilities(NamedTuple):
    """By cell of the whole mesh.

    Attributes:
        tensors: Shape (cells, d, d): K, times the thickness of a 2D mesh.
        least: Its least eigenvalue.
        has_zeros: Whether a zero had to be raised to make it positive definite.
    """

    tensors: FloatArray
    least: FloatArray
    has_zeros: bool


def thickness_of(grid: Grid) -> float:
    """The factor from the mesh's measures to volumes and areas: 1 in 3D."""
    thickness = grid.thickness if grid.mesh.dimension == 2 else 1.0
    if not 0 < thickness < np.inf:
        raise InputError(f"the thickness must be positive, but is {thickness}")
    return thickness


def permeabilities_of(grid: Grid) -> Permeabilities:
    """From numbers, diagonals or matrices."""
    count = grid.mesh.cell_count
    d = grid.mesh.dimension
    subject = "the permeability"
    given = thickness_of(grid) * checked_numbers(grid.permeability, subject)
    if given.shape in ((), (count,)):
        given = np.repeat(by_cell(given, count, subject)[:, None], d, axis=1)
    elif given.shape == (d, d) != (count, d) or given.ndim == 3:
        tensors = by_cell(given, count, subject, d, d)
        sizes = np.abs(tensors).max(axis=(1, 2))
        asymmetry = np.abs(tensors - tensors.swapaxes(1, 2)).max(axis=(1, 2))
        refuse_cells(asymmetry > 1e-9 * sizes, f"{subject} is not symmetric")
        least = np.linalg.eigvalsh(tensors)[:, 0]
        refuse_cells(least <= 1e-14 * sizes, f"{subject} is not positive definite")
        return Permeabilities(tensors, least, has_zeros=False)
    diagonal = by_cell(given, count, subject, d)
    refuse_cells((diagonal < 0).any(axis=1), f"{subject} is negative")
    zero = diagonal == 0
    if grid.connections is None or zero.all():
        refuse_cells(zero.any(axis=1), f"{subject} is zero")
    diagonal = np.where(zero, _ALMOST_SEALED * diagonal[~zero].min(), diagonal)
    return Permeabilities(diagonal[:, :, None] * np.eye(d), diagonal.min(axis=1), has_zeros=bool(zero.any()))


def gravity_direction(grid: Grid) -> FloatArray:
    """∇z in the mesh's coordinates."""
    d = grid.mesh.dimension
    if grid.down is None:
        return np.eye(3)[2, :d]
    down = checked_numbers(grid.down, "the direction of gravity")
    if down.shape != (d,) or np.linalg.norm(down) > 1 + 1e-9:
        raise InputError(f"the direction of gravity must be a vector of {d} numbers and of length at most 1")
    return down


def pore_volumes_of(grid: Grid, layout: Layout, ids: IntArray) -> FloatArray:
    """Of the local cells, which have these ids. Collective."""
    mesh = grid.mesh
    if grid.pore_volumes is not None:
        pore_volumes = by_cell(grid.pore_volumes, mesh.cell_count, "the pore volume")
        refuse_cells(pore_volumes <= 0, "the pore volume is not positive")
        return pore_volumes[ids]
    porosity = by_cell(grid.porosity, mesh.cell_count, "the porosity")
    refuse_cells((porosity <= 0) | (porosity > 1), "the porosity is not above 0 and at most 1")
    owned = slice(mesh.owned_count)
    return layout.spread(porosity[ids[owned]] * mesh.volumes[owned] * thickness_of(grid))


def depths_of(grid: Grid, layout: Layout, ids: IntArray) -> FloatArray:
    """Of the local cells, which have these ids. Collective."""
    if grid.depths is not None:
        return by_cell(grid.depths, grid.mesh.cell_count, "the depth")[ids]
    return layout.spread(grid.mesh.centroids[: grid.mesh.owned_count] @ gravity_direction(grid))


def conditions_of(model: Model, ids: IntArray) -> CellConditions:
    """The regions and the rock of the cells with these ids."""
    rocks = checked_numbers([[rock.pressure, rock.compressibility] for rock in model.rocks], "the rock")
    if not len(rocks) or rocks[:, 1].min() < 0:
        raise InputError("the model needs a rock, whose compressibility is not negative")
    return CellConditions(
        fluid_regions=regions_of(model, "fluid", len(model.fluids))[ids],
        saturation_regions=regions_of(model, "saturation", len(model.saturation_functions))[ids],
        rock=rocks[regions_of(model, "rock", len(rocks))[ids]],
        ratio_caps=np.empty((len(ids), 0)),
    )


def residual_weights(mesh: Mesh, least_permeabilities: FloatArray) -> FloatArray:
    """`Network.weights` of the owned cells, from the least permeability of each cell of the whole mesh."""
    owned = slice(mesh.owned_count)
    vertices = mesh.cell_vertices[0]
    diameters = _diameters(mesh.submesh.points, vertices.values, vertices.offsets[: mesh.owned_count + 1])
    return diameters / np.sqrt(least_permeabilities[mesh.cell_ids[owned]] * mesh.volumes[owned])


@njit_cached
def _diameters(points: FloatArray, vertices: IntArray, offsets: IntArray) -> FloatArray:
    squares = np.zeros(len(offsets) - 1)
    for cell in range(len(squares)):
        for i in range(offsets[cell], offsets[cell + 1]):
            for j in range(offsets[cell], i):
                square = 0.0
                for k in range(points.shape[1]):
                    square += (points[vertices[i], k] - points[vertices[j], k]) ** 2
                squares[cell] = max(squares[cell], square)
    return np.sqrt(squares)
