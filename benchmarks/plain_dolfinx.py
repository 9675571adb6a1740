"""The yardstick: the same bound of the torsion problem, written directly in DOLFINx on a given simplicial mesh."""

import numpy as np
from mpi4py import MPI

# isort: split
import basix.ufl
import dolfinx
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
# MINRES with the flux mass matrix's diagonal, and multigrid on the Schur complement that this gives.
ITERATIVE = {
    "ksp_type": "minres",
    "ksp_rtol": 1e-8,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "diag",
    "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_0_ksp_type": "preonly",
    "fieldsplit_0_pc_type": "jacobi",
    "fieldsplit_1_ksp_type": "preonly",
    "fieldsplit_1_pc_type": "gamg",
    "pc_fieldsplit_detect_saddle_point": True,
}


def upper_bound(points: np.ndarray, simplices: np.ndarray, options: dict) -> float:
    """Solve with RT0 and P0, find the best P2 potential, and return ‖u_h + ∇ζ‖."""
    d = points.shape[1]
    cell = "triangle" if d == 2 else "tetrahedron"
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, simplices, basix.ufl.element("P", cell, 1, shape=(d,)), points)
    pair = fem.functionspace(
        mesh, basix.ufl.mixed_element([basix.ufl.element("RT", cell, 1), basix.ufl.element("DP", cell, 0)])
    )
    (u, p), (v, q) = ufl.TrialFunctions(pair), ufl.TestFunctions(pair)
    saddle = (ufl.dot(u, v) - ufl.div(v) * p - ufl.div(u) * q) * ufl.dx
    options = {**options, "ksp_error_if_not_converged": True}
    flux = ufl.split(LinearProblem(saddle, -q * ufl.dx, petsc_options_prefix="flux_", petsc_options=options).solve())[0]

    quadratics = fem.functionspace(mesh, ("P", 2))
    mesh.topology.create_connectivity(d - 1, d)
    rim = fem.locate_dofs_topological(quadratics, d - 1, dolfinx.mesh.exterior_facet_indices(mesh.topology))
    slope = ufl.grad(ufl.TestFunction(quadratics))
    potential = LinearProblem(
        ufl.dot(ufl.grad(ufl.TrialFunction(quadratics)), slope) * ufl.dx,
        -ufl.dot(flux, slope) * ufl.dx,
        bcs=[fem.dirichletbc(0.0, rim, quadratics)],
        petsc_options_prefix="potential_",
        petsc_options={"ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "gamg"},
    ).solve()
    mismatch = flux + ufl.grad(potential)
    return float(np.sqrt(fem.assemble_scalar(fem.form(ufl.dot(mismatch, mismatch) * ufl.dx))))
