"""A dam with a sheet pile: bracket the seepage beneath it, against the conformal map.

A dam of width 2b stands on a layer of depth T, and a pile reaches a depth s from the middle of its floor. The layer
maps onto a rectangle, and under a difference of heads H the seepage is k H K(1 - m)/(2 K(m)). Here K is the complete
elliptic integral, and m = cos²(πs/2T) tanh²(πb/2T) + sin²(πs/2T).
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from mpi4py import MPI
from scipy.special import ellipk

import aposteriori_fenicsx as ap

conductivity = 2.0  # m/day
difference = 6.0  # m
depth = 10.0
half_width = 6.0
# The layer has no ends in the formula. Cutting it off here changes the seepage by a share of about 10⁻⁵.
reach = half_width + 3.5 * depth


def true_seepage(pile):
    """For each metre of the dam's length."""
    angle = np.pi * pile / (2 * depth)
    m = np.cos(angle) ** 2 * np.tanh(np.pi * half_width / (2 * depth)) ** 2 + np.sin(angle) ** 2
    return conductivity * difference * ellipk(1 - m) / (2 * ellipk(m))


# The mesh knows neither the dam nor the pile.
mesh = ap.generate_mesh("voronoi", 200, [[-reach, -depth], [reach, 0]])
beds = [
    ap.Boundary(name="reservoir", group="ymax", where=f"x < {-half_width}", pressure=difference),
    ap.Boundary(name="tailwater", group="ymax", where=f"x > {half_width}", pressure=0.0),
]
rows = []
for pile in (2.5, 7.5, 5.0):
    barrier = ap.Barrier(name="pile", where=f"x == 0 and y > {-pile}")
    problem = ap.Darcy(permeability=conductivity, boundaries=beds, barriers=[barrier])
    *_, bound = ap.adapt(mesh, problem, 0.005, goal="tailwater", methods=["polygonal"])
    seepage = bound.boundary_flux["tailwater"]
    assert bound.guarantee == "proven"
    assert seepage.lower <= true_seepage(pile) <= seepage.upper <= 1.005 * seepage.lower
    rows.append((pile, bound.solution.mesh.cell_count, seepage.lower, seepage.upper, true_seepage(pile)))
rows.sort()

results = Path("results")
results.mkdir(exist_ok=True)
ap.plot(bound, "pressure").save(results / "sheet_pile_head.svg")
if MPI.COMM_WORLD.rank == 0:
    print(f"{'pile':>5}{'cells':>7}{'lower':>9}{'upper':>9}{'exact':>9}")
    print(*("{:5.1f}{:7}{:9.4f}{:9.4f}{:9.4f}".format(*row) for row in rows), sep="\n")
    piles, _, lower, upper, _ = np.transpose(rows)
    all_piles = np.linspace(0, 0.99 * depth, 100)
    figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
    axes.plot(all_piles, true_seepage(all_piles), "k", linewidth=1, label="conformal map")
    axes.errorbar(piles, (lower + upper) / 2, (upper - lower) / 2, fmt=".", capsize=8, label="proven brackets")
    axes.set(xlabel="depth of the pile (m)", ylabel="seepage (m²/day)")
    axes.legend()
    figure.savefig(results / "sheet_pile.png", dpi=130)
