"""Two-point fluxes: consistent only where K n points from each cell's centroid to its face's."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from ..kernels.block_diagonal import BlockDiagonal
from ..kernels.types import FloatArray
from ..mesh.mesh import Mesh
from ..parallel.exchange import total
from ..problems.cell_data import CellData
from ..problems.data import Data
from .cell_centred import CellCentredSystem
from .cell_shapes import CellShapes, cell_shapes

_INCONSISTENT = "Two-point fluxes are not consistent with this mesh and permeability"
# K n·c is at least this share of |K n| times the cell's height over the face, so that no face is shut by accident.
_LEAST_ALIGNMENT = 1e-6
# The share by which the fluxes of linear pressures may be off without a warning.
_HARMLESS_INCONSISTENCY = 0.01


def half_transmissibilities(shapes: CellShapes) -> FloatArray:
    """|K n·c|/|c|² by slot, for the arm c. It is kept from vanishing where c is nearly across K n, or is zero."""
    lengths = np.maximum(np.linalg.norm(shapes.arms, axis=1), shapes.heights)
    along = np.abs(np.einsum("ni,ni->n", shapes.conormals, shapes.arms))
    return np.maximum(along, _LEAST_ALIGNMENT * _lengths(shapes.conormals) * shapes.heights) / lengths**2


def discretise(mesh: Mesh, data: Data, given: CellData) -> CellCentredSystem:
    """The flux through a face is the pressure drop times the harmonic sum of its half transmissibilities."""
    faces = mesh.faces
    shapes = cell_shapes(mesh, data.permeability)
    halves = half_transmissibilities(shapes)
    slots = faces.of_cells
    resistances = faces.slot_sums(1 / halves) + (0.0 if given.resistance is None else given.resistance)
    whole = np.where(faces.on_boundary & ~given.pressure_is_fixed, 0.0, 1 / resistances)
    return CellCentredSystem(
        mesh=mesh,
        cell_data=given,
        stencil=csr_array((faces.outflow(whole), (slots.values, slots.rows)), shape=(len(faces), len(slots))),
        boundary_flux=np.where(given.pressure_is_fixed, -whole * given.dirichlet_pressure, given.neumann_flux),
        transmissibilities=halves,
        symmetric=True,
        conductance=BlockDiagonal.of_diagonal(halves, slots.offsets),
        warnings=_inconsistency(mesh, shapes, halves),
    )


def warns_of_inconsistency(warnings: Sequence[str]) -> bool:
    """Whether this scheme's warning that it is not consistent is among them."""
    return any(text.startswith(_INCONSISTENT) for text in warnings)


def _inconsistency(mesh: Mesh, shapes: CellShapes, halves: FloatArray) -> tuple[str, ...]:
    """A warning, if the fluxes of linear pressures are off by more than 1 % in the mean square."""
    owned = slice(mesh.faces.of_cells.offsets[mesh.owned_count])
    misses = (_lengths(shapes.conormals - halves[:, None] * shapes.arms) / _lengths(shapes.conormals)) ** 2
    weights = mesh.faces.areas[mesh.faces.of_cells.values] * shapes.heights
    miss = np.sqrt(total(mesh.comm, (misses * weights)[owned]) / total(mesh.comm, weights[owned]))
    warning = (
        f"{_INCONSISTENT}: they are {miss:.0%} off for a linear "
        "pressure, and refining will not remove that error. The scheme hfv is consistent."
    )
    return (warning,) if miss > _HARMLESS_INCONSISTENCY else ()


def _lengths(vectors: FloatArray) -> FloatArray:
    """Of the rows. They are scaled first, since the square of a very large or small K is out of range."""
    scale = np.abs(vectors).max(initial=0.0) or 1.0
    return scale * np.linalg.norm(vectors / scale, axis=1)
