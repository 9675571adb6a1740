"""What the commands on a case file share. It is slow to import, so they import it when they run."""

from collections.abc import Sequence
from pathlib import Path

from ..adaptivity.history import Level
from ..estimators.bound import Bound
from ..estimators.estimation import estimate
from ..io.case.reading import Case, read_case
from ..io.steady_results import steady_result, write_folder
from ..io.text import naming
from ..io.wording import counted, flow, nearest, rounded_down, rounded_up, verdict
from ..schemes.solving import solve
from .command import Outcome, columns
from .console import Console


def load_case(path: Path, console: Console, solution: Path | None = None) -> Case:
    """Read the case, and say so."""
    console.progress(f"reading {path} and making its mesh")
    return read_case(path, solution=solution)


def solve_case(case: Case, folder: Path | None, console: Console) -> Outcome:
    """Solve once, unless the case comes with a solution, and bound the error."""
    cells = counted(case.mesh.cell_count, "cell")
    with naming(case.path):
        console.progress(f"solving on {cells}")
        solution = case.solution or solve(case.mesh, case.problem, **case.solver)
        console.progress(f"bounding the error on {cells}")
        bound = estimate(solution, **case.estimate)
    return concluded(case, bound, (), folder, console)


def concluded(
    case: Case, bound: Bound, levels: Sequence[Level], folder: Path | None, console: Console, failure: str | None = None
) -> Outcome:
    """Write the results, if there is a folder for them, and put them into words."""
    result = steady_result(bound, levels, case, console.seconds)
    result["warnings"] += [failure] if failure else []
    if folder:
        console.progress(f"writing {folder}")
        write_folder(folder, bound, levels, case, result)
    return Outcome(result, _lines(bound, len(levels), console.seconds), folder, failure or solver_failure(bound))


def solver_failure(bound: Bound) -> str | None:
    """Why the run counts as failed, if its solver did."""
    return "The solver did not converge. The result is for where it stopped." if bound.solution.failed else None


def _lines(bound: Bound, meshes: int, seconds: float) -> list[str]:
    solution, mesh = bound.solution, bound.solution.mesh
    sizes = [
        f"estimated at {nearest(bound.estimates[bound.method])}" if bound.upper is None else None,
        None if bound.upper is None else f"at most {rounded_up(bound.upper, 4)}",
        None if bound.lower is None else f"at least {rounded_down(bound.lower, 4)}",
        None if bound.error is None else f"truly {nearest(bound.error, 4)}",
    ]
    run = f"{counted(mesh.cell_count, 'cell')} in {mesh.dimension}D"
    run += f" (the last of {meshes} meshes)" * (meshes > 1) + f", scheme {solution.scheme}"
    run += f", {mesh.comm.size} ranks" * (mesh.comm.size > 1) + f", {seconds:.1f} s"
    rows = [
        ("error (energy norm)", f"{', '.join(filter(None, sizes))}; the flux's norm is {nearest(bound.flux_norm, 4)}"),
        *((f"flow out of {name}", flow(flux)) for name, flux in bound.boundary_flux.items()),
        ("run", run),
    ]
    return [verdict(bound), *columns(rows)]
