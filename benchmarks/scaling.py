"""The peak memory of a rank and the bytes that it receives, from mesh to results, on 1 to 8 ranks. Linux only.

    python benchmarks/scaling.py [RANKS ...]

These are counts, so the ranks may outnumber the cores. docs/clusters.md explains the columns. The status is 1 if a
rank's memory after reading, or what it receives in a steady run, does not fall with its share of the cells.
"""

import json
import os
import pickle
import re
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

# Freed arrays go back to the system at once, as they do in any large run; and ranks that wait do not spin.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
LAUNCH = {"MALLOC_MMAP_THRESHOLD_": "131072", "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}

# Name → a small and a large size, each as cells or as a deck; the domain; and whether it is read from a file.
CASES = {
    "2·10⁵ Voronoi cells in 2D, generated": ((100, 200_000), "unit-square", False),
    "2·10⁵ in 2D, read": ((100, 200_000), "unit-square", True),
    "2·10⁴ in 3D, generated": ((100, 20_000), "unit-cube", False),
    "`BLACKOIL_3D`, two reports": (("spe1/SPE1CASE2", "blackoil_3d/BLACKOIL_3D"), None, True),
}


def counting_world() -> Any:
    """All the ranks, as a communicator that counts its `calls`, and the bytes that this rank has `received`."""
    from mpi4py import MPI

    class Counting(MPI.Intracomm):
        # petsc4py knows a communicator by the module of its class.
        __module__ = MPI.__name__
        received = calls = 0

        def Alltoallv(self, sent: Any, arriving: Any) -> None:
            _, (counts, _), row = arriving
            self.received += (sum(counts) - counts[self.rank]) * row.size
            self.calls += 1
            super().Alltoallv(sent, arriving)

        def Allgatherv(self, sent: Any, arriving: Any) -> None:
            self.received += arriving[0].nbytes - sent.nbytes
            self.calls += 1
            super().Allgatherv(sent, arriving)

    def count(name: str) -> None:
        def method(self: Any, *arguments: Any, **options: Any) -> Any:
            result = getattr(MPI.Intracomm, name)(self, *arguments, **options)
            if self.size > 1:
                self.received += arguments[1].nbytes if name[0].isupper() else len(pickle.dumps(result))
                self.calls += 1
            return result

        setattr(Counting, name, method)

    for name in ("Allreduce", "Alltoall", "allgather", "allreduce", "bcast", "gather"):
        count(name)
    # Any other way of sending would go uncounted, so it fails.
    for name in set(dir(MPI.Intracomm)) - set(vars(Counting)):
        if re.search("send|recv|gather|scatter|reduce|cast|alltoall|scan", name, re.IGNORECASE):
            setattr(Counting, name, None)
    return Counting(MPI.COMM_WORLD)


def memory(key: str) -> int:
    """VmRSS or VmHWM of this process, in bytes."""
    return 1024 * int(re.findall(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def measure(folder: Path, sizes: tuple, domain: str | None, read: bool) -> None:
    """Run on every rank. Prints the largest of each figure over the ranks, for a few cells and then for all."""
    from mpi4py import MPI
    from tables import DATA

    import aposteriori_fenicsx as ap
    from aposteriori_fenicsx.linalg.petsc import PETSc
    from aposteriori_fenicsx.reservoir import simulate

    comm = counting_world()
    PETSc.Log.begin()

    def run(size: Any, own: int, label: str) -> dict[str, float]:
        figures, event, comm.calls = {}, PETSc.Log.Event(label), 0

        def stage(name: str, work: Any, *arguments: Any) -> Any:
            comm.received = 0
            Path("/proc/self/clear_refs").write_text("5")
            with event:
                result = work(*arguments)
            figures.update({f"{name} peak": memory("VmHWM") - own, name: comm.received})
            return result

        if domain is None:
            deck = stage("mesh", ap.read_deck, DATA / "reservoir" / f"{size}.DATA", comm)
            mesh, brief = deck.grid.mesh, replace(deck, schedule=deck.schedule[:2])
            stage("bound", lambda: sum(1 for _ in simulate(brief)))
            stage("files", ap.run_deck, brief, None, folder / "results")
            figures["files"] -= figures["bound"]
        else:
            made = (ap.read_mesh, folder / f"{size}.vtu") if read else (ap.generate_mesh, "voronoi", size, domain)
            mesh = stage("mesh", *made, comm)
            bound = stage("bound", lambda: ap.estimate(ap.solve(mesh, ap.Darcy(source=1.0)), ["polygonal"]))
            stage("files", ap.write_results, folder / "results", bound)
        # PETSc adds up what is sent and what is received.
        figures.update(petsc=event.getPerfInfo()["messageLength"] / 2, share=mesh.local_count / mesh.cell_count)
        figures.update(calls=comm.calls * (comm.size > 1))
        return {name: MPI.COMM_WORLD.allreduce(value, MPI.MAX) for name, value in figures.items()}

    run(sizes[0], 0, "loading")
    own = memory("VmRSS")
    rows = [run(sizes[0], own, "few"), run(sizes[1], own, "all")]
    if comm.rank == 0:
        print(json.dumps(rows))


def write_meshes(folder: Path, sizes: tuple, domain: str | None, read: bool) -> None:
    """Plain VTU files of the polygons, as another program would write them."""
    import aposteriori_fenicsx as ap
    from aposteriori_fenicsx.io.meshes.vtu_writer import write_vtu

    for count in sizes if read and domain else ():
        write_vtu(folder / f"{count}.vtu", ap.generate_mesh("voronoi", count, domain), {})


def launch(ranks: int, *arguments: str) -> str:
    launcher = Path(sys.executable).with_name("mpirun")
    command = [launcher if launcher.exists() else "mpirun", "-n", str(ranks), sys.executable, "-m", "mpi4py", __file__]
    return subprocess.check_output([*command, *arguments], env=os.environ | LAUNCH, stdin=subprocess.DEVNULL, text=True)


def show(name: str, ranks: int, row: dict[str, float]) -> None:
    peaks = [f"{peak / 1e6:.0f}" for peak in (row["mesh peak"], max(row["bound peak"], row["files peak"]))]
    traffic = [f"{row[key] / 1e6:.1f}" for key in ("mesh", "bound", "petsc", "files")]
    print(
        "|", " | ".join([name, str(ranks), f"{row['share']:.1%}", *peaks, *traffic, str(row["calls"])]), "|", flush=True
    )


def main(counts: list[int]) -> bool:
    """Print the table, and return whether every rank of the largest run kept to its share."""
    print("| Cells | Ranks | Held | Peak: mesh | after | Received: mesh | bound | PETSc | files | Calls |")
    print("|---" * 10 + "|")
    kept = True
    for name in CASES:
        with tempfile.TemporaryDirectory() as folder:
            launch(1, "write_meshes", folder, name)
            runs = {ranks: json.loads(launch(ranks, "measure", folder, name)) for ranks in sorted({1, *counts})}
        for ranks, (_, row) in runs.items():
            show(name * (ranks == 1), ranks, row)
        whole, (few, last) = runs[1][1], runs[max(runs)]
        show("the same with few cells", max(runs), few)
        peaks = ["bound peak", "files peak"] + ["mesh peak"] * (not CASES[name][2])
        kept &= all(last[key] - few[key] <= 1.5 * last["share"] * whole[key] for key in peaks)
        # Every rank gets a deck's arrays by cell and its checkpoints whole, so what it receives cannot fall.
        if CASES[name][1]:
            kept &= all(
                last[key] - few[key] <= last["share"] * whole["mesh peak"] for key in ("mesh", "bound", "files")
            )
    return kept


if __name__ == "__main__":
    if sys.argv[1:2] in (["measure"], ["write_meshes"]):
        globals()[sys.argv[1]](Path(sys.argv[2]), *CASES[sys.argv[3]])
    else:
        sys.exit(not main(list(map(int, sys.argv[1:])) or [2, 4, 8]))
