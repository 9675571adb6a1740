"""Stacked aquifers: how close the bounds are at any contrast, and what a stack costs beside a plane mesh."""

import sys
import time
from pathlib import Path

import numpy as np

import aposteriori_fenicsx as ap

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from layer_problems import one_mode


def closeness() -> None:
    """One Fourier mode in each layer, by hfv on 400 Voronoi cells a layer."""
    plan = ap.generate_mesh("voronoi", 400)
    print("| T | ℓ | `sharp` ÷ error | `polygonal` ÷ error | lower ÷ error |\n|---|---|---|---|---|")
    for transmissivities, leakances in [
        ([1, 3], [1]),
        ([1, 3], [1e4]),
        ([1, 3], [1e20]),
        ([1, 1e-13, 12], [3, 3]),
        ([1, 1e-13, 1e-13, 2], [1, 1e20, 1]),
    ]:
        mesh = ap.stack_layers(plan, len(transmissivities))
        bound = ap.estimate(ap.solve(mesh, one_mode(transmissivities, leakances).problem), lower=True)
        ratios = np.array([bound.estimates["sharp"], bound.estimates["polygonal"], bound.lower]) / bound.error
        given = [", ".join(f"{value:g}" for value in values) for values in (transmissivities, leakances)]
        print("|", " | ".join([*given, *(f"{ratio:.3f}" for ratio in ratios)]), "|")


def cost(cells: int) -> None:
    """Solve by two-point fluxes and estimate, on so many squares in one plane and in five layers."""
    for layers in (1, 5):
        side = round((cells / layers) ** 0.5)
        mesh = ap.generate_mesh("cartesian", [side, side])
        problem = ap.Darcy(source=1.0, boundaries=[ap.Boundary(group="xmin", pressure=0.0)])
        if layers > 1:
            mesh = ap.stack_layers(mesh, layers)
            problem = ap.Darcy(
                permeability=ap.ByLayer([1.0, 0.01, 5.0, 2.0, 1.0]),
                leakance=ap.ByLayer([20.0, 2e3, 5e4, 100.0]),
                source=ap.ByLayer([1.0, 0.0, 0.0, 0.0, 0.0]),
                boundaries=[ap.Boundary(group="xmin", pressure=0.0, layer=4)],
            )
        started = time.process_time()
        ap.estimate(ap.solve(mesh, problem, "tpfa"))
        print(f"{mesh.cell_count} cells in {layers} layer(s): {time.process_time() - started:.1f} s")


if __name__ == "__main__":
    closeness()
    cost(int(sys.argv[1]) if len(sys.argv) > 1 else 100_000)
