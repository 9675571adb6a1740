import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def run(script, *arguments, folder):
    finished = subprocess.run([sys.executable, ROOT / script, *arguments], cwd=folder, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


@pytest.mark.parametrize("program", ["fipy", "dolfinx", "poisson"])
def test_demo_proves_its_claim_and_draws_its_figure(tmp_path, program):
    assert "upper" in run(f"demos/certify_{program}.py", folder=tmp_path)
    assert (tmp_path / "results" / f"certify_{program}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("demo", ["sheet_pile", "well_beside_river"])
def test_groundwater_demo_agrees_with_its_formula_and_draws_its_figure(tmp_path, demo):
    assert "upper" in run(f"demos/{demo}.py", folder=tmp_path)
    assert (tmp_path / "results" / f"{demo}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("part", "rows", "count"),
    [
        ("benchmarks", ["FVCA5 1.2, mesh3_3", "FVCA5 6, mesh7", "FVCA5 7", "Kellogg 0.1, cartesian"], 4 * 7),
        ("meshes", ["mesh4_1.typ2", "Ulike2", "Maze1", "Lshape_hexa1", "voro-2"], 5),
    ],
)
def test_bounds_hold_and_are_sharp_on_benchmarks_of_the_field(public_data, tmp_path, part, rows, count):
    table = run("benchmarks/field.py", part, "--data", public_data, "--only", *rows, folder=tmp_path)
    assert len(table.splitlines()) == 2 + count
