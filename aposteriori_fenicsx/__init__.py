"""Guaranteed error bounds for Darcy flow on polygonal and polyhedral meshes.

The names below are the public interface. So are those of `reservoir`; all else is private and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .adaptivity.comparison import compare as compare
    from .adaptivity.refining import adapt as adapt
    from .adaptivity.refining import relative_bound as relative_bound
    from .adaptivity.solving import solve as solve
    from .adaptivity.upscaling import effective_permeability as effective_permeability
    from .errors import ComputationError as ComputationError
    from .errors import InputError as InputError
    from .estimators.bound import Bound as Bound
    from .estimators.estimation import estimate as estimate
    from .estimators.functions import Functions as Functions
    from .estimators.functions import to_dolfinx as to_dolfinx
    from .io.case.reading import Case as Case
    from .io.case.reading import read_case as read_case
    from .io.deck import Deck as Deck
    from .io.deck import read_deck as read_deck
    from .io.foreign import read_solution as read_solution
    from .io.foreign import write_solution as write_solution
    from .io.plots.comparison import plot_comparison as plot_comparison
    from .io.plots.maps import plot_cells as plot_cells
    from .io.plots.steady import plot as plot
    from .io.plots.steady import plot_convergence as plot_convergence
    from .io.read import read_mesh as read_mesh
    from .io.runs.running import Run as Run
    from .io.runs.running import run_deck as run_deck
    from .io.steady_results import write_results as write_results
    from .io.vtu_writer import write_mesh as write_mesh
    from .io.vtu_writer import write_vtu as write_vtu
    from .mesh.agglomeration import agglomerate as agglomerate
    from .mesh.from_dolfinx import from_dolfinx as from_dolfinx
    from .mesh.generation import generate_mesh as generate_mesh
    from .mesh.mesh import Mesh as Mesh
    from .mesh.quality import describe as describe
    from .problems.laws import Forchheimer as Forchheimer
    from .problems.laws import MonotoneLaw as MonotoneLaw
    from .problems.laws import Saturating as Saturating
    from .problems.problem import Boundary as Boundary
    from .problems.problem import CellArray as CellArray
    from .problems.problem import Darcy as Darcy
    from .reservoir.options import Options as Options
    from .reservoir.simulation import simulate as simulate
    from .schemes.foreign import foreign_solution as foreign_solution
    from .schemes.raviart_thomas import dolfinx_solution as dolfinx_solution
    from .schemes.solution import Solution as Solution

# Names load on first use, so that the command answers --help without starting MPI, PETSc or Numba.
_MODULES = {
    "Bound": "estimators.bound",
    "Boundary": "problems.problem",
    "Case": "io.case.reading",
    "CellArray": "problems.problem",
    "ComputationError": "errors",
    "Darcy": "problems.problem",
    "Deck": "io.deck",
    "Forchheimer": "problems.laws",
    "Functions": "estimators.functions",
    "InputError": "errors",
    "Mesh": "mesh.mesh",
    "MonotoneLaw": "problems.laws",
    "Options": "reservoir.options",
    "Run": "io.runs.running",
    "Saturating": "problems.laws",
    "Solution": "schemes.solution",
    "adapt": "adaptivity.refining",
    "agglomerate": "mesh.agglomeration",
    "compare": "adaptivity.comparison",
    "describe": "mesh.quality",
    "dolfinx_solution": "schemes.raviart_thomas",
    "effective_permeability": "adaptivity.upscaling",
    "estimate": "estimators.estimation",
    "foreign_solution": "schemes.foreign",
    "from_dolfinx": "mesh.from_dolfinx",
    "generate_mesh": "mesh.generation",
    "plot": "io.plots.steady",
    "plot_cells": "io.plots.maps",
    "plot_comparison": "io.plots.comparison",
    "plot_convergence": "io.plots.steady",
    "read_case": "io.case.reading",
    "read_deck": "io.deck",
    "read_mesh": "io.read",
    "read_solution": "io.foreign",
    "relative_bound": "adaptivity.refining",
    "run_deck": "io.runs.running",
    "simulate": "reservoir.simulation",
    "solve": "adaptivity.solving",
    "to_dolfinx": "estimators.functions",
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
