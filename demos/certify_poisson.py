"""Certify Poisson's problem as the FEniCSx tutorial solves it, and refine a DOLFINx mesh by the result."""

from pathlib import Path

import numpy as np
from mpi4py import MPI

# isort: split
import matplotlib.pyplot as plt
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import aposteriori_fenicsx as ap

comm = MPI.COMM_WORLD


def solve(domain, load, is_dirichlet, boundary_values):
    """Lagrange elements of degree 1, in plain DOLFINx. `load` makes the linear form of a test function."""
    space = fem.functionspace(domain, ("Lagrange", 1))
    given = fem.Function(space)
    given.interpolate(boundary_values)
    facets = mesh.locate_entities_boundary(domain, 1, is_dirichlet)
    condition = fem.dirichletbc(given, fem.locate_dofs_topological(space, 1, facets))
    p, q = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = ufl.dot(ufl.grad(p), ufl.grad(q)) * ufl.dx
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    return LinearProblem(a, load(q), bcs=[condition], petsc_options_prefix="poisson_", petsc_options=options).solve()


def certify(domain, problem, p_h):
    """Bounds of ‖∇(p - p_h)‖ from both sides."""
    return ap.estimate(ap.dolfinx_solution(ap.from_dolfinx(domain), problem, -ufl.grad(p_h), p_h))


# The tutorial's first problem, on its 8 × 8 squares. The bound is not told the solution, 1 + x² + 2y². That is exact
# at the nodes, so the error is that of interpolation, h √(5/3).
domain = mesh.create_unit_square(comm, 8, 8, mesh.CellType.quadrilateral)
p_h = solve(
    domain, lambda q: -6 * q * ufl.dx, lambda x: np.full(x.shape[1], True), lambda x: 1 + x[0] ** 2 + 2 * x[1] ** 2
)
bound = certify(domain, ap.Darcy(source=-6, boundaries=[ap.Boundary(pressure="1 + x**2 + 2*y**2")]), p_h)
error = np.sqrt(5 / 3) / 8
lines = [f"The tutorial's problem: lower {bound.lower:.6f}, error {error:.6f}, upper {bound.upper:.6f}", ""]
assert bound.lower <= error <= bound.upper <= 1.15 * error


def solve_and_certify(domain):
    """The problem of DOLFINx's own Poisson demo: a peak of the source, and ∂p/∂n = sin 5x on the long sides."""
    x = ufl.SpatialCoordinate(domain)
    source = 10 * ufl.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / 0.02)
    slope = ufl.sin(5 * x[0])
    p_h = solve(
        domain,
        lambda q: source * q * ufl.dx + slope * q * ufl.ds,
        lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 2),
        lambda x: 0 * x[0],
    )
    ends = [ap.Boundary(group=end, pressure=0) for end in ("xmin", "xmax")]
    sides = [ap.Boundary(group=side, flux=-slope) for side in ("ymin", "ymax")]
    return certify(domain, ap.Darcy(source=source, boundaries=ends + sides), p_h)


def refined(domain, estimator):
    """Split the cells whose estimate is above 40 % of the largest."""
    values = estimator.x.array
    marked = np.flatnonzero(values > 0.4 * comm.allreduce(values.max(initial=0.0), MPI.MAX)).astype(np.int32)
    domain.topology.create_entities(1)
    return mesh.refine(domain, mesh.compute_incident_entities(domain.topology, marked, 2, 1))[0]


lines.append(f"{'cells':>6}{'lower':>9}{'upper':>9}{'upper ÷ ‖∇p_h‖':>16}")
domain = mesh.create_rectangle(comm, [(0, 0), (2, 1)], (16, 8))
history = []
while True:
    bound = solve_and_certify(domain)
    estimator = ap.to_dolfinx(bound, domain).estimator
    cells = bound.solution.mesh.cell_count
    history.append((cells, bound.lower, bound.upper))
    lines.append(f"{cells:6}{bound.lower:9.4f}{bound.upper:9.4f}{bound.upper / bound.flux_norm:16.1%}")
    assert bound.upper <= 1.15 * bound.lower
    if bound.upper < 0.08 * bound.flux_norm:
        break
    domain = refined(domain, estimator)

owned = slice(domain.topology.index_map(2).size_local)
corners = comm.gather(domain.geometry.x[domain.geometry.dofmaps[0][owned], :2])
values = comm.gather(estimator.x.array[owned])
if comm.rank == 0:
    print(*lines, sep="\n")
    points = np.concatenate(corners).reshape(-1, 2)
    triangles = np.arange(len(points)).reshape(-1, 3)
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.6), width_ratios=(2.2, 1), layout="constrained")
    colours = left.tripcolor(*points.T, triangles, facecolors=np.concatenate(values), edgecolors="white", linewidth=0.2)
    figure.colorbar(colours)
    left.set(title="The last mesh, and its estimate by cell", aspect="equal", xlim=(0, 2), ylim=(0, 1))
    counts, lowers, uppers = np.transpose(history)
    right.loglog(counts, uppers, "v-", label="upper bound")
    right.loglog(counts, lowers, "^-", label="lower bound")
    right.set(title="‖∇(p − p_h)‖", xlabel="cells")
    right.set_xticks(counts, labels=counts.astype(int))
    right.set_xticks([], minor=True)
    right.legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/certify_poisson.png", dpi=150)
