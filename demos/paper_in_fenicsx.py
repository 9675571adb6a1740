"""The paper's two estimates, step by step in FEniCSx, on polygons agglomerated from a Gmsh mesh.

We solve u = -K∇p, div u = f in a square with a hole, with p = 0 on the boundary and f = 1. A finite volume scheme
gives one flux a face and one pressure a polygon. How far is its flux from the true one? By the Prager–Synge inequality,

    ‖u - u_h‖ ≤ ‖u_h + K∇ζ‖

in the norm of K⁻¹, for any equilibrated flux u_h and any continuous potential ζ that vanishes on the boundary. We
build both, and evaluate the right side in the paper's two ways. With these data the bound has no other term.

Sections are those of Vohralík and Yousef, *A posteriori error estimates and adaptivity for locally conservative
methods*. It also runs under mpirun.
"""

from pathlib import Path

import numpy as np
from mpi4py import MPI

# isort: split
import basix.ufl
import dolfinx.io.gmsh
import gmsh
import matplotlib.pyplot as plt
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from matplotlib.collections import LineCollection

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.reference.element_matrices import element_matrices
from aposteriori_fenicsx.reference.lifting import LocalNeumannProblems, face_outflows
from aposteriori_fenicsx.reference.potentials import Potentials
from aposteriori_fenicsx.reference.theorems import polytopal_estimate

comm = MPI.COMM_WORLD

# 1. The mesh (Section 3.6). Gmsh makes triangles, and we merge them into polygons, of which they are the submesh.
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.04)
square = gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
hole = gmsh.model.occ.addRectangle(0.5, 0.5, 0, 0.25, 0.25)
surfaces, _ = gmsh.model.occ.cut([(2, square)], [(2, hole)])
gmsh.model.occ.synchronize()
gmsh.model.addPhysicalGroup(2, [tag for _, tag in surfaces])
gmsh.model.mesh.generate(2)
triangles = dolfinx.io.gmsh.model_to_mesh(gmsh.model, comm, 0, gdim=2).mesh
gmsh.finalize()
mesh = ap.agglomerate(ap.from_dolfinx(triangles), 200)

# 2. The scheme (Section 5.4): hybrid finite volumes, as in the paper. Any locally conservative one would do.
tensor = np.array([[1.5, 0.5], [0.5, 1.0]])
solution = ap.solve(mesh, ap.Darcy(permeability=tensor, source=1.0), "hfv", linear_solver="direct")
outflows = face_outflows(solution)

# 3. The equilibrated flux (Section 5.6). A Neumann problem in each polygon lifts its face fluxes to an RT0 field.
problems = LocalNeumannProblems(mesh, solution.data.permeability)
lifted = problems.lift(outflows, solution.pressure[: mesh.owned_count])
potentials = Potentials(mesh.submesh, solution.data)
spaces = potentials.spaces
u_h = spaces.flux(lifted.outflows)  # a dolfinx.fem.Function

K = fem.Constant(spaces.domain, tensor)
indicator = ufl.TestFunction(spaces.constants)


def squared_norms(v):
    """‖v‖² on each of this rank's polygons."""
    by_triangle = spaces.by_simplex(ufl.dot(ufl.inv(K) * v, v) * indicator * ufl.dx)
    return mesh.cell_sums(by_triangle)[: mesh.owned_count]


# 4. The triangular estimate (Sections 4.9 and 4.10). Post-process the pressure, average it into P2, and integrate.
quadratic = potentials.averaged(u_h, lifted.pressure, degree=2)
triangular = squared_norms(u_h + K * ufl.grad(quadratic))

# 5. The polygonal estimate (Section 5.9). With a P1 potential, the same norm is a product of PETSc matrices and
# vectors, Uᵀ A_MFE U + Zᵀ S_FE Z + 2 Uᵀ Z^ext - 2 (F/area) 1ᵀ M_FE Z, and needs no integration.
linear = potentials.averaged(u_h, lifted.pressure, degree=1)
products = polytopal_estimate(element_matrices(problems), outflows, spaces.values(linear))
polygonal = products.squares.array + products.rounding.array
assert np.allclose(polygonal, squared_norms(u_h + K * ufl.grad(linear)), rtol=1e-8, atol=0)

# 6. The true error, nearly. The Prager–Synge equality says ‖u - u_h‖² = ‖u_h + K∇ζ‖² - ‖K∇(p - ζ)‖², so with a good
# ζ, here of degree 4, the first term is close to the error, and above it.
space = spaces.space(basix.ufl.element("Lagrange", "triangle", 4))
spaces.domain.topology.create_connectivity(1, 2)
on_boundary = fem.locate_dofs_topological(space, 1, dolfinx.mesh.exterior_facet_indices(spaces.domain.topology))
p, v = ufl.TrialFunction(space), ufl.TestFunction(space)
quartic = LinearProblem(
    ufl.dot(K * ufl.grad(p), ufl.grad(v)) * ufl.dx,
    v * ufl.dx,
    bcs=[fem.dirichletbc(0.0, on_boundary, space)],
    petsc_options_prefix="quartic_",
    petsc_options={"ksp_type": "preonly", "pc_type": "redundant"},
).solve()
error = squared_norms(u_h + K * ufl.grad(quartic))

# 7. The claims: both estimates are above the error, within a factor of two, and are those of the one-line call.
by_polygon = {"error": error, "triangular": triangular, "polygonal": polygonal}
by_polygon = {name: np.sqrt(mesh.gather(squares)) for name, squares in by_polygon.items()}
totals = {name: np.linalg.norm(values) for name, values in by_polygon.items()}
packaged = ap.estimate(solution, ["triangular", "polygonal"]).estimates
lines = [
    f"{mesh.cell_count} polygons of {mesh.simplex_count} triangles",
    f"{'':12}{'here':>10}{'÷ error':>9}{'ap.estimate':>13}",
]
lines.append(f"{'error':12}{totals['error']:10.6f}")
for name, value in packaged.items():
    lines.append(f"{name:12}{totals[name]:10.6f}{totals[name] / totals['error']:9.3f}{value:13.6f}")
    assert totals["error"] <= totals[name] <= 2 * totals["error"]
    assert abs(totals[name] - value) <= 1e-8 * value

# 8. The picture. Rank 0 gathers the triangles, the polygon of each, and the polygons' outlines.
submesh, owned = mesh.submesh, mesh.submesh.layout.owned
corners = comm.gather(submesh.points[submesh.simplices[owned]])
polygons = comm.gather(mesh.cell_ids[mesh.simplex_cells[owned]])
outlines = comm.gather(submesh.points[submesh.side_vertices(np.flatnonzero(problems.side_slots >= 0))])
if comm.rank == 0:
    print(*lines, sep="\n")
    points = np.concatenate(corners).reshape(-1, 2)
    figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
    for axis, (name, values) in zip(axes, by_polygon.items(), strict=True):
        colours = axis.tripcolor(
            *points.T,
            np.arange(len(points)).reshape(-1, 3),
            facecolors=values[np.concatenate(polygons)],
            vmin=0,
            vmax=max(map(np.max, by_polygon.values())),
        )
        axis.add_collection(LineCollection(np.concatenate(outlines), colors="white", linewidths=0.3))
        axis.set(title=f"{name}: {totals[name]:.4f}", aspect="equal", xlim=(0, 1), ylim=(0, 1))
    figure.colorbar(colours, ax=axes, label="energy norm in each polygon")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/paper_in_fenicsx.png", dpi=130)
