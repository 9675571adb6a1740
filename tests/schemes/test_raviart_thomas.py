import dolfinx_runs as runs
import pytest
import ufl

import aposteriori_fenicsx as ap


@pytest.fixture(scope="module")
def solved():
    domain = runs.box(2, 8)
    problem = runs.smooth_problem(domain)
    return domain, ap.from_dolfinx(domain), problem, runs.solve_mixed(domain, problem)


@pytest.mark.parametrize(("d", "n", "merged"), [(2, 8, False), (2, 8, True), (3, 4, False)])
def test_dolfinx_confirms_the_error_and_the_functions_of_its_mixed_solve(d, n, merged):
    domain = runs.box(d, n)
    runs.check_mixed_solve(domain, runs.blocks(domain, 4) if merged else None)


def test_every_form_of_the_flux_gives_the_bound_of_our_mixed_scheme(solved):
    _, mesh, problem, mixed = solved
    ours = ap.estimate(ap.solve(mesh, problem, "mixed")).estimates
    for parts in (mixed.split(), ufl.split(mixed), [part.collapse() for part in mixed.split()], [mixed.sub(0)]):
        assert ap.estimate(ap.dolfinx_solution(mesh, problem, *parts)).estimates == pytest.approx(ours, rel=1e-5)


def test_flux_of_the_opposite_sign_is_bounded_and_named(solved):
    _, mesh, problem, mixed = solved
    bound = ap.estimate(ap.dolfinx_solution(mesh, problem, -mixed.sub(0), mixed.sub(1)))
    assert bound.flux_norm < bound.error <= bound.upper and "opposite sign" in bound.warnings[0]


def test_whole_mixed_function_and_function_of_another_mesh_are_refused(solved):
    _, mesh, problem, mixed = solved
    with pytest.raises(ap.InputError, match="of a mixed one"):
        ap.dolfinx_solution(mesh, problem, mixed)
    for other in (ap.from_dolfinx(runs.box(2, 7)), ap.generate_mesh("simplex", 128)):
        with pytest.raises(ap.InputError, match="not made by from_dolfinx"):
            ap.dolfinx_solution(other, problem, mixed.sub(0))


@pytest.mark.parametrize("domain", ["unit-square", "unit-cube"])
def test_any_mesh_gives_functions_on_its_submesh(domain):
    runs.check_submesh_functions(ap.generate_mesh("voronoi", 20, domain))


def test_all_that_holds_with_the_partition_of_dolfinx(mpirun):
    finished = mpirun(3, "-m", "mpi4py", runs.__file__)
    assert finished.returncode == 0, finished.stderr
