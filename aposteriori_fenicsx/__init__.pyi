# The public names. Type checkers read this file, and so does `__init__.py`, which loads each name on first use.

from . import reservoir as reservoir
from .adaptivity.comparison import compare as compare
from .adaptivity.refining import adapt as adapt
from .adaptivity.refining import relative_bound as relative_bound
from .adaptivity.upscaling import effective_permeability as effective_permeability
from .errors import ComputationError as ComputationError
from .errors import InputError as InputError
from .estimators.bound import Bound as Bound
from .estimators.functions import Functions as Functions
from .estimators.functions import to_dolfinx as to_dolfinx
from .io.cases.reading import Case as Case
from .io.cases.reading import read_case as read_case
from .io.decks import Deck as Deck
from .io.decks import read_deck as read_deck
from .io.meshes.reading import read_mesh as read_mesh
from .io.meshes.vtu_writer import write_mesh as write_mesh
from .io.meshes.vtu_writer import write_vtu as write_vtu
from .io.programs.solution_archive import read_solution as read_solution
from .io.programs.solution_archive import write_solution as write_solution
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
from .reporting.plots.comparison import plot_comparison as plot_comparison
from .reporting.plots.maps import plot_cells as plot_cells
from .reporting.plots.steady import plot as plot
from .reporting.plots.steady import plot_convergence as plot_convergence
from .reservoir.options import Options as Options
from .reservoir.simulation import simulate as simulate
from .runs.reservoir import Run as Run
from .runs.reservoir import run_deck as run_deck
from .runs.steady import write_results as write_results
from .schemes.foreign import foreign_solution as foreign_solution
from .schemes.raviart_thomas import dolfinx_solution as dolfinx_solution
from .schemes.solution import Solution as Solution
from .solvers.estimate import estimate as estimate
from .solvers.solve import solve as solve

__version__: str
