"""Plain DOLFINx programs, as a user would write them. Run as a script, it checks them on several ranks."""

import numpy as np
from mpi4py import MPI

# isort: split
import basix.ufl
import dolfinx
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import aposteriori_fenicsx as ap


def box(d, n, comm=MPI.COMM_SELF, **options):
    create = dolfinx.mesh.create_unit_square if d == 2 else dolfinx.mesh.create_unit_cube
    return create(comm, *[n] * d, **options)


def midpoints(domain, dimension=None):
    """Of the local cells or facets, ghosts included."""
    dimension = dimension or domain.topology.dim
    domain.topology.create_connectivity(dimension, domain.topology.dim)
    entities = domain.topology.index_map(dimension)
    return dolfinx.mesh.compute_midpoints(
        domain, dimension, np.arange(entities.size_local + entities.num_ghosts, dtype=np.int32)
    )


def blocks(domain, n):
    """Numbers, with gaps, for the n × n (× n) boxes that the cells lie in."""
    return np.floor(midpoints(domain) * n).astype(int) @ [3, 100, 10_000]


def interpolated(domain, element, formula):
    function = fem.Function(fem.functionspace(domain, element))
    function.interpolate(formula)
    return function


def integral(domain, integrand):
    form = fem.form(integrand * ufl.dx(domain, degree=8))
    return domain.comm.allreduce(fem.assemble_scalar(form))


def smooth_problem(domain):
    x, d = ufl.SpatialCoordinate(domain), domain.topology.dim
    tensor = fem.Constant(domain, np.eye(d) + 0.4 * (1 - np.eye(d)))
    exact = ufl.sin(2 * x[0]) * ufl.exp(x[d - 1])
    return ap.Darcy(permeability=tensor, source=-ufl.div(tensor * ufl.grad(exact)), exact=exact)


def solve_mixed(domain, problem):
    """The mixed `Function` of RT0 and P0, with the exact pressure on the boundary."""
    cell = domain.basix_cell()
    elements = [basix.ufl.element("RT", cell, 1), basix.ufl.element("DG", cell, 0)]
    space = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    (u, p), (v, q), n = ufl.TrialFunctions(space), ufl.TestFunctions(space), ufl.FacetNormal(domain)
    a = (ufl.dot(ufl.inv(problem.permeability) * u, v) - p * ufl.div(v) - ufl.div(u) * q) * ufl.dx
    b = -problem.source * q * ufl.dx(degree=8) - problem.exact * ufl.dot(v, n) * ufl.ds(degree=8)
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
    return LinearProblem(a, b, petsc_options_prefix="user_", petsc_options=options).solve()


def check_mixed_solve(domain, polytopes=None):
    """DOLFINx's own integrals confirm the error, the flux, the potential and the estimators."""
    problem = smooth_problem(domain)
    mixed, inverse = solve_mixed(domain, problem), ufl.inv(problem.permeability)

    def norm(v):
        return np.sqrt(integral(domain, ufl.dot(inverse * v, v)))

    flux, mesh = mixed.sub(0).collapse(), ap.from_dolfinx(domain, polytopes)
    bound = ap.estimate(ap.dolfinx_solution(mesh, problem, mixed.sub(0)))
    error = norm(flux + problem.permeability * ufl.grad(problem.exact))
    assert np.isclose(bound.error, error, rtol=1e-4) and error <= bound.upper <= 1.1 * error and not bound.warnings

    found = ap.to_dolfinx(bound, domain)
    assert norm(found.flux - flux) < 1e-12
    assert integral(domain, (found.pressure - mixed.sub(1).collapse()) ** 2) < 1e-14
    assert np.isclose(norm(flux + problem.permeability * ufl.grad(found.potential)), error, rtol=0.03)
    share = mesh.cell_count / mesh.simplex_count / ufl.CellVolume(domain)
    assert np.isclose(integral(domain, found.estimator**2 * share), bound.upper**2)
    if polytopes is None:
        difference = flux + problem.permeability * ufl.grad(problem.exact)
        weight = ufl.TestFunction(found.error.function_space)
        squares = fem.assemble_vector(fem.form(ufl.dot(inverse * difference, difference) * weight * ufl.dx(degree=8)))
        owned = slice(found.error.function_space.dofmap.index_map.size_local)
        assert np.allclose(found.error.x.array[owned] ** 2, squares.array[owned], rtol=1e-3)


def check_layers(domain):
    """K = 100 for x < 1/2 and 1 beyond, by tags and as a `Function`, gives the rate 200/101."""
    d, inside, facets = domain.topology.dim, midpoints(domain)[:, 0], midpoints(domain, domain.topology.dim - 1)[:, 0]
    ends = np.flatnonzero(np.abs(facets - 0.5) > 0.5 - 1e-9).astype(np.int32)
    mesh = ap.from_dolfinx(
        domain,
        blocks(domain, 2),
        cell_tags=dolfinx.mesh.meshtags(
            domain, d, np.arange(len(inside), dtype=np.int32), np.where(inside < 0.5, 7, 0)
        ),
        facet_tags=dolfinx.mesh.meshtags(domain, d - 1, ends, np.where(facets[ends] < 0.5, 1, 20)),
    )
    assert mesh.cell_count == 2**d
    boundaries = [ap.Boundary(group="1", pressure=fem.Constant(domain, 1.0)), ap.Boundary(group="20", pressure=0.0)]
    for permeability in ({"7": 100, "0": 1}, interpolated(domain, ("DG", 0), lambda x: np.where(x[0] < 0.5, 100, 1))):
        bound = ap.estimate(ap.solve(mesh, ap.Darcy(permeability=permeability, boundaries=boundaries)))
        assert np.isclose(bound.boundary_flux["20"].value, 200 / 101, rtol=1e-8) and bound.upper < 1e-7


def check_submesh_functions(mesh):
    """A linear pressure comes back exactly on the submesh."""
    found = ap.to_dolfinx(ap.estimate(ap.solve(mesh, ap.Darcy(exact="1 + 2*x - 3*y"))))
    x, d = ufl.SpatialCoordinate(found.mesh), mesh.dimension
    misses = (found.potential - 1 - 2 * x[0] + 3 * x[1]) ** 2 + (found.flux - ufl.as_vector([-2, 3, 0][:d])) ** 2
    assert found.mesh.topology.index_map(d).size_global == mesh.simplex_count and integral(found.mesh, misses) < 1e-16


if __name__ == "__main__":
    world = MPI.COMM_WORLD
    for mode in (dolfinx.mesh.GhostMode.none, dolfinx.mesh.GhostMode.shared_facet):
        square = box(2, 8, world, ghost_mode=mode)
        check_mixed_solve(square)
        check_mixed_solve(square, blocks(square, 4))
        check_layers(square)
    check_layers(box(3, 4, world))
    check_submesh_functions(ap.generate_mesh("voronoi", 50))
    # Two cells leave a rank empty.
    tiny = box(2, 1, world)
    velocity = interpolated(tiny, ("RT", 1), lambda x: np.stack([-2 + 0 * x[0], 3 + 0 * x[0]]))
    bound = ap.estimate(ap.dolfinx_solution(ap.from_dolfinx(tiny), ap.Darcy(exact="2*x - 3*y"), velocity))
    assert bound.upper < 1e-8 and integral(tiny, (ap.to_dolfinx(bound, tiny).flux - velocity) ** 2) < 1e-20
