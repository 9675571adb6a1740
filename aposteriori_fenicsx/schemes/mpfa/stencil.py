"""The O-method's fluxes as sums over cell pressures, with a problem's conditions, barriers and leaks on faces."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from ...kernels.numbering import number_rows
from ...kernels.ragged import offsets_of, ranges, sum_by
from ...kernels.types import BoolArray, FloatArray, IntArray
from ...linalg.distributed_csr import DistributedCSR
from ...linalg.petsc_arrays import owned_rows
from ...mesh.mesh import Mesh
from ...problems.cell_data import CellData, Leakance
from ...problems.data import Data
from ...problems.fields import refuse_simplices
from ..cell_centred import CellCentredSystem
from ..cell_shapes import CellShapes, cell_shapes, shapes_with
from ..system import SchemeState
from .gradients import corner_gradients
from .local_systems import BARRIER, BARRIER_TWIN, DIRICHLET, INNER, NEUMANN, LocalSystems, eliminate
from .regions import ADVICE, Regions, find_regions


class _Affine(NamedTuple):
    """Values by local face as `stencil @ P + constant`, for the local cell pressures P."""

    stencil: csr_array
    constant: FloatArray


def discretise(mesh: Mesh, data: Data, cell_data: CellData) -> CellCentredSystem:
    """The O-method with the problem's boundary conditions. Collective.

    Raises:
        InputError: If the method is not defined on this mesh.
    """
    faces = mesh.faces
    shapes = cell_shapes(mesh, data.permeability)
    is_dirichlet = cell_data.pressure_is_fixed
    resistance = np.zeros(len(faces)) if cell_data.resistance is None else cell_data.resistance
    is_barrier = (resistance > 0) & ~faces.on_boundary
    at_centroid = is_dirichlet & (~cell_data.is_dirichlet | (resistance > 0))
    for leak in (exchange for exchange in data.exchanges if exchange.kind == "line"):
        at_centroid |= leak.by_group(mesh, leak.conductance.totals) > 0
    regions = find_regions(mesh, shapes, is_dirichlet=is_dirichlet, at_centroid=at_centroid, is_barrier=is_barrier)
    at_vertices = _dirichlet_at_vertices(mesh, data, regions) - cell_data.reference_pressure

    def linearised(given: CellData) -> tuple[_Affine, _Affine | None]:
        # The Dirichlet data at a point of continuity lie between their mean on the face and their value at the vertex.
        pressure = given.dirichlet_pressure[regions.faces]
        leaning = given.is_dirichlet[regions.faces] & (regions.leans > 0)
        pressure += np.where(leaning, regions.leans * (at_vertices - pressure), 0.0)
        values = np.where(is_dirichlet[regions.faces], pressure, regions.shares * given.neumann_flux[regions.faces])
        flux, face_pressure = _fluxes(
            mesh, shapes, regions, is_dirichlet=is_dirichlet, data=values, resistance=resistance, leaks=given.line_leaks
        )
        constant = np.where(given.is_neumann & ~is_dirichlet, given.neumann_flux, flux.constant)
        return _Affine(flux.stencil, constant), face_pressure

    halves = shapes.half_transmissibilities
    if cell_data.line_leaks is not None:
        return _LeakySystem(mesh, cell_data, transmissibilities=halves, symmetric=False, linearised=linearised)
    flux, _ = linearised(cell_data)
    return CellCentredSystem(mesh, cell_data, *flux, transmissibilities=halves, symmetric=False)


def no_flow_stencil(mesh: Mesh, tensors: FloatArray) -> csr_array:
    """The matrix from cell pressures to face fluxes, where the whole boundary is a wall. Collective.

    Args:
        mesh: The cells.
        tensors: Shape (local cells, d, d): K, symmetric and positive definite.

    Returns:
        Shape (local faces, local cells), with the signs of `Faces`. The rows of the owned cells' faces are complete,
        and those of boundary faces are empty. On boxes with diagonal tensors it is the two-point stencil.

    Raises:
        InputError: If the method is not defined on this mesh.
    """
    shapes = shapes_with(mesh, tensors)
    no_faces = np.zeros(len(mesh.faces), bool)
    regions = find_regions(mesh, shapes, is_dirichlet=no_faces, at_centroid=no_faces, is_barrier=no_faces)
    zeros = np.zeros(len(regions.faces))
    flux, _ = _fluxes(mesh, shapes, regions, is_dirichlet=no_faces, data=zeros, resistance=np.zeros(len(no_faces)))
    return flux.stencil


@dataclass(frozen=True, eq=False, kw_only=True)
class _LeakySystem(CellCentredSystem):
    """A system in whose regions the leaks on faces take part. Half of a leak's flow is added to either side's flux.

    The stencils depend on the leaks, so they are made anew whenever `cell_data` is replaced, as when a drain dries.

    Attributes:
        linearised: From the data to the face fluxes and the face pressures.
        leak_flow: The flow into the leaks on each face.
    """

    linearised: Callable[[CellData], tuple[_Affine, _Affine | None]]
    stencil: csr_array = field(init=False)
    boundary_flux: FloatArray = field(init=False)
    face_pressure: _Affine = field(init=False)
    leak_flow: _Affine = field(init=False)

    def __post_init__(self) -> None:
        flux, pressure = self.linearised(self.cell_data)
        leaks = self.cell_data.line_leaks
        assert pressure is not None and leaks is not None
        flow = _Affine(csr_array(diags_array(leaks.conductance) @ pressure.stencil), leaks.flow(pressure.constant))
        made = {"stencil": flux.stencil, "boundary_flux": flux.constant, "face_pressure": pressure, "leak_flow": flow}
        for name, value in made.items():
            object.__setattr__(self, name, value)

    def _with_halves(self, face_flux: FloatArray, leak_flow: FloatArray) -> FloatArray:
        faces = self.mesh.faces
        return faces.outflow(face_flux) + leak_flow[faces.of_cells.values] / 2

    def matrix(self) -> DistributedCSR:
        slots = self.mesh.faces.of_cells
        shape = (len(slots), len(self.mesh.faces))
        halves = csr_array((np.full(len(slots.values), 0.5), (slots.rows, slots.values)), shape=shape)
        matrix = self.divergence() @ self.stencil + halves @ self.leak_flow.stencil
        if leaks := self.cell_data.cell_leaks:
            matrix = matrix + diags_array(leaks.conductance)
        return DistributedCSR.of_petsc(owned_rows(self.layout, self.layout, csr_array(matrix)), self.layout)

    def start(self) -> SchemeState:
        pressure, unknowns = np.zeros((2, self.mesh.local_count))
        return SchemeState(self._with_halves(self.boundary_flux, self.leak_flow.constant), pressure, unknowns)

    def response(self, x: FloatArray) -> SchemeState:
        return SchemeState(self._with_halves(self.stencil @ x, self.leak_flow.stencil @ x), pressure=x, unknowns=x)

    def face_pressures(self, state: SchemeState) -> FloatArray:
        return self.face_pressure.stencil @ state.pressure + self.face_pressure.constant

    def line_flow(self, state: SchemeState) -> FloatArray | None:
        return self.leak_flow.stencil @ state.pressure + self.leak_flow.constant


def _dirichlet_at_vertices(mesh: Mesh, data: Data, regions: Regions) -> FloatArray:
    """For each subface of a Dirichlet face, g at its vertex: on its own side, if a barrier ends there."""
    vertices = regions.vertices.repeat(np.diff(regions.subface_offsets))
    dirichlet = data.dirichlet
    if dirichlet.submesh is mesh.submesh:
        return dirichlet.at_vertices[vertices]
    sides = data.boundary.sides
    known = np.column_stack(
        [mesh.faces.of_sides(sides).repeat(mesh.dimension), mesh.submesh.side_vertices(sides).ravel()]
    )
    numbers, first = number_rows(np.concatenate([known, np.column_stack([regions.faces, vertices])]))
    values = dirichlet.at_vertices[dirichlet.submesh.side_vertices(sides).ravel()]
    return np.append(values, np.nan)[np.minimum(first[numbers[len(known) :]], len(known))]


def _fluxes(
    mesh: Mesh,
    shapes: CellShapes,
    regions: Regions,
    *,
    is_dirichlet: BoolArray,
    data: FloatArray,
    resistance: FloatArray,
    leaks: Leakance | None = None,
) -> tuple[_Affine, _Affine | None]:
    """The face fluxes and, if there are leaks, the face pressures. `data` is by subface, and the rest by face."""
    faces = mesh.faces
    gradients = corner_gradients(mesh, shapes, regions)
    shares = regions.shares[regions.subfaces]
    transmissibilities = shares * shapes.half_transmissibilities[regions.slots]
    kinds = np.where(is_dirichlet, DIRICHLET, np.where(faces.on_boundary, NEUMANN, INNER))[regions.faces]
    parted = np.flatnonzero(regions.twins >= 0)
    kinds[parted] = np.where(regions.twins[parted] > parted, BARRIER, BARRIER_TWIN)
    systems = LocalSystems(
        subface_offsets=regions.subface_offsets,
        corner_offsets=regions.corner_offsets,
        contact_offsets=regions.contact_offsets,
        subfaces=regions.subfaces,
        signs=faces.signs[regions.slots],
        transmissibilities=transmissibilities,
        gradient_factors=transmissibilities[:, None] * regions.arms - shares[:, None] * shapes.conormals[regions.slots],
        slopes=gradients.slopes,
        borrowed=gradients.borrowed,
        lending_weights=gradients.weights,
        kinds=kinds,
        twins=regions.twins,
        resistances=resistance[regions.faces] / regions.shares,
        leakances=regions.shares * (0.0 if leaks is None else leaks.conductance[regions.faces]),
        data=data if leaks is None else data + regions.shares * leaks.offset[regions.faces],
    )

    # Each subface has a coefficient for each corner of its region, and then a constant.
    subface_counts = np.diff(regions.subface_offsets)
    corner_counts = np.diff(regions.corner_offsets).repeat(subface_counts)
    row_offsets = offsets_of(corner_counts + 1)
    fluxes = np.zeros(row_offsets[-1])
    pressures = np.zeros(0 if leaks is None else row_offsets[-1])
    singular = np.zeros(len(mesh.submesh.points), bool)
    singular[regions.vertices] = eliminate(systems, row_offsets, fluxes, pressures)
    refuse_simplices(
        mesh,
        singular[mesh.submesh.simplices].any(axis=1),
        f"the scheme mpfa cannot handle this mesh ({ADVICE}): its local system is singular at a vertex",
    )

    def by_face(entries: FloatArray) -> _Affine:
        constants = sum_by(regions.faces, entries[row_offsets[1:] - 1], len(faces))
        coefficients = np.delete(entries, row_offsets[1:] - 1)
        kept = coefficients != 0
        shape = (len(faces), mesh.local_count)
        return _Affine(csr_array((coefficients[kept], (rows[kept], columns[kept])), shape=shape), constants)

    rows: IntArray = regions.faces.repeat(corner_counts)
    columns = regions.cells[ranges(regions.corner_offsets[:-1].repeat(subface_counts), corner_counts)]
    return by_face(fluxes), None if leaks is None else by_face(pressures * regions.shares.repeat(corner_counts + 1))
