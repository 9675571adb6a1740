"""A well beside a river: bracket its drawdown and the flow that it takes from the river, against the method of images.

The aquifer is the strip 0 < y < W between two walls, and the river holds the head at 0 along x = 0. Mirroring the well
in the walls gives a row of wells, and mirroring that row in the river gives another of the opposite sign.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from mpi4py import MPI

import aposteriori_fenicsx as ap

transmissivity = 200.0  # m²/day
rate = 1000.0  # m³/day
radius = 0.1  # m
width = 1000.0
well = (300.0, 500.0)
# What the far end reflects falls as exp(-4π (length - 300)/W), and is below 10⁻⁹ m here.
length = 2000.0

# The head of the two rows is Q/(2πT) log |sinh π(z - z₀)/W ÷ sinh π(z + z̄₀)/W|. This is its mean in the well.
spacing = np.pi / width
true_head = -rate / (2 * np.pi * transmissivity) * (np.log(np.sinh(2 * spacing * well[0]) / (spacing * radius)) + 1 / 4)

problem = ap.Darcy(
    permeability=transmissivity,
    boundaries=[ap.Boundary(name="river", group="xmin", pressure=0.0)],
    wells=[ap.Well(name="pump", at=well, radius=radius, rate=-rate)],
    probes=[ap.Probe(name="head in the well", at=well, radius=radius)],
)
mesh = ap.generate_mesh("voronoi", 200, [[0, 0], [length, width]])

rows = []
for bound in ap.adapt(mesh, problem, 0.002, goal="head in the well", flow_rate=["river"]):
    head, river = bound.probes["head in the well"], bound.boundary_flux["river"]
    assert head.lower <= true_head <= head.upper
    assert river.lower <= -rate <= river.upper
    rows.append((bound.solution.mesh.cell_count, head.value, head.lower, head.upper))
assert head.upper - head.lower <= 0.002 * abs(true_head)

results = Path("results")
results.mkdir(exist_ok=True)
ap.plot(bound, "pressure").save(results / "well_beside_river_head.svg")
if MPI.COMM_WORLD.rank == 0:
    print(f"{'cells':>7}{'computed':>10}{'lower':>10}{'upper':>10}")
    print(*(f"{count:7}{value:10.4f}{lower:10.4f}{upper:10.4f}" for count, value, lower, upper in rows), sep="\n")
    print(f"The method of images gives {true_head:.4f} m.")
    cells, computed, lower, upper = np.transpose(rows)
    figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
    axes.fill_between(cells, lower, upper, alpha=0.4, label="proven bracket")
    axes.plot(cells, computed, "o-", markersize=3, label="computed")
    axes.axhline(true_head, color="k", linestyle="--", label="method of images")
    axes.set(xlabel="cells", ylabel="mean head in the well (m)", ylim=(1.5 * true_head, 0))
    axes.legend()
    figure.savefig(results / "well_beside_river.png", dpi=130)
