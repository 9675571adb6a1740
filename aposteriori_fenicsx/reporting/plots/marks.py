"""The wells, probes, leaks and barriers of a problem, drawn over a map."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...io.markup import Markup, tag
from ...kernels.types import BoolArray, FloatArray, IntArray
from ...mesh.inner_surfaces import in_zones, surfaces_of
from ...parallel.gathering import allgather_rows
from ...problems.problem import named
from ...schemes.solution import Solution
from .figure import INK, WIDTH, label
from .raster import View

# In the sheet's units.
LEGEND_HEIGHT = 20
_LEGEND_STEP = 88
# More names than this would hide the map.
_MOST_NAMES = 12
_LONGEST_NAME = 24

_STROKES: dict[str, dict[str, Any]] = {
    "leak": {"stroke": "#1273de", "stroke_width": 1.3},
    "barrier": {"stroke": "#e03131", "stroke_width": 2.4},
    "condition": {"stroke": "#ff9f1c", "stroke_width": 2.4},
}
_SYMBOLS = {"well": "m-3.5 0a3.5 3.5 0 1 0 7 0a3.5 3.5 0 1 0-7 0", "probe": "m0-7l7 7l-7 7l-7-7z"}
_FILLS = {"well": "white", "probe": "none"}


@dataclass(frozen=True, eq=False)
class Marks:
    """What is to be drawn, in the pixels of a view. It is the same on all ranks.

    Attributes:
        lines: "leak", "barrier" or "condition" → segments, of shape (segments, 2, 2).
        places: The kind, the name, and one point or the two ends of a well's axis.
    """

    lines: dict[str, FloatArray]
    places: list[tuple[str, str, FloatArray]]


def marks_of(view: View, solution: Solution) -> Marks | None:
    """None if there is nothing to mark. In 3D, only wells and probes are; they show through the rock. Collective."""
    problem = solution.data.problem
    d = solution.mesh.dimension
    places = [
        ("well", name, view.pixels([well.at[:d]] if well.to is None else [well.at[:d], well.to[:d]], well.layer))
        for name, well in named(problem.wells, "well").items()
    ]
    for name, probe in named(problem.probes, "probe").items():
        places.append(
            (
                "probe",
                name,
                view.pixels(np.array([_middle(solution, name) if probe.at is None else probe.at]), probe.layer),
            )
        )
    lines = {kind: _segments(view, sides) for kind, sides in _sides_by_kind(solution).items()} if d == 2 else {}
    lines = {kind: segments for kind, segments in lines.items() if len(segments)}
    return Marks(lines, places) if lines or places else None


def _middle(solution: Solution, name: str) -> FloatArray:
    """The centroid of a probe, to within the size of its simplices. Collective."""
    submesh = solution.mesh.submesh
    weights = solution.data.probes[name].integrals[: submesh.owned_count]
    moments = submesh.comm.allreduce(np.append(weights @ submesh.centroids[: submesh.owned_count], weights.sum()))
    return moments[:-1] / moments[-1]


def _sides_by_kind(solution: Solution) -> dict[str, IntArray]:
    """Local sides of a 2D mesh. A leak in cells is shown by the outline of the triangles that it reaches."""
    submesh = solution.mesh.submesh
    sides: dict[str, list[IntArray]] = {kind: [np.arange(0)] for kind in _STROKES}
    for exchange in solution.data.exchanges:
        if exchange.kind == "cells":
            is_leaky = np.zeros(len(submesh.simplices), bool)
            is_leaky[exchange.sites.simplices] = True
            sides["leak"].append(_outline(submesh.neighbours, is_leaky))
        elif exchange.sites.sides is not None and exchange.kind != "boundary":
            sides["leak" if exchange.is_leak else "barrier"].append(exchange.sites.sides)
    for surface in surfaces_of(solution.mesh):
        if surface.is_open:
            is_on_surface = in_zones(solution.mesh, surface.zones)
            sides["barrier" if surface.is_wall else "condition"].append(np.flatnonzero(is_on_surface))
    return {kind: np.concatenate(parts) for kind, parts in sides.items()}


def _outline(neighbours: IntArray, is_inside: BoolArray) -> IntArray:
    """The sides of the flagged triangles that face a triangle that is not flagged."""
    return np.flatnonzero(is_inside[:, None] & (neighbours >= 0) & ~is_inside[neighbours // 3])


def _segments(view: View, sides: IntArray) -> FloatArray:
    """Those of all ranks, rounded to pixels and each taken once, so that a finer mesh gives no more. Collective."""
    submesh = view.mesh.submesh
    ends = np.round(view.pixels(submesh.points[submesh.side_vertices(sides)]))
    ends = np.unique(ends[(ends[:, 0] != ends[:, 1]).any(axis=1)].reshape(-1, 4), axis=0)
    return np.unique(allgather_rows(submesh.comm, ends), axis=0).reshape(-1, 2, 2)


def drawn_marks(marks: Marks, origin: FloatArray, zoom: float, legend_top: float) -> list[Markup]:
    """The marks over an image that is placed and scaled so, and their legend. Not collective."""
    parts = []
    for kind, segments in marks.lines.items():
        rim = {"stroke": "white", "stroke_width": _STROKES[kind]["stroke_width"] + 1.2}
        parts += [_path(origin + zoom * segments, **rim), _path(origin + zoom * segments, **_STROKES[kind])]
    for kind, name, pixels in marks.places:
        points = origin + zoom * pixels
        if len(points) == 2:
            parts += [_path(points[None], stroke=INK, stroke_width=4), _path(points[None], stroke="white")]
        x, y = points[np.argmin(points[:, 1])]
        parts += _symbol(kind, x, y)
        if len(marks.places) <= _MOST_NAMES:
            # A probe is often on a well, so its name goes below and the well's above.
            halo = {"stroke": "white", "stroke_width": 3, "stroke_linejoin": "round", "paint_order": "stroke"}
            parts.append(label(x, y + (-10 if kind == "well" else 19), name[:_LONGEST_NAME], "middle", **halo))

    kinds = [*marks.lines, *dict.fromkeys(kind for kind, _, _ in marks.places)]
    for number, kind in enumerate(kinds):
        x = WIDTH / 2 + _LEGEND_STEP * (number - len(kinds) / 2 + 0.3)
        if kind in _STROKES:
            parts.append(_path(np.array([[[x - 10, legend_top - 4], [x + 6, legend_top - 4]]]), **_STROKES[kind]))
        else:
            parts += _symbol(kind, x, legend_top - 4)
        parts.append(label(x + 11, legend_top, kind, "start"))
    return parts


def _path(segments: FloatArray, **style: object) -> Markup:
    steps = "".join(f"M{x1:.1f} {y1:.1f}L{x2:.1f} {y2:.1f}" for (x1, y1), (x2, y2) in segments.tolist())
    return tag("path", d=steps, stroke_linecap="round", **style)


def _symbol(kind: str, x: float, y: float) -> list[Markup]:
    """Dark on a white rim, so that it shows on any colour."""
    outline = f"M{x:.1f} {y:.1f}{_SYMBOLS[kind]}"
    return [
        tag("path", d=outline, fill="none", stroke="white", stroke_width=3),
        tag("path", d=outline, fill=_FILLS[kind], stroke=INK, stroke_width=1.3),
    ]
