"""A comparison of the estimates, as tables, as JSON and as sections of the report."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from ...adaptivity.comparison import Comparison, Trial
from ...io.markup import Markup
from ..plots.comparison import REFERENCES, plot_comparison
from ..plots.raster import view_of
from ..plots.steady import size_map
from ..wording import counted, nearest, rounded_up
from .page import figures, section, table


def comparison_result(comparison: Comparison) -> dict[str, Any]:
    """The value of the JSON's key `comparison`."""

    def listed(trials: Sequence[Trial]) -> list[dict[str, Any]]:
        return [
            {
                "cells": trial.level.cells,
                "error": trial.level.error,
                "methods": {method: asdict(score) for method, score in trial.scores.items()},
            }
            for trial in trials
        ]

    adaptive = {method: listed(trials) for method, trials in comparison.adaptive.items()}
    return {"reference": comparison.reference, "uniform": listed(comparison.uniform), "adaptive": adaptive}


def explanation(comparison: Comparison) -> str:
    """What the columns of the tables mean."""
    reference = REFERENCES[comparison.reference]
    unknown = " The true error is unknown, and smaller." * (comparison.reference == "sharp")
    return f"Effectivity and the correlation by cell are against the {reference}.{unknown}"


def uniform_rows(comparison: Comparison) -> list[list[str]]:
    """Every method on every uniform mesh, under a header."""
    rows = [[f"{trial.level.cells:,}", *_row(trial, method)] for trial in comparison.uniform for method in trial.scores]
    return [["cells", "method", "estimate", "effectivity", "correlation", "seconds"], *rows]


def adaptive_rows(comparison: Comparison) -> list[list[str]]:
    """Every method on the last mesh that it leads to, under a header."""
    header = [
        "cells",
        "marked by",
        "estimate",
        "effectivity",
        "correlation",
        REFERENCES[comparison.reference],
        "meshes",
    ]
    return [header] + [
        [
            f"{trials[-1].level.cells:,}",
            *_row(trials[-1], method)[:-1],
            nearest(trials[-1].reference, 4),
            str(len(trials)),
        ]
        for method, trials in comparison.adaptive.items()
    ]


def _row(trial: Trial, method: str) -> list[str]:
    score = trial.scores[method]
    caveat = " (conditional)" if score.conditional else " (not guaranteed)"
    return [
        method,
        rounded_up(score.estimate, 4) + ("" if score.guaranteed else caveat),
        "-" if score.effectivity is None else nearest(score.effectivity, 4),
        "-" if score.correlation is None else f"{score.correlation:.3f}",
        nearest(score.seconds, 2),
    ]


def comparison_sections(comparison: Comparison) -> list[Markup]:
    """For the report. Collective."""
    header, *rows = uniform_rows(comparison)
    charts = [plot_comparison(comparison, name) for name in ("effectivity", "seconds") if len(comparison.uniform) > 1]
    sections = [section("Under uniform refinement", explanation(comparison), table(header, rows), figures(*charts))]
    if comparison.adaptive:
        header, *rows = adaptive_rows(comparison)
        charts = [plot_comparison(comparison, name) for name in ("error", "correlation")]
        for method, bound in comparison.adapted.items():
            mesh = bound.solution.mesh
            title = f"Cell size, marked by {method} ({counted(mesh.cell_count, 'cell')})"
            charts.append(size_map(view_of(mesh), mesh.volumes ** (1 / mesh.dimension), title, "cool", 0.0))
        limit = "Each estimate marks its own meshes, up to as many cells as the last uniform one has."
        sections.append(section("Under adaptive refinement", limit, table(header, rows), figures(*charts)))
    return sections
