"""How the public interface is listed: once of the release, and by the tests of the present code."""

import dataclasses
import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import aposteriori_fenicsx as ap
from aposteriori_fenicsx import reservoir

STORED = Path(__file__).parent / "stored"
MODULES = {"ap": ap, "reservoir": reservoir}
COMMANDS = ("demo", "solve", "estimate", "compare", "upscale", "mesh", "simulate")
DECK = STORED / "FLOOD.DATA"
# The options of the runs that were stopped halfway.
CHECKPOINTS = {"default": {}, "adaptive": {"adapt": "all"}}
# Calls whose JSON keys are kept.
CALLS = {
    "solve": ["solve", STORED / "adaptive.toml", "--tol", "0.2"],
    "estimate": ["estimate", STORED / "adaptive.toml", "--solution", STORED / "solution.npz"],
    "compare": ["compare", STORED / "exact.toml", "--levels", "2"],
    "upscale": ["upscale", STORED / "table.toml", "--tol", "0.5"],
    "mesh": ["mesh", STORED / "plane.vtu", "--agglomerate", "4"],
    "simulate": ["simulate", DECK, "--adapt", "solvers", "--quiet"],
    "demo": ["demo", "--list"],
}


def command(*arguments, cwd=None):
    """The standard output of `aposteriori ARGUMENTS`, which must succeed."""
    call = [sys.executable, "-m", "aposteriori_fenicsx", *map(str, arguments)]
    done = subprocess.run(call, capture_output=True, text=True, stdin=subprocess.DEVNULL, cwd=cwd)
    assert done.returncode == 0, done.stderr
    return done.stdout


def flags(*name):
    """The options that a command's help lists."""
    lines = [line for line in command(*name, "--help").splitlines() if re.match(r"  -", line)]
    return sorted({flag for line in lines for flag in re.findall(r"--?[a-z][\w-]*", line.split("  ")[1])})


def key_paths(value, path=""):
    """The keys of a JSON object at every depth, such as `history[].cells`."""
    if isinstance(value, list):
        return set().union(*(key_paths(item, f"{path}[]") for item in value))
    if isinstance(value, dict):
        return set().union(*({f"{path}.{key}"[1:]} | key_paths(item, f"{path}.{key}") for key, item in value.items()))
    return set()


def json_keys(name, output):
    """The keys of what a command prints with --json, and the names of the files that it writes."""
    result = json.loads(command(*CALLS[name], "--json", "-o", output / ("out.vtu" if name == "mesh" else "")))
    return {"keys": sorted(key_paths(result)), "files": sorted(file.name for file in output.iterdir())}


def plain(default):
    """A default as JSON can hold it."""
    if dataclasses.is_dataclass(default):
        return {field.name: plain(getattr(default, field.name)) for field in dataclasses.fields(default)}
    if isinstance(default, tuple | list):
        return [plain(item) for item in default]
    return "a function" if callable(default) else re.sub(" at 0x[0-9a-f]+", "", repr(default))


def parameters(function):
    """The name, the kind and the default, if any, of each parameter."""
    return [
        {"name": each.name, "kind": each.kind.name}
        | ({} if each.default is each.empty else {"default": plain(each.default)})
        for each in inspect.signature(function).parameters.values()
    ]


def field_names(kind):
    """The fields of a dataclass or a named tuple, in their order."""
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(getattr(kind, "_fields", ()))


def steady_results():
    """An object of each kind that the steady calls return, and that has no public name."""
    mesh = ap.generate_mesh("cartesian", [3, 3])
    ends = [ap.Boundary(group="xmin", pressure=1.0), ap.Boundary(group="xmax", pressure=0.0)]
    problem = ap.Darcy(source=1.0, boundaries=ends)
    bound = ap.estimate(ap.solve(mesh, problem, stop="adaptive"))
    comparison = ap.compare(mesh, problem, 1)
    return {
        "describe()": ap.describe(mesh),
        "effective_permeability()[0]": ap.effective_permeability(mesh, 1.0)[0],
        "plot()": ap.plot(bound),
        "Bound.boundary_flux[name]": bound.boundary_flux["xmin"],
        "Solution.steps[0]": bound.solution.steps[0],
        "compare()": comparison,
        "compare().uniform[0]": comparison.uniform[0],
        "compare().uniform[0].level": comparison.uniform[0].level,
        "compare().uniform[0].scores[method]": comparison.uniform[0].scores["sharp"],
    }


def reservoir_results():
    """Likewise for the simulator."""
    report = next(ap.simulate(ap.read_deck(DECK)))
    return {"Report.wells": report.wells, "Report.cells": report.cells, "Report.history[0]": report.history[0]}


def case_numbers(name):
    """What a stored case file means: its mesh, its options, and its first solution and bound."""
    case = ap.read_case(STORED / name)
    bound = ap.estimate(ap.solve(case.mesh, case.problem, **case.solver), **case.estimate)
    options = {"solver": dict(case.solver), "estimate": dict(case.estimate), "adapt": dict(case.adapt)}
    return {"options": json.loads(json.dumps(options)), "volume": case.mesh.volume, **bound_numbers(bound)}


def bound_numbers(bound):
    return {
        "cells": bound.solution.mesh.cell_count,
        "flux_norm": bound.flux_norm,
        "upper": bound.upper,
        "flows": {name: flow.value for name, flow in bound.boundary_flux.items()},
    }


def mesh_numbers(mesh):
    description = ap.describe(mesh)
    return {
        "volumes": mesh.gather(mesh.volumes).tolist(),
        "centroids": mesh.gather(mesh.centroids).ravel().tolist(),
        "cell_groups": description.cell_groups,
        "face_groups": description.face_groups,
        "cell_arrays": list(description.cell_arrays),
    }
