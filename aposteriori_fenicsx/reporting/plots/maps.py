"""Values by cell, as colours on the mesh."""

import base64
import io
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from PIL import Image

from ...errors import InputError, one_of
from ...io.markup import Markup, tag
from ...kernels.types import FloatArray
from ...mesh.mesh import Mesh
from ...parallel.exchange import largest
from ...parallel.failure import failing_together
from .figure import WIDTH, Figure, label, segment, titled
from .marks import LEGEND_HEIGHT, Marks, drawn_marks
from .raster import View, view_of
from .scales import Scale, short, spanning

# Both grow lighter all the way, so that they can be read in grey and without colour vision.
COLOURS = {
    "cool": ["#372a6e", "#2f5c94", "#228c93", "#4db872", "#b3d84b", "#fbee6a"],
    "hot": ["#241a45", "#5f2374", "#a83266", "#e25b3c", "#f8a72e", "#fdf0a0"],
}
# A pixel is one byte: one of the colours in one of the shades, or the last index, which is transparent.
_LEVELS = 42
_CLEAR = 255
# How much black is mixed in: three shades for surfaces, then three for outlines, which on dark colours take grey.
_SHADES = np.array([0.0, 0.11, 0.22, 0.12, 0.3, 0.5])
# The longer side of the mesh's image and its distance from the top, in the sheet's units.
_SIDE = 400
_TOP = 34
# The widths of a cell, in pixels, from which its outline takes each darker shade. Smaller cells would be all outline.
_OUTLINED_WIDTHS = (3, 6, 12)
# The illuminations below which a surface takes each darker shade.
_DIM_LIGHT = (0.7, 0.35)


def plot_cells(
    mesh: Mesh, values: Any, title: str = "", *, log: bool = False, colours: str = "cool", cut: ArrayLike | None = None
) -> Figure:
    """Colour each cell by its value. Collective, and no rank receives another's cells.

    Args:
        values: One number for each owned (or local) cell, as an array or a PETSc vector.
        log: Whether the colours follow the logarithm.
        colours: "cool" or "hot".
        cut: In 3D, what lies beyond this point along all three axes is cut away. By default it is the middle.
    """
    with failing_together(mesh.comm):
        numbers = np.asarray(getattr(values, "array", values))
        if numbers.shape not in ((mesh.owned_count,), (mesh.local_count,)) or numbers.dtype.kind not in "biuf":
            raise InputError(f"a plot needs one number for each of the {mesh.owned_count} cells, not {numbers.shape}")
    return cell_map(view_of(mesh, cut), numbers, title, log=log, colours=one_of(colours, COLOURS, "colours"))


def cell_map(
    view: View,
    values: NDArray[Any],
    title: str,
    *,
    log: bool = False,
    colours: str = "cool",
    floor: float = 0.0,
    marks: Marks | None = None,
) -> Figure:
    """As `plot_cells`, in a view that several maps share. Values below `floor` times the largest look alike."""
    mesh = view.mesh
    values = values[: mesh.owned_count].astype(np.float64)
    shown = values[np.isfinite(values) & (values > 0 if log else True)]
    low = -largest(mesh.comm, -shown)
    high = largest(mesh.comm, shown)
    scale = spanning(max(low, floor * high) if floor else low, high, log)

    levels = view.image(pixels(values, scale, np.zeros(len(values), np.uint8)))
    indices = np.where((view.ids < 0) | (levels == _CLEAR), _CLEAR, levels + _shades(view))
    zoom = _SIDE / max(indices.shape)
    height, width = np.array(indices.shape) * zoom
    origin = np.array([(WIDTH - width) / 2 + 14 * (mesh.dimension == 2), _TOP])
    bar = _TOP + height + 30
    return titled(
        title,
        bar + 34 + (LEGEND_HEIGHT if marks else 0),
        picture(indices, colours, x=f"{origin[0]:.1f}", y=_TOP, width=f"{width:.1f}", height=f"{height:.1f}"),
        *(drawn_marks(marks, origin, zoom, bar + 46) if marks else []),
        *(_extents if mesh.dimension == 2 else _axes)(view, origin, zoom),
        *([label(WIDTH / 2, bar - 8, "axes not to the same scale", font_style="italic")] if view.stretched else []),
        *colour_bar(scale, colours, bar),
    )


def pixels(image: FloatArray, scale: Scale, shades: NDArray[np.uint8]) -> NDArray[Any]:
    """The bytes of a `picture` of these values, clear where they are NaN. Shades from 3 to 5 draw outlines."""
    levels = np.minimum(scale.fractions(np.nan_to_num(image)) * _LEVELS, _LEVELS - 1).astype(np.uint8)
    return np.where(np.isnan(image), _CLEAR, levels * len(_SHADES) + shades)


def _shades(view: View) -> NDArray[np.uint8]:
    """Darker where a surface is turned from the light, and on the outlines of cells that are large enough to see."""
    mesh = view.mesh
    ids = view.ids
    if mesh.dimension == 2:
        sizes = np.sqrt(mesh.volumes * abs(np.linalg.det(view.projection[:2])))
    else:
        sizes = np.cbrt(mesh.volumes * abs(np.linalg.det(view.projection)))
    edge = np.zeros(ids.shape, bool)
    edge[1:] = ids[1:] != ids[:-1]
    edge[:, 1:] |= ids[:, 1:] != ids[:, :-1]
    weight = view.image(np.digitize(sizes, _OUTLINED_WIDTHS).astype(np.uint8)) * edge
    return np.where(weight > 0, 2 + weight, np.digitize(view.light, _DIM_LIGHT)).astype(np.uint8)


def picture(indices: NDArray[Any], colours: str, **place: object) -> Markup:
    """An image of `pixels`, with these attributes."""
    anchors = np.array([list(bytes.fromhex(colour[1:])) for colour in COLOURS[colours]])
    ramp = [np.interp(np.linspace(0, 1, _LEVELS), np.linspace(0, 1, len(anchors)), part) for part in anchors.T]
    palette = np.transpose(ramp)[:, None] * (1 - _SHADES[:, None])
    palette[: _LEVELS // 4, 3:] += 150 * _SHADES[3:, None]
    image = Image.fromarray(indices.astype(np.uint8))
    file = io.BytesIO()
    image.putpalette(palette.round().astype(np.uint8).tobytes().ljust(768, b"\xff"))
    image.save(file, "PNG", transparency=_CLEAR, compress_level=4)
    address = "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
    return tag("image", href=address, preserveAspectRatio="none", **place)


def colour_bar(scale: Scale, colours: str, top: float) -> list[Markup]:
    """The colours of a scale with its ticks, across the sheet."""
    left = 70
    width = WIDTH - 140
    ramp = np.arange(_LEVELS).repeat(8)[None] * len(_SHADES)
    parts = [picture(ramp, colours, x=left, y=f"{top:.1f}", width=width, height=10)]
    for fraction, text in scale.ticks():
        x = left + fraction * width
        parts += [segment(x, top + 10, x, top + 14), label(x, top + 26, text)]
    return parts


def _extents(view: View, origin: FloatArray, zoom: float) -> list[Markup]:
    """The coordinates of the bounding box, at its corners; or the number of each layer."""
    if view.mesh.stack is not None and view.offsets is not None:
        (x0, _), (_, y1) = view.mesh.stack.plan.bounds
        corners = [origin + zoom * view.pixels([x0, y1], layer) for layer in range(len(view.offsets))]
        return [label(x, y - 3, f"layer {layer}", "start") for layer, (x, y) in enumerate(corners)]
    (left, bottom), (right, top) = origin + zoom * view.pixels(view.mesh.bounds)
    (x0, y0), (x1, y1) = ([short(value, 4 if abs(value) < 1e5 else 7) for value in row] for row in view.mesh.bounds)
    return [
        label(left, bottom + 13, x0, "start"),
        label(right, bottom + 13, x1, "end"),
        label(left - 4, bottom, y0, "end"),
        label(left - 4, top + 9, y1, "end"),
    ]


def _axes(view: View, origin: FloatArray, zoom: float) -> list[Markup]:
    """The directions of x, y and z, in the lower left corner."""
    x = 34.0
    y = origin[1] + zoom * view.ids.shape[0] - 6
    parts = []
    for name, direction in zip("xyz", view.projection.T, strict=True):
        across, down = direction[:2] / np.linalg.norm(direction)
        parts += [segment(x, y, x + 22 * across, y + 22 * down), label(x + 31 * across, y + 31 * down + 3, name)]
    return parts
