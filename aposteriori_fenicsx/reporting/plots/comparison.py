"""The charts of a comparison of the estimates."""

from collections.abc import Sequence

from ...adaptivity.comparison import Comparison, Trial
from ...errors import one_of
from .charts import Curve, line_chart
from .figure import Figure

REFERENCES = {"error": "true error", "sharp": "sharp bound"}
_TITLES = {
    "effectivity": "Effectivity on uniform meshes",
    "seconds": "Time on uniform meshes",
    "correlation": "Correlation by cell on adapted meshes",
    "error": "Convergence, by the estimate that marks",
}


def plot_comparison(comparison: Comparison, quantity: str = "effectivity") -> Figure:
    """Against the number of cells: "effectivity", "seconds", "correlation" or "error". Not collective."""
    title = _TITLES[one_of(quantity, _TITLES, "quantity")]
    uniform = comparison.uniform

    def curve(name: str, trials: Sequence[Trial], dashed: bool = False) -> Curve:
        values = [t.reference if quantity == "error" else getattr(t.scores[name], quantity) for t in trials]
        return Curve(name, [trial.level.cells for trial in trials], values, dashed)

    runs = dict.fromkeys(uniform[0].scores, uniform) if quantity in ("effectivity", "seconds") else comparison.adaptive
    curves = [curve(method, trials) for method, trials in runs.items()]
    if quantity == "error":
        curves.append(curve("uniform refinement", uniform, dashed=True))
    name = REFERENCES[comparison.reference] if quantity == "error" else quantity
    return line_chart(curves, title, "cells", name, log_x=True, log_y=quantity in ("seconds", "error"))
