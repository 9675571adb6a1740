"""Curves over an axis."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...io.markup import Markup, tag
from ...kernels.types import FloatArray
from .figure import FAINT, WIDTH, Figure, label, segment, titled
from .scales import Scale, spanning

_COLOURS = ("#1b6ca8", "#d1541f", "#2a8f5b", "#8a4fb0", "#444c56", "#b58a00")
_LEFT, _RIGHT, _TOP, _BOTTOM = 66, WIDTH - 22, 34, 284
_MOST_MARKERS = 60


@dataclass(frozen=True)
class Curve:
    """A named line through points. One with a missing coordinate, or a non-positive logarithmic one, is left out."""

    name: str
    x: Sequence[float]
    y: Sequence[float | None]
    dashed: bool = False


def line_chart(
    curves: Sequence[Curve], title: str, x_name: str, y_name: str, *, log_x: bool = False, log_y: bool = False
) -> Figure:
    """The curves that have any points, with a legend. Not collective."""
    drawn = [(curve, points) for curve in curves if len(points := _points(curve, log_x, log_y))]
    every = np.concatenate([np.empty((0, 2)), *(points for _, points in drawn)])
    across, up = _scale(every[:, 0], log_x), _scale(every[:, 1], log_y)
    parts = []
    for fraction, text in across.ticks():
        x = _LEFT + fraction * (_RIGHT - _LEFT)
        parts += [segment(x, _TOP, x, _BOTTOM, FAINT), label(x, _BOTTOM + 15, text)]
    for fraction, text in up.ticks():
        y = _BOTTOM + fraction * (_TOP - _BOTTOM)
        parts += [segment(_LEFT, y, _RIGHT, y, FAINT), label(_LEFT - 5, y + 4, text, "end")]
    parts += [
        tag("rect", x=_LEFT, y=_TOP, width=_RIGHT - _LEFT, height=_BOTTOM - _TOP, fill="none", stroke="#8b96a3"),
        label((_LEFT + _RIGHT) / 2, _BOTTOM + 32, x_name),
        label(-(_TOP + _BOTTOM) / 2, 13, y_name, transform="rotate(-90)"),
    ]
    for number, (curve, points) in enumerate(drawn):
        xs = _LEFT + across.fractions(points[:, 0]) * (_RIGHT - _LEFT)
        ys = _BOTTOM + up.fractions(points[:, 1]) * (_TOP - _BOTTOM)
        parts += _line(curve, number, xs, ys)
    return titled(title, _BOTTOM + 46 + 16 * ((len(drawn) + 1) // 2), *parts)


def _points(curve: Curve, log_x: bool, log_y: bool) -> FloatArray:
    points = np.array([curve.x, curve.y], np.float64).T
    return points[(np.isfinite(points) & ((points > 0) | ~np.array([log_x, log_y]))).all(axis=1)]


def _scale(values: FloatArray, log: bool) -> Scale:
    tight = spanning(values.min(initial=np.inf), values.max(initial=-np.inf), log)
    if log:
        margin = (tight.high / tight.low) ** 0.04
        return Scale(tight.low / margin, tight.high * margin, True)
    margin = 0.04 * (tight.high - tight.low)
    return Scale(tight.low - margin, tight.high + margin)


def _line(curve: Curve, number: int, xs: FloatArray, ys: FloatArray) -> list[Markup]:
    """The curve, and its entry in the legend."""
    colour, places = _COLOURS[number % len(_COLOURS)], [(f"{x:.1f}", f"{y:.1f}") for x, y in zip(xs, ys, strict=True)]
    style = {"stroke_width": 1.8, "stroke_dasharray": "5 3" if curve.dashed else "none"}
    x, y = _LEFT + number % 2 * (_RIGHT - _LEFT) / 2, _BOTTOM + 52 + 16 * (number // 2)
    return [
        tag("polyline", points=" ".join(map(",".join, places)), fill="none", stroke=colour, **style),
        *(tag("circle", cx=cx, cy=cy, r=2.6, fill=colour) for cx, cy in places if len(places) <= _MOST_MARKERS),
        segment(x, y - 4, x + 22, y - 4, colour, **style),
        label(x + 27, y, curve.name, "start"),
    ]
