"""Share the flow through another program's face among the planar faces that we cut it into.

How it is shared is our choice, and so its error must not be charged to that program.
"""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..kernels.numbering import number_rows
from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray, IntArray
from ..mesh.inner_surfaces import is_opened, surfaces_of
from ..mesh.mesh import Mesh
from ..mesh.stack import cell_layers
from ..parallel.exchange import anywhere
from ..parallel.gathering import allgather_rows
from ..problems.cell_data import CellData
from ..problems.data import Data
from ..problems.problem import Darcy
from ..problems.refusal import refuse_simplices
from ..problems.selection import fit_to_problem
from .cell_shapes import cell_shapes


@dataclass(frozen=True, eq=False)
class WholeFaces:
    """For each local face, the other program's face that it is part of.

    Attributes:
        numbers: Shape (faces,): equal for the parts of one whole.
        normals: Shape (faces, d): the sum of the parts' normals.
        areas: Shape (faces,): the length of that.
        shares: Shape (faces,): the part's share of that area, seen along that normal.
    """

    numbers: IntArray
    normals: FloatArray
    areas: FloatArray
    shares: FloatArray

    def sums(self, values: FloatArray) -> FloatArray:
        """For each face, the sum of the values over all parts of its whole."""
        return sum_by(self.numbers, values, len(self.numbers))[self.numbers]


def fit_keeping_cells(mesh: Mesh, problem: Darcy) -> Mesh:
    """As `fit_to_problem`, for a mesh whose fluxes are given. Collective, also in failure.

    Raises:
        InputError: If a cell would have to be split, since nothing tells the flux between its parts.
    """
    fitted = fit_to_problem(mesh, problem)
    if fitted.cell_count > mesh.cell_count:
        is_added = fitted.fragment.cell_ids >= mesh.cell_count
        refuse_simplices(
            fitted,
            is_added,
            "another program's solution can be bounded only if the barriers, and the leaks and conditions on inner "
            "faces, lie on faces of its mesh; state the faces that the program used. One of them lies",
        )
    return fitted


def flow_signs(mesh: Mesh) -> FloatArray:
    """For each local face, the factor of the flow through its face of the input. Collective.

    It is 1 except where the mesh was opened. There the flow goes to both sides: out of the cell with the lower id, and
    into the other. If only a part of the face was opened, the rest of it takes all the flow.
    """
    faces = mesh.faces
    signs = np.ones(len(mesh.faces))
    if not any(surface.is_open for surface in surfaces_of(mesh)):
        return signs
    origins = mesh.fragment.labels.origins[faces.label_rows]
    opened = np.unique(faces.of_sides(np.flatnonzero(is_opened(mesh))))
    holders = np.column_stack([origins[opened], mesh.cell_ids[faces.cells[opened, 0]]])
    all_holders = np.unique(allgather_rows(mesh.comm, holders), axis=0)
    first_cells = all_holders[np.searchsorted(all_holders[:, 0], holders[:, 0]), 1]
    signs[opened] = np.where(holders[:, 1] == first_cells, 1.0, -1.0)
    signs[opened[np.isin(origins[opened], origins[~faces.on_boundary])]] = 0.0
    return signs


def whole_faces(mesh: Mesh) -> WholeFaces:
    """Group the local faces by the face of the input that they came from. Not collective.

    Where the mesh was opened, each of the two sides is a whole of its own. So is each layer's copy of a face.
    """
    faces = mesh.faces
    own_cells = np.where(faces.on_boundary, faces.cells[:, 0], -1)
    layers = np.zeros(len(faces), np.int64) if mesh.stack is None else cell_layers(mesh)[faces.cells.max(axis=1)]
    origins = mesh.fragment.labels.origins[faces.label_rows]
    numbers, first = number_rows(np.column_stack([origins, own_cells, layers]))
    normals = sum_by(numbers, faces.normals, len(first))[numbers]
    areas = np.linalg.norm(normals, axis=1)
    shares = np.einsum("ni,ni->n", faces.normals, normals / areas[:, None]) / areas
    return WholeFaces(numbers, normals, areas, shares)


def shared_flux(mesh: Mesh, data: Data, given: CellData, wholes: WholeFaces, flow: FloatArray) -> FloatArray:
    """The flux through each face, from the flow through its whole. Collective.

    Each part first gets what is expected of it: the flux of the two cells' mean velocity, or else what a wall or a
    flux condition prescribes. Only the rest of the flow is shared by area. That is exact for a uniform flow, and the
    parts always add up to `flow`.
    """
    faces = mesh.faces
    if not anywhere(mesh.comm, np.bincount(wholes.numbers) > 1):
        return flow
    expected = np.einsum("ni,ni->n", _face_velocities(mesh, data, wholes, flow), faces.normals)
    expected = np.where(given.is_neumann, given.neumann_flux, expected)
    # Where a pressure condition covers a part of a face, the rest goes through that part alone.
    free = np.where(given.is_neumann, 0.0, wholes.shares)
    free_total = wholes.sums(free)
    shares = np.divide(free, free_total, out=wholes.shares.copy(), where=free_total > 0)
    return faces.layout.update(expected + shares * (flow - wholes.sums(expected)))


def shared_leak_flux(mesh: Mesh, data: Data, wholes: WholeFaces, flow: FloatArray) -> FloatArray:
    """The flow into the leaks on each face, from that on its whole, shared by conductance. Collective, also in failure.

    Raises:
        InputError: If a whole has a flow and no leak.
    """
    conductances = np.zeros(len(mesh.faces))
    for leak in data.exchanges:
        if leak.kind == "line":
            conductances += leak.by_group(mesh, leak.conductance.totals)
    totals = wholes.sums(conductances)
    if anywhere(mesh.comm, (flow != 0) & (totals == 0) & mesh.faces.layout.is_owned):
        raise InputError("leak_flux is not zero on a face where the problem has no leak; check the leaks' faces")
    return mesh.faces.layout.update(flow * conductances / np.where(totals > 0, totals, 1.0))


def _face_velocities(mesh: Mesh, data: Data, wholes: WholeFaces, flow: FloatArray) -> FloatArray:
    """Shape (faces, d): the mean of the velocities on a face's two sides.

    A cell's velocity is the uniform one that fits the flows through its whole faces best. The mean is weighted by
    resistance, so that the fast flow along a tight layer is not pushed through the bumps of that layer.
    """
    faces = mesh.faces
    d = mesh.dimension
    cells = faces.of_cells.rows
    of_slots = faces.of_cells.values
    weighted = (wholes.shares / wholes.areas)[:, None] * wholes.normals
    products = (weighted[:, :, None] * wholes.normals[:, None, :]).reshape(-1, d * d)
    matrices = sum_by(cells, products[of_slots], mesh.local_count).reshape(-1, d, d)
    loads = sum_by(cells, (weighted * flow[:, None])[of_slots], mesh.local_count)
    velocities = np.einsum("nij,nj->ni", np.linalg.pinv(matrices, hermitian=True), loads)
    resistances = 1 / cell_shapes(mesh, data.permeability).normal_permeabilities
    return faces.slot_sums(resistances[:, None] * velocities[cells]) / faces.slot_sums(resistances)[:, None]
