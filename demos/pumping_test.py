"""A pumping test and its recovery, against Theis's formula. Steps and cells adapt to a tolerance. Metres and days."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from mpi4py import MPI
from scipy.special import exp1

import aposteriori_fenicsx as ap

transmissivity, storage, rate = 200.0, 1e-3, 500.0
stop, distance, tolerance = 0.5, 150.0, 0.1

problem = ap.Darcy(
    permeability=transmissivity,
    storage=storage,
    initial=0.0,
    boundaries=[ap.Boundary(flux=0.0)],
    wells=[ap.Well(at=[0, 0], radius=10.0, rate=ap.Periods([(0, -rate), (stop, 0.0)]))],
    probes=[ap.Probe(at=[distance, 0], radius=15.0, name="piezometer")],
)
mesh = ap.generate_mesh("cartesian", 100, [[-2000, -2000], [2000, 2000]])


def theis(t):
    """The drawdown of a well that started at the time 0. One that stops is the sum of two."""
    return (
        rate / (4 * np.pi * transmissivity) * exp1(distance**2 * storage / (4 * transmissivity * np.maximum(t, 1e-9)))
    )


lines = [f"{'sweep':>5}{'cells':>7}{'steps':>7}{'flux error at most':>20}{'drawdown off by':>17}"]
curves = {}
for step in ap.evolve(mesh, problem, ap.Time(end=1.0, tolerance=tolerance), fraction=0.8):
    curves.setdefault(step.sweep, []).append((step.time, -step.probes["piezometer"].value))
    if step.time == step.end:
        times, drawdowns = np.transpose(curves[step.sweep])
        miss = np.abs(drawdowns - theis(times) + theis(times - stop)).max() / theis(stop)
        lines.append(f"{step.sweep:5}{step.mesh.cell_count:7}{step.number:7}{step.relative_bound:20.1%}{miss:17.1%}")

if MPI.COMM_WORLD.rank == 0:
    print(*lines, sep="\n")
assert step.guarantee == "proven" and step.relative_bound <= tolerance
# The drawdown has no bound of its own, but it comes near Theis's as the flux does.
assert miss < 0.06

figure, axis = plt.subplots(figsize=(7, 4), layout="constrained")
fine = np.linspace(0, 1, 400)
axis.plot(fine, theis(fine) - theis(fine - stop), "k", label="Theis")
axis.plot(*np.transpose(curves[1]), "s:", label="first sweep")
axis.plot(times, drawdowns, "o", markersize=4, label=f"last sweep: flux error at most {step.relative_bound:.1%}")
axis.set(xlabel="days", ylabel=f"drawdown at {distance:g} m")
axis.legend()
results = Path("results")
results.mkdir(exist_ok=True)
if MPI.COMM_WORLD.rank == 0:
    figure.savefig(results / "pumping_test.png", dpi=130)
