"""Guaranteed error bounds for Darcy flow on polygonal and polyhedral meshes.

The names below are the public interface. The subpackages are private and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .errors import ComputationError as ComputationError
    from .errors import InputError as InputError
    from .estimators.bound import Bound as Bound
    from .estimators.estimation import estimate as estimate
    from .io.case.reading import Case as Case
    from .io.case.reading import read_case as read_case
    from .io.foreign import read_solution as read_solution
    from .io.foreign import write_solution as write_solution
    from .io.plots.maps import plot_cells as plot_cells
    from .io.plots.steady import plot as plot
    from .io.plots.steady import plot_convergence as plot_convergence
    from .io.read import read_mesh as read_mesh
    from .io.steady_results import write_results as write_results
    from .io.vtu_writer import write_mesh as write_mesh
    from .io.vtu_writer import write_vtu as write_vtu
    from .mesh.agglomeration import agglomerate as agglomerate
    from .mesh.generation import generate_mesh as generate_mesh
    from .mesh.mesh import Mesh as Mesh
    from .problems.problem import Boundary as Boundary
    from .problems.problem import CellArray as CellArray
    from .problems.problem import Darcy as Darcy
    from .schemes.foreign import foreign_solution as foreign_solution
    from .schemes.solution import Solution as Solution
    from .schemes.solving import solve as solve

# Names load on first use, so that the command answers --help without starting MPI, PETSc or Numba.
_MODULES = {
    "Bound": "estimators.bound",
    "Boundary": "problems.problem",
    "Case": "io.case.reading",
    "CellArray": "problems.problem",
    "ComputationError": "errors",
    "Darcy": "problems.problem",
    "InputError": "errors",
    "Mesh": "mesh.mesh",
    "Solution": "schemes.solution",
    "agglomerate": "mesh.agglomeration",
    "estimate": "estimators.estimation",
    "foreign_solution": "schemes.foreign",
    "generate_mesh": "mesh.generation",
    "plot": "io.plots.steady",
    "plot_cells": "io.plots.maps",
    "plot_convergence": "io.plots.steady",
    "read_case": "io.case.reading",
    "read_mesh": "io.read",
    "read_solution": "io.foreign",
    "solve": "schemes.solving",
    "write_mesh": "io.vtu_writer",
    "write_results": "io.steady_results",
    "write_solution": "io.foreign",
    "write_vtu": "io.vtu_writer",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
