"""The faces between columns of cells, faults included.

A *panel* is the surface between two neighbouring pillars, A and B. The upper and lower edges of the cells on one side
of it are *lines*, each given by its node on A and on B. They never cross, and cut the panel into *strips*: the flanks
of cells, and the voids between them. Each face is the overlap of a strip of one side with a strip of the other.
"""

from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...kernels.numbering import number_rows
from ...kernels.ragged import Ragged, offsets_of, ranges
from ...kernels.types import FloatArray, IntArray
from ..polytopes import OUTSIDE
from .nodes import Nodes

# Faults can multiply the faces. Past this number a grid is refused before they are built.
_MOST_FACES = 20_000_000


@dataclass(frozen=True, eq=False)
class PanelFaces:
    """The faces on all panels.

    Attributes:
        points: The nodes, then the crossings of lines.
        loops: Each face's points, with every node that lies on its edges.
        cells: Shape (faces, 2): the active cell with the lower i or j, and that with the higher; or `OUTSIDE`.
        axes: 0 for a face between two values of i, and 1 for j.
        crossing_lines: Shape (crossings, 2, 2): the two lines of each.
        crossing_places: How far each lies from A towards B, between 0 and 1.
    """

    points: FloatArray
    loops: Ragged
    cells: IntArray
    axes: IntArray
    crossing_lines: IntArray
    crossing_places: FloatArray

    @property
    def areas(self) -> FloatArray:
        """Shape (faces, 3): normals in either direction, each as long as its face's area."""
        starts = self.loops.offsets[:-1]
        arms = self.points[self.loops.values] - self.points[self.loops.values[starts]][self.loops.rows]
        # The arm after a loop's last is the first of the next loop, which is zero like its own first.
        return np.add.reduceat(np.cross(arms, np.roll(arms, -1, axis=0)), starts) / 2


@dataclass(frozen=True, eq=False)
class _Strips:
    """Strips, sorted by panel and downwards in each. The outermost voids end at lines beyond all nodes.

    Attributes:
        panels: The panel of each strip.
        tops: Shape (strips, 2): the upper line's node on A and on B.
        bottoms: Likewise, of the lower line.
        cells: The active cell whose flank it is, or `OUTSIDE` for a void.
    """

    panels: IntArray
    tops: IntArray
    bottoms: IntArray
    cells: IntArray

    def take(self, rows: IntArray) -> "_Strips":
        return _Strips(self.panels[rows], self.tops[rows], self.bottoms[rows], self.cells[rows])


def panel_faces(nodes: Nodes) -> PanelFaces:
    """Intersect the flanks on the two sides of every panel."""
    count = len(nodes.points)
    _, ny, nx = nodes.grid.shape
    low, high = _overlaps(_strips(nodes, 0), _strips(nodes, 1), count)
    top = np.maximum(low.tops, high.tops)
    bottom = np.minimum(low.bottoms, high.bottoms)

    # A face runs down A, along its bottom, up B and back along its top. Where it does not reach a pillar, it ends in
    # the crossing of one strip's top with the other's bottom.
    def tip(end: int) -> IntArray:
        under = (low.tops[:, end] > high.bottoms[:, end])[:, None]
        return np.hstack([np.where(under, low.tops, low.bottoms), np.where(under, high.bottoms, high.tops)])

    pairs = np.stack([tip(0), np.hstack([low.bottoms, high.bottoms]), tip(1), np.hstack([low.tops, high.tops])], axis=1)
    crossed = np.sign(pairs[..., 0] - pairs[..., 2]) * np.sign(pairs[..., 1] - pairs[..., 3]) < 0
    crossed[:, ::2] = top > bottom
    numbers, first = number_rows(pairs[crossed])
    lines = pairs[crossed][first].reshape(-1, 2, 2)

    starts, sizes = np.zeros((2, len(top), 4), np.int64)
    starts[:, 0] = top[:, 0]
    starts[:, 2] = bottom[:, 1]
    sizes[:, ::2] = bottom - top + 1
    starts[crossed] = count + numbers
    sizes[crossed] = 1
    places, points = _crossings(nodes, lines)
    return PanelFaces(
        points=np.concatenate([nodes.points, points]),
        loops=Ragged(runs(starts, sizes, np.array([1, 1, -1, 1])), offsets_of(sizes.sum(axis=1))),
        cells=np.stack([low.cells, high.cells], axis=1),
        axes=low.panels // ((nx + 1) * (ny + 1)),
        crossing_lines=lines,
        crossing_places=places,
    )


def runs(starts: IntArray, sizes: IntArray, steps: IntArray) -> IntArray:
    """For each entry of two tables, so many integers from its start, rising or falling by its column's step."""
    counts = sizes.ravel()
    within = ranges(np.zeros_like(counts), counts)
    return np.repeat(starts.ravel(), counts) + np.repeat(np.tile(steps, len(starts)), counts) * within


def _strips(nodes: Nodes, side: int) -> _Strips:
    """The strips of the cells before each panel (side 0) or after it (side 1)."""
    _, ny, nx = nodes.grid.shape
    i, j, _ = nodes.indices.T
    step = 1 - side
    count = 2 * (nx + 1) * (ny + 1)
    cells = np.tile(np.arange(len(i)), 2)
    panels = np.concatenate([j * (nx + 1) + i + step, count // 2 + (j + step) * (nx + 1) + i])
    flanks = np.concatenate([nodes.corners[:, :, :, step], nodes.corners[:, :, step, :]])
    wide = nodes.pillars[flanks[:, 0, 0]] != nodes.pillars[flanks[:, 0, 1]]

    everywhere = np.arange(count)
    void = np.full(count, OUTSIDE)
    panels = np.concatenate([everywhere, np.repeat(panels[wide], 2), everywhere])
    lines = np.vstack([np.full((count, 2), -1), flanks[wide].reshape(-1, 2), np.full((count, 2), len(nodes.points))])
    below = np.concatenate([void, np.stack([cells, np.full_like(cells, OUTSIDE)], axis=1)[wide].ravel(), void])
    order = np.argsort(panels, kind="stable")
    panels = panels[order]
    lines = lines[order]
    below = below[order]
    rows = np.flatnonzero((np.diff(panels) == 0) & (lines[1:] != lines[:-1]).any(axis=1))
    return _Strips(panels[rows], lines[rows], lines[rows + 1], below[rows])


def _overlaps(low: _Strips, high: _Strips, node_count: int) -> tuple[_Strips, _Strips]:
    """The pairs that share an area and are not both void: each one's top is above the other's bottom on a pillar."""

    def keys(strips: _Strips, lines: IntArray) -> IntArray:
        return strips.panels * (node_count + 2) + lines.T

    tops = keys(high, high.tops)
    bottoms = keys(high, high.bottoms)
    first = np.minimum(*(np.searchsorted(bottoms[end], keys(low, low.tops)[end], "right") for end in (0, 1)))
    sizes = np.maximum(*(np.searchsorted(tops[end], keys(low, low.bottoms)[end]) for end in (0, 1))) - first
    if sizes.sum() > _MOST_FACES:
        raise InputError(f"the grid's faults cut it into {sizes.sum():,} faces, and the limit is {_MOST_FACES:,}")
    lows = np.repeat(np.arange(len(sizes)), sizes)
    highs = ranges(first, sizes)
    solid = (low.cells[lows] != OUTSIDE) | (high.cells[highs] != OUTSIDE)
    return low.take(lows[solid]), high.take(highs[solid])


def _crossings(nodes: Nodes, lines: IntArray) -> tuple[FloatArray, FloatArray]:
    """Where pairs of lines have one depth. Between skew pillars they pass each other: take the point on the panel."""
    depths = nodes.points[lines, 2]
    gaps = depths[:, 0] - depths[:, 1]
    places = gaps[:, 0] / (gaps[:, 0] - gaps[:, 1])
    depth = depths[:, 0, 0] + places * (depths[:, 0, 1] - depths[:, 0, 0])
    a, b = (nodes.grid.on_pillars(nodes.pillars[lines[:, 0, end]], depth) for end in (0, 1))
    return places, a + places[:, None] * (b - a)
