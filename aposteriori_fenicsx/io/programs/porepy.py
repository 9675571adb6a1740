"""PorePy's grids, data dictionaries and models. They are known by their attributes, so PorePy is never imported."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ...errors import InputError
from ...kernels.types import FloatArray
from ...mesh.polytopes import OUTSIDE
from ...parallel.failure import failing_together
from ...problems.problem import Darcy
from ...schemes.foreign_arrays import checked_arrays
from ...schemes.solution import Solution
from .program_run import PERMEABILITY, CellSource, FaceConditions, ProgramRun, Unreadable, values_for
from .sharing import shared_solution, with_permeability

type Parameters = Mapping[str, Any]

# A vector source that varies by less than this share is one vector, computed in each cell.
_ROUNDING = 1e-12


def porepy_solution(
    grid: Any,
    problem: Darcy | None = None,
    *,
    data: Mapping[str, Any] | None = None,
    pressure: ArrayLike | None = None,
    flux: ArrayLike | None = None,
    keyword: str = "flow",
    comm: MPI.Comm | None = None,
    slits: str | None = None,
) -> Solution:
    """A solution by PorePy, on a grid without fractures. Collective; only the objects of rank 0 are read.

    Args:
        grid: A `Grid`; a `MixedDimensionalGrid` with one subdomain, which brings its `data`; or a model that has been
            run, such as `SinglePhaseFlow`, which brings everything. A model's flux is its `darcy_flux`, which leaves
            the viscosity out, so its K is the permeability alone.
        problem: By default the one in the parameters of `data`: the tensor, the conditions, the source and the vector
            source. One that is given is completed as in `read_solution`.
        data: The grid's dictionary, as `Tpfa` and `Mpfa` take it.
        pressure: By cell.
        flux: By face, along PorePy's normals. By default it is computed with the discretisation in `data`.
        keyword: That of the discretisation.
        comm: The ranks that share the mesh; all by default.
        slits: As for `foreign_solution`.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    run = None
    gravity = None
    with failing_together(comm):
        if comm.rank == 0:
            model = grid if hasattr(grid, "equation_system") else None
            subdomain, own_data = _subdomain(grid if model is None else model.mdg)
            data = own_data if data is None else data
            keyword = getattr(model, "darcy_keyword", keyword)
            parameters = data.get("parameters", {}).get(keyword, {})
            if model is not None:
                parameters = {**parameters, **_model_parameters(model, subdomain)}
                pressure = _evaluated(model, model.pressure([subdomain])) if pressure is None else pressure
                flux = _evaluated(model, model.darcy_flux([subdomain])) if flux is None else flux
            if flux is None and pressure is not None:
                matrices = data.get("discretization_matrices", {}).get(keyword, {})
                flux = _discrete_flux(matrices, parameters, values_for("pressure", pressure, *_cells(subdomain)))
            run = _run(subdomain, parameters, pressure, flux)
            if problem is None:
                gravity = _gravity(subdomain, parameters)
                if run.conditions is None or PERMEABILITY not in run.arrays.polytopes.cell_data:
                    raise InputError(
                        f'give a problem, or data whose parameters for {keyword!r} hold "second_order_tensor" and "bc"'
                    )
    gravity = comm.bcast(gravity)
    return shared_solution(comm, run, problem or with_permeability(Darcy(gravity=gravity)), slits=slits)


def _cells(grid: Any) -> tuple[int, str]:
    return grid.cell_faces.shape[1], "cells"


def _subdomain(grid: Any) -> tuple[Any, Mapping[str, Any]]:
    """The one grid, and its data if it comes with any."""
    data = {}
    if hasattr(grid, "subdomains"):
        subdomains = grid.subdomains()
        if len(subdomains) != 1:
            raise InputError(f"the grid has {len(subdomains)} subdomains; fractures and wells as grids are not read")
        data = grid.subdomain_data(subdomains[0])
        grid = subdomains[0]
    if not all(hasattr(grid, name) for name in ("dim", "nodes", "face_nodes", "cell_faces")):
        raise InputError(f"a PorePy grid or model is needed, not a {type(grid).__name__}")
    if grid.dim not in (2, 3):
        raise InputError(f"the grid has {grid.dim} dimensions, and must have 2 or 3")
    if np.size(getattr(grid, "periodic_face_map", ())):
        raise InputError("the grid has periodic faces, and there are no periodic conditions here")
    return grid, data


def _evaluated(model: Any, operator: Any) -> FloatArray:
    """The value of an operator of automatic differentiation. Older versions of PorePy ask the operator for it."""
    system = model.equation_system
    return np.asarray(system.evaluate(operator) if hasattr(system, "evaluate") else operator.value(system))


def _model_parameters(model: Any, grid: Any) -> Parameters:
    """What a model keeps in operators, under the keys of a data dictionary."""
    has_source = _evaluated(model, model.fluid_source([grid])).any()
    return {
        "bc": model.bc_type_darcy_flux(grid),
        "bc_values": _evaluated(model, model.combine_boundary_operators_darcy_flux([grid])),
        "vector_source": _evaluated(model, model.vector_source_darcy_flux([grid])),
        "source": Unreadable("the model's source is one of mass, and its darcy_flux is not") if has_source else None,
    }


def _discrete_flux(matrices: Mapping[str, Any], parameters: Parameters, pressure: FloatArray) -> FloatArray:
    if not {"flux", "bound_flux"} <= matrices.keys() or "bc_values" not in parameters:
        raise InputError('give the flux, or data with "bc_values" that Tpfa or Mpfa has discretised')
    terms = [(matrices["flux"], pressure), (matrices["bound_flux"], parameters["bc_values"])]
    if "vector_source" in parameters and "vector_source" in matrices:
        terms.append((matrices["vector_source"], parameters["vector_source"]))
    if any(matrix.shape[1] != np.size(values) for matrix, values in terms):
        raise InputError("the discretisation in the data is that of another grid")
    return np.sum([matrix @ np.ravel(values) for matrix, values in terms], axis=0)


def _run(grid: Any, parameters: Parameters, pressure: ArrayLike | None, flux: ArrayLike | None) -> ProgramRun:
    # The incidence is +1 where a face's normal points out of the cell.
    incidence = grid.cell_faces.tocoo()
    face_cells = np.full((incidence.shape[0], 2), OUTSIDE)
    listed = incidence.data != 0
    face_cells[incidence.row[listed], (incidence.data[listed] < 0).astype(int)] = incidence.col[listed]
    loops = grid.face_nodes.tocsc()
    arrays = checked_arrays(
        {
            "points": np.transpose(grid.nodes),
            "face_points": loops.indices,
            "face_offsets": loops.indptr,
            "face_cells": face_cells,
            "flux": flux,
            "pressure": pressure,
        }
    )
    if "second_order_tensor" in parameters:
        tensors = np.moveaxis(parameters["second_order_tensor"].values[: grid.dim, : grid.dim], 2, 0)
        cell_data = {PERMEABILITY: tensors.reshape(len(tensors), -1)}
        arrays = replace(arrays, polytopes=replace(arrays.polytopes, cell_data=cell_data))
    source = parameters.get("source")
    if source is not None and not isinstance(source, Unreadable):
        source = CellSource(values_for("source", source, *_cells(grid)))
    return ProgramRun(arrays=arrays, conditions=_conditions(parameters, face_cells), source=source)


def _conditions(parameters: Parameters, face_cells: Any) -> FaceConditions | Unreadable | None:
    """PorePy's Neumann values are total flows out of the domain."""
    if "bc" not in parameters or "bc_values" not in parameters:
        return None
    kinds = parameters["bc"]
    if np.any(getattr(kinds, "is_rob", False)):
        return Unreadable("the data have Robin conditions")
    values = values_for("bc_values", parameters["bc_values"], len(face_cells), "faces")
    is_dirichlet = values_for("bc.is_dir", kinds.is_dir, len(face_cells), "faces") > 0
    is_neumann = ~is_dirichlet & (face_cells.min(axis=1) == OUTSIDE)
    return FaceConditions(np.where(is_dirichlet, values, np.nan), np.where(is_neumann, values, np.nan))


def _gravity(grid: Any, parameters: Parameters) -> list[float] | None:
    """The vector source, which is G in u = -K(∇p - G)."""
    if not np.any(parameters.get("vector_source", 0)):
        return None
    vectors = np.ravel(parameters["vector_source"])
    if len(vectors) in (grid.dim * _cells(grid)[0], 3 * _cells(grid)[0]):
        vectors = vectors.reshape(_cells(grid)[0], -1)[:, : grid.dim]
        if np.ptp(vectors, axis=0).max() <= _ROUNDING * np.abs(vectors).max():
            return list(map(float, vectors[0]))
    raise InputError("the vector source is not one vector for all cells, as gravity is; give a problem")
