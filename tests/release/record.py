"""Wrote `stored/`, with release edaa0d7 installed. It is kept to show how, and is not run again."""

import inspect
import json
import shutil
import tempfile
from pathlib import Path

import meshio
import numpy as np
import surface
from surface import STORED

import aposteriori_fenicsx as ap

# The manual makes only these members of a Mesh public, and all of a Solution's but those.
MESH_MEMBERS = (
    "cell_count simplex_count owned_count local_count comm dimension volume bounds volumes centroids cell_ids gather"
)
SOLUTION_PRIVATE = ("data", "conductance", "on_simplices", "parts")


def members(kind):
    def public(name):
        if kind is ap.Mesh:
            return name in MESH_MEMBERS.split()
        return not name.startswith("_") and not (kind is ap.Solution and name in SOLUTION_PRIVATE)

    fields = list(filter(public, surface.field_names(kind)))
    others = [name for name in dir(kind) if public(name) and name not in fields and not hasattr(tuple, name)]
    methods = [name for name in others if inspect.isfunction(getattr(kind, name))]
    return {
        "fields": fields,
        "attributes": [name for name in others if name not in methods],
        "methods": {name: surface.parameters(getattr(kind, name)) for name in methods},
    }


def entry(value):
    if not callable(value):
        return {"value": value}
    if not inspect.isclass(value):
        return {"parameters": surface.parameters(value)}
    if issubclass(value, Exception):
        return {"base": value.__base__.__name__}
    has_private_fields = value in (ap.Mesh, ap.Solution)
    return {"members": members(value)} | ({} if has_private_fields else {"parameters": surface.parameters(value)})


def write_meshes(scratch):
    for name, mesh, cells in (("plane", (6, 4), 8), ("solid", (4, 2, 2), 6)):
        ap.write_mesh(STORED / f"{name}.vtu", ap.agglomerate(ap.read_mesh(layered(scratch, mesh)), cells))


def layered(scratch, shape):
    """A Gmsh file of the unit box: sand for x < 1/2, clay beyond, and the inlet at x = 0."""
    dimension = len(shape)
    axes = np.meshgrid(*(np.linspace(0, 1, count + 1) for count in shape), indexing="ij")
    points = np.stack(axes, axis=-1).reshape(-1, dimension)
    numbers = np.arange(len(points)).reshape(axes[0].shape)

    def boxes(numbers):
        corners = np.lib.stride_tricks.sliding_window_view(numbers, (2,) * numbers.ndim).reshape(-1, 2**numbers.ndim)
        return corners[:, {1: [0, 1], 2: [0, 2, 3, 1], 3: [0, 4, 6, 2, 1, 5, 7, 3]}[numbers.ndim]]

    cells, inlet = boxes(numbers), boxes(numbers[0])
    tags = [np.where(points[cells, 0].mean(axis=1) < 0.5, 1, 2), np.full(len(inlet), 3)]
    kinds = {1: "line", 2: "quad", 3: "hexahedron"}
    meshio.Mesh(
        np.pad(points, [(0, 0), (0, 3 - dimension)]),
        [(kinds[dimension], cells), (kinds[dimension - 1], inlet)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"sand": [1, dimension], "clay": [2, dimension], "inlet": [3, dimension - 1]},
    ).write(scratch / "layered.msh", file_format="gmsh22", binary=False)
    return scratch / "layered.msh"


def write_steady():
    mesh = ap.generate_mesh("cartesian", [3, 2])
    ap.write_vtu(STORED / "arrays.vtu", mesh, {"kx": np.arange(1.0, 7.0), "ky": np.full(6, 2.0)})
    case = ap.read_case(STORED / "adaptive.toml")
    ap.write_solution(STORED / "solution.npz", ap.solve(case.mesh, case.problem))
    solution = ap.read_solution(STORED / "solution.npz", case.problem)
    return {"pressure": solution.pressure.tolist(), **surface.bound_numbers(ap.estimate(solution))}


def write_checkpoint(name, scratch):
    deck, options = ap.read_deck(surface.DECK), ap.Options(**surface.CHECKPOINTS[name])
    ap.run_deck(deck, options, scratch / name, watch=lambda report: report.index == 2)
    shutil.copy(scratch / name / "checkpoint.npz", STORED / f"checkpoint-{name}.npz")
    run = ap.run_deck(deck, options, scratch / name, resume=True)
    return {vector: values.tolist() for vector, values in run.summary.items()}


def store(name, content):
    """One line for each entry of each section."""
    sections = [
        f' "{title}": {{\n' + ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in entries.items()) + "\n }"
        for title, entries in content.items()
    ]
    (STORED / name).write_text("{\n" + ",\n".join(sections) + "\n}\n")


with tempfile.TemporaryDirectory() as folder:
    scratch = Path(folder)
    write_meshes(scratch)
    numbers = {
        "solution": write_steady(),
        "meshes": {name: surface.mesh_numbers(ap.read_mesh(STORED / name)) for name in ("plane.vtu", "solid.vtu")},
        "cases": {file.name: surface.case_numbers(file.name) for file in sorted(STORED.glob("*.toml"))},
        "summaries": {name: write_checkpoint(name, scratch) for name in surface.CHECKPOINTS},
    }
    store("numbers.json", numbers)
    surface.command("solve", STORED / "groups.toml", "-o", scratch / "groups")
    for name in ("result.json", "solution.vtu"):
        shutil.copy(scratch / "groups" / name, STORED)
    listing = {
        "names": {
            f"{prefix}.{name}": entry(getattr(module, name))
            for prefix, module in surface.MODULES.items()
            for name in module.__all__
        },
        "steady_results": {name: members(type(value)) for name, value in surface.steady_results().items()},
        "reservoir_results": {name: members(type(value)) for name, value in surface.reservoir_results().items()},
        "flags": {"": surface.flags()} | {name: surface.flags(name) for name in surface.COMMANDS},
        "outputs": {name: surface.json_keys(name, Path(tempfile.mkdtemp(dir=scratch))) for name in surface.CALLS},
    }
    store("surface.json", listing)
