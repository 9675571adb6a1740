"""PETSc's options reach each solver, and falsify nothing. Run as a script, it checks the solvers on several ranks."""

import subprocess
import sys
from pathlib import Path

import pytest
from mpi4py import MPI

sys.path.insert(0, str(Path(__file__).parents[1]))
from reservoir_cases import box, flood

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.linalg import krylov
from aposteriori_fenicsx.linalg.option_text import parse_options
from aposteriori_fenicsx.linalg.options import PetscOptions
from aposteriori_fenicsx.linalg.petsc import PETSc
from aposteriori_fenicsx.reservoir import Options, simulate

# K is in square metres, so that no absolute tolerance can pass unnoticed.
K = 1e-18
WAVY = ap.Darcy(permeability=K, exact="exp(x)*sin(3*y)")
LINEAR = ap.Darcy(permeability=K, exact="x - 2*y")
CHOICES = [
    "-ksp_type cg -pc_type gamg",
    "-pc_type none",
    "-ksp_type bcgs",
    "-ksp_type fgmres -pc_type asm -sub_pc_type lu -sub_pc_factor_zeropivot 0",
    "-ksp_type preonly -pc_type lu -pc_factor_mat_solver_type mumps",
]
RESERVOIR_CHOICES = [
    "-ksp_type fgmres -cpr_pc_type gamg",
    "-ksp_type gmres -pc_type asm",
    "-ksp_type preonly -pc_type lu -pc_factor_mat_solver_type mumps",
]


def cells():
    return ap.generate_mesh("voronoi", 60)


def check_exact(**options):
    """The scheme hfv is exact for a linear pressure."""
    solution = ap.solve(cells(), LINEAR, **options)
    assert not solution.failed and not solution.warnings, options
    assert solution.face_flux / K == pytest.approx(solution.mesh.faces.normals @ [-1.0, 2.0], abs=1e-7), options


def check_flood(petsc):
    """Whatever solves Newton's systems, the equations are the same."""
    model = flood("black oil", box([4, 3], [100.0, 100.0], comm=MPI.COMM_WORLD), count=1)
    close = {"adapt": "none", "newton_tolerance": 1e-8, "linear_tolerance": 1e-8}
    ours, theirs = (next(simulate(model, Options(**close, petsc=text))) for text in ("", petsc))
    assert theirs.warnings == ours.warnings
    assert theirs.wells.produced == pytest.approx(ours.wells.produced, rel=1e-5)


@pytest.mark.parametrize("petsc", CHOICES)
def test_any_solver_finds_the_exact_fluxes_and_stops_adaptively(petsc):
    check_exact(petsc=petsc)
    solution = ap.solve(cells(), WAVY, stop="adaptive", petsc=petsc)
    bound = ap.estimate(solution)
    assert not solution.failed
    assert bound.error <= bound.upper <= 2 * bound.error


@pytest.mark.parametrize("stop", ["residual", "adaptive"])
@pytest.mark.parametrize("petsc", ["-ksp_rtol 0.5", "-ksp_max_it 2", "-ksp_type richardson -pc_type none"])
def test_the_bound_holds_after_a_poor_solve(petsc, stop):
    solution = ap.solve(cells(), WAVY, stop=stop, max_iterations=50, petsc=petsc)
    poor = "-estimator_ksp_max_it 1 -estimator_pc_type none"
    poor += " -best_potential_ksp_type richardson -best_potential_pc_type none"
    bound = ap.estimate(solution, lower=True, petsc=f"{poor} -best_stream_ksp_type preonly")
    assert bound.lower <= bound.error <= bound.upper
    assert solution.failed or "rtol" in petsc or solution.iterations >= 50


def test_each_prefix_reaches_its_solver_with_an_assembled_matrix(capfd):
    prefixes = ["estimator_", "best_potential_", "best_stream_"]
    petsc = " ".join(f"-{prefix}pc_type gamg -{prefix}ksp_view" for prefix in prefixes)
    solution = ap.solve(cells(), WAVY, "tpfa", petsc="-pc_type jacobi -ksp_view")
    bound = ap.estimate(solution, lower=True, petsc=petsc)
    printed = capfd.readouterr().out
    assert all(f"KSP Object: ({prefix})" in printed for prefix in ["scheme_", *prefixes])
    assert "type: seqaij" in printed and "type: python" not in printed
    assert not [text for text in bound.warnings if "PETSc" in text]
    assert bound.lower <= bound.error <= bound.upper <= 1.05 * ap.estimate(solution).upper


def test_a_prefix_wins_and_the_database_is_left_as_it_was():
    with PetscOptions("-ksp_max_it 3 -pc_type none").applied():
        before = PETSc.Options().getAll()
        assert ap.solve(cells(), WAVY, petsc="-ksp_max_it 4").iterations == 4
        assert ap.solve(cells(), WAVY, petsc="-scheme_ksp_max_it 2 -ksp_max_it 4").iterations == 2
        with pytest.raises(ap.InputError, match="PC type nothing"):
            ap.solve(cells(), WAVY, petsc="-pc_type nothing")
        assert PETSc.Options().getAll() == before
        assert ap.solve(cells(), WAVY).iterations == 3
    check_exact()


def test_adaptive_stopping_says_why_it_cannot_stop_a_solver():
    with pytest.raises(ap.InputError, match="measures no residual"):
        ap.solve(cells(), WAVY, stop="adaptive", petsc="-ksp_norm_type none")


def test_adapt_warns_of_just_the_unused_option():
    petsc = "-pc_type gamg -best_potential_pc_type gamg -pc_tpye lu"
    for bound in ap.adapt(cells(), WAVY, 0.0, levels=2, petsc=petsc):
        assert [text for text in bound.warnings if "options: -pc_tpye lu." in text]


@pytest.mark.parametrize(
    "text", ["cg", "-ksp_type cg gamg", "-pc_type python", "-pc_python_type a.b", "-ksp_view :a", "-ksp_view binary", 3]
)
def test_text_that_is_no_options_or_leaves_the_terminal_is_refused(text):
    with pytest.raises(ap.InputError, match="petsc"):
        parse_options(text)


@pytest.mark.parametrize(
    ("petsc", "status", "printed"),
    [("-pc_type nothing", 2, "PC type nothing"), ("-pc_type gamg -best_potential_pc_type sor -x", 0, "options: -x.")],
)
def test_a_case_file_gives_its_options_to_the_run(tmp_path, petsc, status, printed):
    case = tmp_path / "case.toml"
    case.write_text(f'[mesh]\ngenerate = "voronoi"\ncells = 30\n[problem]\nsource = 1\n[solver]\npetsc = "{petsc}"\n')
    command = [sys.executable, "-m", "aposteriori_fenicsx", "solve", str(case)]
    finished = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert finished.returncode == status, finished.stderr
    assert printed in finished.stdout + finished.stderr


def test_the_direct_solver_needs_no_mumps(monkeypatch):
    monkeypatch.setattr(krylov, "has_mumps", lambda: False)
    check_exact(linear_solver="direct")
    check_exact(linear_solver="direct", scheme="mpfa")


@pytest.mark.parametrize("petsc", RESERVOIR_CHOICES)
def test_the_simulator_takes_any_solver(petsc):
    check_flood(petsc)


def test_the_same_holds_on_two_ranks(mpirun):
    finished = mpirun(2, "-m", "mpi4py", __file__)
    assert finished.returncode == 0, finished.stderr


if __name__ == "__main__":
    for choice in CHOICES:
        check_exact(petsc=choice)
    for choice in RESERVOIR_CHOICES:
        check_flood(choice)
    found = ap.estimate(
        ap.solve(cells(), WAVY), lower=True, petsc="-best_potential_pc_type gamg -best_stream_pc_type bjacobi"
    )
    assert found.lower <= found.error <= found.upper
    krylov.has_mumps = lambda: False
    check_exact(linear_solver="direct")
