"""Values on a logically Cartesian grid, in one layer and one vertical section, drawn by i, j and k."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...io.markup import Markup, tag
from ...kernels.types import FloatArray, IntArray
from .figure import INK, WIDTH, Figure, label, titled
from .maps import colour_bar, picture, pixels
from .scales import Scale

# The largest width and height of the layer, the height of the section, and the space above, in the sheet's units.
_WIDE = 400
_HIGH = 260
_SECTION_HEIGHT = 70
_TOP = 48
# The width of each image.
_PIXELS = 800
# More wells than this are drawn without their names, which would overlap.
_MOST_NAMES = 12
# A thinner layer is stretched to this height over its width, so that its cells can be seen.
_LEAST_ASPECT = 0.1
# The darkest of the shades of `maps.pixels`.
_OUTLINE_SHADE = 5


@dataclass(frozen=True, eq=False)
class Slices:
    """A layer, with its longer side across the sheet, and the section along that side.

    Attributes:
        layer: The cell in each row and column, or -1.
        section: Likewise, with k growing downwards; None for a grid of one layer.
        captions: Of the two.
        aspect: The layer's height over its width.
        marks: Name → its column and row in the layer.
    """

    layer: IntArray
    section: IntArray | None
    captions: tuple[str, str]
    aspect: float
    marks: dict[str, IntArray]


def slices_through(
    indices: IntArray, shape: tuple[int, ...], lengths: FloatArray, weights: FloatArray, marks: Mapping[str, int]
) -> Slices:
    """The layer and the section that hold the most weight.

    Args:
        indices: Shape (cells, 3): i, j and k.
        shape: nx, ny and nz.
        lengths: Of the whole grid along i and j.
        weights: By cell.
        marks: Name → a cell.
    """
    across, up = (0, 1) if lengths[0] >= lengths[1] else (1, 0)
    cells = np.full((shape[2], shape[up], shape[across]), -1)
    cells[indices[:, 2], indices[:, up], indices[:, across]] = np.arange(len(indices))
    layer, row = (int(np.bincount(indices[:, axis], weights + 1e-30).argmax()) for axis in (2, up))
    captions = (
        f"layer {layer + 1}, with {'ij'[across]} to the right and {'ij'[up]} {'down' if across else 'up'}",
        f"section {'ij'[up]} = {row + 1}, with k down",
    )
    order = np.arange(shape[up])[:: 1 if across else -1]
    places = {name: np.array([indices[cell, across], order[indices[cell, up]]]) for name, cell in marks.items()}
    section = cells[:, row] if shape[2] > 1 else None
    return Slices(
        layer=cells[layer, order],
        section=section,
        captions=captions,
        aspect=float(lengths[up] / lengths[across]),
        marks=places,
    )


def slice_map(
    slices: Slices, values: FloatArray, scale: Scale, title: str, colours: str, groups: FloatArray | None = None
) -> Figure:
    """Colour the cells by their values, and outline the groups, if given, that they are merged in. Not collective."""
    aspect = max(slices.aspect, _LEAST_ASPECT)
    width = min(_WIDE, _HIGH / aspect)
    left = (WIDTH - width) / 2
    top = float(_TOP)
    parts = []
    panels = (slices.layer, slices.section), (width * aspect, _SECTION_HEIGHT), slices.captions
    for cells, height, caption in zip(*panels, strict=True):
        if cells is not None:
            place = {"x": f"{left:.1f}", "y": f"{top:.1f}", "width": f"{width:.1f}", "height": f"{height:.1f}"}
            shown = _enlarged(cells, height / width)
            image = np.where(shown < 0, np.nan, values[shown])
            parts += [
                label(WIDTH / 2, top - 8, caption, font_style="italic"),
                picture(pixels(image, scale, _outlines(shown, groups)), colours, **place),
                tag("rect", fill="none", stroke="#8b96a3", **place),
            ]
            top += height + 26
    return titled(
        title, top + 22, *parts, *_marks(slices, left, width, width * aspect), *colour_bar(scale, colours, top - 12)
    )


def _enlarged(cells: IntArray, aspect: float) -> IntArray:
    """The cell in each pixel of an image with this height over its width."""
    sizes = round(_PIXELS * aspect), _PIXELS
    rows, columns = (np.arange(size) * count // size for size, count in zip(sizes, cells.shape, strict=True))
    return cells[rows[:, None], columns]


def _outlines(cells: IntArray, groups: FloatArray | None) -> NDArray[np.uint8]:
    """The shade of each pixel: dark where the group changes, and else none."""
    shades = np.zeros(cells.shape, np.uint8)
    if groups is not None:
        ids = groups[cells]
        shades[1:][ids[1:] != ids[:-1]] = _OUTLINE_SHADE
        shades[:, 1:][ids[:, 1:] != ids[:, :-1]] = _OUTLINE_SHADE
    return shades


def _marks(slices: Slices, left: float, width: float, height: float) -> list[Markup]:
    """A dot for each mark on the layer, with its name if they are few."""
    parts = []
    for name, place in slices.marks.items():
        x, y = np.array([left, _TOP]) + (place + 0.5) / slices.layer.shape[::-1] * [width, height]
        parts.append(tag("circle", tag("title", name), cx=f"{x:.1f}", cy=f"{y:.1f}", r=3, fill="white", stroke=INK))
        if len(slices.marks) <= _MOST_NAMES:
            side = 1 if x < WIDTH / 2 else -1
            halo = {"stroke": "white", "stroke_width": 2.5, "paint_order": "stroke"}
            baseline = np.clip(y + 4, _TOP + 12, _TOP + height - 4)
            parts.append(label(x + 6 * side, baseline, name[:16], "start" if side > 0 else "end", **halo))
    return parts
