# The public names. Type checkers read this file, and so does `__init__.py`, which loads each name on first use.

from . import reservoir as reservoir
from .adaptivity.comparison import compare as compare
from .adaptivity.estimating import estimate as estimate
from .adaptivity.refining import adapt as adapt
from .adaptivity.refining import relative_bound as relative_bound
from .adaptivity.solving import solve as solve
from .adaptivity.upscaling import effective_permeability as effective_permeability
from .errors import ComputationError as ComputationError
from .errors import InputError as InputError
from .estimators.bound import Bound as Bound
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

__version__: str
