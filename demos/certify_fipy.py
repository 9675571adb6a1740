"""Certify a FiPy run, and show the error that FiPy does not report.

Water crosses the unit square from left to right under a unit pressure drop, so the true rate is 1. FiPy's two-point
fluxes converge to rounding on a skewed mesh, but to the wrong answer, and refining does not help. The bound says so
from the fluxes alone; the exact pressure is given only to check it.
"""

from pathlib import Path

import fipy
import matplotlib.pyplot as plt
import numpy as np
from fipy.meshes.mesh2D import Mesh2D
from fipy.solvers.scipy import LinearLUSolver
from mpi4py import MPI

import aposteriori_fenicsx as ap

problem = ap.Darcy(
    exact="1 - x", boundaries=[ap.Boundary(group="xmin", pressure=1.0), ap.Boundary(group="xmax", pressure=0.0)]
)


def run_fipy(n):
    """An ordinary FiPy program. Returns its pressure and the relative residual that it reports."""
    grid = fipy.Grid2D(dx=[1 / n] * n, dy=[1 / n] * n, communicator=fipy.serialComm)
    x, y = np.asarray(grid.vertexCoords)
    skewed = np.array([x + 0.2 * np.sin(np.pi * x) * np.cos(2 * np.pi * y), y])
    mesh = Mesh2D(skewed, grid.faceVertexIDs, grid.cellFaceIDs)
    pressure = fipy.CellVariable(mesh=mesh)
    pressure.constrain(1.0, mesh.faceCenters[0] < 1e-9)
    pressure.constrain(0.0, mesh.faceCenters[0] > 1 - 1e-9)
    equation = fipy.DiffusionTerm(coeff=1.0) == 0
    first, last = (equation.sweep(pressure, solver=LinearLUSolver(tolerance=1e-14)) for _ in range(2))
    return pressure, last / first


def certify(pressure):
    """FiPy's normals point from a face's first cell to its second, or out of the domain."""
    mesh = pressure.mesh
    points, edges = np.asarray(mesh.vertexCoords).T, np.asarray(mesh.faceVertexIDs).T
    lengths = np.linalg.norm(points[edges[:, 1]] - points[edges[:, 0]], axis=1)
    solution = ap.foreign_solution(
        problem,
        points=points,
        face_points=edges.ravel(),
        face_offsets=2 * np.arange(len(edges) + 1),
        face_cells=np.ma.filled(mesh.faceCellIDs, -1).T,
        flux=-np.sum(pressure.faceGrad.value * np.asarray(mesh.faceNormals), axis=0) * lengths,
        pressure=pressure.value,
    )
    return ap.estimate(solution, lower=True, flow_rate=["xmax"])


lines = [f"{'cells':>6}{'residual':>10}{'rate':>8}{'proven rate':>18}{'lower':>8}{'error':>8}{'upper':>8}"]
for n in (10, 20, 40):
    pressure, residual = run_fipy(n)
    bound = certify(pressure)
    rate = bound.boundary_flux["xmax"]
    lines.append(
        f"{n * n:6}{residual:10.0e}{rate.value:8.4f}  [{rate.lower:.4f}, {rate.upper:.4f}]"
        f"{bound.lower:8.4f}{bound.error:8.4f}{bound.upper:8.4f}"
    )
    assert residual < 1e-10 and bound.diagnosis.kind == "inconsistent", "FiPy has converged, to the wrong fluxes"
    assert 0.1 * bound.flux_norm < bound.lower <= bound.error <= bound.upper <= 1.1 * bound.error
    assert rate.lower <= 1 <= rate.upper < rate.value

estimator = bound.solution.mesh.gather(bound.cells.array) / np.sqrt(np.asarray(pressure.mesh.cellVolumes))
if MPI.COMM_WORLD.rank == 0:
    print(*lines, sep="\n")
    x, y = np.asarray(pressure.mesh.vertexCoords).reshape(2, n + 1, n + 1)
    figure, axes = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
    panels = {f"FiPy's pressure (residual {residual:.0e})": pressure.value, "Estimated error of its flux": estimator}
    for axis, (title, values) in zip(axes, panels.items(), strict=True):
        figure.colorbar(axis.pcolormesh(x, y, values.reshape(n, n), edgecolors="white", linewidth=0.1))
        axis.set(title=title, aspect="equal")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/certify_fipy.png", dpi=150)
