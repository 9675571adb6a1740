"""Small runs that between them call the kernels of ordinary work, so that those are compiled and stored."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from mpi4py import MPI

from .. import reservoir
from ..adaptivity.refining import adapt
from ..estimators.nonconformity import METHODS
from ..io.cases.examples import examples
from ..io.decks import read_deck
from ..io.meshes.reading import read_mesh
from ..io.meshes.vtu_writer import write_mesh
from ..io.programs.reading import read_solution
from ..io.programs.solution_archive import write_solution
from ..mesh.agglomeration import agglomerate
from ..mesh.generation import generate_mesh
from ..mesh.quality import describe
from ..problems.laws import Forchheimer
from ..problems.problem import Barrier, Boundary, Darcy, Leak, Probe, Well
from ..runs.reservoir import run_deck
from ..runs.steady import write_results
from ..schemes.registry import SCHEMES
from ..solvers.estimate import estimate
from ..solvers.solve import solve

_DOMAINS = {2: "unit-square", 3: "unit-cube"}
_ENDS = (Boundary(group="xmin", pressure=1.0), Boundary(group="xmax", pressure=0.0))
# Enough cells for multigrid to make a coarser level.
_CELLS = {2: 400, 3: 125}


def compile_kernels(progress: Callable[[str], None]) -> list[str]:
    """Make the runs, and return their names. Collective; on several ranks, the kernels of communication compile too."""
    runs: dict[str, Callable[[Path], None]] = {}
    for d in _DOMAINS:
        runs[f"meshes in {d}D"] = partial(_meshes, d)
        runs[f"bounds in {d}D"] = partial(_bounds, d)
        runs[f"groundwater in {d}D"] = partial(_groundwater, d)
    runs["black oil"] = _black_oil
    if find_spec("opm"):
        runs["a deck"] = _deck
    with _scratch_folder() as folder:
        for name, run in runs.items():
            progress(f"compiling for {name}")
            run(folder)
    return list(runs)


@contextmanager
def _scratch_folder() -> Iterator[Path]:
    """Ranks on several machines write into one file, and only their working folder is likely to be shared."""
    comm = MPI.COMM_WORLD
    if comm.rank > 0:
        yield Path(comm.bcast(None))
        return
    with tempfile.TemporaryDirectory(prefix="aposteriori-", dir=None if comm.size == 1 else ".") as folder:
        yield Path(comm.bcast(folder))


def _meshes(d: int, folder: Path) -> None:
    """Generate, merge, write, read and refine meshes."""
    for kind in ("voronoi", "cartesian", "simplex"):
        mesh = generate_mesh(kind, _CELLS[d], _DOMAINS[d])
        write_mesh(folder / "mesh.vtu", mesh)
        describe(read_mesh(folder / "mesh.vtu"))
    write_mesh(folder / "merged.vtu", agglomerate(mesh, 10))
    problem = Darcy(source=1.0, boundaries=_ENDS)
    history = list(adapt(read_mesh(folder / "merged.vtu"), problem, 1e-6, levels=2))
    write_results(folder, history[-1], history=history)


def _bounds(d: int, folder: Path) -> None:
    """All schemes and estimates, with a permeability that is constant and with one that is not."""
    mesh = generate_mesh("voronoi", _CELLS[d], _DOMAINS[d])
    for permeability in (1.0, "1 + x*y"):
        problem = Darcy(permeability=permeability, source="sin(x)", boundaries=_ENDS)
        write_results(folder, estimate(solve(mesh, problem), list(METHODS), lower=True, flow_rate=["xmax"]))
        estimate(solve(mesh, Darcy(permeability=permeability, exact="sin(x) * y"), stop="adaptive"), lower=True)
    problem = Darcy(source=1.0, boundaries=_ENDS)
    for scheme in SCHEMES:
        estimate(solve(mesh, problem, scheme))
    write_solution(folder / "solution.npz", solve(mesh, problem))
    estimate(read_solution(folder / "solution.npz", problem))
    estimate(solve(mesh, Darcy(boundaries=_ENDS, law=Forchheimer(beta=1.0))))


def _groundwater(d: int, folder: Path) -> None:
    """A well, leaks of both kinds, barriers of both kinds and probes, on a mesh that follows none of them."""
    at = [0.7, 0.4, 0.3][:d]
    problem = Darcy(
        boundaries=_ENDS,
        wells=[Well(at=at, to=[0.7, 0.5, 0.7] if d == 3 else None, radius=0.01, rate=-1.0)],
        leaks=[
            Leak(where="x < 0.2", conductance=1.0, pressure=0.0),
            Leak(where="x == 0.9", conductance=1.0, pressure=0.0, floor=0.0),
        ],
        barriers=[Barrier(where="x == 0.3 and y > 0.5"), Barrier(where="x == 0.4", resistance=1.0)],
        probes=[Probe(where="x > 0.8 and y > 0.55"), *[Probe(at=at, radius=0.01)] * (d == 2)],
    )
    mesh = generate_mesh("cartesian", [3] * d, _DOMAINS[d])
    write_results(folder, estimate(solve(mesh, problem), lower=True, flow_rate=["xmax"]))


def _black_oil(folder: Path) -> None:
    """A time step with three phases and dissolved gas, which most decks have and the built-in one has not."""
    bar = 1e5
    linear = reservoir.Curve([0, 1], [0, 1])
    saturated = reservoir.PressureTable([20 * bar], [1.1], [1.5e-3])
    rich = reservoir.PressureTable([300 * bar, 500 * bar], [1.6, 1.53], [6e-4, 8e-4])
    gas = reservoir.PressureTable([20 * bar, 500 * bar], [0.055, 0.0026], [1e-5, 4e-5])
    oil = reservoir.LiveOil([15, 200], [saturated, rich])
    well = reservoir.Well(name="well", cells=[0], factors=[1e-13], control=reservoir.Producer(pressure=200 * bar))
    mesh = generate_mesh("cartesian", [8, 8, 4], [[0, 0, 0], [800, 800, 40]])
    model = reservoir.Model(
        grid=reservoir.Grid(mesh=mesh, permeability=1e-13),
        fluids=[reservoir.BlackOil(oil=oil, gas=gas, water=reservoir.Liquid(viscosity=5e-4))],
        saturation_functions=[
            reservoir.SaturationFunctions(water=linear, oil_in_water=linear, gas=linear, oil_in_gas=linear)
        ],
        initial=[reservoir.Equilibrium(depth=0, pressure=260 * bar, ratios=reservoir.Curve([0], [120]))],
        schedule=[reservoir.Period(end=10 * reservoir.DAY, wells=[well])],
    )
    for adapted in ("solvers", "all"):
        list(reservoir.simulate(model, reservoir.Options(adapt=adapted)))


def _deck(folder: Path) -> None:
    """The first report steps of the built-in deck."""
    deck = read_deck(examples()["waterflood"].path)
    for adapted in ("solvers", "all"):
        run_deck(deck, reservoir.Options(adapt=adapted), folder, watch=lambda report: report.index == 1)
