"""The paper's spike on agglomerated polygons: the cheap estimates beside the triangular one, uniform and adaptive."""

from pathlib import Path

import matplotlib.pyplot as plt
from mpi4py import MPI

import aposteriori_fenicsx as ap

problem = ap.Darcy(exact="2^800*x^200*(1 - x)^200*y^200*(1 - y)^200")
comparison = ap.compare(ap.generate_mesh("agglomerated", 400), problem, levels=3, max_cells=7000)
methods, results = list(comparison.bound.estimates), Path("results")
results.mkdir(exist_ok=True)

lines = [f"{'refinement':27}{'cells':>6}{'error':>9}" + "".join(f"{method:>18}" for method in methods)]
for name, trials in {
    "uniform": comparison.uniform,
    **{f"by {m}": t[-1:] for m, t in comparison.adaptive.items()},
}.items():
    for trial in trials:
        scores = "".join(f"{trial.scores[m].effectivity:18.3f}" if m in trial.scores else " " * 18 for m in methods)
        lines.append(f"{name:27}{trial.level.cells:6}{trial.reference:9.4f}{scores}")
        assert all(score.effectivity >= 1 for score in trial.scores.values() if score.guaranteed)
# With no more cells, every estimate's mesh has a far smaller error than the uniform one.
assert all(trials[-1].reference < comparison.uniform[-1].reference / 4 for trials in comparison.adaptive.values())

figure, (errors, uniform, adaptive) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
cells = [trial.level.cells for trial in comparison.uniform]
errors.loglog(cells, [trial.reference for trial in comparison.uniform], "ko-", label="uniform")
for method, trials in comparison.adaptive.items():
    counts = [trial.level.cells for trial in trials]
    errors.loglog(counts, [trial.reference for trial in trials], ".-", label=f"marked by {method}")
    uniform.semilogx(cells, [trial.scores[method].effectivity for trial in comparison.uniform], "o-", label=method)
    adaptive.semilogx(counts, [trial.scores[method].effectivity for trial in trials], ".-")
errors.set(xlabel="cells", ylabel="true error")
uniform.set(title="uniform refinement", xlabel="cells", ylabel="estimate ÷ error")
adaptive.set(title="adaptive refinement", xlabel="cells", ylabel="estimate ÷ error")
for axis in (errors, uniform, adaptive):
    axis.set_xticks([500, 1000, 2000, 5000], ["500", "1000", "2000", "5000"])
    axis.tick_params(which="minor", labelbottom=False)
errors.legend(loc="center right")
uniform.legend()
adapted = comparison.adapted["polygonal"]
ap.plot_cells(adapted.solution.mesh, adapted.cells, "The polygonal estimate", log=True).save(results / "spike_mesh.svg")

if MPI.COMM_WORLD.rank == 0:
    print(*lines, sep="\n")
    figure.savefig(results / "spike.png", dpi=130)
