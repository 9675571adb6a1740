"""Plain DOLFINx programs whose fluxes are no RT0 fields. Run as a script, it checks them on several ranks."""

import dolfinx_runs as runs
import numpy as np
import ufl
from dolfinx.mesh import CellType
from mpi4py import MPI

import aposteriori_fenicsx as ap


def distorted(domain, amount=0.04):
    """The same unit box, with its inner vertices moved."""
    d = domain.topology.dim
    x = domain.geometry.x[:, :d]
    x += amount * np.sin(np.pi * x).prod(axis=1, keepdims=True) * np.cos(9 * x[:, ::-1] + np.arange(d))
    return domain


def interpolant(domain, element):
    """A problem, and its pressure in this element. The bounds do not ask how a field was found."""
    problem = runs.smooth_problem(domain)
    d = domain.topology.dim
    return problem, runs.interpolated(domain, element, lambda x: np.sin(2 * x[0]) * np.exp(x[d - 1]))


def bound_of(domain, problem, pressure, **options):
    flux = -problem.permeability * ufl.grad(pressure)
    return ap.estimate(ap.dolfinx_solution(ap.from_dolfinx(domain), problem, flux, pressure), **options)


def error_by_dolfinx(domain, problem, flux):
    miss = flux + problem.permeability * ufl.grad(problem.exact)
    return np.sqrt(runs.integral(domain, ufl.dot(ufl.inv(problem.permeability) * miss, miss)))


def check_cells(bound, domain):
    """The values by cell add up to the bound, and follow the true error on the user's own cells."""
    functions = ap.to_dolfinx(bound, domain)
    owned = slice(domain.topology.index_map(domain.topology.dim).size_local)
    estimates = functions.estimator.x.array[owned]
    errors = functions.error.x.array[owned]
    assert np.isclose(domain.comm.allreduce(estimates @ estimates), bound.upper**2)
    assert domain.comm.allreduce(estimates @ errors) > 0.97 * bound.upper * bound.error


if __name__ == "__main__":
    # One cell leaves a rank empty.
    for n, kind in ((4, CellType.triangle), (4, CellType.quadrilateral), (1, CellType.quadrilateral)):
        bounds = []
        for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
            square = runs.box(2, n, comm, cell_type=kind)
            bounds.append(bound_of(square, *interpolant(square, ("Lagrange", 2)), flow_rate=["boundary"]))
        alone, shared = bounds
        check_cells(shared, square)
        assert np.isclose(shared.error, alone.error, rtol=1e-3)
        assert shared.lower <= alone.error <= shared.upper <= 1.3 * alone.error
        assert np.isclose(shared.boundary_flux["boundary"].value, alone.boundary_flux["boundary"].value)
