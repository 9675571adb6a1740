"""The field's benchmarks with every scheme: the error, its bounds, and their ratios, as Markdown tables.

    python benchmarks/field.py [benchmarks | meshes] [--only TEXT ...] [--data FOLDER]

`benchmarks` runs FVCA5, FVCA6 and Kellogg's problem. `meshes` runs a linear, a smooth and the torsion problem on every
mesh of the data folder. The status is 1 if a bound fails, a linear pressure is missed, or `sharp` is above its target.
"""

import argparse
import math
import os
import sys
from dataclasses import dataclass
from pathlib import Path

import field_problems as problems
from mpi4py import MPI

import aposteriori_fenicsx as ap

SCHEMES = ("hfv", "mimetic", "vem", "hho", "mpfa", "tpfa", "mixed")
METHODS = ("polygonal", "triangular", "sharp")
CONVEX, HARD, KELLOGG = 1.2, 1.5, 2.5
# The meshes with distorted or concave cells, or with warped faces.
HARD_MESHES = ("mesh4_", "Ulike", "Maze", "ConvexConcave", "Lshape", "gdual", "RandMesh", "cube1m", "and_two_poly")
# Below this share of the flux's norm a solution counts as exact, and a ratio would be one of rounding errors.
EXACT = 1e-8
SQUARE = [[-1, -1], [1, 1]]

BENCHMARKS = [
    ("FVCA5 1.1", problems.FVCA5_1_1, "fvca5/mesh1_3.typ2", CONVEX),
    ("FVCA5 1.1", problems.FVCA5_1_1, "fvca5/mesh4_2.typ2", HARD),
    ("FVCA5 1.2", problems.FVCA5_1_2, "fvca5/mesh1_3.typ2", CONVEX),
    ("FVCA5 1.2", problems.FVCA5_1_2, "fvca5/mesh3_3.typ2", CONVEX),
    ("FVCA5 3", problems.fvca5_3(), "fvca5/mesh2_3.typ2", CONVEX),
    ("FVCA5 4", problems.fvca5_4(), "fvca5/mesh5.typ2", None),
    ("FVCA5 4", problems.fvca5_4(), "fvca5/mesh5_reg.typ2", None),
    ("FVCA5 5", problems.fvca5_5(), "fvca5/mesh2_3.typ2", CONVEX),
    ("FVCA5 6", problems.fvca5_6(), "fvca5/mesh6.typ2", CONVEX),
    ("FVCA5 6", problems.fvca5_6(), "fvca5/mesh7.typ2", CONVEX),
    ("FVCA5 7", problems.fvca5_7(), "fvca5/mesh6.typ2", CONVEX),
    ("FVCA6 1", problems.FVCA6_1, "rf_voronoi/voro-4.ele", CONVEX),
    ("FVCA6 1", problems.FVCA6_1, "fvca6/checkerboard_2x2x2_new.msh", CONVEX),
    ("FVCA6 1", problems.FVCA6_1, "fvca6/RandMesh4.msh", HARD),
    ("Kellogg 0.5", problems.kellogg(0.5), ("cartesian", [16, 16], SQUARE), KELLOGG),
    ("Kellogg 0.1", problems.kellogg(0.1), ("cartesian", [16, 16], SQUARE), KELLOGG),
    ("Kellogg 0.1", problems.kellogg(0.1), ("simplex", 512, SQUARE), KELLOGG),
]


@dataclass
class Run:
    """A bound and the true error."""

    bound: ap.Bound
    error: float

    @property
    def exact(self) -> bool:
        return self.error < EXACT * self.bound.flux_norm

    def effectivity(self) -> float:
        return self.bound.estimates["sharp"] / self.error

    def faults(self, target: float | None) -> list[str]:
        bound = self.bound
        if bound.indicative or bound.solution.failed:
            return [" ".join(bound.warnings)]
        if min(bound.estimates.values()) < self.error or (bound.lower or 0) > self.error + 1e-12 * bound.flux_norm:
            return [f"THE BOUND FAILS: {bound.lower} ≤ {self.error} ≤ {bound.estimates} is false"]
        if target and not self.exact and self.effectivity() > target:
            return [f"sharp is {self.effectivity():.2f} times the error, and the target is {target}"]
        return []


def energy(bound: ap.Bound) -> float:
    """J = ‖u_h‖² + 2 <g, u_h·n>. With a constant source and g on the whole boundary, error² = J(u_h) - J(u)."""
    solution = bound.solution.on_simplices or bound.solution
    faces, boundary = solution.mesh.faces, solution.data.boundary
    rows = faces.of_sides(boundary.sides)
    flows = solution.face_flux[rows] * faces.side_shares.ravel()[boundary.sides] * faces.layout.is_owned[rows]
    return bound.flux_norm**2 + 2 * solution.mesh.comm.allreduce(flows @ boundary.means)


def least_energy(problem: ap.Darcy) -> float:
    """A number that J(u) does not exceed, from a fine mesh of the unit square and its lower bound."""
    bound = ap.estimate(ap.solve(ap.generate_mesh("cartesian", [160, 160]), problem, "mimetic"), lower=True)
    return energy(bound) - bound.lower**2


def run(mesh: ap.Mesh, problem: ap.Darcy, scheme: str, least: float | None = None, **options) -> Run | None:
    """None if the scheme refuses the mesh. With `least` for J(u), the error comes from `energy`."""
    try:
        solution = ap.solve(mesh, problem, scheme)
    except ap.InputError as error:
        if f"the scheme {scheme}" in str(error):
            return None
        raise
    bound = ap.estimate(solution, **options)
    return Run(bound, bound.error if least is None else math.sqrt(energy(bound) - least))


def row(*cells: object) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*titles: str) -> None:
    row(*titles)
    row(*["---"] * len(titles))


def benchmarks(data: Path, only: list[str]) -> list[str]:
    faults = []
    heading("Problem, mesh", "Scheme", "Error ÷ ‖u_h‖", "Upper ÷ ‖u_h‖", "lower", *METHODS)
    for name, problem, source, target in BENCHMARKS:
        label = f"{name}, {Path(source).stem if isinstance(source, str) else source[0]}"
        if not any(text in label for text in only):
            continue
        mesh = ap.read_mesh(data / source) if isinstance(source, str) else ap.generate_mesh(*source)
        least = least_energy(problem) if problem.exact is None else problems.LEAST_ENERGIES.get(name)
        for scheme in SCHEMES:
            found = run(mesh, problem, scheme, least, methods=METHODS, lower=True)
            bound = found.bound
            ratios = [f"{value / found.error:.2f}" for value in (bound.lower, *bound.estimates.values())]
            error, upper = (f"{value / bound.flux_norm:.3g}" for value in (found.error, min(bound.estimates.values())))
            row(label * (scheme == SCHEMES[0]), scheme, error, upper, *([""] * 4 if found.exact else ratios))
            faults += [f"{label}, {scheme}: {fault}" for fault in found.faults(target)]
    return faults


def meshes(data: Path, only: list[str]) -> list[str]:
    """Each cell has the largest effectivity of `sharp` over the problems."""
    faults = []
    heading("Mesh", "Cells", "Target", *SCHEMES)
    for path in sorted([*data.glob("*/*.*"), *data.glob("*/*/polyMesh")]):
        label = str(path.relative_to(data))
        if path.suffix in (".txt", ".node") or path.stem == "two_polyhedra" or not any(text in label for text in only):
            continue
        mesh, target = ap.read_mesh(path), HARD if any(part in label for part in HARD_MESHES) else CONVEX
        worst = dict.fromkeys(SCHEMES, 0.0)
        for name, (problem, least) in problems.for_any_mesh(mesh).items():
            for scheme in SCHEMES:
                if found := run(mesh, problem, scheme, least):
                    worst[scheme] = max(worst[scheme], 0.0 if found.exact else found.effectivity())
                    faults += [f"{label}, {name}, {scheme}: {fault}" for fault in found.faults(target)]
                    miss = max(found.bound.estimates.values()) / found.bound.flux_norm
                    if name == "linear" and scheme != "tpfa" and miss > EXACT:
                        faults.append(f"{label}, {scheme}: a linear pressure has the estimate {miss:.2g} ‖u_h‖")
        row(label, mesh.cell_count, target, *(f"{ratio:.2f}" if ratio else "refused" for ratio in worst.values()))
    return faults


def main() -> int:
    parts, public = {"benchmarks": benchmarks, "meshes": meshes}, Path(__file__).resolve().parents[2] / "shared/data"
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", nargs="?", choices=parts, default="benchmarks")
    parser.add_argument(
        "--only", nargs="+", default=[""], metavar="TEXT", help="the rows whose name holds any of these"
    )
    parser.add_argument("--data", type=Path, default=os.environ.get("APOSTERIORI_DATA", public), metavar="FOLDER")
    arguments = parser.parse_args()
    if not (arguments.data / "meshes").is_dir():
        parser.error(f"{arguments.data} has no folder meshes; give --data, or set APOSTERIORI_DATA")
    faults = parts[arguments.part](arguments.data / "meshes", arguments.only)
    if MPI.COMM_WORLD.rank == 0:
        print(*faults, sep="\n", end="\n" * bool(faults), file=sys.stderr)
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
