"""Run as a script, this prints what some solves give; the tests compare that across numbers of ranks."""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture(scope="module")
def runs(mpirun):
    finished = {ranks: mpirun(ranks, "-m", "mpi4py", __file__) for ranks in (1, 2, 3)}
    for run in finished.values():
        assert run.returncode == 0, run.stderr
    return {ranks: json.loads(run.stdout) for ranks, run in finished.items()}


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.parametrize(("kind", "tolerance"), [("exact", 0.0), ("close", 1e-6), ("iterated", 2e-3)])
def test_results_do_not_depend_on_the_number_of_ranks(runs, ranks, kind, tolerance):
    for name, expected in runs[1][kind].items():
        slack = tolerance * np.abs(expected).max() if tolerance else 0
        assert runs[ranks][kind][name] == (pytest.approx(expected, abs=slack) if tolerance else expected), name


def results():
    from known_problems import CORNER, DROP, GUARANTEED, TENSORS, assert_holds, checkerboard, mesh

    import aposteriori_fenicsx as ap

    exact, close, iterated = {}, {}, {}

    def record(name, solution, methods=GUARANTEED, **options):
        bound, cells = ap.estimate(solution, methods, **options), solution.mesh
        if bound.error is not None:
            assert_holds(bound)
        close[f"{name} pressure"] = cells.gather(solution.pressure).tolist()
        for method, vector in bound.estimate_cells.items():
            if method != "sharp":
                close[f"{name} {method}"] = cells.gather(vector.array).tolist()
        limits = [end for flow in bound.boundary_flux.values() for end in (flow.lower, flow.upper)]
        iterated[name] = [value for value in (bound.upper, bound.lower, bound.error, *limits) if value is not None]

    wavy = ap.Darcy(permeability=TENSORS[2], exact="exp(x)*sin(5*y)")
    for scheme in ("hfv", "tpfa", "mixed"):
        record(scheme, ap.solve(mesh("voronoi", 150), wavy, scheme), lower=True)
    record("3D", ap.solve(mesh("agglomerated", 30, "unit-cube"), replace(wavy, permeability=TENSORS[3])), lower=True)
    record("one cell", ap.solve(mesh("cartesian", 1), wavy), lower=True)
    record("varying", ap.solve(mesh("voronoi", 50), replace(wavy, permeability="exp(x*y)")))
    record(
        "floating",
        ap.solve(mesh("voronoi", 90), ap.Darcy(source="cos(pi*x)", boundaries=[ap.Boundary(flux=0)])),
        lower=True,
    )
    board = ap.Darcy(permeability=checkerboard(9, 1), boundaries=DROP)
    record("bracket", ap.solve(mesh("cartesian", 100), board), flow_rate=["xmax"])
    solution = ap.solve(
        mesh("voronoi", 150), ap.Darcy(exact="1 - x", boundaries=[DROP[0], ap.Boundary(group="xmax", flux=1)])
    )
    noise = 1 + 0.1 * np.sin(1e3 * solution.mesh.faces.centroids.sum(axis=1))
    record("unbalanced", replace(solution, face_flux=noise * solution.face_flux), lower=True)
    for scheme in ("hfv", "tpfa"):
        record(f"nonlinear {scheme}", ap.solve(mesh("cartesian", 64), replace(wavy, law=ap.Saturating(1, 10)), scheme))
    for stop in ({"max_iterations": 2}, {"stop": "adaptive"}):
        assert_holds(ap.estimate(ap.solve(mesh("voronoi", 900), wavy, **stop)))

    runs = {
        driver: ap.adapt(mesh("cartesian", 48, "l-shape"), ap.Darcy(exact=CORNER), 0, driver=driver, levels=4)
        for driver in ("polygonal", "sharp")
    }
    for name, run in (runs | {"goal": ap.adapt(mesh("cartesian", 16), board, 0, goal="xmax", levels=4)}).items():
        last = list(run)[-1].solution.mesh
        exact[f"{name} volumes"] = last.gather(last.volumes).round(12).tolist()

    for name, bad in {
        "permeability": np.where(np.arange(150) == 149, -1.0, 1.0),
        "source": "1/(x < 0.98 or y < 0.98)",
    }.items():
        with pytest.raises(ap.InputError) as refusal:
            ap.solve(mesh("voronoi", 150), ap.Darcy(**{name: bad}))
        exact[f"bad {name}"] = str(refusal.value).split(" at (")[0]
    return {"exact": exact, "close": close, "iterated": iterated}


if __name__ == "__main__":
    from mpi4py import MPI

    sys.path.insert(0, str(Path(__file__).parent.parent))
    found = results()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
