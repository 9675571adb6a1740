"""The tables of a case file and their keys. Those of a run's options are the library's own keyword arguments."""

from typing import Any

from ...adaptivity.marking import MARKINGS
from ...errors import InputError, one_of
from ...estimators.nonconformity import METHODS
from ...mesh.generation import SIMPLICES_PER_CELL
from ...mesh.generators.domains import NAMED_DOMAINS
from ...mesh.repair import SLITS
from ...problems.laws import Forchheimer, Saturating
from ...problems.problem import Barrier, Boundary, Leak, Probe, Well
from ...reconstruction.point_values import POINT_VALUE_RULES
from ...schemes.linear_solve import LINEAR_SOLVERS
from ...schemes.registry import SCHEMES
from ...solvers.settings import LINEARIZATIONS, STOPS
from .values import (
    Kind,
    checked_table,
    choice,
    coordinates,
    field,
    flag,
    formula,
    name,
    number,
    one_or_list,
    positive,
    scalar_field,
    several,
    text,
    whole,
)


def _domain(value: Any) -> Any:
    return choice(NAMED_DOMAINS, "domain")(value) if isinstance(value, str) else one_or_list(number)(value)


def _steps(value: Any) -> Any:
    return several(positive)(value) if isinstance(value, list) else whole(1)(value)


LAWS: dict[str, type[Saturating | Forchheimer]] = {"saturating": Saturating, "forchheimer": Forchheimer}
# The tables that may be repeated, as [[boundary]] is, and what each of them states.
PARTS: dict[str, type] = {"boundary": Boundary, "leak": Leak, "barrier": Barrier, "well": Well, "probe": Probe}
_SELECTION: dict[str, Kind] = {"name": text, "group": name, "where": formula}
TABLES: dict[str, dict[str, Kind]] = {
    "mesh": {
        "file": text,
        "generate": choice(SIMPLICES_PER_CELL, "kind of mesh"),
        "cells": one_or_list(whole(1)),
        "domain": _domain,
        "agglomerate": whole(1),
        "slits": choice(SLITS, "treatment of slits"),
        "groups": several(text),
        "facets": text,
    },
    "problem": {
        "permeability": field,
        "source": field,
        "exact": formula,
        "gravity": coordinates,
        "storage": scalar_field,
        "initial": scalar_field,
    },
    "boundary": {**_SELECTION, "pressure": formula, "flux": formula, "conductance": formula},
    "leak": {**_SELECTION, "conductance": scalar_field, "pressure": scalar_field, "floor": scalar_field},
    "barrier": {**_SELECTION, "resistance": formula},
    "well": {"name": text, "at": coordinates, "to": coordinates, "radius": positive, "rate": formula},
    "probe": {**_SELECTION, "at": coordinates, "radius": positive},
    "time": {"end": positive, "steps": _steps, "growth": positive, "tolerance": positive},
    "solution": {"viscosity": positive, "time": number, "pressure": text, "flux": text},
    "solver": {
        "scheme": choice(SCHEMES, "scheme"),
        "max_iterations": whole(0),
        "linear_solver": choice(LINEAR_SOLVERS, "linear solver"),
        "stop": choice(STOPS, "stopping rule"),
        "gamma_alg": positive,
        "gamma_lin": positive,
        "petsc": text,
    },
    "estimate": {
        "methods": several(choice(METHODS, "method")),
        "point_values": choice(POINT_VALUE_RULES, "rule for point values"),
        "lower": flag,
        "flow_rate": several(name),
    },
    "adapt": {
        "tolerance": positive,
        "marking": choice(MARKINGS, "marking"),
        "fraction": positive,
        "max_cells": whole(1),
        "goal": name,
        "driver": choice(METHODS, "method"),
    },
    "nonlinear": {
        "law": choice(LAWS, "law"),
        "c": number,
        "C": number,
        "beta": number,
        "linearization": choice(LINEARIZATIONS, "linearization"),
        "max_iterations": whole(1),
    },
}


def checked_tables(given: dict[str, Any]) -> dict[str, Any]:
    """The tables that the file has, with checked values. Each of the `PARTS` is a list of tables."""
    tables: dict[str, Any] = {}
    for title, table in given.items():
        if title not in TABLES:
            _refuse_stray(title)
            one_of(title, TABLES, "table")
        if title in PARTS:
            listed = enumerate(table if isinstance(table, list) else [table], 1)
            tables[title] = [checked_table(part, TABLES[title], f"[[{title}]] {k}") for k, part in listed]
        else:
            for key in table if isinstance(table, dict) else ():
                if key not in TABLES[title]:
                    _refuse_stray(key, f"[{title}]: ")
            tables[title] = checked_table(table, TABLES[title], f"[{title}]")
    return tables


def _refuse_stray(key: str, place: str = "") -> None:
    """Refuse a key that other tables have, naming those tables."""
    headers = [f"[[{title}]]" if title in PARTS else f"[{title}]" for title, kinds in TABLES.items() if key in kinds]
    if headers:
        raise InputError(f"{place}the key {key!r} belongs under {' or '.join(headers)}")
