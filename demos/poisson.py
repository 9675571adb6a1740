"""The paper's two Poisson tests: two-point fluxes on squares, under uniform refinement."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from mpi4py import MPI

import aposteriori_fenicsx as ap

TESTS = {
    "peak": ("unit-square", 400, "25*x*(1 - x)*y*(1 - y)*exp(-100*((x - 0.75)^2 + (y - 0.75)^2))"),
    "L-shape": ("l-shape", 300, "(x^2 + y^2)^(1/3)*sin(2/3*atan2(y, x) + 3*pi/2)"),
}
results = Path("results")
results.mkdir(exist_ok=True)
figure, axes = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
lines, effectivities = [f"{'test':8}{'cells':>7}{'error':>10}{'triangular':>12}{'sharp':>8}   (estimates ÷ error)"], {}
for (name, (domain, cells, exact)), (left, right) in zip(TESTS.items(), axes, strict=True):
    rows = []
    for level in range(4):
        mesh = ap.generate_mesh("cartesian", cells * 4**level, domain)
        bound = ap.estimate(ap.solve(mesh, ap.Darcy(exact=exact), "tpfa"), ["triangular", "sharp"])
        ratios = [estimate / bound.error for estimate in bound.estimates.values()]
        rows.append([mesh.cell_count, bound.error / bound.flux_norm, *ratios])
        lines.append(f"{name:8}{mesh.cell_count:7}{rows[-1][1]:10.2%}{ratios[0]:12.3f}{ratios[1]:8.3f}")
        assert 1 <= ratios[1] <= 1.15 and 1 <= ratios[0] <= 2
    ap.plot_cells(mesh, bound.error_cells, "True error", colours="hot").save(results / f"poisson_{name}_error.svg")
    ap.plot_cells(mesh, bound.cells, "Estimate", colours="hot").save(results / f"poisson_{name}_estimate.svg")

    counts, errors, *ratios = np.transpose(rows)
    effectivities[name] = dict(zip(bound.estimates, ratios, strict=True))
    left.loglog(counts, errors, "ko-", label="true error")
    for method, ratio in effectivities[name].items():
        left.loglog(counts, ratio * errors, "--", label=method)
        right.semilogx(counts, ratio, "o--", label=method)
    left.set(title=name, xlabel="cells", ylabel="relative error")
    right.set(title=name, xlabel="cells", ylabel="estimate ÷ error")
    left.legend()

if MPI.COMM_WORLD.rank == 0:
    print(*lines, sep="\n")
    figure.savefig(results / "poisson.png", dpi=130)
