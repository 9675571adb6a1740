"""A DOLFINx user's own lowest-order Raviart-Thomas flux as a solution, which is then bounded as it is."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..elements.kernels import SimplexForms, batches
from ..errors import InputError
from ..kernels.types import FloatArray
from ..mesh.mesh import Mesh
from ..mesh.submesh import SIDE_VERTICES
from ..parallel.exchange import anywhere, largest
from ..problems.cell_data import cell_data
from ..problems.data import Data, sample
from ..problems.fields import refuse_simplices, scalar_field
from ..problems.formulas.program import Program
from ..problems.moments import barycentric_rule, hat_gradients
from ..problems.problem import Darcy
from ..problems.quadrature import corners_of
from ..problems.selection import fit_to_problem
from .cell_centred import CellCentredSystem
from .diagnosis import diagnose
from .linear_solve import solve_system
from .registry import on_polytopes
from .solution import Solution

SCHEME = "dolfinx"


def lowest_order_solution(mesh: Mesh, problem: Darcy, flux: Any, pressure: Any) -> Solution | None:
    """As `dolfinx_solution`, for a UFL flux; or None if that is no RT0 field. Collective.

    Without a pressure, the one that fits the flux best is computed.
    """
    started = time.perf_counter()
    # An RT0 field is one on any finer submesh too, so it is still this very field that is bounded.
    mesh = fit_to_problem(mesh, problem)
    cells = mesh.as_simplices()
    face_flux = _face_flux(mesh, cells, flux)
    if face_flux is None:
        return None
    data = sample(mesh, problem)
    if pressure is None:
        values = _fitting_pressure(cells, data, face_flux)
    else:
        points, weights = barycentric_rule(mesh.dimension, 2)
        values = _sampled(mesh, Program([scalar_field(mesh, pressure, "the pressure")]), points)[:, :, 0] @ weights
        refuse_simplices(mesh, ~np.isfinite(values), "the pressure is not a finite number")
    warnings = diagnose(cells, data, face_flux, values, np.ones(len(face_flux)), np.zeros(len(face_flux), bool))
    solution = on_polytopes(mesh, Solution(cells, data, SCHEME, face_flux, values))
    return replace(solution, warnings=warnings, seconds=time.perf_counter() - started)


def _sampled(mesh: Mesh, program: Program, barycentric: FloatArray) -> FloatArray:
    """Shape (local simplices, points, expressions)."""
    submesh = mesh.submesh
    simplices = np.arange(len(mesh.submesh.simplices))
    values = np.empty((len(simplices), len(barycentric), len(program.outputs)))
    for rows in batches(len(simplices)):
        corners = submesh.points[submesh.simplices[rows]]
        values[rows] = program((corners[:, :1] + barycentric @ (corners - corners[:, :1])).T, simplices[rows]).T
    return values


def _face_flux(mesh: Mesh, cells: Mesh, flux: Any) -> FloatArray | None:
    """The flow through the faces of `cells`, if it is all there is to the flux."""
    from ..problems.ufl_fields import ufl_field

    submesh = mesh.submesh
    d = mesh.dimension
    faces = cells.faces
    if flux.ufl_shape != (d,):
        raise InputError(f"the flux must be a Function or a UFL expression of shape ({d},); of a mixed one, take .sub")
    program = Program(list(ufl_field(mesh, flux, "the flux")))
    if program.can_be_unresolved:
        # The samples below would miss a thin layer, as of a K that is a factor of the flux.
        simplices = np.arange(submesh.owned_count)
        enclosure = program.enclosure(corners_of(submesh.points, submesh.simplices)(simplices), simplices)
        if anywhere(mesh.comm, enclosure.unresolved):
            return None
    at_sides = _sampled(mesh, program, np.eye(d + 1)[SIDE_VERTICES[d]].mean(axis=1))
    refuse_simplices(mesh, ~np.isfinite(at_sides).all(axis=(1, 2)), "the flux is not a finite number")
    gradients = hat_gradients(submesh, slice(None))
    corners = submesh.points[submesh.simplices]
    speeds = -np.einsum("nik,nik->ni", at_sides, gradients)
    # Far from the origin, a point's place in its simplex is known to fewer digits.
    rounding = 1e-9 + 1e-14 * np.abs(corners).max(axis=(1, 2)) * np.abs(gradients).max(axis=(1, 2))
    noise = largest(mesh.comm, np.abs(at_sides)) * rounding

    # The RT0 field with these values on the sides is the sum of speed·(x - the opposite vertex).
    points = barycentric_rule(d, 4)[0]
    corners = corners - corners[:, :1]
    lowest = speeds.sum(axis=1)[:, None, None] * (points @ corners) - speeds[:, None] @ corners
    if anywhere(mesh.comm, ~(np.abs(_sampled(mesh, program, points) - lowest).max(axis=(1, 2)) <= noise)):
        return None
    outflow = (d * submesh.volumes[:, None] * speeds).ravel()
    counts = faces.slot_sums(np.ones(len(outflow)))
    face_flux = faces.layout.update(faces.slot_sums(faces.signs * outflow) / counts)
    jumps = np.abs(outflow - faces.outflow(face_flux)) / faces.areas[faces.of_cells.values]
    allowed = faces.slot_sums(noise.repeat(d + 1))[faces.of_cells.values]
    torn = (jumps > allowed).reshape(-1, d + 1).any(axis=1)[: submesh.owned_count]
    return None if anywhere(mesh.comm, torn) else face_flux


def _fitting_pressure(cells: Mesh, data: Data, face_flux: FloatArray) -> FloatArray:
    """The least-squares solution of Darcy's law as the mixed method states it, so that method's own pressure."""
    faces = cells.faces
    given = cell_data(cells, data)
    kernels = SimplexForms(cells.submesh, data.permeability)
    outflows = faces.outflow(face_flux).reshape(-1, cells.dimension + 1)
    drops, resistances = np.empty((2, *outflows.shape))
    for rows in batches(len(outflows)):
        mass = kernels.flux_mass(rows)
        drops[rows], resistances[rows] = np.einsum("nij,nj->ni", mass, outflows[rows]), np.einsum("nii->ni", mass)
    weights = np.where(faces.on_boundary & ~given.pressure_is_fixed, 0.0, 1 / faces.slot_sums(resistances.ravel()))
    slots = faces.of_cells
    # The flux plus the weighted misfit of the pressure drop over each face is to have the flux's own divergence.
    system = CellCentredSystem(
        mesh=cells,
        cell_data=replace(given, source=faces.divergence(face_flux)),
        stencil=csr_array((faces.outflow(weights), (slots.values, slots.rows)), shape=(len(faces), len(slots))),
        boundary_flux=face_flux - weights * (given.dirichlet_pressure + faces.slot_sums(faces.signs * drops.ravel())),
        transmissibilities=1 / resistances.ravel(),
        symmetric=True,
    )
    pressure = solve_system(system).pressure
    return pressure - data.floating.means(cells, pressure)
