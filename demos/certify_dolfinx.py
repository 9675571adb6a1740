"""Certify a plain DOLFINx mixed solve: its own mesh, UFL data and `Function` go in, and `Function`s come out."""

from pathlib import Path

import numpy as np
from mpi4py import MPI

# isort: split
import basix.ufl
import dolfinx
import matplotlib.pyplot as plt
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import aposteriori_fenicsx as ap

comm = MPI.COMM_WORLD
lines = [f"{'cells':>6}{'lower':>9}{'error':>9}{'upper':>9}{'upper ÷ error':>15}"]
for n in (8, 16, 32):
    domain = dolfinx.mesh.create_unit_square(comm, n, n)
    x = ufl.SpatialCoordinate(domain)
    tensor = fem.Constant(domain, np.array([[1.5, 0.5], [0.5, 1.0]]))
    exact = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]) * ufl.exp(2 * x[0])
    source = -ufl.div(tensor * ufl.grad(exact))

    elements = [basix.ufl.element("RT", "triangle", 1), basix.ufl.element("DG", "triangle", 0)]
    space = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    a = (ufl.dot(ufl.inv(tensor) * u, v) - p * ufl.div(v) - ufl.div(u) * q) * ufl.dx
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
    mixed = LinearProblem(a, -source * q * ufl.dx, petsc_options_prefix="mixed_", petsc_options=options).solve()
    flux, pressure = mixed.split()

    # The bound is not told the exact pressure.
    problem = ap.Darcy(permeability=tensor, source=source)
    bound = ap.estimate(ap.dolfinx_solution(ap.from_dolfinx(domain), problem, flux, pressure), lower=True)
    functions = ap.to_dolfinx(bound, domain)

    miss = flux + tensor * ufl.grad(exact)
    error = np.sqrt(comm.allreduce(fem.assemble_scalar(fem.form(ufl.dot(ufl.inv(tensor) * miss, miss) * ufl.dx))))
    lines.append(f"{2 * n * n:6}{bound.lower:9.4f}{error:9.4f}{bound.upper:9.4f}{bound.upper / error:15.3f}")
    assert bound.lower <= error <= bound.upper <= 1.1 * error

owned = slice(domain.topology.index_map(2).size_local)
corners = comm.gather(domain.geometry.x[domain.geometry.dofmaps[0][owned], :2])
values = comm.gather(functions.estimator.x.array[owned])
if comm.rank == 0:
    print(*lines, sep="\n")
    points = np.concatenate(corners).reshape(-1, 2)
    figure, axis = plt.subplots(figsize=(5.5, 4.5), layout="constrained")
    figure.colorbar(axis.tripcolor(*points.T, np.arange(len(points)).reshape(-1, 3), facecolors=np.concatenate(values)))
    axis.set(title="Estimated error of the flux, by cell", aspect="equal")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/certify_dolfinx.png", dpi=150)
