"""The paper's two nonlinear tests: the bound for C/c up to a million, and the iterations that adaptive stopping saves.

The argument, if any, is the number of cells; the paper has 10 000.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
from mpi4py import MPI

import aposteriori_fenicsx as ap

CELLS, RATIOS = int(sys.argv[1]) if len(sys.argv) > 1 else 1200, [10.0**power for power in range(1, 7)]
TESTS = {
    "smooth": ("unit-square", "16*x*(1 - x)*y*(1 - y)"),
    "L-shape": ("l-shape", "(x^2 + y^2)^(1/3)*sin(2/3*atan2(y, x) + pi/3)"),
}
figure, axes = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
lines = [
    f"{'test':8}{'C/c':>7}{'upper ÷ error':>15}{'Newton steps':>16}{'linear iterations':>20}   (residual, adaptive)"
]
effectivities, iterations, results = {}, {}, Path("results")
results.mkdir(exist_ok=True)
for (name, (domain, exact)), (sharpness, components, savings) in zip(TESTS.items(), axes, strict=True):
    mesh, effectivities[name], iterations[name] = ap.generate_mesh("cartesian", CELLS, domain), [], []
    for ratio in RATIOS:
        problem = ap.Darcy(exact=exact, law=ap.Saturating(c=1.0, C=ratio))
        close, early = (ap.solve(mesh, problem, stop=stop) for stop in ("residual", "adaptive"))
        bound = ap.estimate(early, ["sharp"])
        effectivities[name].append(bound.upper / bound.error)
        iterations[name].append((close.iterations, early.iterations))
        counts = f"{len(close.steps):12}{len(early.steps):4}{close.iterations:16}{early.iterations:4}"
        lines.append(f"{name:8}{ratio:7.0e}{bound.upper / bound.error:15.3f}{counts}")
        assert bound.error <= bound.upper and early.iterations < close.iterations
        if ratio == RATIOS[0]:
            for kind, cells in (("error", bound.error_cells), ("estimate", bound.cells)):
                picture = ap.plot_cells(mesh, cells, kind.capitalize(), colours="hot")
                picture.save(results / f"nonlinear_{name}_{kind}.svg")
            numbers = range(1, len(close.steps) + 1)
            for cause in ("spatial", "linearization"):
                components.semilogy(numbers, [getattr(step, cause) for step in close.steps], "o-", label=cause)
            components.axvline(len(early.steps), color="k", linestyle="--", label="adaptive stopping")
            components.set(title=f"{name}, C/c = 10", xlabel="Newton step", ylabel="estimator", xticks=numbers)
    sharpness.semilogx(RATIOS, effectivities[name], "o-")
    sharpness.set(title=name, xlabel="C/c", ylabel="upper ÷ error", ylim=(0.98, 1.5))
    savings.semilogx(RATIOS, iterations[name], "o-", label=["residual stopping", "adaptive stopping"])
    savings.set(title=name, xlabel="C/c", ylabel="linear iterations", ylim=0)
    components.legend()
    savings.legend()
assert max(effectivities["smooth"]) <= 1.05

if MPI.COMM_WORLD.rank == 0:
    print(*lines, sep="\n")
    figure.savefig(results / "nonlinear.png", dpi=130)
