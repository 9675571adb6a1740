"""A rock with winding channels: bracket its true flow rate, and see how far off two-point fluxes are."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from mpi4py import MPI

import aposteriori_fenicsx as ap

nx, ny, random = 60, 30, np.random.default_rng(4)
x, y = np.meshgrid((np.arange(nx) + 0.5) / ny, (np.arange(ny) + 0.5) / ny)
permeability = np.exp(random.normal(0.0, 0.5, x.shape))
for centre in (0.2, 0.5, 0.8):
    course = centre + 0.13 * np.sin(random.uniform(5, 9) * x + random.uniform(0, 6)) + 0.04 * np.sin(17 * x)
    permeability[np.abs(y - course) < 0.04] *= 200

mesh = ap.generate_mesh("cartesian", [nx, ny], [[0, 0], [2, 1]])
ends = [ap.Boundary(group="xmin", pressure=1.0), ap.Boundary(group="xmax", pressure=0.0, name="outlet")]
problem = ap.Darcy(permeability=permeability.ravel(), boundaries=ends)
two_point = ap.estimate(ap.solve(mesh, problem, "tpfa")).boundary_flux["outlet"].value

rows = []
for bound in ap.adapt(mesh, problem, 0.02, goal="outlet", methods=["polygonal"]):
    flow = bound.boundary_flux["outlet"]
    rows.append((bound.solution.mesh.cell_count, flow.lower, flow.upper))
cells, lower, upper = np.transpose(rows)
assert lower.max() <= upper.min() and upper[-1] <= 1.02 * lower[-1] and two_point < lower[-1]

results, adapted = Path("results"), bound.solution.mesh
results.mkdir(exist_ok=True)
ap.plot_cells(adapted, np.linalg.norm(bound.velocity, axis=1), "Speed", log=True).save(results / "channels_mesh.svg")
if MPI.COMM_WORLD.rank == 0:
    print(f"{'cells':>7}{'lower':>9}{'upper':>9}", *(f"{n:7}{a:9.4f}{b:9.4f}" for n, a, b in rows), sep="\n")
    print(
        f"Two-point fluxes give {two_point:.4f}, at least {np.floor(100 - 100 * two_point / lower[-1]):.0f} % too low."
    )
    figure, (rock, rates) = plt.subplots(1, 2, figsize=(11, 3.4), layout="constrained")
    figure.colorbar(rock.imshow(permeability, norm="log", origin="lower", extent=(0, 2, 0, 1)), label="permeability")
    rates.fill_between(cells, lower, upper, alpha=0.4, label="proven bracket")
    rates.axhline(two_point, color="k", linestyle="--", label="two-point fluxes on the first mesh")
    rates.set(xscale="log", xlabel="cells", ylabel="flow rate")
    rates.legend()
    figure.savefig(results / "channels.png", dpi=130)
