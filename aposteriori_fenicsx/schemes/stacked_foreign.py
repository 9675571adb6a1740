"""Another program's solution on a stack of layers, given by the faces and the cells of its plan."""

import time

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..kernels.types import FloatArray
from ..mesh.mesh import Mesh
from ..mesh.stack import cell_layers, plan_sides, stack_of
from ..parallel.exchange import anywhere
from ..problems.cell_data import CellData, cell_data
from ..problems.data import Data, sample
from ..problems.problem import Darcy
from ..problems.refusal import refuse_simplices
from .foreign import SCHEME
from .solution import Solution
from .warped_faces import fit_keeping_cells, flow_signs, shared_flux, whole_faces


def stacked_solution(
    mesh: Mesh, problem: Darcy, *, flux: ArrayLike, vertical_flow: ArrayLike, pressure: ArrayLike
) -> Solution:
    """As `foreign_solution`, for a stack. Every rank gives the whole arrays. Collective, also in failure.

    Entries of faces, links and cells that the stack does not have are not read.

    Args:
        mesh: From `stack_layers`, and not refined.
        problem: What the program solved.
        flux: Shape (layers, the faces that the plan was made from): the flow from the plan's cell with the lower number
            to the other, whether or not both are active; on the plan's boundary, outward.
        vertical_flow: Shape (layers, the plan's cells): the flow down to the next active cell.
        pressure: In the same shape.
    """
    mesh = fit_keeping_cells(mesh, problem)
    started = time.perf_counter()
    data = sample(mesh, problem)
    given = cell_data(mesh, data)
    return Solution(
        mesh=mesh,
        data=data,
        scheme=SCHEME,
        face_flux=stacked_face_flux(mesh, data, given, flux),
        pressure=stacked_cell_values(mesh, pressure, "pressure"),
        vertical_flow=stacked_vertical_flow(mesh, given, vertical_flow),
        seconds=time.perf_counter() - started,
    )


def stacked_face_flux(mesh: Mesh, data: Data, given: CellData, flux: ArrayLike) -> FloatArray:
    """By local face of a fitted stack, from `flux` of `stacked_solution`. Collective, also in failure."""
    stack = stack_of(mesh, "a solution by layer")
    faces = mesh.faces
    plan_faces = stack.plan.faces
    values = np.asarray(flux, np.float64)
    origins = mesh.fragment.labels.origins[faces.label_rows]
    is_misshapen = values.ndim != 2 or len(values) != stack.count or origins.max(initial=-1) >= values.shape[1]
    if anywhere(mesh.comm, is_misshapen):
        raise InputError(f"flux has the shape {values.shape}, but needs a row a layer, and a column a face of the plan")

    sides = np.flatnonzero(faces.side_slots >= 0)
    slots = faces.side_slots.ravel()[sides]
    plan_slots = plan_faces.side_slots.ravel()[plan_sides(stack, sides)]
    signs = plan_faces.signs[plan_slots] * flow_signs(stack.plan)[plan_faces.of_cells.values[plan_slots]]
    own = faces.of_cells.values[slots]
    flows = np.empty(len(faces))
    flows[own] = faces.signs[slots] * signs * values[stack.layers[sides // 3], origins[own]]
    is_wrong = np.zeros(len(stack.layers), bool)
    is_wrong[sides[~np.isfinite(flows[own])] // 3] = True
    refuse_simplices(mesh, is_wrong, "flux is not a finite number")
    return shared_flux(mesh, data, given, whole_faces(mesh), flows)


def stacked_vertical_flow(mesh: Mesh, given: CellData, flow: ArrayLike) -> FloatArray | None:
    """`Solution.vertical_flow`, from that of `stacked_solution`. Collective, also in failure."""
    if given.links is None:
        return None
    has_link = np.zeros(mesh.local_count, bool)
    has_link[given.links.upper] = True
    return stacked_cell_values(mesh, flow, "vertical_flow", has_link)


def stacked_cell_values(mesh: Mesh, given: ArrayLike, subject: str, is_read: ArrayLike = True) -> FloatArray:
    """By local cell, from an array by layer and cell of the plan; zero if not read. Collective, also in failure."""
    stack = stack_of(mesh, "a solution by layer")
    values = np.asarray(given, np.float64)
    shape = stack.count, stack.plan.fragment.catalogue.origin_count
    if values.shape != shape:
        raise InputError(f"{subject} has the shape {values.shape}, but the layers and the plan's cells are {shape}")
    columns = stack.plan.fragment.origins[stack.plan_simplices[mesh.simplex_offsets[:-1]]]
    values = np.where(is_read, values[cell_layers(mesh), columns], 0.0)
    refuse_simplices(mesh, ~np.isfinite(values)[mesh.simplex_cells], f"{subject} is not a finite number")
    return values
