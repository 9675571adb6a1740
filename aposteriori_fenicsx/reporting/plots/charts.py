"""Curves over an axis."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...io.markup import Markup, tag
from ...kernels.types import FloatArray
from .figure import FAINT, WIDTH, Figure, label, segment, titled
from .scales import Scale, spanning

_COLOURS = ("#1b6ca8", "#d1541f", "#2a8f5b", "#8a4fb0", "#444c56", "#b58a00")
# The frame of the axes, in the sheet's units from its upper left corner.
_LEFT = 66
_RIGHT = WIDTH - 22
_TOP = 34
_BOTTOM = 284
# With more points than this the markers would hide the line.
_MOST_MARKERS = 60
# The share of the data's range that is left free at each end of an axis.
_MARGIN = 0.04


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
    all_points = np.concatenate([np.empty((0, 2)), *(points for _, points in drawn)])
    x_scale = _scale(all_points[:, 0], log_x)
    y_scale = _scale(all_points[:, 1], log_y)
    parts = []
    for fraction, text in x_scale.ticks():
        x = _LEFT + fraction * (_RIGHT - _LEFT)
        parts += [segment(x1=x, y1=_TOP, x2=x, y2=_BOTTOM, stroke=FAINT), label(x, _BOTTOM + 15, text)]
    for fraction, text in y_scale.ticks():
        y = _BOTTOM + fraction * (_TOP - _BOTTOM)
        parts += [segment(x1=_LEFT, y1=y, x2=_RIGHT, y2=y, stroke=FAINT), label(_LEFT - 5, y + 4, text, "end")]
    parts += [
        tag("rect", x=_LEFT, y=_TOP, width=_RIGHT - _LEFT, height=_BOTTOM - _TOP, fill="none", stroke="#8b96a3"),
        label((_LEFT + _RIGHT) / 2, _BOTTOM + 32, x_name),
        label(-(_TOP + _BOTTOM) / 2, 13, y_name, transform="rotate(-90)"),
    ]
    for number, (curve, points) in enumerate(drawn):
        xs = _LEFT + x_scale.fractions(points[:, 0]) * (_RIGHT - _LEFT)
        ys = _BOTTOM + y_scale.fractions(points[:, 1]) * (_TOP - _BOTTOM)
        parts += _line(curve, number, xs, ys)
    return titled(title, _BOTTOM + 46 + 16 * ((len(drawn) + 1) // 2), *parts)


def _points(curve: Curve, log_x: bool, log_y: bool) -> FloatArray:
    """Shape (points, 2): those of the curve's points that can be drawn."""
    points = np.array([curve.x, curve.y], np.float64).T
    return points[(np.isfinite(points) & ((points > 0) | ~np.array([log_x, log_y]))).all(axis=1)]


def _scale(values: FloatArray, log: bool) -> Scale:
    """The axis for these values, with a margin."""
    data_range = spanning(values.min(initial=np.inf), values.max(initial=-np.inf), log)
    if log:
        margin = (data_range.high / data_range.low) ** _MARGIN
        return Scale(data_range.low / margin, data_range.high * margin, True)
    margin = _MARGIN * (data_range.high - data_range.low)
    return Scale(data_range.low - margin, data_range.high + margin)


def _line(curve: Curve, number: int, xs: FloatArray, ys: FloatArray) -> list[Markup]:
    """The curve, and its entry in the legend."""
    colour = _COLOURS[number % len(_COLOURS)]
    places = [(f"{x:.1f}", f"{y:.1f}") for x, y in zip(xs, ys, strict=True)]
    style = {"stroke_width": 1.8, "stroke_dasharray": "5 3" if curve.dashed else "none"}
    x = _LEFT + number % 2 * (_RIGHT - _LEFT) / 2
    y = _BOTTOM + 52 + 16 * (number // 2)
    return [
        tag("polyline", points=" ".join(map(",".join, places)), fill="none", stroke=colour, **style),
        *(tag("circle", cx=cx, cy=cy, r=2.6, fill=colour) for cx, cy in places if len(places) <= _MOST_MARKERS),
        segment(x1=x, y1=y - 4, x2=x + 22, y2=y - 4, stroke=colour, **style),
        label(x + 27, y, curve.name, "start"),
    ]
