"""The two backends give the same fluxes and estimates. Run as a script, this checks that on several ranks."""

import sys
from pathlib import Path

import numpy as np
import pytest

sys.path.insert(0, str(Path(__file__).parents[1]))
from known_problems import DOMAINS, DROP, TENSORS, mesh

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.estimators import nonconformity
from aposteriori_fenicsx.reconstruction.operators import operators_of
from aposteriori_fenicsx.reconstruction.quadratic_potential import QuadraticSpace
from aposteriori_fenicsx.reference.backend import ReferenceMethods
from aposteriori_fenicsx.reference.mixed_problem import solve_mixed

# Dirichlet data that need an extension, Neumann data that vary, and walls.
MIXED = [ap.Boundary(group="xmin", pressure="sin(3*y)"), ap.Boundary(group="xmax", flux="y^2")]
CLOSED = [ap.Boundary(flux=0)]
VARYING = [["2 + x*y", "sin(x)/2"], ["sin(x)/2", "exp(y)"]]
# Name: the kind of mesh, its cells, its dimension, and the problem.
CASES = {
    "tensor": ("voronoi", 40, 2, {"permeability": TENSORS[2], "exact": "exp(x)*sin(5*y)"}),
    "varying": ("agglomerated", 20, 2, {"permeability": VARYING, "source": "x", "boundaries": MIXED}),
    "floating": ("voronoi", 30, 2, {"source": "cos(pi*x)", "boundaries": CLOSED}),
    "contrast": ("voronoi", 40, 2, {"permeability": 10 ** (-12 + 3 * np.sin(np.arange(40))), "boundaries": DROP}),
    "one cell": ("cartesian", 1, 2, {"source": 1.0, "boundaries": MIXED}),
    "tensor 3D": ("voronoi", 12, 3, {"permeability": TENSORS[3], "source": "z", "boundaries": MIXED}),
    "floating 3D": ("agglomerated", 8, 3, {"source": "cos(pi*x)", "boundaries": CLOSED}),
    "varying 3D": ("cartesian", 8, 3, {"permeability": "1 + x*y + z", "source": 1.0, "boundaries": MIXED}),
}


def case(name):
    kind, cells, d, problem = CASES[name]
    return mesh(kind, cells, DOMAINS[d]), ap.Darcy(**problem)


def assert_close(cells, found, expected, what):
    """In every cell, to 1e-8 of the largest value."""
    found, expected = cells.gather(found), cells.gather(expected)
    assert np.abs(found - expected).max() <= 1e-8 * np.abs(expected).max(), what


def compare_estimates(solution, rule, methods):
    """The compiled CG is run to its end, so that it too finds the minimiser."""
    compiled = nonconformity.Reconstructions(operators_of(solution), solution, rule, gain=1e-20)
    reference = ReferenceMethods(compiled)
    for method in methods:
        found = getattr(reference, method)().squares
        if method == "triangular":
            space = QuadraticSpace(solution.mesh.submesh, solution.data)
            squares = space.mismatch(compiled.flux.outflows, space.averaged(compiled.flux, space.dirichlet_values))
            expected = solution.mesh.cell_sums(squares)
        else:
            expected = getattr(nonconformity, method)(compiled).squares
        assert_close(solution.mesh, np.sqrt(found), np.sqrt(expected), (rule, method))


def check(name):
    cells, problem = case(name)
    hfv = ap.solve(cells, problem, "hfv", linear_solver="direct")
    compare_estimates(hfv, "corrected", ["polygonal", "polygonal_scheme", "triangular", "sharp"])
    compare_estimates(hfv, "cell-average", ["polygonal"])
    compare_estimates(hfv, "face-average", ["polygonal"])

    expected = ap.solve(cells, problem, "mixed", linear_solver="direct").on_simplices
    simplices = expected.mesh
    found = solve_mixed(simplices, expected.data)
    assert not found.failed
    outflows = [simplices.faces.outflow(each.face_flux).reshape(-1, cells.dimension + 1) for each in (found, expected)]
    assert_close(simplices, *outflows, "flux")
    assert_close(simplices, found.pressure, expected.pressure, "pressure")
    compare_estimates(found, "face-average", ["polygonal", "sharp"])


@pytest.mark.parametrize("name", CASES)
def test_the_backends_agree(name):
    check(name)


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_backends_agree_on_several_ranks(mpirun, ranks):
    finished = mpirun(ranks, "-m", "mpi4py", __file__)
    assert finished.returncode == 0, finished.stderr


if __name__ == "__main__":
    for name in ("varying", "floating", "one cell", "tensor 3D"):
        check(name)
