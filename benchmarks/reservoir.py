"""The reservoir simulator against ECLIPSE's and Flow's curves, and its adaptive runs against its fixed ones.

    python benchmarks/reservoir.py [--only CASE ...] [--flow] [--ilu] [--ranks] [--data FOLDER]

A difference is the largest over a curve, relative to the curve's largest value; that of the water cut is absolute.
Times are CPU seconds with reading the deck and without compiling. Those of --ranks are seconds on the clock
of the whole command, which need two idle cores, and are medians of three trials.
The status is 1 if an accuracy is missed.
"""

import argparse
import csv
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from aposteriori_fenicsx.io.decks import read_deck
from aposteriori_fenicsx.reservoir import DAY, Model, Options, Report, simulate

UNITS = {"STB": 0.158987294928, "MSCF": 28.316846592, "SM3": 1, "DAY": DAY, "PSIA": 6894.757293, "BARSA": 1e5, "-": 1}
MILLIDARCY, BREAKTHROUGH_GOR = 9.869233e-16, 250
# A run is repeated until so many seconds are spent, and its median time counts.
SHORT_RUN = 6.0
PRESSURES = {"WBHP:INJ": 0.03, "WBHP:PROD": 0.03}
SPE1 = {"FOPT": 0.005, "FOPR": 0.03, "FGOR": 0.03, **PRESSURES}
BLACK_OIL = {"FPR": 0.005, "FGOR": 0.03, **PRESSURES}
WATER_FLOOD = {"FOPT": 0.01, "FWCT": 0.03}


@dataclass(frozen=True)
class Case:
    """A deck, its tolerances against another simulator, and those of `all` against `none`."""

    deck: str
    published: dict[str, float] | None = None
    adaptive: dict[str, float] | None = None
    flow: tuple[str, ...] = ()
    injector: tuple[int, int] | None = None
    layer: str | None = None
    binding: bool = True


TUNED = ("--enable-tuning=true",)
CASES = {
    **{name: Case(f"spe1/{name}", SPE1) for name in ("SPE1CASE1", "SPE1CASE2", "SPE1CASE2_2P", "SPE1CASE2_OILGAS")},
    "SPE10_L85": Case(
        "spe10/SPE10_L85",
        {"FOPT": 0.005, "FWCT": 0.06},
        WATER_FLOOD,
        (*TUNED, "--linear-solver=cpr", "--linear-solver-max-iter=100"),
    ),
    "SPE10_L01": Case("spe10/SPE10_L85", adaptive=WATER_FLOOD, layer="spe10/spe10_layer01.csv"),
    "SPE10_L85_20_60": Case("spe10/SPE10_L85", adaptive=WATER_FLOOD, injector=(20, 60)),
    "SPE10_L85_45_160": Case("spe10/SPE10_L85", adaptive=WATER_FLOOD, injector=(45, 160)),
    # No default was chosen on these two. Their misses are shown, but do not set the status.
    "SPE10_L85_12_150": Case("spe10/SPE10_L85", adaptive=WATER_FLOOD, binding=False, injector=(12, 150)),
    "SPE10_L85_40_45": Case("spe10/SPE10_L85", adaptive=WATER_FLOOD, binding=False, injector=(40, 45)),
    "BLACKOIL_3D_COARSE": Case("blackoil_3d/BLACKOIL_3D_COARSE", BLACK_OIL, flow=TUNED),
    "BLACKOIL_3D": Case(
        "blackoil_3d/BLACKOIL_3D", BLACK_OIL, {"FOPT": 0.01, "FPR": 0.01, "FGOR": 0.1, "breakthrough": 100}, TUNED
    ),
}


def model_of(case: Case, data: Path) -> Model:
    """The deck, on another layer or with its injector moved. A well's factor grows as its cell's permeability."""
    model = read_deck(data / f"{case.deck}.DATA")
    if not case.layer and not case.injector:
        return model
    grid = model.grid
    old = new = np.asarray(grid.permeability)[:, 0]
    if case.layer:
        rock = np.loadtxt(data / case.layer, delimiter=",", skiprows=1)
        new, porosity = rock[:, 2] * MILLIDARCY, np.maximum(rock[:, 5], 1e-3)
        grid = replace(grid, permeability=new, porosity=porosity, pore_volumes=None, connections=None)
    wells = []
    for well in model.schedule[0].wells:
        moved = case.injector and well.name == "INJ"
        cells = [case.injector[0] - 1 + 60 * (case.injector[1] - 1)] if moved else well.cells
        wells.append(replace(well, cells=cells, factors=well.factors * new[cells] / old[well.cells]))
    return replace(model, grid=grid, schedule=[replace(period, wells=wells) for period in model.schedule])


def vectors(report: Report) -> dict[str, float]:
    wells = report.wells
    rates = dict(zip(report.component_names, wells.production_rates.sum(axis=0), strict=True))
    found = {"FOPT": wells.produced[:, report.component_names.index("oil")].sum(), "FOPR": rates["oil"]}
    found |= {f"WBHP:{name}": pressure for name, pressure in zip(wells.names, wells.pressures, strict=True)}
    found |= {"FPR": report.mean_pressure, "FGOR": rates.get("gas", 0.0) / rates["oil"], "day": report.time / DAY}
    return found | {"FWCT": rates.get("water", 0.0) / (rates.get("water", 0.0) + rates["oil"])}


def published(name: str, data: Path) -> dict[str, np.ndarray]:
    """ECLIPSE's curves where there are any, else Flow's."""
    files = (data / "results" / f"{name}_{simulator}.csv" for simulator in ("eclipse", "flow2022.10"))
    header, *rows = csv.reader(next(filter(Path.exists, files)).read_text().splitlines())
    curves = {}
    for title, column in zip(header[1:], np.array(rows, float).T[1:], strict=True):
        key, unit = title[:-1].split(" [")
        above, _, below = unit.partition("/")
        curves[key.replace("WOPT:PROD", "FOPT")] = column * UNITS[above] / UNITS[below or "-"]
    return curves


@dataclass
class Run:
    curves: dict[str, np.ndarray]
    last: Report
    seconds: float


def run(case: Case, data: Path, **options) -> Run:
    model = model_of(case, data)
    brief = replace(model.schedule[0], end=2 * DAY)
    list(simulate(replace(model, schedule=[brief]), Options(**options)))
    times: list[float] = []
    while sum(times) < SHORT_RUN:
        start, rows = time.process_time(), []
        for report in simulate(model_of(case, data), Options(**options)):
            rows.append(vectors(report))
        times.append(time.process_time() - start)
    return Run({key: np.array([row[key] for row in rows]) for key in rows[0]}, report, float(np.median(times)))


def flow_seconds(case: Case, data: Path) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
    with tempfile.TemporaryDirectory() as folder:
        serial = ["--threads-per-process=1", "--enable-async-ecl-output=false", f"--output-dir={folder}"]
        command = ["flow", str(data / f"{case.deck}.DATA"), *serial, *case.flow]
        subprocess.run(command, check=True, capture_output=True, env={**os.environ, "OMP_NUM_THREADS": "1"})
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before


def command_seconds(case: Case, data: Path, adapt: str, ranks: int, copies: int = 1) -> float:
    """Of the slowest of so many runs of the command at once."""
    launcher = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}") or "mpirun"
    command = [launcher, "-n", str(ranks), Path(sys.executable).with_name("aposteriori"), "simulate", "--json"]

    def one(_: int) -> float:
        with tempfile.TemporaryDirectory() as folder:
            arguments = [data / f"{case.deck}.DATA", "--adapt", adapt, "-o", folder]
            done = subprocess.run([*command, *arguments], check=True, capture_output=True, stdin=subprocess.DEVNULL)
        return json.loads(done.stdout)["seconds"]["total"]

    with ThreadPoolExecutor(copies) as pool:
        return max(pool.map(one, range(copies)))


def show_time(name: str, label: str, seconds: float, gain: float) -> None:
    print(f"| {name} | {label} | | | | | | {seconds:.1f} | {gain:.2f} | | | |", flush=True)


def show(
    name: str, label: str, found: Run, against: dict[str, np.ndarray], limits: dict[str, float], fixed: Run
) -> bool:
    """Print one row, and tell whether it keeps its tolerances."""
    last, texts, kept = found.last, [], found.last.mass_balance <= 1e-9
    for key, limit in limits.items():
        if key == "breakthrough":
            days = [found.curves["day"][np.argmax(one["FGOR"] > BREAKTHROUGH_GOR)] for one in (found.curves, against)]
            miss, text = abs(days[0] - days[1]), f"{abs(days[0] - days[1]):.0f} days"
        elif key in against and against[key].any():
            miss = np.abs(found.curves[key] - against[key]).max() / (1 if key == "FWCT" else against[key].max())
            text = f"{miss:.3f}" if key == "FWCT" else f"{100 * miss:.2f} %"
        else:
            continue
        texts.append(f"{key} {text}" + (" MISSED" if miss > limit else ""))
        kept &= miss <= limit
    shares = (f"{last.seconds[task] / last.seconds['total']:.0%}" for task in ("estimate", "adapt"))
    linear = f"{last.iterations['linear']} ({last.iterations['linear'] / fixed.last.iterations['linear']:.0%})"
    counts = (last.steps, last.iterations["nonlinear"], linear, f"{last.mean_cells / fixed.last.mean_cells:.0%}")
    times = (f"{found.seconds:.1f}", f"{fixed.seconds / found.seconds:.2f}", *shares)
    print("| " + name, label, ", ".join(texts), *counts, *times, f"{last.mass_balance:.0e} |", sep=" | ", flush=True)
    return kept


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES), metavar="CASE")
    parser.add_argument("--flow", action="store_true", help="also time OPM Flow, which must be installed")
    parser.add_argument("--ilu", action="store_true", help="also run the black oil decks with ILU(0)")
    parser.add_argument("--ranks", action="store_true", help="also time BLACKOIL_3D on two ranks against one")
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("APOSTERIORI_DATA"), required="APOSTERIORI_DATA" not in os.environ
    )
    arguments = parser.parse_args()
    data, kept = arguments.data / "reservoir", True
    print("| Case | Run | Differences | Steps | Newton | Linear | Cells | Seconds | Gain | Estimate | Adapt | Mass |")
    print("|---" * 12 + "|")
    for name in arguments.only:
        case = CASES[name]
        fixed, known = run(case, data, adapt="none"), published(name, data) if case.published else {}
        kept &= show(name, "none", fixed, known, case.published or {}, fixed)
        if case.published:
            kept &= show(name, "solvers", run(case, data, adapt="solvers"), known, case.published, fixed)
        if case.adaptive:
            found = run(case, data, adapt="all")
            kept &= show(name, "all, against none", found, fixed.curves, case.adaptive, fixed) or not case.binding
        if arguments.ilu and name.startswith("BLACKOIL"):
            plain, early = (run(case, data, adapt=adapt, linear_solver="ilu") for adapt in ("none", "solvers"))
            kept &= show(name, "none, ILU", plain, known, case.published, plain)
            kept &= show(name, "solvers, ILU, against none", early, plain.curves, {"FPR": 0.005, "FGOR": 0.03}, plain)
        if arguments.flow and case.flow:
            seconds = flow_seconds(case, data)
            show_time(name, "Flow", seconds, fixed.seconds / seconds)
        if arguments.ranks and name == "BLACKOIL_3D":
            command_seconds(CASES["BLACKOIL_3D_COARSE"], data, "none", 2)
            trials = [[command_seconds(case, data, "none", *way) for way in ((1,), (2,), (1, 2))] for _ in range(3)]
            one, two, pair = np.transpose(trials)
            show_time(name, "none, 2 ranks against 1", np.median(two), np.median(one / two))
            # What the machine allows ranks that never wait for each other and have no serial part.
            show_time(name, "none, two runs side by side against in turn", np.median(pair), np.median(2 * one / pair))
    return 0 if kept else 1


if __name__ == "__main__":
    sys.exit(main())
